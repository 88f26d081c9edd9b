"""The arrays of which a `Tree` is made, and how they are filled in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icefall_ts.errors import InputError

LEFT, RIGHT = 0, 1
"""The neighbour that a node asks about."""

NO_LEAF = -(2**31)
"""The root of a phone and state that do not exist."""

MAX_STATES = 64
"""The most HMM states that a file may give a phone."""

Slot = tuple[list[int], int]


def centre_position(context_width: int) -> int:
    """Where the centre phone stands in a monophone, left-biphone or triphone context."""
    if context_width not in (1, 2, 3):
        raise InputError(
            "context_width must be 1 (monophone), 2 (left biphone) or 3 (triphone), "
            f"not {context_width!r}"
        )
    return min(context_width - 1, 1)


class TreeTables(NamedTuple):
    """The attributes of a `Tree`, which explains and checks them."""

    phones: tuple[str, ...]
    context_width: int
    num_leaves: int
    roots: np.ndarray
    nodes: np.ndarray
    questions: np.ndarray


class TableBuilder:
    """Fills tables from the top down. A *slot* is a list and an index that await a link."""

    def __init__(self, phones: Sequence[str], context_width: int, num_states: int) -> None:
        self._phones, self._context_width = tuple(phones), context_width
        self._roots = [[NO_LEAF] * num_states for _ in phones]
        self._nodes: list[list[int]] = []
        self._questions: dict[bytes, int] = {}

    def root(self, phone: int, state: int) -> Slot:
        return self._roots[phone], state

    def ask(self, slot: Slot, side: int, members: np.ndarray) -> tuple[Slot, Slot]:
        """Put a question, bool [P], in a slot. Returns the slots for yes and for no."""
        question = self._questions.setdefault(members.tobytes(), len(self._questions))
        node = [side, question, NO_LEAF, NO_LEAF]
        slot[0][slot[1]] = len(self._nodes)
        self._nodes.append(node)
        return (node, 2), (node, 3)

    def answer(self, slot: Slot, leaf: int) -> None:
        slot[0][slot[1]] = ~leaf

    def tables(self, num_leaves: int) -> TreeTables:
        return TreeTables(
            self._phones,
            self._context_width,
            num_leaves,
            roots=np.array(self._roots),
            nodes=np.array(self._nodes),
            questions=np.frombuffer(b"".join(self._questions), dtype=bool),
        )
