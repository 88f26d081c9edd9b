"""The cheapest alignment of a network of N arcs with a sequence of M items, under any costs.

cost[i, j] is that of the best alignment of the first j items with a path that ends in arc i. A
short input gets the whole table. A long one gets the same alignment without it:

- No cost is negative, so a cell that costs more than some whole alignment is not on the best one.
  A beam search finds such a bound, and the cells within it form a band about as wide as the
  number of errors.
- The band is not kept. A sweep stores its rows at a few checkpoints, and the trace back computes
  one part at a time again. By then the cost at the part's end is known, which narrows its band.

Rows hold a cost less that of inserting the first j items. An insertion then costs nothing more,
and one running minimum makes all the insertions of a row.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

PairingCosts = Callable[[int, slice], np.ndarray]
"""The costs of putting arc i together with a slice of the items: part of a row of [N, M]."""

Step = tuple[int | None, int | None]
"""An arc and the item aligned with it; None where one is absent."""

MAX_CELLS = 1 << 22
"""The largest table that is kept whole."""

_CHECKPOINTS = 64
_ARCS_PER_WINDOW = 64
_BEAM_IN_GAPS = 100
_ROUNDING = 1e-7


class Move(enum.Enum):
    PAIRING = enum.auto()
    INSERTION = enum.auto()
    DELETION = enum.auto()


def align_costs(
    pairing: np.ndarray | PairingCosts,
    deletion: np.ndarray,
    insertion: np.ndarray,
    network: tuple[Sequence[int] | np.ndarray, Sequence[int] | np.ndarray] | None = None,
    ties: Sequence[Move] = (Move.PAIRING, Move.INSERTION, Move.DELETION),
) -> list[Step]:
    """The cheapest alignment of N items with a sequence of M, as pairs of indexes or None.

    No cost may be negative.

    Args:
        pairing: [N, M], the cost of putting two items together, or a function that gives its rows.
        deletion, insertion: [N] and [M], the cost of leaving an item alone.
        network: (src, dst), each [N], if the N items are arcs and one path of them is to be
            aligned. Paths run from state 0 to the last arc's `dst`, and the arcs into a state
            come before those out of it.
        ties: from the end backwards, a tie goes to the earliest arc, and then to the first of
            these moves. The default is sclite's order.
    """
    count = len(deletion)
    src, dst = (range(count), range(1, count + 1)) if network is None else network
    costs = pairing if callable(pairing) else lambda i, columns: pairing[i, columns]
    return _Aligner(costs, deletion, insertion, src, dst, ties).align()


class _Front(NamedTuple):
    """Where the arcs so far lead: a row for each state still in use, from column `left` on."""

    left: int
    rows: dict[int, np.ndarray]


class _Aligner:
    def __init__(
        self,
        pairing: PairingCosts,
        deletion: np.ndarray,
        insertion: np.ndarray,
        src: Sequence[int] | np.ndarray,
        dst: Sequence[int] | np.ndarray,
        ties: Sequence[Move],
    ) -> None:
        self._pairing, self._ties = pairing, ties
        self._src, self._dst = list(map(int, src)), list(map(int, dst))
        # Rounding may have taken a cost such as 1 - posterior below zero.
        self._deletion = np.maximum(deletion, 0.0, dtype=np.float64).tolist()
        self._insertion = np.maximum(insertion, 0.0, dtype=np.float64)
        self._inserted = np.append(0.0, self._insertion.cumsum())
        self._dearest_insertion = self._insertion.max(initial=0.0)
        # The trace back stands in this state and column, and has taken these steps.
        self._state, self._column = self._dst[-1] if self._dst else 0, len(insertion)
        self._steps: list[Step] = []
        self._last_use = {state: arc for arc, state in enumerate(self._src)}
        self._last_use[self._state] = len(self._src)

    def align(self) -> list[Step]:
        start, arcs = _Front(0, {0: np.zeros(len(self._inserted))}), range(len(self._src))
        bound = math.inf
        if len(arcs) * len(self._inserted) > MAX_CELLS:
            beam = _BEAM_IN_GAPS * max(self._dearest_insertion, max(self._deletion))
            end = self._sweep(start, arcs, math.inf, beam)
            bound = end.rows[self._state].min() + self._inserted[-1]
        self._trace(start, arcs, bound)
        self._steps += [(None, j) for j in reversed(range(self._column))]
        return self._steps[::-1]

    def _trace(self, front: _Front, arcs: range, bound: float) -> None:
        """Move the trace back through `arcs`. Where it stands costs at most `bound`."""
        columns = range(self._column + 1)
        if bound < math.inf:
            columns = self._window(front, len(arcs), bound)
        if len(arcs) * len(columns) <= MAX_CELLS or len(arcs) == 1:
            self._trace_in_table(front, arcs, columns)
            return
        size = math.ceil(len(arcs) / _CHECKPOINTS)
        parts = [arcs[first : first + size] for first in range(0, len(arcs), size)]
        fronts = [front]
        for part in parts:
            fronts.append(self._sweep(fronts[-1], part, bound))
        for part in reversed(parts):
            end = fronts.pop()
            cost = end.rows[self._state][self._column - end.left] + self._inserted[self._column]
            self._trace(fronts[-1], part, cost)

    def _sweep(self, front: _Front, arcs: range, bound: float, beam: float = math.inf) -> _Front:
        """The front after `arcs`, exact in the cells that stay within `bound` and `beam`."""
        for first in range(0, len(arcs), _ARCS_PER_WINDOW):
            block = arcs[first : first + _ARCS_PER_WINDOW]
            columns = self._window(front, len(block), bound, beam)
            rows = _cropped(front, columns)
            for arc in block:
                self._add_arc(rows, arc, columns)
                if self._last_use[self._src[arc]] == arc:
                    del rows[self._src[arc]]
            front = _Front(columns.start, rows)
        return front

    def _window(self, front: _Front, num_arcs: int, bound: float, beam: float = math.inf) -> range:
        """The columns in which a cell can be within the bound during the next arcs."""
        best = np.minimum.reduce(list(front.rows.values()))
        costs = best + self._inserted[front.left : front.left + len(best)]
        bound = min(bound, costs.min() + beam) + 100 * _ROUNDING
        left = front.left + int(np.argmax(costs <= bound))
        # Each arc saves at most one insertion.
        affordable = bound - best.min() + num_arcs * self._dearest_insertion
        right = int(self._inserted.searchsorted(affordable, side="right"))
        return range(left, min(right, self._column + 1))

    def _add_arc(self, rows: dict[int, np.ndarray], arc: int, columns: range) -> np.ndarray:
        """The arc's row of the table, which also enters the row of its `dst`."""
        before, dst = rows[self._src[arc]], self._dst[arc]
        items = slice(columns.start, columns.stop - 1)
        paired = self._pairing(arc, items) - self._insertion[items]
        paired += before[:-1]
        row = before + self._deletion[arc]
        np.minimum(row[1:], paired, out=row[1:])
        np.fmin.accumulate(row, out=row)
        rows[dst] = np.minimum(rows[dst], row) if dst in rows else row
        return row

    def _trace_in_table(self, front: _Front, arcs: range, columns: range) -> None:
        earlier = _cropped(front, columns)
        at_state = dict(earlier)
        # For each state, its rows in the order of the arcs. None stands for the earlier arcs.
        into: dict[int, list[tuple[int | None, np.ndarray]]] = {
            state: [(None, row)] for state, row in earlier.items()
        }
        for i in arcs:
            into.setdefault(self._dst[i], []).append((i, self._add_arc(at_state, i, columns)))
        while True:
            k = self._column - columns.start
            enough = at_state[self._state][k] + _ROUNDING
            arc, row = next(entry for entry in into[self._state] if entry[1][k] <= enough)
            if arc is None:
                return
            self._state = self._src[arc]
            while (move := self._move(arc, row, at_state[self._state], columns)) is Move.INSERTION:
                self._column -= 1
                self._steps.append((None, self._column))
            if move is Move.PAIRING:
                self._column -= 1
            self._steps.append((arc, self._column if move is Move.PAIRING else None))

    def _move(self, arc: int, row: np.ndarray, before: np.ndarray, columns: range) -> Move:
        """The move that gave `row` its cost in the current column."""
        j, k = self._column, self._column - columns.start
        if k == 0:
            return Move.DELETION
        pairing = self._pairing(arc, slice(j - 1, j))[0] - self._insertion[j - 1]
        for move in self._ties[:-1]:
            if move is Move.PAIRING:
                cost = before[k - 1] + pairing
            elif move is Move.INSERTION:
                cost = row[k - 1]
            else:
                cost = before[k] + self._deletion[arc]
            if cost <= row[k] + _ROUNDING:
                return move
        return self._ties[-1]


def _cropped(front: _Front, columns: range) -> dict[int, np.ndarray]:
    """The front's rows in other columns, which begin no earlier. Insertions reach the new ones."""
    rows = {}
    for state, row in front.rows.items():
        rows[state] = np.full(len(columns), row[-1])
        kept = row[columns.start - front.left : columns.stop - front.left]
        rows[state][: len(kept)] = kept
    return rows
