"""A network as TorchScript or as ONNX. Each is checked against the network before it is kept."""

import inspect
import io
import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError, require
from icefall_ts.formats.torchscript import load_torchscript, unpin
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.data.features import FrontEnd
from icefall_ts.recipe.models.networks import SUBSAMPLING

Network = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_CHECKED_LENGTHS = ([100, 61], [7], [250, 400, 31], [1501])  # The first batch is the one traced.
_ONNX_OPSET = 17  # The newest that torch 1.13 writes.
_ONNX_AXES = {  # The names are those of icefall's CTC models.
    "x": {0: "N", 1: "T"},
    "x_lens": {0: "N"},
    "log_probs": {0: "N", 1: "T_out"},
    "log_probs_len": {0: "N"},
}
_INSTALL_ONNX = "Install it with: pip install 'icefall_ts[onnx]'"


def to_torchscript(model: nn.Module, bins: int) -> bytes:
    """The network traced, or else scripted: whichever agrees with it on batches of other shapes."""

    def convert(traced: bool) -> bytes:
        batch = _noise(_CHECKED_LENGTHS[0], bins)
        if traced:
            module = torch.jit.trace(model, (batch.features, batch.lengths), check_trace=False)
            unpin(module)
        else:
            module = torch.jit.script(model)
        buffer = io.BytesIO()
        torch.jit.save(module, buffer)
        loaded = load_torchscript(buffer.getvalue(), "cpu")
        for lengths in _CHECKED_LENGTHS:
            batch = _noise(lengths, bins)
            inputs = batch.features, batch.lengths
            torch.testing.assert_close(loaded(*inputs), model(*inputs), rtol=1e-3, atol=1e-3)
        return buffer.getvalue()

    return _traced_or_scripted("TorchScript", convert)


def to_onnx(model: nn.Module, front_end: FrontEnd) -> bytes:
    """The network as ONNX, for features of any length and with any padding."""
    onnx = require("onnx", _INSTALL_ONNX)
    require("onnxruntime", _INSTALL_ONNX)

    def convert(traced: bool) -> bytes:
        data = _exported(model, front_end.bins, traced)
        loaded = load_onnx(data)
        for lengths in _CHECKED_LENGTHS:
            batch = _noise(lengths, front_end.bins)
            scores, frames = model(batch.features, batch.lengths)
            found = loaded(batch.features[:, : max(lengths)], batch.lengths)
            expected = scores[:, : int(frames.max())], frames.long()
            torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
        properties = {"subsampling_factor": SUBSAMPLING, "vocab_size": scores.size(2)}
        properties |= asdict(front_end)
        described = onnx.load_from_string(data)
        onnx.helper.set_model_props(described, {k: json.dumps(v) for k, v in properties.items()})
        return described.SerializeToString()

    return _traced_or_scripted("ONNX", convert)


def load_onnx(data: bytes) -> Network:
    """What `to_onnx` wrote, run by onnxruntime on the CPU with as many threads as torch has."""
    runtime = require("onnxruntime", _INSTALL_ONNX)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.enable_mem_pattern = False  # It would keep a plan for every length.
    options.log_severity_level = 4  # Errors are raised, and need not be printed too.
    session = runtime.InferenceSession(data, options, providers=["CPUExecutionProvider"])

    def network(features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        scores, frames = session.run(None, {"x": features.numpy(), "x_lens": lengths.numpy()})
        return torch.from_numpy(scores), torch.from_numpy(frames)

    return network


def _traced_or_scripted(kind: str, convert: Callable[[bool], bytes]) -> bytes:
    faults = []
    for name, traced in (("tracing", True), ("scripting", False)):
        try:
            with warnings.catch_warnings(), torch.no_grad():
                warnings.simplefilter("ignore")  # `convert` tests for what they warn of.
                return convert(traced)
        except Exception as error:  # A user's network may fail in any way.
            faults.append(f"{name}: {' '.join(str(error).split())[:150]}")
    raise InputError(f"the network cannot be turned into {kind}; {'; '.join(faults)}")


def _exported(model: nn.Module, bins: int, traced: bool) -> bytes:
    padded = _Padded(model, _noise([1], bins).features.size(1)).eval()
    batch, buffer = _noise(_CHECKED_LENGTHS[0], bins), io.BytesIO()
    # Recent releases of torch default to another exporter, which needs one more package.
    has_two = "dynamo" in inspect.signature(torch.onnx.export).parameters
    exporter: dict[str, Any] = {"dynamo": False} if has_two else {}
    torch.onnx.export(
        padded if traced else torch.jit.script(padded),
        (batch.features, batch.lengths),
        buffer,  # type: ignore[arg-type]
        opset_version=_ONNX_OPSET,
        input_names=["x", "x_lens"],
        output_names=["log_probs", "log_probs_len"],
        dynamic_axes=_ONNX_AXES,
        **exporter,
    )
    return buffer.getvalue()


class _Padded(nn.Module):
    """Pads features as a `Batch` does: with zeros, to a multiple of `step` frames."""

    def __init__(self, network: nn.Module, step: int) -> None:
        super().__init__()
        self.network, self.step = network, step

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        frames = x.size(1)
        is_padding = torch.arange(frames) >= x_lens.unsqueeze(1)
        features = x.masked_fill(is_padding.unsqueeze(2), 0.0)
        lacking = (frames + self.step - 1) // self.step * self.step - frames
        features = torch.cat([features, x.new_zeros(x.size(0), lacking, x.size(2))], dim=1)
        scores, lengths = self.network(features, x_lens)
        return scores[:, : lengths.max()], lengths.long()


def _noise(lengths: Sequence[int], bins: int) -> Batch:
    seeded = torch.Generator().manual_seed(0)
    return Batch.of(
        [Utterance("", torch.randn(n, bins, generator=seeded).numpy()) for n in lengths]
    )
