"""The path of a lattice that is closest to the reference."""

from collections.abc import Mapping, Sequence

import numpy as np

from icefall_ts.decode.lattice import Hypothesis, Lattice
from icefall_ts.engine.jit import kernel
from icefall_ts.formats.transcripts import Transcripts
from icefall_ts.scoring.wer import ErrorCounts, tokens, word_errors


def oracle_path(
    lattice: Lattice, reference: Sequence[str], *, ignore_case: bool = False
) -> Hypothesis:
    """A path with the fewest word errors, scored with both scales at 1."""
    if lattice.is_empty:
        return lattice.best_path()
    wanted = tokens("reference", reference, ignore_case)
    ids = {"": 0, **{word: number for number, word in enumerate(wanted, start=1)}}
    words = map(str.lower, lattice.words) if ignore_case else lattice.words
    arcs = _closest(
        lattice.src,
        lattice.dst,
        np.array([ids.get(word, -1) for word in words], dtype=np.int64),
        np.array([ids[word] for word in wanted], dtype=np.int64),
    )
    return lattice.path(arcs[::-1], lattice.scores())


def oracle_errors(
    ref: Transcripts, lattices: Mapping[str, Lattice], *, ignore_case: bool = False
) -> ErrorCounts:
    """The errors that no choice of paths could avoid. An empty lattice says no words."""
    closest = {
        name: oracle_path(lattice, ref.get(name, ()), ignore_case=ignore_case).words
        for name, lattice in lattices.items()
    }
    return word_errors(ref, closest, ignore_case=ignore_case)


@kernel
def _closest(src: np.ndarray, dst: np.ndarray, word: np.ndarray, ref: np.ndarray) -> np.ndarray:
    """The arcs of the path, last first. Word 0 is no word."""
    num_states, size = dst[-1] + 1, len(ref) + 1
    # For the best way to state s with q reference words used: errors, last arc, q before that arc.
    table = np.zeros((num_states, size, 3), np.int32)
    for s in range(num_states):
        for q in range(size):
            table[s, q, 0] = len(src) + size if s else q
    for a in range(len(src)):
        s, d = src[a], dst[a]
        errors, origin = len(src) + size, 0
        for q in range(size):
            errors += 1  # A deletion after the arc.
            if table[s, q, 0] + (word[a] != 0) <= errors:
                errors, origin = table[s, q, 0] + (word[a] != 0), q
            if q and word[a] and table[s, q - 1, 0] + (word[a] != ref[q - 1]) <= errors:
                errors, origin = table[s, q - 1, 0] + (word[a] != ref[q - 1]), q - 1
            if errors < table[d, q, 0]:
                table[d, q, 0], table[d, q, 1], table[d, q, 2] = errors, a, origin
    arcs, count = np.zeros(num_states, np.int64), 0
    state, used = num_states - 1, size - 1
    while state:
        arcs[count] = table[state, used, 1]
        state, used = src[arcs[count]], table[state, used, 2]
        count += 1
    return arcs[:count]
