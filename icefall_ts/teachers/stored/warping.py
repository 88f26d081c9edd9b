"""Warps stored targets as SpecAugment has warped the features of their batch.

lhotse keeps no record of a warp, so it is found by comparing the batch with the cuts' own features.
Times are in input frames and continuous: frame t spans t to t + 1.
"""

import itertools
import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.errors import InputError
from icefall_ts.losses.overflow import worth_a_warning
from icefall_ts.losses.time_warp import fit_warp, probes_among
from icefall_ts.teachers.cuts import compute_fbank, frame_shift, load_features, supervised_frames

logger = logging.getLogger(__name__)

_LEAST_CORRELATION = 0.6
_FEWEST_FRAMES = 16
_unmatched = itertools.count(1)


def original_times(cuts: dict[int, Any], features: Tensor) -> dict[int, np.ndarray]:
    """For each sequence that was warped, [T]: the original time of the middle of each frame."""
    if (
        not torch.is_tensor(features)
        or features.dim() != 3
        or len(features) <= max(cuts, default=-1)
    ):
        raise InputError(
            'features must be the batch [sequences, frames, bins] of these cuts, batch["inputs"]; '
            "if a cut has several supervisions, give supervision_segments too"
        )
    warps, batch = {}, features.detach().cpu().float().numpy()
    for row, cut in cuts.items():
        heard = batch[row]
        own = load_features(cut) if cut.has_features else compute_fbank(cut, heard.shape[1])
        if own.shape[1:] != heard.shape[1:]:
            raise InputError(
                f"cut {cut.id!r} has features of {own.shape[-1]} bins, but the batch has "
                f"{heard.shape[1]}, so no warp can be found; turn warping off, and give no features"
            )
        middles = np.arange(len(heard)) + 0.5
        times, frames = middles.copy(), min(len(own), len(heard))
        # lhotse warps each supervision by itself.
        for start, count in supervised_frames(cut, frames, frame_shift(cut)) or [(0, frames)]:
            span = slice(start, start + count)
            times[span] = start + _original_times(heard[span], own[span], cut.id)
        if not np.allclose(times, middles):
            warps[row] = times
    return warps


def _original_times(heard: np.ndarray, own: np.ndarray, name: str) -> np.ndarray:
    """[T], from the two [T, D] features of one supervision. Masks are constant, and left out."""
    middles = np.arange(len(heard)) + 0.5
    unmasked = np.flatnonzero((heard != heard[:, :1]).any(axis=1))
    if len(unmasked) < _FEWEST_FRAMES:
        return middles
    bins = (heard[unmasked] != heard[unmasked[0]]).any(axis=0)
    if not bins.any() or np.array_equal(heard[unmasked][:, bins], own[unmasked][:, bins]):
        return middles
    probes = probes_among(unmasked)
    ours, theirs = (_standardised(x[:, bins], unmasked) for x in (heard, own))
    corners, originals, total = fit_warp(ours[probes] @ theirs.T, probes)
    if total < _LEAST_CORRELATION * len(probes):
        if worth_a_warning(count := next(_unmatched)):
            logger.warning(
                "cut %r: the batch's features are not its own under any time warp, so its targets "
                "are left as they are (%d such so far). Give the cuts in the order of the batch.",
                *(name, count),
            )
        return middles
    return np.interp(middles, corners, originals)


def _standardised(features: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Each bin has mean 0 and variance 1 over `frames`, and then each frame has length 1."""
    centred = features - features[frames].mean(axis=0)
    scaled = centred / (centred[frames].std(axis=0) + 1e-6)
    return scaled / (np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-6)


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
