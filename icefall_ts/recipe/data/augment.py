"""Augmentation of filterbank features, cheap enough to draw afresh for every epoch."""

from dataclasses import replace

import numpy as np

from icefall_ts.recipe.settings.training import AugmentationSettings
from icefall_ts.trees.alignment import Alignment

_WARP_KNOTS = 5


def distort(
    features: np.ndarray, num_frames: int, settings: AugmentationSettings, rng: np.random.Generator
) -> np.ndarray:
    """Features [T, F] as [num_frames, F], from another voice and channel, and partly masked."""
    length, bins = features.shape
    shift = rng.uniform(-settings.shift, settings.shift)
    times = (np.arange(num_frames) + 0.5) * length / num_frames - 0.5 + shift
    # The nearest frame: blending two would make training features smoother than test features.
    features = features[np.rint(times).astype(int).clip(0, length - 1)].astype(np.float32)

    # A longer or shorter vocal tract moves all formants one way; accents move each a little.
    knots = np.linspace(0, bins - 1, _WARP_KNOTS)
    moves = rng.uniform(-1, 1) * np.sqrt(knots / bins) + rng.uniform(-0.5, 0.5, _WARP_KNOTS)
    warped = np.interp(np.arange(bins), knots, knots + settings.warp * moves)
    features = _interpolate(features.T, warped).T

    channel = rng.normal() + rng.normal(0, 0.5, _WARP_KNOTS)
    features += settings.gain * np.interp(np.arange(bins), knots, channel).astype(np.float32)

    for _ in range(settings.frequency_masks):
        features[:, _span(bins, settings.frequency_mask_bins, rng)] = 0
    for _ in range(rng.poisson(settings.time_masks_per_second * num_frames / 100)):
        features[_span(num_frames, settings.time_mask_frames, rng)] = 0
    return features


def stretch_alignment(alignment: Alignment, num_frames: int) -> Alignment:
    """The alignment at another tempo. Every state keeps a frame: see `shortest_length`."""
    starts = _run_starts(alignment)
    order = np.arange(len(starts))
    scaled = np.rint(starts * num_frames / len(alignment.position)).astype(int)
    spare = np.minimum(np.maximum.accumulate(scaled - order), num_frames - len(starts))
    source = np.repeat(starts, np.diff(spare + order, append=num_frames))
    return replace(alignment, position=alignment.position[source], states=alignment.states[source])


def shortest_length(alignment: Alignment) -> int:
    """The fewest frames into which an alignment can be squeezed."""
    return len(_run_starts(alignment))


def _run_starts(alignment: Alignment) -> np.ndarray:
    changes = (np.diff(alignment.position) != 0) | (np.diff(alignment.states) != 0)
    return np.flatnonzero(np.append(True, changes))


def _interpolate(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The rows at fractional positions."""
    positions = positions.clip(0, len(rows) - 1)
    below = positions.astype(int)
    share = (positions - below).astype(np.float32)[:, None]
    return rows[below] * (1 - share) + rows[np.minimum(below + 1, len(rows) - 1)] * share


def _span(size: int, widest: int, rng: np.random.Generator) -> slice:
    width = rng.integers(min(widest, size) + 1)
    start = rng.integers(size - width + 1)
    return slice(start, start + width)
