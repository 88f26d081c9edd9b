"""The acoustic networks.

A network is made by `Network(num_features, num_outputs, settings)`. With S for its subsampling, its
`forward` takes zero-padded features [B, S T, F] and their lengths [B], and gives unnormalised
scores [B, T, C] and their lengths, which are the features' over S, rounded up. In a causal network,
an output frame depends on its own S feature frames and on earlier ones, and on no later one.
"""

import math
from collections.abc import Callable
from dataclasses import asdict
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.recipe.models.hardware import cpu_has
from icefall_ts.recipe.models.hybrid import FeedForward
from icefall_ts.recipe.models.lstm import BidirectionalLstm, ProjectedLstm
from icefall_ts.recipe.models.own import fitted_network
from icefall_ts.recipe.models.tandem import Tandem
from icefall_ts.recipe.models.transducer import Transducer
from icefall_ts.recipe.settings.classes import import_class, names_a_class
from icefall_ts.recipe.settings.training import SUBSAMPLING, ModelSettings

_BYPASS_SCALE = 0.66


class Tdnn(nn.Module):
    """A residual time-delay network that is small enough for a CPU."""

    def __init__(self, num_features: int, num_outputs: int, settings: ModelSettings) -> None:
        super().__init__()
        self.dropout, self.subsampling = settings.dropout, settings.subsampling
        width, causal = settings.width, settings.causal
        self.front = _layer(
            num_features, width, 3 * self.subsampling, self.subsampling, causal=causal
        )
        self.layers = nn.ModuleList(
            _layer(width, width, dilation=dilation, causal=causal)
            for dilation in settings.dilations
        )
        size = settings.speaker_embedding
        self.speaker = _SpeakerEmbedding(width, size) if size else None
        self.output = _flat_start(width, num_outputs)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        lengths = (lengths + self.subsampling - 1) // self.subsampling
        hidden = self.front(features[:, None].permute(0, 3, 1, 2))  # [B, width, 1, T]
        real = _real_frames(hidden, lengths)
        if self.speaker is not None:
            hidden = hidden + self.speaker(hidden, real)
        for layer in self.layers:
            hidden = hidden * real
            update = _drop(layer(hidden), self.dropout if self.training else 0.0)
            hidden = torch.add(update, hidden, alpha=_BYPASS_SCALE)
        return _in_float32(self.output, hidden), lengths


class _SpeakerEmbedding(nn.Module):
    """The mean of a small layer over an utterance, as an offset to all of its frames."""

    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        self.embed, self.offset = nn.Linear(width, size), nn.Linear(size, width)

    def forward(self, hidden: Tensor, real: Tensor) -> Tensor:
        """[B, width, 1, 1] from [B, width, 1, T], and `real` [B, 1, 1, T]."""
        frames = self.embed(hidden.permute(0, 2, 3, 1)).tanh().float()  # [B, 1, T, size]
        shares = real.permute(0, 2, 3, 1).float()
        shares = shares / shares.sum(dim=2, keepdim=True).clamp(min=1.0)
        embedding = (shares * frames).sum(dim=2, keepdim=True)
        return self.offset(embedding).permute(0, 3, 1, 2)


class CnnTdnn(Tdnn):
    """A `Tdnn` behind convolutions over frequency, which carry over better to new voices."""

    def __init__(self, num_features: int, num_outputs: int, settings: ModelSettings) -> None:
        super().__init__(num_features, num_outputs, settings)
        self.front = _FrequencyFront(num_features, settings)


class _FrequencyFront(nn.Module):
    """The feature frames around each output frame are the channels of the first layer.

    The first and the last layer each halve the bins.
    """

    def __init__(self, bins: int, settings: ModelSettings) -> None:
        super().__init__()
        self.subsampling = settings.subsampling
        # Feature frames beyond the output frame's own.
        self.ahead = 0 if settings.causal else self.subsampling
        channels = settings.channels
        if len(channels) < 2:
            raise InputError("model.channels must give at least two convolutions their channels")
        self.layers = nn.Sequential(
            _layer(3 * self.subsampling, channels[0], taps=5, stride=2, padding=2),
            *(_layer(inputs, outputs) for inputs, outputs in pairwise(channels[:-1])),
            _layer(channels[-2], channels[-1], taps=5, stride=2, padding=2),
        )
        self.join = _layer(channels[-1] * math.ceil(bins / 4), settings.width, taps=1)

    def forward(self, features: Tensor) -> Tensor:
        """[B, width, 1, T] from [B, F, 1, S T]."""
        frames, taps = features[:, :, 0].transpose(1, 2), 3 * self.subsampling
        padded = nn.functional.pad(frames, (0, 0, 2 * self.subsampling - self.ahead, self.ahead))
        # These are the windows of `unfold`, which ONNX has only for a fixed length.
        starts = padded.size(1) - taps + 1
        shifted = [padded[:, tap : tap + starts : self.subsampling] for tap in range(taps)]
        windows = torch.stack(shifted, dim=3)  # [B, T, F, 3 S]
        hidden = self.layers(windows.permute(0, 3, 1, 2))  # [B, channels, T, F / 4]
        return self.join(hidden.permute(0, 2, 3, 1).flatten(2)[:, None].permute(0, 3, 1, 2))


