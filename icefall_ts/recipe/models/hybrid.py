"""The feed-forward hybrid: spliced frames in, state posteriors over state priors out."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.recipe.settings.training import ModelSettings


class SplicedLayers(nn.Module):
    """The layers of a feed-forward network up to its bottleneck, or all its hidden layers.

    Attributes:
        size: of what they give for each output frame.
    """

    def __init__(self, num_features: int, settings: ModelSettings, subsampling: int) -> None:
        super().__init__()
        self.subsampling, self.size = subsampling, settings.bottleneck or settings.width
        # The window is centred on the middle one of an output frame's feature frames.
        self.padding = settings.splice - subsampling // 2, settings.splice + subsampling // 2
        self.splice = nn.Conv1d(num_features, settings.width, 2 * settings.splice + 1, subsampling)
        layers = _activation(settings)
        before_bottleneck = settings.layers - 1 if settings.bottleneck else settings.layers
        for _ in range(before_bottleneck - 1):
            layers += [nn.Linear(settings.width, settings.width), *_activation(settings)]
        if settings.bottleneck:
            layers.append(nn.Linear(settings.width, settings.bottleneck))
        self.layers = nn.Sequential(*layers)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """[B, T, size] and lengths, from zero-padded features [B, subsampling · T, F]."""
        spliced = self.splice(nn.functional.pad(features.transpose(1, 2), self.padding))
        lengths = (lengths + self.subsampling - 1) // self.subsampling
        return self.layers(spliced.transpose(1, 2)), lengths


class FeedForward(nn.Module):
    """Gives scaled log likelihoods, log P(s | o) - log P(s).

    Attributes:
        log_prior: [C], log P(s); see `log_state_priors`. It starts at zero. Cross-entropy is to be
            taken on the scores plus it.
    """

    log_prior: Tensor

    def __init__(
        self,
        num_features: int,
        num_outputs: int,
        settings: ModelSettings,
        subsampling: int | None = None,
    ) -> None:
        super().__init__()
        self.trunk = SplicedLayers(num_features, settings, subsampling or settings.subsampling)
        widen = [nn.Linear(self.trunk.size, settings.width), *_activation(settings)]
        self.widen = nn.Sequential(*widen) if settings.bottleneck else nn.Sequential()
        self.output = nn.Linear(settings.width, num_outputs)
        self.register_buffer("log_prior", torch.zeros(num_outputs))

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Scores [B, T, C] and lengths, from zero-padded features [B, subsampling · T, F]."""
        hidden, lengths = self.trunk(features, lengths)
        hidden = self.widen(hidden)
        with torch.autocast(features.device.type, enabled=False):
            return self.output(hidden.float()).log_softmax(dim=2) - self.log_prior, lengths


def log_state_priors(outputs: Iterable[np.ndarray], num_outputs: int) -> Tensor:
    """[C]: the log share of aligned frames that each output has, with one frame added to each.

    Args:
        outputs: [T] for each utterance, as `MmiTrainingGraphCompiler.outputs` gives them.
    """
    counts = np.ones(num_outputs)
    for frames in outputs:
        if frames.min(initial=0) < 0 or frames.max(initial=0) >= num_outputs:
            raise InputError(f"an alignment holds an output outside 0 to {num_outputs - 1}")
        counts += np.bincount(frames, minlength=num_outputs)
    return torch.from_numpy(np.log(counts / counts.sum())).float()


def _activation(settings: ModelSettings) -> list[nn.Module]:
    """With normalisation, deep sigmoid networks need no layer-wise pretraining."""
    squash = nn.Sigmoid() if settings.activation == "sigmoid" else nn.ReLU()
    return [squash, nn.LayerNorm(settings.width), nn.Dropout(settings.dropout)]
