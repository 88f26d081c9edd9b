"""The path of a lattice that is closest to the reference."""

from collections.abc import Mapping, Sequence

import numpy as np

from icefall_ts.decode.lattice import Hypothesis, Lattice
from icefall_ts.engine.jit import kernel
from icefall_ts.formats.transcripts import Transcripts
from icefall_ts.scoring.edit_distance import MAX_CELLS
from icefall_ts.scoring.wer import ErrorCounts, naming, tokens, with_ids_of, word_errors
from icefall_ts.scoring.word_edits import align_costs, check_length, word_pairing


def oracle_path(
    lattice: Lattice,
    reference: Sequence[str],
    lm_scale: float = 1.0,
    acoustic_scale: float = 1.0,
    word_penalty: float = 0.0,
    *,
    ignore_case: bool = False,
) -> Hypothesis:
    """Of the paths with the fewest word errors, the one with the highest score."""
    if lattice.is_empty:
        return lattice.best_path()
    wanted = tokens("reference", reference, ignore_case)
    check_length(len(wanted))
    distinct = list(set(lattice.words) - {""})
    compared = dict(zip(distinct, tokens("lattice", distinct, ignore_case)))
    words = [compared.get(word, "") for word in lattice.words]
    scores = lattice.scores(lm_scale, acoustic_scale, word_penalty)
    if lattice.num_states * len(wanted) > MAX_CELLS:
        return lattice.path(_closest_in_band(lattice, scores, words, wanted), scores)
    ids = {"": 0, **{word: number for number, word in enumerate(wanted, start=1)}}
    arcs = _closest(
        lattice.src,
        lattice.dst,
        scores,
        np.array([ids.get(word, -1) for word in words], dtype=np.int64),
        np.array([ids[word] for word in wanted], dtype=np.int64),
    )
    return lattice.path(arcs[::-1], scores)


def oracle_errors(
    ref: Transcripts, lattices: Mapping[str, Lattice], *, ignore_case: bool = False
) -> ErrorCounts:
    """The errors that no choice of paths could avoid. An empty lattice says no words."""
    closest = {}
    for name, lattice in with_ids_of(ref, lattices).items():
        with naming(name):
            closest[name] = oracle_path(lattice, ref.get(name, ()), ignore_case=ignore_case).words
    return word_errors(ref, closest, ignore_case=ignore_case)


def _closest_in_band(
    lattice: Lattice, scores: np.ndarray, words: Sequence[str], ref: Sequence[str]
) -> list[int]:
    """The arcs of the path, without a table of all states and words.

    An error costs 1. What a path loses in score is added, scaled to stay below half an error.
    """
    onward = lattice.backward(scores, best=True)
    loss = np.maximum(onward[lattice.src] - scores - onward[lattice.dst], 0.0)
    loss /= 2 * max(lattice.forward(loss, best=True)[-1], 1.0)
    differ = word_pairing(words, ref, 1)
    steps = align_costs(
        lambda arc, columns: differ(arc, columns) + loss[arc],
        np.where(lattice.has_word, 1.0, 0.0) + loss,
        np.ones(len(ref)),
        (lattice.src, lattice.dst),
    )
    return [arc for arc, _ in steps if arc is not None]


@kernel
def _closest(
    src: np.ndarray, dst: np.ndarray, scores: np.ndarray, word: np.ndarray, ref: np.ndarray
) -> np.ndarray:
    """The arcs of the path, last first. Word 0 is no word."""
    num_states, size = dst[-1] + 1, len(ref) + 1
    # Of the best way to state s that uses q reference words: its errors and its cost, which are
    # compared in that order, its last arc, and q before that arc.
    errors, cost = np.zeros((num_states, size)), np.zeros((num_states, size))
    last_arc = np.zeros((num_states, size), np.int64)
    origin = np.zeros((num_states, size), np.int64)
    for s in range(num_states):
        for q in range(size):
            errors[s, q] = np.inf if s else q
    for a in range(len(src)):
        s, d = src[a], dst[a]
        best, best_origin = (np.inf, 0.0), 0
        for q in range(size):
            best = (best[0] + 1, best[1])  # A deletion after the arc.
            # The arc's word takes reference word q - 1, or none.
            for p in range(q - 1 if word[a] and q else q, q + 1):
                taken = 0 if p == q else ref[p]
                error = 0.0 if word[a] == taken else 1.0
                candidate = (errors[s, p] + error, cost[s, p] - scores[a])
                if candidate < best:
                    best, best_origin = candidate, p
            if best < (errors[d, q], cost[d, q]):
                errors[d, q], cost[d, q] = best
                last_arc[d, q], origin[d, q] = a, best_origin
    arcs, count = np.zeros(num_states, np.int64), 0
    state, used = num_states - 1, size - 1
    while state:
        arcs[count] = last_arc[state, used]
        state, used = src[arcs[count]], origin[state, used]
        count += 1
    return arcs[:count]
