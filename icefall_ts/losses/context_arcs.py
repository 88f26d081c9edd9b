"""Splits a training lattice until each arc has fixed frames and phones in one context.

A tree needs each phone's neighbours, across words too. So a state of the lattice gets a copy for
each pair of a token that can come before it and a token that can come after it.

    A  arcs after splitting        N  phones on those arcs
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icefall_ts.decode.training_lattice import TimedPhone, TrainingLattice

START, END = 0, 1
"""The states between which the paths of a split lattice lead."""

_EDGE = 0  # The neighbour at an edge of the utterance, and one that no tree asks about.


@dataclass(frozen=True)
class ContextArcs:
    """One lattice, split. Arcs into a state precede those out of it.

    Attributes:
        src, dst: [A].
        first, end: [A], the arc's first frame and the one after its last.
        origin: [A], the word lattice's arc that it is a part of.
        weight: [A], that arc's language model score, on its first part.
        offsets: [A + 1], which rows of `contexts` are the arc's; none for blanks.
        contexts: [N, 3], each phone's left neighbour, itself and its right neighbour.
        shapes: For each arc and phone, whether it repeats the phone before it. That is all that
            the shape of the arc's HMM depends on.
    """

    src: np.ndarray
    dst: np.ndarray
    first: np.ndarray
    end: np.ndarray
    origin: np.ndarray
    weight: np.ndarray
    offsets: np.ndarray
    contexts: np.ndarray
    shapes: list[tuple[bool, ...]]
    num_states: int


class _Part(NamedTuple):
    """A stretch of a word lattice's arc, with its frames and shape as in `ContextArcs`."""

    first: int
    end: int
    shape: tuple[bool, ...]


def split_arcs(timed: TrainingLattice, context_width: int, by_word: bool) -> ContextArcs:
    """The lattice with an arc for each phone, or `by_word` for each word, in each context."""
    lattice = timed.lattice
    arcs = list(zip(lattice.src.tolist(), lattice.dst.tolist()))
    final, lm = lattice.num_states - 1, lattice.lm.tolist()
    phones = [timed.phones(arc) for arc in range(lattice.num_arcs)]
    tokens = [[phone.token for phone in each if phone.token] for each in phones]

    def as_left(arc: int) -> int:
        """What an arc with phones is to the phone after it."""
        return tokens[arc][-1] if context_width >= 2 else _EDGE

    def as_right(arc: int) -> int:
        return tokens[arc][0] if context_width == 3 else _EDGE

    # The neighbours that each state can have. An arc without phones passes them on.
    lefts: dict[int, set[int]] = defaultdict(set, {0: {_EDGE}})
    rights: dict[int, set[int]] = defaultdict(set, {final: {_EDGE}})
    for arc, (src, dst) in enumerate(arcs):
        lefts[dst] |= {as_left(arc)} if tokens[arc] else lefts[src]
    for arc, (src, dst) in reversed(list(enumerate(arcs))):
        rights[src] |= {as_right(arc)} if tokens[arc] else rights[dst]

    numbers: dict[tuple[int, ...], int] = {(0,): START, (final,): END}

    def copy_of(state: int, left: int, right: int) -> int:
        key = (state,) if state in (0, final) else (state, left, right)
        return numbers.setdefault(key, len(numbers))

    rows, weights, shapes = [], [], []
    contexts: list[list[int]] = []
    for arc, (src, dst) in enumerate(arcs):
        parts, own = _parts(phones[arc], by_word), tokens[arc]
        for left in sorted(lefts[src]):
            for right in sorted(rights[dst]):
                here = copy_of(src, left, as_right(arc) if own else right)
                arc_end = copy_of(dst, as_left(arc) if own else left, right)
                for count, part in enumerate(parts, start=1):
                    there = arc_end
                    if count < len(parts):
                        there = numbers.setdefault((arc, left, right, count), len(numbers))
                    rows.append((here, there, part.first, part.end, arc))
                    weights.append(lm[arc] if count == 1 else 0.0)
                    shapes.append(part.shape)
                    here = there
                in_context = [left, *own, right]
                contexts += [in_context[i : i + 3] for i in range(len(own))]

    sources, destinations, first, end, origin = np.array(rows, dtype=np.int64).reshape(-1, 5).T
    return ContextArcs(
        src=sources,
        dst=destinations,
        first=first,
        end=end,
        origin=origin,
        weight=np.array(weights),
        offsets=np.cumsum([0] + [len(shape) for shape in shapes]),
        contexts=np.array(contexts, dtype=np.int32).reshape(-1, 3),
        shapes=shapes,
        num_states=max(len(numbers), 2),
    )


def _parts(phones: list[TimedPhone], by_word: bool) -> list[_Part]:
    """A part for each phone or run of blanks; `by_word`, one from the first phone to the last."""
    if not phones:
        return [_Part(0, 0, ())]
    parts = [_Part(phone.first, phone.end, (False,) if phone.token else ()) for phone in phones]
    if by_word and (spoken := [index for index, phone in enumerate(phones) if phone.token]):
        repeats, previous = [], None
        for index in spoken:
            repeats.append(phones[index].token == previous)
            previous = phones[index].token
        first, last = spoken[0], spoken[-1]
        parts[first : last + 1] = [_Part(phones[first].first, phones[last].end, tuple(repeats))]
    return parts
