"""Minimum edit distance between words, with Kaldi's costs or with sclite's."""

from collections.abc import Sequence

import kaldialign
import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.scoring.edit_distance import MAX_CELLS, Move, PairingCosts
from icefall_ts.scoring.edit_distance import align_costs as align_costs

Pair = tuple[str | None, str | None]
"""A reference word and the hypothesis word aligned with it; None where one is absent."""

# What sclite charges for a substitution, for an insertion or a deletion, for leaving out an
# optional word, and for taking the alternative that has no word.
SCLITE_SUBSTITUTION, SCLITE_GAP, SCLITE_OPTIONAL, SCLITE_NO_WORD = 4, 3, 2, 0.001

# The most that is aligned as one utterance: about 15 hours of speech. Time grows with its square.
MAX_LENGTHS = {"words": 150_000, "characters": 600_000}

_KALDIALIGN_TIES = (Move.INSERTION, Move.DELETION, Move.PAIRING)


def check_length(length: int, unit: str = "words") -> None:
    """Refuse an utterance whose alignment would take too long."""
    if length > MAX_LENGTHS[unit]:
        raise InputError(
            f"{length:,} {unit} are too many to align in one piece (the limit is "
            f"{MAX_LENGTHS[unit]:,}); split the recording into shorter utterances or segments"
        )


def align_words(ref: Sequence[str], hyp: Sequence[str], sclite: bool = False) -> list[Pair]:
    """An alignment with the fewest errors or, with `sclite`, the one that sclite would find."""
    if list(ref) == list(hyp):
        return list(zip(ref, hyp))
    if sclite:
        deletion, insertion = np.full(len(ref), SCLITE_GAP), np.full(len(hyp), SCLITE_GAP)
        steps = align_costs(word_pairing(ref, hyp, SCLITE_SUBSTITUTION), deletion, insertion)
    elif len(ref) * len(hyp) <= MAX_CELLS:
        return [(r or None, h or None) for r, h in kaldialign.align(ref, hyp, "")]
    else:  # The same alignment, without kaldialign's table of all pairs.
        deletion, insertion = np.ones(len(ref)), np.ones(len(hyp))
        steps = align_costs(word_pairing(ref, hyp, 1), deletion, insertion, ties=_KALDIALIGN_TIES)
    return [(None if i is None else ref[i], None if j is None else hyp[j]) for i, j in steps]


def word_pairing(
    ref: Sequence[str], hyp: Sequence[str], substitution: float | np.ndarray
) -> PairingCosts:
    """Equal words cost nothing, and others `substitution`: one cost, or one for each of `ref`."""
    ids = {word: index for index, word in enumerate(hyp)}
    hyp_ids = np.array([ids[word] for word in hyp], dtype=np.int32)
    costs = np.broadcast_to(substitution, len(ref)).astype(np.float64)
    return lambda i, columns: np.where(hyp_ids[columns] == ids.get(ref[i], -1), 0.0, costs[i])


def substitution_costs(ref: Sequence[str], hyp: Sequence[str]) -> np.ndarray:
    """[N, M]: what sclite charges for each pair of words."""
    pairing = word_pairing(ref, hyp, SCLITE_SUBSTITUTION)
    rows = [pairing(i, slice(None)) for i in range(len(ref))]
    return np.array(rows, dtype=np.int8).reshape(len(ref), len(hyp))