class TdnnLstm(nn.Module):
    """Time-delay layers between projected LSTMs: Wong et al. (2019), section V.

    With `blocks` (2, 2, 2) its layers are, in feature frames,
    {-2..2} {-1,0,1} L {-3,0,3} {-3,0,3} L {-3,0,3} {-3,0,3} L. Weng and Yu (2018), table 1, has
    (3, 2, 2). From the first LSTM on, only every S-th frame is computed.
    """

    def __init__(self, num_features: int, num_outputs: int, settings: ModelSettings) -> None:
        super().__init__()
        if not settings.blocks:
            raise InputError("model.blocks must give at least one LSTM its time-delay layers")
        self.dropout, self.full_rate = settings.dropout, settings.blocks[0]
        self.subsampling = settings.subsampling
        self.layers, inputs = nn.ModuleList(), num_features
        for size in settings.blocks:
            for _ in range(size):
                taps, stride = 3 if self.layers else 5, 1
                if len(self.layers) + 1 == self.full_rate and self.subsampling > 1:
                    taps, stride = taps - 3 + self.subsampling, self.subsampling
                self.layers.append(
                    _layer(inputs, settings.width, taps, stride, causal=settings.causal)
                )
                inputs = settings.width
            lstm = BidirectionalLstm if settings.bidirectional else ProjectedLstm
            self.layers.append(lstm(inputs, settings.cells, settings.projection))
            inputs = (4 if settings.bidirectional else 2) * settings.projection
        size = settings.speaker_embedding
        self.speaker = _SpeakerEmbedding(settings.width, size) if size else None
        self.output = _flat_start(inputs, num_outputs)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        hidden = features[:, None].permute(0, 3, 1, 2)  # [B, F, 1, S T]
        for depth, layer in enumerate(self.layers, start=1):
            hidden = hidden * _real_frames(hidden, lengths)
            needs_lengths = isinstance(layer, BidirectionalLstm)
            hidden = layer(hidden, lengths) if needs_lengths else layer(hidden)
            hidden = _drop(hidden, self.dropout if self.training else 0.0)
            if depth == self.full_rate:
                lengths = (lengths + self.subsampling - 1) // self.subsampling
                if self.speaker is not None:
                    hidden = hidden + self.speaker(hidden, _real_frames(hidden, lengths))
        return _in_float32(self.output, hidden), lengths


NETWORKS: dict[str, Callable[[int, int, ModelSettings], nn.Module]] = {
    "tdnn": Tdnn,
    "tdnn-lstm": TdnnLstm,
    "cnn-tdnn": CnnTdnn,
    "feed-forward": FeedForward,
    "tandem": Tandem,
}

_OF_TIME_DELAYS = ("width", "dropout", "causal", "speaker_embedding")
_OF_SPLICED_FRAMES = ("width", "dropout", "layers", "splice", "activation", "bottleneck")
_READS = {
    "tdnn": (*_OF_TIME_DELAYS, "dilations"),
    "tdnn-lstm": (*_OF_TIME_DELAYS, "blocks", "cells", "projection", "bidirectional"),
    "cnn-tdnn": (*_OF_TIME_DELAYS, "dilations", "channels"),
    "feed-forward": _OF_SPLICED_FRAMES,
    "tandem": (*_OF_SPLICED_FRAMES, "components"),
}


def settings_read(settings: ModelSettings) -> set[str]:
    """Those on which the network depends."""
    read = {"network", "head", "subsampling", *_READS.get(settings.network, ["options"])}
    return read | {"joiner_width"} if settings.is_transducer else read


def make_network(num_features: int, num_outputs: int, settings: ModelSettings) -> nn.Module:
    """A network with random weights. Its `description` is what a checkpoint needs to rebuild it."""
    network: Any
    if settings.is_transducer:
        encoder = _construct(num_features, settings.joiner_width, settings)
        network = Transducer(encoder, settings.joiner_width, num_outputs)
    else:
        network = _construct(num_features, num_outputs, settings)
    sizes = {"num_features": num_features, "num_outputs": num_outputs}
    network.description = sizes | asdict(settings)
    return network


