"""The paths of a lattice that say a given word sequence, and those that do not.

Both come from following how many of the words a path has said when it reaches a state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icefall_ts.decode.lattice import Lattice
from icefall_ts.errors import InputError
from icefall_ts.formats.files import normalise

_STRAYED = -1  # In place of the number of words, once a path has said a wrong one.


class _Copy(NamedTuple):
    """A state, as reached by the paths that have said so many of the words."""

    state: int
    num_said: int


class _Step(NamedTuple):
    src: _Copy
    dst: _Copy
    arc: int


def transcript_arcs(lattice: Lattice, words: Sequence[str]) -> np.ndarray:
    """The arcs of the paths that say `words`. No other path can be made of them."""
    useful, arcs = {_Copy(lattice.num_states - 1, len(words))}, []
    for step in reversed(_steps(lattice, words)):
        if step.dst in useful:
            useful.add(step.src)
            arcs.append(step.arc)
    if len({copy.state for copy in useful}) < len(useful):
        raise InputError(
            f"the lattice's paths for {' '.join(words)[:60]!r} meet after different numbers of "
            'words; pass it through with_transcript of a LatticeGenerator(pronunciations="all")'
        )
    return np.array(arcs[::-1], dtype=np.int64)


def without_transcript(lattice: Lattice, words: Sequence[str]) -> Lattice:
    """The lattice's paths that do not say `words`, each with its scores, times and alignments."""
    if lattice.is_empty:
        return lattice
    steps, numbers = _steps(lattice, words), {_Copy(0, 0): 0}
    for step in steps:
        numbers.setdefault(step.dst, len(numbers))
    arcs = [step.arc for step in steps]
    return Lattice.from_arcs(
        src=[numbers[step.src] for step in steps],
        dst=[numbers[step.dst] for step in steps],
        words=[lattice.words[arc] for arc in arcs],
        acoustic=lattice.acoustic[arcs],
        lm=lattice.lm[arcs],
        finals={
            number: 0.0
            for copy, number in numbers.items()
            if copy.state == lattice.num_states - 1 and copy.num_said != len(words)
        },
        times=None if lattice.times is None else lattice.times[[copy.state for copy in numbers]],
        alignments=None if lattice.alignments is None else [lattice.alignments[a] for a in arcs],
    )


def _steps(lattice: Lattice, words: Sequence[str]) -> list[_Step]:
    """Each arc from each copy of its state, in the order of the arcs."""
    wanted = [normalise(word) for word in words]
    spelling = {word: normalise(word) for word in set(lattice.words)}
    counts: list[set[int]] = [{0}] + [set() for _ in range(lattice.num_states - 1)]
    steps = []
    for arc, (src, dst) in enumerate(zip(lattice.src.tolist(), lattice.dst.tolist())):
        word = spelling[lattice.words[arc]]
        for before in sorted(counts[src]):
            if not word:
                after = before
            elif 0 <= before < len(wanted) and word == wanted[before]:
                after = before + 1
            else:
                after = _STRAYED
            counts[dst].add(after)
            steps.append(_Step(_Copy(src, before), _Copy(dst, after), arc))
    return steps
