"""A network and its decoding graph as the files that sherpa-onnx serves."""

from icefall_ts.deploy.hlg import write_hlg, write_output_tokens
from icefall_ts.deploy.sherpa import export_for_sherpa

__all__ = ["export_for_sherpa", "write_hlg", "write_output_tokens"]
