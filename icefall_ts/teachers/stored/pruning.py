"""Which of the teachers' probabilities are worth their space."""

import numpy as np

from icefall_ts.teachers.stored.store import FINEST_LEVELS, USUAL_LEVELS, pack, quantise

_FLAT = 2 / 3
"""A frame that needs more than this share of its outputs keeps them all. To drop the last few
would save little, and shift all the others."""

_TOKENS_A_SECOND, _FEWEST_TOKENS = 3500, 64
"""The probabilities of tokens that a second of speech may keep, and the fewest for one prefix."""

_SMALL_TABLE = 256
"""So few tokens, such as letters, are all kept. Even shares of the rest would be far off."""


def packed_frames(
    occupancy: np.ndarray, keep_mass: float, max_outputs: int | None
) -> tuple[bytes, float]:
    """The likeliest outputs of [T, C], renormalised; and the mass that they had over all frames."""
    kept = _likeliest(occupancy, keep_mass, max_outputs)
    if max_outputs is None:
        kept[kept.sum(axis=1) > _FLAT * kept.shape[1]] = True
    occupancy, levels = occupancy * kept, _levels(keep_mass)
    mass = occupancy.sum(axis=1, keepdims=True, dtype=np.float64)
    return pack(quantise(occupancy / mass.clip(min=1e-30), levels), levels), float(mass.sum())


def packed_tokens(
    probabilities: np.ndarray,
    seconds: float,
    keep_mass: float,
    max_outputs: int | None,
    blank: int = 0,
) -> tuple[bytes, float]:
    """The likeliest tokens of [rows, C] and a last column for the rest; and the former's mass.

    The end, in the blank's column, is always kept. From a share of the rest, a CTC student would
    learn to put blanks on all later frames.
    """
    levels = _levels(keep_mass)
    if max_outputs is None and probabilities.shape[1] <= _SMALL_TABLE:
        keep_mass = 1
    elif max_outputs is None and keep_mass < 1:
        max_outputs = max(int(_TOKENS_A_SECOND * seconds / len(probabilities)), _FEWEST_TOKENS)
    codes = quantise(probabilities * _likeliest(probabilities, keep_mass, max_outputs), levels)
    codes[:, blank] = np.maximum(
        quantise(probabilities[:, blank], levels), probabilities.any(axis=1)
    )
    rest = (probabilities * (codes == 0)).sum(axis=1, keepdims=True, dtype=np.float64)
    last = np.maximum(quantise(rest, levels), rest > 0)  # No token becomes impossible.
    mass = probabilities.sum(dtype=np.float64) - rest.sum()
    return pack(np.hstack([codes, last]), levels), float(mass)


def with_rest_spread(rows: np.ndarray) -> np.ndarray:
    """[rows, C], from [rows, C + 1]: the tokens that were not kept share the last column evenly."""
    kept, rest = rows[:, :-1], rows[:, -1:]
    others = kept == 0
    share = rest / others.sum(axis=1, keepdims=True).clip(min=1).astype(np.float32)
    return np.where(others, share, kept)


def _levels(keep_mass: float) -> int:
    return FINEST_LEVELS if keep_mass == 1 else USUAL_LEVELS


def _likeliest(rows: np.ndarray, keep_mass: float, max_outputs: int | None) -> np.ndarray:
    """A mask of the entries that first hold `keep_mass` in each row."""
    descending = np.sort(rows, axis=1)[:, ::-1][:, :max_outputs]
    before = descending.cumsum(axis=1, dtype=np.float64) - descending
    counts = np.count_nonzero(before < (keep_mass if keep_mass < 1 else 2), axis=1)[:, None]
    least = np.take_along_axis(descending, counts - 1, axis=1)
    above, tied = rows > least, rows == least
    return above | (tied & (tied.cumsum(axis=1) <= counts - above.sum(axis=1, keepdims=True)))
