"""The edit-distance recursion of `mbr`, forward and back over one lattice, in its notation.

    S, A  states and arcs       Q  slots        K  pairs of a slot and a word that fills it

Words are numbers, and 0 is ε. Column q of D follows q slots.
"""

from typing import NamedTuple

import numpy as np

from icefall_ts.decode.lattice import Lattice
from icefall_ts.engine.jit import kernel

ROUNDING = 1e-10
"""Costs and posteriors this close are equal."""

_DELTA = 1e-6
_FILLS, _STAYS_EMPTY, _NO_SLOT = 0, 1, 2
_OTHER_WORD = -1  # Stands for every word that the hypothesis lacks.


class Accumulators(NamedTuple):
    """What one lattice puts into the slots of a hypothesis.

    Attributes:
        slot, word: [K].
        sums: [K, 3], the posterior, and the starts and the ends weighted by it.
        empty: [Q], the posterior of ε.
        without_slot: The expected number of words that find no slot.
    """

    slot: np.ndarray
    word: np.ndarray
    sums: np.ndarray
    empty: np.ndarray
    without_slot: float


def accumulate(
    lattice: Lattice,
    words: np.ndarray,
    share: np.ndarray,
    weight: float,
    slots: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
) -> Accumulators:
    """Align a lattice of total probability `weight` with the hypothesis `slots` [Q].

    Args:
        words: [A].
        share: [A], the part of the forward probability of its `dst` that an arc brings.
        first, end: [S]. State s has the columns from first[s] to before end[s].
    """
    # An arc's row depends on its word only through the slots that it matches.
    num_ids = int(max(words.max(), slots.max())) + 1
    as_compared = np.full(num_ids, _OTHER_WORD)
    as_compared[slots] = slots
    times = np.zeros(lattice.num_states) if lattice.times is None else lattice.times
    origin = np.cumsum(end - first) - end  # Column q of state s is cell origin[s] + q.
    keys, sums, empty, without_slot = _accumulate(
        lattice.src,
        lattice.dst,
        words,
        as_compared,
        share,
        times,
        weight,
        slots,
        first,
        end,
        origin,
    )
    slot, word = np.divmod(keys, num_ids)
    return Accumulators(slot, word, sums, empty, without_slot)


@kernel
def _extend(
    before: np.ndarray, word: int, slots: np.ndarray, row: np.ndarray, choice: np.ndarray
) -> None:
    """Fill `row` and `choice` for an arc with `word`, or none, out of a state with D `before`.

    All four begin at the first column of that state. `row` may reach beyond its last.
    """
    no_slot_cost = 1 + _DELTA if word else 0.0
    best = before[0] + no_slot_cost
    row[0], choice[0] = best, _NO_SLOT
    for q in range(1, len(row)):
        slot = slots[q - 1]
        stays_empty = best + 1.0 if slot else best
        best, chosen = np.inf, _NO_SLOT
        if word and q <= len(before):
            best, chosen = before[q - 1] + (0.0 if word == slot else 1.0), _FILLS
        if q < len(before) and before[q] + no_slot_cost < best - ROUNDING:
            best, chosen = before[q] + no_slot_cost, _NO_SLOT
        if (word or q >= len(before)) and stays_empty < best - ROUNDING:
            best, chosen = stays_empty, _STAYS_EMPTY
        row[q], choice[q] = best, chosen


@kernel
def _accumulate(
    src: np.ndarray,
    dst: np.ndarray,
    words: np.ndarray,
    as_compared: np.ndarray,
    share: np.ndarray,
    times: np.ndarray,
    weight: float,
    slots: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    origin: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The fields of `Accumulators`, with slot · len(as_compared) + word for the first two."""
    distance, mass = np.zeros(origin[-1] + end[-1]), np.zeros(origin[-1] + end[-1])

    # Most arcs out of a state have one of few rows. So two are kept: the last one for a word that
    # the hypothesis lacks, and the last one for any other.
    rows, choices = np.zeros((2, len(slots) + 1)), np.zeros((2, len(slots) + 1), np.int8)
    kept_for: list[tuple] = [(-1, 0, 0), (-1, 0, 0)]

    def row_of(a: int) -> int:
        """Which of the two rows is arc a's, after computing it if need be."""
        s, word, row_end = np.int64(src[a]), as_compared[words[a]], end[dst[a]]
        k = 0 if word == _OTHER_WORD else 1
        if kept_for[k] != (s, word, row_end):
            kept_for[k] = (s, word, row_end)
            before = distance[origin[s] + first[s] : origin[s] + end[s]]
            row, choice = rows[k, first[s] : row_end], choices[k, first[s] : row_end]
            _extend(before, word, slots[first[s] :], row, choice)
        return k

    for q in range(end[0]):
        distance[q] = q // 2
    for a in range(len(src)):
        d, arc_share = dst[a], share[a]
        row = rows[row_of(a), first[d] : end[d]]
        after = distance[origin[d] + first[d] : origin[d] + end[d]]
        for q in range(len(after)):
            after[q] += arc_share * row[q]

    # Send the probability back along the choices.
    entry_of, keys, sums = {-1: -1}, [0], [(0.0, 0.0, 0.0)]  # These only give Numba the types.
    empty, without_slot = np.zeros(len(slots)), 0.0
    mass[-1] = weight
    for a in range(len(src) - 1, -1, -1):
        s, d, word, arc_share, k = src[a], dst[a], words[a], share[a], row_of(a)
        src_origin, dst_origin, dst_first = origin[s], origin[d], first[d]
        carried = 0.0
        for q in range(end[d] - 1, first[s] - 1, -1):
            here, carried = carried, 0.0
            if q >= dst_first:
                here += arc_share * mass[dst_origin + q]
            if here == 0.0:
                continue
            if choices[k, q] == _NO_SLOT:
                mass[src_origin + q] += here
                without_slot += here if word else 0.0
            elif choices[k, q] == _STAYS_EMPTY:
                empty[q - 1] += here
                carried = here
            else:
                mass[src_origin + q - 1] += here
                key = (q - 1) * len(as_compared) + word
                entry = entry_of.setdefault(key, len(keys))
                if entry == len(keys):
                    keys.append(key)
                    sums.append((0.0, 0.0, 0.0))
                total, starts, ends = sums[entry]
                sums[entry] = (total + here, starts + here * times[s], ends + here * times[d])
    carried = 0.0
    for q in range(end[0] - 1, 0, -1):  # The slots before a path's first word stay empty.
        carried += mass[q]
        empty[q - 1] += carried
    return np.array(keys)[1:], np.array(sums)[1:], empty, without_slot
