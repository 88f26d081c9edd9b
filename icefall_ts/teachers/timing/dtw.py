"""Banded dynamic time warping of one model's frame posteriors to those of a reference model.

Each of the reference's T frames takes one of the model's S frames, in order. The path minimises

    Σ_t d(reference_t, model_s(t))  +  the cost of each frame that it repeats or skips,

where d is the squared Hellinger distance, 0 for equal posteriors and 1 for disjoint ones. Each of
the model's frames has its least distance subtracted, so an untrained reference attracts none.

The costs keep what the model says, and change only when it says it. A frame is cheaper to repeat or
skip if it is confident, and cheap to skip only if it is like a neighbour that stays. So a
token that the reference lacks survives, as does the blank between two equal tokens.

B is the batch, K the classes, and W the width of the band.
"""

import math

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.device import upload
from icefall_ts.teachers.timing.search import Band, best_paths

_BLOCK = 128


def warp_paths(
    reference: Tensor, lengths: np.ndarray, model: Tensor, model_lengths: np.ndarray, band: int
) -> Tensor:
    """[B, T]: the model's frame for each frame of the reference, and 0 in its padding.

    Args:
        reference, model: Posteriors, [B, T, K] and [B, S, K], finite in their padding too.
        band: How far the path may leave the diagonal, in frames of the reference.
    """
    used = (lengths > 0) & (model_lengths > 0)
    if not used.any():
        return reference.new_zeros(reference.shape[:2], dtype=torch.int64)
    rates = np.where(used, model_lengths / np.maximum(lengths, 1), 1.0)
    typical = model_lengths[used].sum() / lengths[used].sum()
    longest_step = max(2 * math.ceil(typical) + 2, math.ceil(rates.max()))
    reach = min(math.ceil(band * typical), model.size(1))
    diagonal = (np.arange(reference.size(1)) + 0.5) * rates[:, None]
    host_starts = diagonal.astype(np.int32) - np.int32(reach)  # [B, T]
    sizes = [each.astype(np.int32) for each in (lengths * used, model_lengths)]
    starts, *utterances = upload([host_starts, *sizes, rates], model.device)

    roots = model.sqrt()
    distances = _banded(reference.sqrt(), sizes[0], roots, host_starts, starts, 2 * reach + 1)
    ahead = torch.nn.functional.pad(roots, (0, 0, 0, longest_step))
    alike = [(roots * ahead[:, k : k + roots.size(1)]).sum(dim=2) for k in range(longest_step + 1)]
    changes = (1 - torch.stack(alike, dim=2)).clamp(min=0)
    uncertainty = (1 - model.square().sum(dim=2)).clamp(min=0)
    return best_paths(Band(distances, starts, changes, uncertainty, *utterances)).long()


def _banded(
    reference: Tensor,
    lengths: np.ndarray,
    model: Tensor,
    host_starts: np.ndarray,
    starts: Tensor,
    width: int,
) -> Tensor:
    """[B, T, W]: distances within the band, from the roots of posteriors, a block at a time."""
    distances = reference.new_ones(*starts.shape, width, dtype=torch.float32)
    across, real = (
        torch.arange(width, device=starts.device),
        np.arange(starts.size(1)) < lengths[:, None],
    )
    for first in range(0, int(lengths.max()), _BLOCK):
        block = slice(first, first + _BLOCK)
        needed = host_starts[:, block][real[:, block]]
        low, high = np.clip([needed.min(), needed.max() + width - 1], 0, model.size(1) - 1).tolist()
        alike = reference[:, block] @ model[:, low : high + 1].mT
        columns = (starts[:, block, None] + (across - low)).clamp_(0, high - low)
        distances[:, block].sub_(alike.gather(2, columns))
    return distances
