"""A network as ONNX, checked against the network before it is kept."""

import inspect
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError, require

Network = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_OPSET = 17  # The newest that torch 1.13 writes.
_AXES = {  # The names are those of icefall's CTC models.
    "x": {0: "N", 1: "T"},
    "x_lens": {0: "N"},
    "log_probs": {0: "N", 1: "T_out"},
    "log_probs_len": {0: "N"},
}
_INSTALL = "Install it with: pip install 'icefall_ts[onnx]'"


def network_to_onnx(
    network: nn.Module, bins: int, batches: Sequence[Sequence[int]], metadata: Mapping[str, str]
) -> bytes:
    """The network traced, or else scripted, for batches of any shape.

    Args:
        network: on the CPU and in evaluation mode.
        batches: the lengths of each batch on which the file must agree with the network. The
            first batch is the one traced.
        metadata: the file gets these, and `vocab_size`.
    """
    onnx = require("onnx", _INSTALL)
    require("onnxruntime", _INSTALL)

    def convert(traced: bool) -> bytes:
        data = _exported(network if traced else torch.jit.script(network), noise(batches[0], bins))
        loaded = load_onnx(data)
        for lengths in batches:
            inputs = noise(lengths, bins)
            expected = network(*inputs)
            try:
                torch.testing.assert_close(loaded(*inputs), expected, rtol=1e-3, atol=1e-3)
            except Exception as error:  # onnxruntime's errors share no other base.
                raise ValueError(f"the file is wrong for lengths {lengths}: {error}") from error
        described = onnx.load_from_string(data)
        onnx.helper.set_model_props(described, {**metadata, "vocab_size": str(expected[0].size(2))})
        return described.SerializeToString()

    return traced_or_scripted("ONNX", convert)


def load_onnx(data: bytes) -> Network:
    """What `network_to_onnx` wrote, run by onnxruntime on as many CPU threads as torch has."""
    runtime = require("onnxruntime", _INSTALL)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.enable_mem_pattern = False  # It would keep a plan for every length.
    options.log_severity_level = 4  # Errors are raised, and need not be printed too.
    session = runtime.InferenceSession(data, options, providers=["CPUExecutionProvider"])

    def network(features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        scores, frames = session.run(None, {"x": features.numpy(), "x_lens": lengths.numpy()})
        return torch.from_numpy(scores), torch.from_numpy(frames)

    return network


def traced_or_scripted(kind: str, convert: Callable[[bool], bytes]) -> bytes:
    """`convert(traced=True)`, or if that fails `convert(traced=False)`."""
    faults = []
    for name, traced in (("tracing", True), ("scripting", False)):
        try:
            with warnings.catch_warnings(), torch.no_grad():
                warnings.simplefilter("ignore")  # `convert` tests for what they warn of.
                return convert(traced)
        except Exception as error:  # A user's network may fail in any way.
            faults.append(f"{name}: {' '.join(str(error).split())[:200]}")
    raise InputError(f"the network cannot be turned into {kind}; {'; '.join(faults)}")


def noise(lengths: Sequence[int], bins: int) -> tuple[Tensor, Tensor]:
    """Seeded features [N, T, bins], whose padding is noise too, and their lengths [N]."""
    seeded = torch.Generator().manual_seed(0)
    return torch.randn(len(lengths), max(lengths), bins, generator=seeded), torch.tensor(lengths)


def _exported(network: nn.Module, inputs: tuple[Tensor, Tensor]) -> bytes:
    buffer = io.BytesIO()
    # Recent releases of torch default to another exporter, which needs one more package.
    has_two = "dynamo" in inspect.signature(torch.onnx.export).parameters
    exporter: dict[str, Any] = {"dynamo": False} if has_two else {}
    torch.onnx.export(
        network,
        inputs,
        buffer,  # type: ignore[arg-type]
        opset_version=_OPSET,
        input_names=["x", "x_lens"],
        output_names=["log_probs", "log_probs_len"],
        dynamic_axes=_AXES,
        **exporter,
    )
    return buffer.getvalue()
