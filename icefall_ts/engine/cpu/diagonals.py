"""A left-to-right graph as the banded matrix that `banded` multiplies by.

The matrix leads from emitter to emitter, as in `FramePlan` but with no sums between. Emitters are
put in an order in which every edge stays or goes forwards, and are cut into *blocks* of one vector.
A numerator's edges are short, so those into a block lie on a few *diagonals*, and the sources of
one diagonal are a single unaligned vector.

The start stands among the emitters, as one that nothing leads to. The first and last blocks are
empty, so that a diagonal may overhang.
"""

import math
from typing import NamedTuple

import numpy as np

from icefall_ts.engine.cpu.simd import lanes_of
from icefall_ts.engine.emitters import find_emitters
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.structure import group_by

LANES = lanes_of(np.float32)
LOG_2 = math.log(2)

_NEVER = 2**40
_MOST_GROWTH = 8  # Following the epsilon arcs may multiply the number of arcs by this.


class Diagonals(NamedTuple):
    """The weight of an edge is mantissa · 2^level, and a missing edge has a level of -inf."""

    offsets: np.ndarray  # [blocks + 1], where each block's diagonals begin
    sources: np.ndarray  # [D], the position of the source of lane 0
    mantissa: np.ndarray  # [D, LANES]
    level: np.ndarray  # [D, LANES]


class Chain(NamedTuple):
    """An emitter's *position* is its block × LANES + its lane."""

    labels: np.ndarray  # [blocks, LANES]
    start: int  # its position
    forward: Diagonals
    backward: Diagonals
    frames_before: np.ndarray  # [blocks], the fewest in which a path gets to the block
    frames_after: np.ndarray  # [blocks], the fewest in which a path ends from there
    first_source: np.ndarray  # [blocks], the first block with an edge into it
    exits: np.ndarray  # [X], positions where a path may end
    exit_states: np.ndarray  # [X], the final state in which it does
    exit_weights: np.ndarray  # [X]
    highest_level: float  # of a weight, and at least 0


@kernel
def split(log_value: float) -> tuple[float, float]:
    """The mantissa and level of a probability above zero."""
    level = np.rint(log_value / LOG_2)
    return math.exp(min(max(log_value - LOG_2 * level, -1.0), 1.0)), level


