"""Which slots of a long hypothesis each state of a lattice is compared with in MBR decoding.

A state's *position* is the number of words of the hypothesis that come before it. Only the slots
near it are kept, so memory grows with the lattice and not with its square.
"""

from collections.abc import Sequence

import numpy as np

from icefall_ts.decode.lattice import Lattice
from icefall_ts.scoring.word_edits import align_words

MARGIN = 30
"""Words on each side of a state's position."""

# Where a lattice lacks a passage, its nearby words may go with any part of that. So a state's band
# also covers the positions of the states within so many arcs.
_REACH = 10


def state_positions(lattice: Lattice, scores: np.ndarray, hypothesis: Sequence[str]) -> np.ndarray:
    """[S]. The best path is aligned with the hypothesis, and each detour with what it passes."""
    onward = scores + lattice.backward(scores, best=True)[lattice.dst]
    best_arc = np.lexsort((-onward, lattice.src))[lattice.offsets[:-2]].tolist()
    src, dst = lattice.src.tolist(), lattice.dst.tolist()
    positions = [0, *[-1] * (lattice.num_states - 2), len(hypothesis)]
    for first in (best_arc[0], *range(lattice.num_arcs)):
        arcs = [first]
        while positions[dst[arcs[-1]]] < 0:
            arcs.append(best_arc[dst[arcs[-1]]])
        if len(arcs) == 1:
            continue
        start, end = positions[src[first]], positions[dst[arcs[-1]]]
        words = [word for arc in arcs if (word := lattice.words[arc])]
        passed, count = _words_passed(words, hypothesis[start:end]), 0
        for arc in arcs[:-1]:
            count += 1 if lattice.words[arc] else 0
            positions[dst[arc]] = start + passed[count]
    return np.array(positions)


def _words_passed(words: Sequence[str], stretch: Sequence[str]) -> list[int]:
    """[N + 1]: how many words of the stretch go with the first n of `words`."""
    if 2 * len(stretch) <= MARGIN:  # Any position in it is near enough.
        return [min(count, len(stretch)) for count in range(len(words) + 1)]
    passed, count = [0], 0
    for word, other in align_words(words, stretch):
        count += 0 if other is None else 1
        if word is not None:
            passed.append(count)
    return passed


def band(lattice: Lattice, positions: np.ndarray, num_words: int) -> tuple[np.ndarray, np.ndarray]:
    """Each [S]: a state's first column, and one more than its last. Column q follows q slots."""
    earliest, latest = positions.copy(), positions.copy()
    for _ in range(_REACH):
        np.minimum.at(earliest, lattice.dst, earliest[lattice.src])
        np.maximum.at(latest, lattice.src, latest[lattice.dst])
    first = np.maximum(2 * (earliest - MARGIN), 0).tolist()
    for src, dst in zip(lattice.src[::-1].tolist(), lattice.dst[::-1].tolist()):
        first[src] = min(first[src], first[dst])  # An alignment cannot go backwards.
    last_words = np.minimum(latest + MARGIN, num_words)
    last_words[-1] = num_words
    return np.array(first), 2 * last_words + 2


state_places = state_positions  # Its released name.
