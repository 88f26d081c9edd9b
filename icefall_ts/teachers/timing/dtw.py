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

from icefall_ts.engine.jit import kernel

_SKIP_LINEAR, _SKIP_SQUARED = 2.0, 30.0
"""A skipped frame costs these times its distance from the one it merges into, and its square."""

_UNCERTAINTY = 0.1
"""Times 1 - Σ p² of a frame that is repeated or skipped."""

_STRAYING = 0.02
"""For each frame by which a step differs from the mean step. It decides between equal paths."""

_BLOCK = 128


def warp_paths(
    reference: Tensor, lengths: np.ndarray, model: Tensor, model_lengths: np.ndarray, band: int
) -> np.ndarray:
    """[B, T]: the model's frame for each frame of the reference, and 0 in its padding.

    Args:
        reference, model: Posteriors, [B, T, K] and [B, S, K], finite in their padding too.
        band: How far the path may leave the diagonal, in frames of the reference.
    """
    paths = np.zeros(reference.shape[:2], dtype=np.int64)
    used = (lengths > 0) & (model_lengths > 0)
    if not used.any():
        return paths
    rates = np.where(used, model_lengths / np.maximum(lengths, 1), 1.0)
    typical = model_lengths[used].sum() / lengths[used].sum()
    longest_step = max(2 * math.ceil(typical) + 2, math.ceil(rates.max()))
    reach = min(math.ceil(band * typical), model.size(1))
    diagonal = (np.arange(reference.size(1)) + 0.5) * rates[:, None]
    band_starts = diagonal.astype(np.int64) - reach  # [B, T]

    roots = model.sqrt()
    distances = _banded(reference.sqrt(), lengths * used, roots, band_starts, 2 * reach + 1)
    ahead = torch.nn.functional.pad(roots, (0, 0, 0, longest_step))
    alike = [(roots * ahead[:, k : k + roots.size(1)]).sum(dim=2) for k in range(longest_step + 1)]
    changes = (1 - torch.stack(alike, dim=2)).clamp(min=0).cpu().numpy()
    uncertainty = (1 - model.square().sum(dim=2)).clamp(min=0).cpu().numpy()
    for b in np.flatnonzero(used):
        frames, own = lengths[b], model_lengths[b]
        steps = _step_costs(changes[b, :own], uncertainty[b, :own], rates[b])
        paths[b, :frames] = _best_path(distances[b, :frames], band_starts[b, :frames], steps)
    return paths


def _banded(
    reference: Tensor, lengths: np.ndarray, model: Tensor, band_starts: np.ndarray, width: int
) -> np.ndarray:
    """[B, T, W]: distances within the band, from the roots of posteriors, a block at a time."""
    distances = np.ones((*band_starts.shape, width), dtype=np.float32)
    for start in range(0, int(lengths.max()), _BLOCK):
        block = slice(start, start + _BLOCK)
        frames = (band_starts[:, block, None] + np.arange(width)).clip(0, model.size(1) - 1)
        needed = frames[start + np.arange(frames.shape[1]) < lengths[:, None]]
        low, high = int(needed.min()), int(needed.max())
        alike = reference[:, block] @ model[:, low : high + 1].mT
        columns = torch.from_numpy(frames.clip(low, high) - low).to(alike.device)
        distances[:, block] -= alike.gather(2, columns).cpu().numpy()
    return distances


@kernel
def _step_costs(changes: np.ndarray, uncertainty: np.ndarray, rate: float) -> np.ndarray:
    """[S + 1, steps]: the cost of reaching frame s from s - k. Frames -1 and S are the two ends.

    `changes[s, k]` is the distance between frames s and s + k.
    """
    frames, num_steps = changes.shape
    costs = np.full((frames + 1, num_steps), np.inf)
    for s in range(frames + 1):
        if s < frames:
            costs[s, 0] = _STRAYING * rate + _UNCERTAINTY * uncertainty[s]
        for k in range(1, min(num_steps, s + 2)):
            # The skipped frames merge, in order, first into the frame before and then into s.
            last = s - k
            into_last = into_either = 0.0
            for skipped in range(last + 1, s):
                from_last = changes[last, skipped - last] if last >= 0 else 1.0
                from_next = changes[skipped, s - skipped] if s < frames else 1.0
                into_last += from_last * (_SKIP_LINEAR + _SKIP_SQUARED * from_last)
                into_either += from_next * (_SKIP_LINEAR + _SKIP_SQUARED * from_next)
                into_either = min(into_either, into_last)
            unsure = _UNCERTAINTY * uncertainty[last + 1 : s].sum()
            costs[s, k] = _STRAYING * abs(k - rate) + into_either + unsure
    return costs


@kernel
def _best_path(distances: np.ndarray, band_starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """[T]. Column w of row t in the band is the model's frame `band_starts[t] + w`."""
    length, width = distances.shape
    frames, num_steps = steps.shape[0] - 1, steps.shape[1]
    nearest = np.full(frames, np.inf)
    for t in range(length):
        for w in range(max(0, -band_starts[t]), min(width, frames - band_starts[t])):
            nearest[band_starts[t] + w] = min(nearest[band_starts[t] + w], distances[t, w])

    total = np.full((length, width), np.inf)
    taken = np.zeros((length, width), dtype=np.int32)
    for t in range(length):
        for w in range(max(0, -band_starts[t]), min(width, frames - band_starts[t])):
            s, best = band_starts[t] + w, np.inf
            for k in range(num_steps):
                if t == 0:
                    before = 0.0 if s - k == -1 else np.inf
                else:
                    column = s - k - band_starts[t - 1]
                    before = total[t - 1, column] if 0 <= column < width else np.inf
                if before + steps[s, k] < best:
                    best, taken[t, w] = before + steps[s, k], k
            total[t, w] = best + distances[t, w] - nearest[s]

    path, best = np.zeros(length, dtype=np.int64), np.inf
    for k in range(1, min(num_steps, frames + 1)):
        column = frames - k - band_starts[-1]
        if 0 <= column < width and total[-1, column] + steps[frames, k] < best:
            best, path[-1] = total[-1, column] + steps[frames, k], frames - k
    for t in range(length - 1, 0, -1):
        path[t - 1] = path[t] - taken[t, path[t] - band_starts[t]]
    return path