@kernel
def arrange(
    src: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    final: np.ndarray,
    start: int,
    num_labels: int,
) -> Chain | None:
    """None if the graph has cycles other than self-loops, or too many paths of epsilon arcs."""
    emitter_of_arc, labels, arrivals = find_emitters(dst, label, len(final), num_labels)
    count = len(labels)  # The start comes last, as number `count`.
    offsets, arcs = group_by(src, len(final))

    # Follow every path of epsilon arcs from each emitter: to another emitter, or to an end.
    room = _MOST_GROWTH * (len(src) + len(final))
    tails, heads, weights = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    exits, exit_states, exit_weights = np.empty_like(tails), np.empty_like(tails), np.empty(room)
    pending, pending_weights = np.empty_like(tails), np.empty(room)
    edges_from = np.zeros(count + 2, np.int64)
    num_edges = num_exits = 0
    for emitter in range(count + 1):
        pending[0], pending_weights[0] = arrivals[emitter] if emitter < count else start, 0.0
        num_pending = 1
        while num_pending:
            num_pending -= 1
            state, so_far = pending[num_pending], pending_weights[num_pending]
            room -= 1 + offsets[state + 1] - offsets[state]
            if room < 0:
                return None
            if final[state] > -math.inf:
                exits[num_exits], exit_states[num_exits] = emitter, state
                exit_weights[num_exits] = so_far + final[state]
                num_exits += 1
            for index in range(offsets[state], offsets[state + 1]):
                a = arcs[index]
                if weight[a] == -math.inf:
                    continue
                if emitter_of_arc[a] < 0:
                    pending[num_pending], pending_weights[num_pending] = dst[a], so_far + weight[a]
                    num_pending += 1
                else:
                    tails[num_edges], heads[num_edges] = emitter, emitter_of_arc[a]
                    weights[num_edges] = so_far + weight[a]
                    num_edges += 1
        edges_from[emitter + 1] = num_edges
    tails, heads, weights = tails[:num_edges], heads[:num_edges], weights[:num_edges]
    exits = exits[:num_exits]

    order = _left_to_right(tails, heads, count + 1)
    if len(order) <= count:
        return None
    blocks = count // LANES + 3
    position, block_labels = np.empty(count + 1, np.int64), np.zeros((blocks, LANES), np.int64)
    for rank, emitter in enumerate(order):
        position[emitter] = LANES + rank
        if emitter < count:
            block_labels[1 + rank // LANES, rank % LANES] = labels[emitter]

    before, after = np.full(count + 1, _NEVER), np.full(count + 1, _NEVER)
    before[count] = 0
    for index in range(num_exits):
        after[exits[index]] = 0
        exits[index] = position[exits[index]]
    frames_before, frames_after = np.full(blocks, _NEVER), np.full(blocks, _NEVER)
    for rank in range(count + 1):
        early, late = order[rank], order[count - rank]
        for edge in range(edges_from[early], edges_from[early + 1]):
            before[heads[edge]] = min(before[heads[edge]], before[early] + 1)
        for edge in range(edges_from[late], edges_from[late + 1]):
            after[late] = min(after[late], after[heads[edge]] + 1)
    for emitter in range(count + 1):
        block = position[emitter] // LANES
        frames_before[block] = min(frames_before[block], before[emitter])
        frames_after[block] = min(frames_after[block], after[emitter])

    first_source, highest = np.arange(blocks), 0.0
    for edge in range(num_edges):
        tails[edge], heads[edge] = position[tails[edge]], position[heads[edge]]
        block = heads[edge] // LANES
        first_source[block] = min(first_source[block], tails[edge] // LANES)
        highest = max(highest, weights[edge] / LOG_2)
    for index in range(num_exits):
        highest = max(highest, exit_weights[index] / LOG_2)
    numbers = np.empty((num_edges, 2), np.float32)
    for edge in range(num_edges):
        numbers[edge, 0], numbers[edge, 1] = split(weights[edge]) if weights[edge] else (1.0, 0.0)
    return Chain(
        block_labels,
        position[count],
        _diagonals(tails, heads, numbers, blocks),
        _diagonals(heads, tails, numbers, blocks),
        frames_before,
        frames_after,
        first_source,
        exits,
        exit_states[:num_exits],
        exit_weights[:num_exits],
        highest,
    )


@kernel
def _left_to_right(tails: np.ndarray, heads: np.ndarray, size: int) -> np.ndarray:
    """The emitters, each before those that it leads to. Those on or before a cycle are left out.

    It goes breadth first from the end. That sets a word's pronunciations side by side, and gives
    a quarter fewer diagonals than one after another.
    """
    into, edges = group_by(heads, size)
    waiting = np.zeros(size, np.int64)
    for edge in range(len(heads)):
        if tails[edge] != heads[edge]:
            waiting[tails[edge]] += 1
    order, num_ordered, num_done = np.empty(size, np.int64), 0, 0
    for emitter in range(size):
        if waiting[emitter] == 0:
            order[size - 1 - num_ordered] = emitter
            num_ordered += 1
    while num_done < num_ordered:
        emitter = order[size - 1 - num_done]
        num_done += 1
        for index in range(into[emitter + 1] - 1, into[emitter] - 1, -1):
            tail = tails[edges[index]]
            if tail != emitter:
                waiting[tail] -= 1
                if waiting[tail] == 0:
                    order[size - 1 - num_ordered] = tail
                    num_ordered += 1
    return order[size - num_ordered :]


@kernel
def _diagonals(
    sources: np.ndarray, targets: np.ndarray, numbers: np.ndarray, blocks: int
) -> Diagonals:
    """`numbers` [edges, 2] are the mantissas and levels of the weights."""
    into, edges = group_by(targets, blocks * LANES)
    offsets, firsts = np.zeros(blocks + 1, np.int64), np.empty(len(edges), np.int64)
    diagonal_of_edge = np.empty(len(edges), np.int64)
    latest = np.full(blocks * LANES, -1)  # The last diagonal made that begins at each position.
    count = 0
    for block in range(blocks):
        for index in range(into[block * LANES], into[(block + 1) * LANES]):
            edge = edges[index]
            first = sources[edge] - targets[edge] % LANES
            if latest[first] < offsets[block]:
                latest[first], firsts[count] = count, first
                count += 1
            diagonal_of_edge[edge] = latest[first]
        offsets[block + 1] = count

    mantissas = np.zeros((count, LANES), np.float32)
    levels = np.full((count, LANES), -math.inf, np.float32)
    for edge in range(len(edges)):
        cell = diagonal_of_edge[edge], targets[edge] % LANES
        if mantissas[cell]:  # Two edges join the same emitters.
            own = math.log(np.float64(numbers[edge, 0])) + LOG_2 * numbers[edge, 1]
            other = math.log(np.float64(mantissas[cell])) + LOG_2 * levels[cell]
            mantissas[cell], levels[cell] = split(np.logaddexp(own, other))
        else:
            mantissas[cell], levels[cell] = numbers[edge, 0], numbers[edge, 1]
    return Diagonals(offsets, firsts[:count], mantissas, levels)
