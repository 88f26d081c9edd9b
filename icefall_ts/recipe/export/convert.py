"""A network as TorchScript or as ONNX. Each is checked against the network before it is kept."""

import io
import json
from collections.abc import Sequence
from dataclasses import asdict

import torch
from torch import Tensor, nn

from icefall_ts.deploy.onnx_network import network_to_onnx, traced_or_scripted
from icefall_ts.formats.torchscript import load_torchscript, unpin
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.data.features import FrontEnd
from icefall_ts.recipe.models.networks import subsampling_of

_CHECKED_LENGTHS = ([100, 61], [7], [250, 400, 31], [1501])  # The first batch is the one traced.


def to_torchscript(model: nn.Module, bins: int) -> bytes:
    """The network traced, or else scripted: whichever agrees with it on batches of other shapes."""

    def convert(traced: bool) -> bytes:
        batch = _noise(_CHECKED_LENGTHS[0], bins, model)
        if traced:
            module = torch.jit.trace(model, (batch.features, batch.lengths), check_trace=False)
            unpin(module)
        else:
            module = torch.jit.script(model)
        buffer = io.BytesIO()
        torch.jit.save(module, buffer)
        loaded = load_torchscript(buffer.getvalue(), "cpu")
        for lengths in _CHECKED_LENGTHS:
            batch = _noise(lengths, bins, model)
            inputs = batch.features, batch.lengths
            torch.testing.assert_close(loaded(*inputs), model(*inputs), rtol=1e-3, atol=1e-3)
        return buffer.getvalue()

    return traced_or_scripted("TorchScript", convert)


def to_onnx(model: nn.Module, front_end: FrontEnd) -> bytes:
    """The network as ONNX, for normalised features of any length and with any padding."""
    properties = {"subsampling_factor": subsampling_of(model), **asdict(front_end)}
    metadata = {name: json.dumps(value) for name, value in properties.items()}
    padded = _Padded(model, front_end.bins).eval()
    return network_to_onnx(padded, front_end.bins, _CHECKED_LENGTHS, metadata)


class OnFilterbanks(nn.Module):
    """The network behind its front end. Without a global mean, each utterance takes its own."""

    def __init__(self, network: nn.Module, front_end: FrontEnd) -> None:
        super().__init__()
        self.network, self.scale = _Padded(network, front_end.bins), front_end.scale
        self.takes_own_mean = front_end.mean is None
        self.mean = torch.tensor(front_end.mean or [0.0])

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.mean
        if self.takes_own_mean:
            total = _zero_padded(x, x_lens).sum(dim=1, keepdim=True)
            mean = total / x_lens.to(x.dtype).view(-1, 1, 1)
        return self.network((x - mean) / self.scale, x_lens)


class _Padded(nn.Module):
    """Pads features as a `Batch` does: with zeros, to a multiple of `step` frames."""

    def __init__(self, network: nn.Module, bins: int) -> None:
        super().__init__()
        self.network, self.step = network, _noise([1], bins, network).features.size(1)

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        frames, features = x.size(1), _zero_padded(x, x_lens)
        lacking = (frames + self.step - 1) // self.step * self.step - frames
        features = torch.cat([features, x.new_zeros(x.size(0), lacking, x.size(2))], dim=1)
        scores, lengths = self.network(features, x_lens)
        return scores[:, : lengths.max()], lengths.long()


def _zero_padded(features: Tensor, lengths: Tensor) -> Tensor:
    is_padding = torch.arange(features.size(1)) >= lengths.unsqueeze(1)
    return features.masked_fill(is_padding.unsqueeze(2), 0.0)


def _noise(lengths: Sequence[int], bins: int, model: nn.Module) -> Batch:
    seeded = torch.Generator().manual_seed(0)
    features = [torch.randn(n, bins, generator=seeded).numpy() for n in lengths]
    return Batch.of([Utterance("", x, subsampling=subsampling_of(model)) for x in features])
