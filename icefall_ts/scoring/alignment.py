"""Minimum edit distance, between words and between anything else that has costs."""

from collections.abc import Sequence

import kaldialign
import numpy as np

Pair = tuple[str | None, str | None]
"""A reference word and the hypothesis word aligned with it; None where one is absent."""

# What sclite charges for a substitution, and for an insertion or a deletion.
SCLITE_SUBSTITUTION, SCLITE_GAP = 4, 3


def align_words(ref: Sequence[str], hyp: Sequence[str], sclite: bool = False) -> list[Pair]:
    """An alignment with the fewest errors or, with `sclite`, the one that sclite would find."""
    if list(ref) == list(hyp):
        return list(zip(ref, hyp))
    if not sclite:
        return [(r or None, h or None) for r, h in kaldialign.align(ref, hyp, "")]
    ids = np.unique([*ref, *hyp], return_inverse=True)[1]
    differ = ids[: len(ref), None] != ids[len(ref) :]
    gaps = np.full(len(ref), SCLITE_GAP), np.full(len(hyp), SCLITE_GAP)
    steps = align_costs(SCLITE_SUBSTITUTION * differ, *gaps)
    return [(None if i is None else ref[i], None if j is None else hyp[j]) for i, j in steps]


def align_costs(
    pairing: np.ndarray, deletion: np.ndarray, insertion: np.ndarray
) -> list[tuple[int | None, int | None]]:
    """The cheapest alignment of N items with M, as pairs of indexes or None.

    Ties go as in sclite: from the end backwards, a pairing, then an insertion, then a deletion.

    Args:
        pairing: [N, M], the cost of putting two items together.
        deletion, insertion: [N] and [M], the cost of leaving an item alone.
    """
    inserted = np.concatenate([[0.0], np.cumsum(insertion)])
    cost = np.empty((len(deletion) + 1, len(insertion) + 1))
    cost[0] = inserted
    for i in range(len(deletion)):
        row = cost[i] + deletion[i]
        row[1:] = np.minimum(row[1:], cost[i, :-1] + pairing[i])
        cost[i + 1] = np.minimum.accumulate(row - inserted) + inserted

    steps: list[tuple[int | None, int | None]] = []
    i, j = len(deletion), len(insertion)
    while i or j:
        enough = cost[i, j] + 1e-9
        if i and j and cost[i - 1, j - 1] + pairing[i - 1, j - 1] <= enough:
            i, j = i - 1, j - 1
            steps.append((i, j))
        elif j and (not i or cost[i, j - 1] + insertion[j - 1] <= enough):
            j -= 1
            steps.append((None, j))
        else:
            i -= 1
            steps.append((i, None))
    return steps[::-1]
