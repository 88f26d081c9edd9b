"""Minimum edit distance, between words and between anything else that has costs."""

from collections.abc import Sequence

import kaldialign
import numpy as np

Pair = tuple[str | None, str | None]
"""A reference word and the hypothesis word aligned with it; None where one is absent."""

# What sclite charges for a substitution, for an insertion or a deletion, for leaving out an
# optional word, and for taking the alternative that has no word.
SCLITE_SUBSTITUTION, SCLITE_GAP, SCLITE_OPTIONAL, SCLITE_NO_WORD = 4, 3, 2, 0.001

_ROUNDING = 1e-7


def align_words(ref: Sequence[str], hyp: Sequence[str], sclite: bool = False) -> list[Pair]:
    """An alignment with the fewest errors or, with `sclite`, the one that sclite would find."""
    if list(ref) == list(hyp):
        return list(zip(ref, hyp))
    if not sclite:
        return [(r or None, h or None) for r, h in kaldialign.align(ref, hyp, "")]
    gaps = np.full(len(ref), SCLITE_GAP), np.full(len(hyp), SCLITE_GAP)
    steps = align_costs(substitution_costs(ref, hyp), *gaps)
    return [(None if i is None else ref[i], None if j is None else hyp[j]) for i, j in steps]


def substitution_costs(ref: Sequence[str], hyp: Sequence[str]) -> np.ndarray:
    """[N, M]: what sclite charges for each pair of words."""
    ids = np.unique([*ref, *hyp], return_inverse=True)[1]
    return (ids[: len(ref), None] != ids[len(ref) :]) * np.int8(SCLITE_SUBSTITUTION)


def align_costs(
    pairing: np.ndarray,
    deletion: np.ndarray,
    insertion: np.ndarray,
    network: tuple[Sequence[int] | np.ndarray, Sequence[int] | np.ndarray] | None = None,
) -> list[tuple[int | None, int | None]]:
    """The cheapest alignment of N items with a sequence of M, as pairs of indexes or None.

    Ties go as in sclite. From the end backwards it takes the earliest item, and prefers a
    pairing to an insertion, and that to a deletion.

    Args:
        pairing: [N, M], the cost of putting two items together.
        deletion, insertion: [N] and [M], the cost of leaving an item alone.
        network: (src, dst), each [N], if the N items are arcs and one path of them is to be
            aligned. Paths run from state 0 to the last arc's `dst`, and the arcs into a state
            come before those out of it.
    """
    count = len(deletion)
    src, dst = (range(count), range(1, count + 1)) if network is None else network
    inserted = np.append(0.0, np.cumsum(insertion))
    # cost[i, j]: of the best alignment of j items with a path that ends in arc i.
    cost = np.empty((count, len(inserted)))
    into: dict[int, list[int]] = {}
    at_state = {0: inserted}
    for i in range(count):
        before = at_state[src[i]]
        row = before + deletion[i]
        row[1:] = np.minimum(row[1:], before[:-1] + pairing[i])
        cost[i] = np.minimum.accumulate(row - inserted) + inserted
        at_state[dst[i]] = np.minimum(at_state[dst[i]], cost[i]) if dst[i] in into else cost[i]
        into.setdefault(dst[i], []).append(i)

    steps: list[tuple[int | None, int | None]] = []
    state, j = dst[-1] if count else 0, len(insertion)
    while state:
        i = next(a for a in into[state] if cost[a, j] <= at_state[state][j] + _ROUNDING)
        state = src[i]
        while True:
            enough = cost[i, j] + _ROUNDING
            paired = j > 0 and at_state[state][j - 1] + pairing[i, j - 1] <= enough
            if paired or j == 0 or cost[i, j - 1] + insertion[j - 1] > enough:
                break
            j -= 1
            steps.append((None, j))
        j -= int(paired)
        steps.append((i, j if paired else None))
    steps += [(None, k) for k in reversed(range(j))]
    return steps[::-1]
