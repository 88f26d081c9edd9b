"""Records SpecAugment's time warp as it is made, and warps targets alike.

Times are in input frames and continuous: frame t spans t to t + 1.
"""

import copy
import random
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Times = dict[int, np.ndarray]
"""For each sequence that was warped, [T]: the original time of the middle of each frame."""


class RecordedWarp:
    """The warp of a lhotse SpecAugment, as a transform that keeps the `times` of its last batch.

    A column of times goes through lhotse's own function beside the features.
    """

    def __init__(self, factor: int, probability: float) -> None:
        self.factor, self.probability = factor, probability
        self.times: Times = {}

    def __call__(self, features: Tensor, supervision_segments: Tensor, **_: Any) -> Tensor:
        from lhotse.dataset.signal_transforms import time_warp  # Slow to import.

        middles = torch.arange(features.size(1)) + 0.5
        timed = torch.cat([features, middles.expand(len(features), -1)[..., None]], dim=2)
        for row, start, count in supervision_segments.tolist():
            if random.random() <= self.probability:
                span = timed[row, start : start + count]
                span[:] = time_warp(span, self.factor)
        times = timed[..., -1]
        self.times = {row: t.numpy().copy() for row, t in enumerate(times) if (t != middles).any()}
        return timed[..., :-1].to(features.dtype).contiguous()


def record_warps(transforms: Sequence[Any]) -> list[Any]:
    """A dataset's input transforms, with each SpecAugment split into its warp and its masks."""
    from lhotse.dataset import SpecAugment

    split = []
    for transform in transforms:
        is_spec_augment = isinstance(transform, SpecAugment)
        if is_spec_augment and (transform.time_warp_factor or 0) >= 1:
            split.append(RecordedWarp(transform.time_warp_factor, transform.p))
            transform = copy.copy(transform)
            transform.time_warp_factor = None
        split.append(transform)
    return split


def original_times(warps: Sequence[RecordedWarp]) -> Times:
    """After all these warps, one upon another."""
    times: Times = {}
    for warp in warps:
        for row, later in warp.times.items():
            middles = np.arange(len(later)) + 0.5
            times[row] = np.interp(later, middles, times[row]) if row in times else later
    return times


def warped(
    occupancy: np.ndarray, times: np.ndarray, first: int, factor: int, has_blank: bool
) -> np.ndarray:
    """[T', C]: the targets of a segment from frame `first`, under its sequence's `times`."""
    middles = (first + np.arange(len(occupancy)) + 0.5) * factor
    originals = np.interp(middles, np.arange(len(times)) + 0.5, times) / factor - first
    sources = originals.astype(np.int64).clip(0, len(occupancy) - 1)
    if has_blank:  # Where frames must be dropped, drop blanks and not spikes.
        previous = np.append(-1, sources[:-1])
        for frame in np.flatnonzero(sources - previous > 1):
            passed = np.arange(sources[frame], previous[frame], -1)
            sources[frame] = passed[occupancy[passed, 0].argmin()]
    return occupancy[sources]