def subsampling_of(network: nn.Module) -> int:
    """Of one that `make_network` made. Any other is taken to have the default."""
    return vars(network).get("description", {}).get("subsampling", SUBSAMPLING)


def _construct(num_features: int, num_outputs: int, settings: ModelSettings) -> nn.Module:
    """One of `NETWORKS`, or a user's `Class(num_features, num_outputs, **settings.options)`."""
    if settings.network in NETWORKS:
        return NETWORKS[settings.network](num_features, num_outputs, settings)
    factory = import_network(settings.network)
    try:
        network = factory(num_features, num_outputs, **settings.options)
    except TypeError as error:
        raise InputError(
            f"model.network: {settings.network} must take (num_features, num_outputs) and the "
            f"keywords of model.options: {error}"
        ) from error
    return fitted_network(network, num_features, num_outputs, settings)


def import_network(kind: str) -> Callable[..., nn.Module]:
    """What `package.module:Class` names."""
    if not names_a_class(kind):
        raise InputError(
            f"model.network must be {', '.join(NETWORKS)} or `package.module:Class`, not {kind!r}"
        )
    try:
        return import_class(kind)
    except InputError as error:
        raise InputError(f"model.network: {error}") from error


class _TimeDelay(nn.Conv2d):
    """A convolution of stride one, trained in float32 on a CPU as one product of spliced frames.

    With AVX2, torch is slower at the gradient of a channels-last convolution than at this one.
    With AVX-512 it is faster, unless there is only one tap.
    """

    def forward(self, hidden: Tensor) -> Tensor:
        if not self.training or hidden.is_cuda or hidden.dtype != torch.float32:
            return self._conv_forward(hidden, self.weight, self.bias)
        gap, edge, taps = self.dilation[1], int(self.padding[1]), self.kernel_size[1]
        padded = nn.functional.pad(hidden.permute(0, 2, 3, 1), (0, 0, edge, edge))
        frames = padded.size(2) - gap * (taps - 1)
        spliced = torch.cat([padded.narrow(2, gap * tap, frames) for tap in range(taps)], dim=3)
        weights = self.weight.permute(0, 2, 3, 1).flatten(1)
        return nn.functional.linear(spliced, weights, self.bias).permute(0, 3, 1, 2)


def _layer(
    inputs: int,
    outputs: int,
    taps: int = 3,
    stride: int = 1,
    dilation: int = 1,
    padding: int = 0,
    causal: bool = False,
) -> nn.Module:
    """A convolution over the last axis. It is 2-D to run channels-last, which is faster."""
    context = dilation * (taps - stride)  # The frames that it sees beside its own.
    padding = 0 if causal else padding or context // 2
    splices = stride == 1 and (taps == 1 or not cpu_has("avx512f"))
    kind = _TimeDelay if splices else nn.Conv2d
    convolution = kind(inputs, outputs, (1, taps), (1, stride), (0, padding), (1, dilation))
    convolution.weight.data = convolution.weight.data.to(memory_format=torch.channels_last)
    all_in_the_past = [nn.ZeroPad2d((context, 0, 0, 0))] if causal else []
    return nn.Sequential(
        *all_in_the_past, convolution, nn.ReLU(inplace=True), nn.BatchNorm2d(outputs)
    )


def _flat_start(inputs: int, outputs: int) -> nn.Module:
    """An output layer for which, at first, every output is as likely."""
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def _real_frames(hidden: Tensor, lengths: Tensor) -> Tensor:
    """[B, 1, 1, T]: zero on padding, which would otherwise make scores depend on the batch."""
    frames = torch.arange(hidden.size(3), device=hidden.device)
    return (frames < lengths.to(hidden.device).view(-1, 1, 1, 1)).to(hidden.dtype)


def _drop(hidden: Tensor, dropout: float) -> Tensor:
    """Dropout as a random gain on each channel, held for the whole utterance."""
    if not dropout:
        return hidden
    gain = hidden.new_empty(*hidden.shape[:2], 1, 1)
    return hidden * gain.uniform_(1 - 2 * dropout, 1 + 2 * dropout)


def _in_float32(output: nn.Module, hidden: Tensor) -> Tensor:
    """[B, T, C] from [B, width, 1, T]. Scores add up over many frames, so they need the bits."""
    with torch.autocast(hidden.device.type, enabled=False):
        return output(hidden.permute(0, 2, 3, 1).flatten(1, 2).float())
