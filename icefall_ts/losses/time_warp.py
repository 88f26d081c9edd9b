"""SpecAugment's time warp: finding one, and noticing that it has spoilt stored targets.

The warp moves one point of an utterance, and stretches the two sides linearly to fit. Times here
are continuous: frame t spans t to t + 1.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.losses.functional import SequenceTargets
from icefall_ts.losses.overflow import worth_a_warning

_log = logging.getLogger("icefall_ts")

_MOST_PROBES = 256
_UTTERANCES_CHECKED, _CHECK_EVERY = 4, 20
_LONGEST_DELAY = 25  # Frames by which a student may be steadily early or late.
_CLEAR_AGREEMENT, _CLEAR_GAIN = 0.4, 0.2  # Shares of the most that two posteriors can overlap.
_REMEDY = (
    "Let attach_targets collate them in the loader, which warps the targets with the features; or "
    "turn warping off, by --spec-aug-time-warp-factor 0"
)


def probes_among(frames: np.ndarray) -> np.ndarray:
    """Enough of these frames, evenly spread, to fit a warp to."""
    return frames[:: max(1, -(-len(frames) // _MOST_PROBES))]


def fit_warp(similarity: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The warp under which P frames are most like the original T frames.

    Each probe's nearest original frame proposes a line from the start and a line from the end. The
    best pair of lines is found for every split of the probes between the two.

    Args:
        similarity: [P, T], of each probe to each original frame.
        probes: [P], the probes' frames in the warped utterance, in order.

    Returns:
        The corners of the warp, as warped times and their original times, and its total similarity.
    """
    length, rows = similarity.shape[1], np.arange(len(probes))
    warped, nearest = probes + 0.5, similarity.argmax(axis=1) + 0.5
    left_slopes = np.append(1.0, nearest / warped)
    right_slopes = np.append(1.0, (length - nearest) / (length - warped))
    left = left_slopes[:, None] * warped  # [lines, P]
    right = length - right_slopes[:, None] * (length - warped)

    def running_sums(lines: np.ndarray) -> np.ndarray:
        """[lines, P + 1]: the similarity along each line, of the probes before each split."""
        along = similarity[rows, lines.astype(np.int64).clip(0, length - 1)]
        return np.pad(along.cumsum(axis=1, dtype=np.float64), ((0, 0), (1, 0)))

    before, sums = running_sums(left), running_sums(right)
    after = sums[:, -1:] - sums
    totals = before.max(axis=0) + after.max(axis=0)
    split = int(totals.argmax())
    if totals[split] <= before[0, -1] + 1e-3:
        return np.array([0.0, length]), np.array([0.0, length]), float(before[0, -1])

    a, b = before[:, split].argmax(), after[:, split].argmax()
    corners = [(0.0, 0.0), *zip(warped[:split], left[a, :split])]
    if 0 < split < len(probes) and left_slopes[a] != right_slopes[b]:
        meeting = length * (1 - right_slopes[b]) / (left_slopes[a] - right_slopes[b])
        if warped[split - 1] < meeting < warped[split]:
            corners.append((meeting, left_slopes[a] * meeting))
    corners += [*zip(warped[split:], right[b, split:]), (length, length)]
    times, originals = np.array(corners).T
    return times, np.maximum.accumulate(originals.clip(0, length)), float(totals[split])


@dataclass(frozen=True)
class UnverifiedTargets(SequenceTargets):
    """Stored targets that were collated without the features, which may have been warped."""


@dataclass
class _Checks:
    batches: int = 0
    warped: int = 0
    told_of_doubt: bool = False


def watch_for_warping(compiler: Any, student: Tensor, targets: SequenceTargets) -> None:
    """Warn if the student's occupancy [B, T, C] fits the targets only after a time warp.

    The first batches are checked, and then a sample. The count is kept on the graph compiler.
    """
    checks = compiler.derived("checks for time warping", _Checks)
    checks.batches += 1
    if checks.batches > _CHECK_EVERY and checks.batches % _CHECK_EVERY:
        return
    first = 1 if compiler.topology.has_blank else 0  # Blanks agree under any warp.
    lengths = targets.lengths.tolist()
    shares = np.zeros(3)
    for row in np.argsort(lengths)[-_UTTERANCES_CHECKED:]:
        heard, wanted = (x[row, : lengths[row], first:] for x in (student, targets.occupancy))
        shares += _agreement(heard.detach().float().cpu(), wanted.float().cpu())
    mass, steady, warped = shares
    if warped > _CLEAR_AGREEMENT * mass and warped - steady > _CLEAR_GAIN * mass:
        checks.warped += 1
        if worth_a_warning(checks.warped):
            _log.warning(
                "This batch was warped in time, so its stored targets are for other frames: the "
                "student agrees with %.0f%% of them as they are, and %.0f%% after a warp. %s.",
                *(100 * steady / mass, 100 * warped / mass, _REMEDY),
            )
    elif steady < _CLEAR_AGREEMENT * mass and not checks.told_of_doubt:
        checks.told_of_doubt = True
        _log.warning(
            "Stored targets are wrong for a batch that was warped in time, as icefall's are by "
            "default, and the student is too far from its targets to tell. %s.",
            _REMEDY,
        )


def _agreement(heard: Tensor, wanted: Tensor) -> tuple[float, float, float]:
    """Of [T, C] posteriors, beyond chance: the most overlap, that after a delay, and a warp."""
    mass = wanted.sum(dim=1).numpy()
    probes = probes_among(np.flatnonzero(mass > 0.5))
    if not len(probes):
        return 0.0, 0.0, 0.0
    with torch.autocast("cpu", enabled=False):
        similarity = (wanted[probes].sqrt() @ heard.clamp(min=0).sqrt().T).numpy()
    delays = np.arange(-_LONGEST_DELAY, _LONGEST_DELAY + 1)[:, None]
    delayed = similarity[np.arange(len(probes)), (probes + delays).clip(0, len(mass) - 1)]
    chance, steady = similarity.mean(axis=1).sum(), delayed.sum(axis=1).max()
    return mass[probes].sum() - chance, steady - chance, fit_warp(similarity, probes)[2] - chance
