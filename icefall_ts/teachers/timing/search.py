"""The search of `dtw`: compiled by Numba on a CPU, and on a GPU by Triton, with no wait for it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.choice import Chooser
from icefall_ts.engine.device import to_device
from icefall_ts.engine.gpu.runtime import launch, load_kernels
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.scores import on_host

SKIP_LINEAR, SKIP_SQUARED = 2.0, 30.0
"""A skipped frame costs these times its distance from the one it merges into, and its square."""

UNCERTAINTY = 0.1
"""Times 1 - Σ p² of a frame that is repeated or skipped."""

STRAYING = 0.02
"""For each frame by which a step differs from the mean step. It decides between equal paths."""

_THREADS = 128
_HARD_CASE = 2, 6, _THREADS + 2


class Band(NamedTuple):
    """What is searched. Column w of row t is the model's frame `band_starts[t] + w`."""

    distances: Tensor  # [B, T, W]
    band_starts: Tensor  # [B, T]
    changes: Tensor  # [B, S, steps], the distance between the model's frames s and s + k
    uncertainty: Tensor  # [B, S]
    lengths: Tensor  # [B], of the reference; 0 for an utterance to leave out
    model_lengths: Tensor  # [B]
    rates: Tensor  # [B], the mean step


class Paths(NamedTuple):
    frames: Tensor  # [B, T]
    costs: Tensor  # [B]


def best_paths(band: Band) -> Tensor:
    """[B, T]: the model's frame for each frame of the reference, and 0 in its padding."""
    if on_host(band.distances):
        return on_cpu(band).frames
    return chooser(band, band.distances.device, "retiming's search").frames


def on_cpu(band: Band) -> Paths:
    distances, starts, changes, uncertainty, lengths, model_lengths, rates = (
        each.cpu().numpy() for each in band
    )
    paths, costs = np.zeros(starts.shape, np.int32), np.zeros(len(starts))
    for b in np.flatnonzero(lengths):
        frames, own = lengths[b], model_lengths[b]
        steps = _step_costs(changes[b, :own], uncertainty[b, :own], rates[b])
        paths[b, :frames], costs[b] = _best_path(distances[b, :frames], starts[b, :frames], steps)
    return Paths(to_device(paths, band.rates.device), to_device(costs, band.rates.device))


def on_triton(band: Band) -> Paths:
    search = load_kernels("icefall_ts.teachers.timing.kernels", band.rates.device).best_paths
    (batch, length, width), (_, frames, num_steps) = band.distances.shape, band.changes.shape
    scratch = (
        band.rates.new_empty(batch, frames + 1, num_steps),
        band.distances.new_empty(batch, frames),
        band.rates.new_empty(batch, 2, width),
        torch.empty_like(band.distances, dtype=torch.int32),
    )
    found = Paths(torch.zeros_like(band.band_starts), torch.empty_like(band.rates))
    arguments = *band, *scratch, *found, length, frames, width, num_steps
    launch(search, batch, *arguments, num_warps=_THREADS // 32, BLOCK=_THREADS)
    return found


def _tensors(band: Band, paths: Paths) -> dict[str, Tensor]:
    """Real paths may tie, as through silence. Those of the hard case do not."""
    is_hard_case = band.distances.shape == _HARD_CASE
    return {"cost": paths.costs, **({"path": paths.frames.double()} if is_hard_case else {})}


def _hard_cases(band: Band) -> Iterator[Band]:
    """Random distances, in a band that is wider than a program."""
    rng, (batch, length, width), frames = np.random.default_rng(0), _HARD_CASE, 9
    shapes = _HARD_CASE, (batch, frames, 5), (batch, frames)
    distances, changes, uncertainty = (rng.random(shape, np.float32) for shape in shapes)
    starts = np.tile(np.arange(length, dtype=np.int32) - (width - 5), (batch, 1))
    lengths, own = np.array([[length, 3], [frames, 4]], np.int32)
    arrays = distances, starts, changes / 20, uncertainty, lengths, own, own / lengths
    yield Band._make(to_device(each, band.rates.device) for each in arrays)


chooser: Chooser[Band, Paths] = Chooser({"cpu": on_cpu, "triton": on_triton}, _tensors, _hard_cases)


@kernel
def _step_costs(changes: np.ndarray, uncertainty: np.ndarray, rate: float) -> np.ndarray:
    """[S + 1, steps]: the cost of reaching frame s from s - k. Frames -1 and S are the two ends.

    `changes[s, k]` is the distance between frames s and s + k.
    """
    frames, num_steps = changes.shape
    costs = np.full((frames + 1, num_steps), np.inf)
    for s in range(frames + 1):
        if s < frames:
            costs[s, 0] = STRAYING * rate + UNCERTAINTY * uncertainty[s]
        for k in range(1, min(num_steps, s + 2)):
            # The skipped frames merge, in order, first into the frame before and then into s.
            last = s - k
            into_last = into_either = 0.0
            for skipped in range(last + 1, s):
                from_last = changes[last, skipped - last] if last >= 0 else 1.0
                from_next = changes[skipped, s - skipped] if s < frames else 1.0
                into_last += from_last * (SKIP_LINEAR + SKIP_SQUARED * from_last)
                into_either += from_next * (SKIP_LINEAR + SKIP_SQUARED * from_next)
                into_either = min(into_either, into_last)
            unsure = UNCERTAINTY * uncertainty[last + 1 : s].sum()
            costs[s, k] = STRAYING * abs(k - rate) + into_either + unsure
    return costs


@kernel
def _best_path(
    distances: np.ndarray, band_starts: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, float]:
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
    return path, best
