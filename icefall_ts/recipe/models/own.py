"""Checks the shapes of a user's network, and makes up for frames that it loses at the edges."""

import math

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.recipe.settings.training import ModelSettings

_MOST_PADDING = 24  # Feature frames. icefall's convolutional subsampling needs 8.
_MOST_SPARE = 2  # Output frames.


class EdgePadded(nn.Module):
    """Pads the features of a network whose convolutions do not, so that it loses no frame."""

    def __init__(self, inner: nn.Module, subsampling: int, padding: int) -> None:
        super().__init__()
        self.inner, self.subsampling, self.padding = inner, subsampling, padding

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        before, frames = self.padding // 2, features.size(1) // self.subsampling
        padded = nn.functional.pad(features, (0, 0, before, self.padding - before))
        whole = (lengths + self.subsampling - 1) // self.subsampling
        # icefall's encoders assert that the longest sequence fills the batch.
        inner_lengths = whole * self.subsampling + self.padding
        scores, _ = self.inner(padded[:, : inner_lengths.max()], inner_lengths)
        return nn.functional.pad(scores, (0, 0, 0, frames - scores.size(1))), whole


@torch.no_grad()
def fitted_network(
    network: nn.Module, num_features: int, num_outputs: int, settings: ModelSettings
) -> nn.Module:
    """The network itself if it gives a frame for every `subsampling`, or else an `EdgePadded`."""
    kind, factor = settings.network, settings.subsampling
    if not isinstance(network, nn.Module):
        raise InputError(
            f"model.network: {kind} gives a {type(network).__name__}, not an nn.Module"
        )

    def shapes(lengths: list[int]) -> tuple[list[int], list[int]] | str:
        result = network.eval()(torch.zeros(2, lengths[0], num_features), torch.tensor(lengths))
        network.train()
        if not isinstance(result, tuple | list) or [*map(torch.is_tensor, result)] != [True, True]:
            return type(result).__name__
        return list(result[0].shape), result[1].tolist()

    def is_long_enough(padding: int) -> bool:
        found = shapes([100 * factor + padding, 14 * factor + padding])
        if isinstance(found, str) or len(found[0]) != 3 or found[0][::2] != [2, num_outputs]:
            return False
        spare = [found[0][1] - 100, found[1][0] - 100, found[1][1] - 14]
        return all(0 <= frames <= _MOST_SPARE for frames in spare)

    lengths = [20 * factor, 13 * factor + 1]
    wanted, found = [math.ceil(length / factor) for length in lengths], shapes(lengths)
    if found == ([2, wanted[0], num_outputs], wanted):
        return network
    for padding in range(_MOST_PADDING + 1):
        if is_long_enough(padding):
            return EdgePadded(network, factor, padding)
    raise InputError(
        f"model.network: from features [2, {lengths[0]}, {num_features}] with lengths {lengths}, "
        f"{kind} must give scores [2, {wanted[0]}, {num_outputs}] and lengths {wanted}, or a few "
        f"frames fewer, not {found}. If it has another frame rate, set model.subsampling"
    )
