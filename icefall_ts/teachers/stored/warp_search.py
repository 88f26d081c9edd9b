"""Finds the time warps of a batch that nobody recorded, by comparing it with the cuts' features.

Times are in input frames and continuous: frame t spans t to t + 1.
"""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.errors import InputError
from icefall_ts.losses.time_warp import fit_warp, probes_among
from icefall_ts.teachers.cuts import compute_fbank, frame_shift, load_features, supervised_frames
from icefall_ts.teachers.stored.warping import Times

logger = logging.getLogger(__name__)

_LEAST_CORRELATION = 0.6
_MOST_SHORTFALL = 0.15
"""By how much, over any few probes, other frames may be more like them than those of the warp."""
_FEWEST_FRAMES, _FEW_PROBES, _RINGING = 16, 8, 3


class _Fit(NamedTuple):
    """The original `times` [T] of a sequence, and how well its worst supervision then agrees."""

    times: np.ndarray
    correlation: float = 1.0
    shortfall: float = 0.0

    @property
    def is_sure(self) -> bool:
        return self.correlation >= _LEAST_CORRELATION and self.shortfall <= _MOST_SHORTFALL


def searched_times(cuts: dict[int, Any], features: Tensor) -> Times:
    """A warp that is in doubt is warned about."""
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
        fits = []
        for own in _own_features(cut, batch.shape[2]):
            fits.append(_fit_sequence(batch[row], own, cut))
            if fits[-1].is_sure:
                break
        fit = max(fits, key=lambda each: (each.is_sure, each.correlation))
        if not fit.is_sure:
            _warn(cut, fit)
        if not np.allclose(fit.times, np.arange(len(fit.times)) + 0.5):
            warps[row] = fit.times
    return warps


def _warn(cut: Any, fit: _Fit) -> None:
    if fit.correlation < _LEAST_CORRELATION:
        fault = (
            "the batch's features are not its own under any time warp, so its targets are left as "
            "they are. Give the cuts in the order of the batch"
        )
    else:
        fault = "its time warp is in doubt, so some frames may have the targets of others"
    logger.warning(
        "cut %r: %s. attach_targets records each warp, and needs no search.", cut.id, fault
    )


def _own_features(cut: Any, bins: int) -> Iterator[np.ndarray]:
    """Those that are stored, and then those of its audio, in which noise mixes differently."""
    if cut.has_features:
        own = load_features(cut)
        if own.shape[1:] != (bins,):
            raise InputError(
                f"cut {cut.id!r} has features of {own.shape[-1]} bins, but the batch has {bins}, "
                "so no warp can be found; use attach_targets, or turn warping off"
            )
        yield own
        if cut.has_recording:
            with contextlib.suppress(InputError):  # Training does not need the audio.
                yield compute_fbank(cut, bins)
    else:
        yield compute_fbank(cut, bins)


def _fit_sequence(heard: np.ndarray, own: np.ndarray, cut: Any) -> _Fit:
    """lhotse warps each supervision by itself."""
    times, frames = np.arange(len(heard)) + 0.5, min(len(own), len(heard))
    correlation, shortfall = 1.0, 0.0
    for start, count in supervised_frames(cut, frames, frame_shift(cut)) or [(0, frames)]:
        span = slice(start, start + count)
        fit = _fit_supervision(heard[span], own[span])
        times[span] = start + fit.times
        correlation, shortfall = min(correlation, fit.correlation), max(shortfall, fit.shortfall)
    return _Fit(times, correlation, shortfall)


def _fit_supervision(heard: np.ndarray, own: np.ndarray) -> _Fit:
    """From its two [T, D] features."""
    middles = np.arange(len(heard)) + 0.5
    live, own_live = _live_frames(heard), _live_frames(own)
    if len(live) < _FEWEST_FRAMES or len(own_live) < _FEWEST_FRAMES:
        return _Fit(middles)
    bins = (heard[live] != heard[live[0]]).any(axis=0)
    if np.array_equal(heard[live][:, bins], own[live][:, bins]):
        return _Fit(middles)
    probes, counterparts = probes_among(live), own_live
    ours = _standardised(heard[:, bins], live)[probes]
    for _ in range(2):  # Masks hide some frames. The first fit tells which to leave out of `own`.
        similarity = ours @ _standardised(own[:, bins], counterparts).T
        corners, originals, total = fit_warp(similarity, probes)
        times = np.interp(middles, *_extended(corners, originals, own_live))
        counterparts = times[live].astype(int).clip(0, len(own) - 1)
        counterparts = counterparts.clip(own_live[0], own_live[-1])
    if total < _LEAST_CORRELATION * len(probes):
        return _Fit(middles, total / len(probes))
    along = similarity[np.arange(len(probes)), times[probes].astype(int).clip(0, len(own) - 1)]
    shortfalls = np.convolve(similarity.max(axis=1) - along, np.ones(_FEW_PROBES) / _FEW_PROBES)
    return _Fit(times, total / len(probes), float(shortfalls.max()))


def _live_frames(features: np.ndarray) -> np.ndarray:
    """Masks and digital silence repeat one frame, so they and their edges tell nothing of time."""
    if len(features) < _FEWEST_FRAMES:
        return np.arange(0)
    change = abs(np.diff(features, axis=0, prepend=features[1:2])).max(axis=1)
    is_still = change <= 1e-3 * features.std()
    return np.flatnonzero(np.convolve(is_still, np.ones(2 * _RINGING + 1), "same") == 0)


def _extended(
    corners: np.ndarray, originals: np.ndarray, own_live: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A warp whose first and last lines go on through any masks, as far as there is sound."""
    points = list(zip(corners, originals))
    if len(points) < 2 + _FEW_PROBES:
        return corners, originals
    for near, far, edge in (
        (1, _FEW_PROBES, own_live[0]),
        (-2, -1 - _FEW_PROBES, own_live[-1] + 1),
    ):
        slope = (originals[far] - originals[near]) / (corners[far] - corners[near])
        time = corners[near] + (edge - originals[near]) / max(slope, 1e-3)
        if 0 < time < corners[1] or corners[-2] < time < corners[-1]:
            points.append((time, edge))
    times, extended = np.array(sorted(points)).T
    return times, np.maximum.accumulate(extended)


def _standardised(features: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Each bin has mean 0 and variance 1 over `frames`, and then each frame has length 1."""
    centred = features - features[frames].mean(axis=0)
    scaled = centred / (centred[frames].std(axis=0) + 1e-6)
    return scaled / (np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-6)
