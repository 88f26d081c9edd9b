"""The denominator kernel: one graph, and one utterance in each lane of a vector.

1. Plain. Let M be the network of a `packing.LoopedPlan`. e_t is exp(x_t) read through the emitters'
   labels, and l_t is the same for their self-loops, times the loops' weights. Then

       α_t = e_t ⊙ M α_(t-1) + l_t ⊙ α_(t-1)      β_(t-1) = Mᵀ (e_t ⊙ β_t) + l_t ⊙ β_t.

   Each of the two terms of α_t, times β_t, is occupancy of its own label. So β is computed first
   and kept, and the forward pass has both terms at hand.

2. Rescaled. Each frame subtracts its largest score from x_t, and divides by the sum of the vector
   that it starts from. The logs of both are added back into log Z, and cancel in the occupancy.

3. Floored. Underflow could still lose a path that is very poor early and late but best overall,
   and lose it from α and β alike, leaving no sign. So every sum starts from a tiny floor, which
   makes α and β upper bounds. The floors' share of Z is then at most about floor / (α_t · β_t),
   and the caller trusts the result only if that overlap is large enough at every frame.

4. With accuracies A. α' is α times the mean accuracy of the paths so far, and likewise β'. The
   first term of α'_t is e_t ⊙ (M α'_(t-1) + A_t ⊙ M α_(t-1)), and the second is like it. Then

       covariance_t ∝ α' β + α β' - mean · α β.

   A constant taken from A_t leaves a covariance unchanged, so each frame takes off the running
   mean, which keeps α' small enough for float32.

`nodes` is a tile with a row for each node of the network, and a spare: E outputs, the start, the
sums, E inputs, the end. `primed` is the same for α' or β', or is empty. `history` holds β, and then
any β', for each frame of a span. For a lone utterance, all tiles have one lane.
"""

from typing import Any, NamedTuple

import numpy as np

from icefall_ts.engine.cpu.packing import COLUMNS_AHEAD, GROUPS_AHEAD, Program
from icefall_ts.engine.cpu.simd import (
    FLUSH_DENORMALS,
    accumulate,
    at,
    exp,
    lanes_in,
    load,
    maximum,
    prefetch,
    read_square,
    splat,
    store,
    swap_float_mode,
    write_square,
)
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.plan import NEGLIGIBLE

GROUP_SIZE = 4
"""The sums that `_evaluate` takes at once. Four hide the latency of the additions."""


class LaneBatch(NamedTuple):
    """The inputs and outputs, flattened from [B, T, C]. Those not wanted are empty."""

    log_probs: np.ndarray
    accuracy: np.ndarray
    occupancy: np.ndarray
    covariance: np.ndarray
    first_frames: np.ndarray  # [lanes], utterance × T
    lengths: np.ndarray  # [lanes]


class Emitters(NamedTuple):
    """[E] each: the columns of the scores that they read, and of the occupancy that they add to."""

    reads: np.ndarray
    targets: np.ndarray
    loop_reads: np.ndarray
    loop_targets: np.ndarray
    loop_weights: np.ndarray


class Frame(NamedTuple):
    """Tiles that hold one frame, a row for each column."""

    scores: np.ndarray  # less the shift; the same array as `emission` unless wanted
    emission: np.ndarray
    accuracy: np.ndarray
    occupancy: np.ndarray
    covariance: np.ndarray
    starts: np.ndarray  # [lanes], scratch
    sums: np.ndarray  # one whole vector, scratch


class Trace(NamedTuple):
    """Tiles with a row for each frame, and one more."""

    shift: np.ndarray  # the largest score
    total: np.ndarray  # the sum of α before the frame
    final: np.ndarray  # the mass that could end before the frame
    overlap: np.ndarray  # α · β
    score: np.ndarray  # the expected score, less the shift


@kernel
def _evaluate_one_lane(
    program: Program, nodes: np.ndarray, floor: float, added_to: int, sums: np.ndarray
) -> None:
    """`_evaluate` where the nodes are single numbers. The sums of a group then fill a vector."""
    rows, ends, sources, weights = program
    size, lowest = lanes_in(weights), nodes.dtype.type(floor)
    column = 0
    for group in range(len(ends)):
        a = b = splat(weights, 0.0)
        while column + 1 < at(ends, group):
            a = a + splat(weights, at(nodes, at(sources, column))) * load(weights, column)
            b = b + splat(weights, at(nodes, at(sources, column + 1))) * load(weights, column + 1)
            column += 2
        if column < at(ends, group):
            a = a + splat(weights, at(nodes, at(sources, column))) * load(weights, column)
            column += 1
        store(sums, 0, a + b)
        for member in range(size):
            node = at(rows, size * group + member)
            nodes[node] = at(sums, member) + (at(nodes, node) if node < added_to else lowest)


@kernel
def _evaluate(
    program: Program,
    nodes: np.ndarray,
    floor: float,
    added_to: int,
    needed_next: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Compute each node from its sources and the floor. The first `added_to` are added to.

    The sums leave the memory bus idle, so the tile `needed_next` is fetched meanwhile.
    """
    if nodes.ndim == 1:
        _evaluate_one_lane(program, nodes, floor, added_to, sums)
        return
    rows, ends, sources, weights = program
    column = 0
    for group in range(len(ends)):
        first = GROUP_SIZE * group
        for row in range(first, first + GROUP_SIZE):
            prefetch(nodes, at(rows, row + GROUP_SIZE * GROUPS_AHEAD))
            prefetch(needed_next, min(row, len(needed_next)))
        a = b = c = d = splat(nodes, floor)
        while column < at(ends, group):
            prefetch(nodes, at(sources, column + COLUMNS_AHEAD))
            source, weight = load(nodes, at(sources, column)), GROUP_SIZE * column
            a = a + source * splat(nodes, at(weights, weight))
            b = b + source * splat(nodes, at(weights, weight + 1))
            c = c + source * splat(nodes, at(weights, weight + 2))
            d = d + source * splat(nodes, at(weights, weight + 3))
            column += 1
        if at(rows, first) < added_to:
            a, b = a + load(nodes, at(rows, first)), b + load(nodes, at(rows, first + 1))
            c, d = c + load(nodes, at(rows, first + 2)), d + load(nodes, at(rows, first + 3))
        store(nodes, at(rows, first), a)
        store(nodes, at(rows, first + 1), b)
        store(nodes, at(rows, first + 2), c)
        store(nodes, at(rows, first + 3), d)


@kernel
def _read(tile: np.ndarray, flat: np.ndarray, batch: LaneBatch, t: int, starts: np.ndarray) -> None:
    """Transpose frame t into a tile. A lane that has ended repeats its last frame."""
    columns, lanes = len(tile), lanes_in(tile)
    for lane in range(lanes):
        starts[lane] = (batch.first_frames[lane] + min(t, batch.lengths[lane] - 1)) * columns
    if tile.ndim == 1:
        for column in range(columns):
            tile[column] = at(flat, starts[0] + column)
        return
    for first in range(0, columns - lanes + 1, lanes):
        read_square(tile, flat, starts, first)
    for column in range(columns - columns % lanes, columns):
        for lane in range(lanes):
            tile[column, lane] = flat[starts[lane] + column]


@kernel
def _write(
    tile: np.ndarray, flat: np.ndarray, batch: LaneBatch, t: int, starts: np.ndarray
) -> None:
    """Transpose a tile into frame t."""
    columns, lanes = len(tile), lanes_in(tile)
    for lane in range(lanes):
        starts[lane] = (batch.first_frames[lane] + t) * columns
    if tile.ndim == 1:
        for column in range(columns):
            flat[starts[0] + column] = at(tile, column)
        return
    for first in range(0, columns - lanes + 1, lanes):
        write_square(tile, flat, starts, first)
    for column in range(columns - columns % lanes, columns):
        for lane in range(lanes):
            flat[starts[lane] + column] = tile[column, lane]


@kernel
def _clear(tile: np.ndarray) -> None:
    for row in range(len(tile)):
        store(tile, row, splat(tile, 0.0))


@kernel
def _sum(tile: np.ndarray, first: int, count: int) -> Any:
    total = splat(tile, 0.0)
    for row in range(first, first + count):
        total = total + load(tile, row)
    return total


@kernel
def _load_frame(batch: LaneBatch, frame: Frame, t: int, scale: Any, step: int) -> Any:
    """Fill the tiles of frame t, with the emission multiplied by `scale`. Return the shift.

    The scores of frame t + step are fetched meanwhile.
    """
    scores, emission, starts = frame.scores, frame.emission, frame.starts
    columns, lanes = len(scores), lanes_in(scores)
    _read(scores, batch.log_probs, batch, t, frame.starts)
    if len(batch.accuracy):
        _read(frame.accuracy, batch.accuracy, batch, t, frame.starts)
    shift = load(scores, 0)
    for column in range(len(scores)):
        shift = maximum(load(scores, column), shift)
    for column in range(columns):
        prefetch(batch.log_probs, at(starts, column % lanes) + step * columns + column)
        shifted = load(scores, column) - shift
        # Below -1000 the emission is 0, and -inf would make the expected score NaN.
        store(scores, column, maximum(shifted, splat(scores, -1000.0)))
        store(emission, column, exp(shifted) * scale)
    return shift


@kernel
def backward(
    program: Program,
    emitters: Emitters,
    batch: LaneBatch,
    frame: Frame,
    nodes: np.ndarray,
    primed: np.ndarray,
    history: np.ndarray,
    begin: int,
    end: int,
    floor: float,
    live: np.ndarray,
) -> None:
    """Take β back over the frames, and record it.

    Between frames, the inputs of `nodes` hold e ⊙ β and its outputs l ⊙ β. `live[t]` is 1 in the
    lanes that have a frame t, and 0 in the others.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    reads, _, loop_reads, _, loop_weights = emitters
    emission, accuracy = frame.emission, frame.accuracy
    count = len(reads)
    inputs = len(nodes) - count - 2
    stride = 2 * count if len(primed) else count
    zero, lowest = splat(nodes, 0.0), splat(nodes, floor)
    total = _sum(nodes, inputs, count) + _sum(nodes, 0, count)
    for t in range(end - 1, begin - 1, -1):
        ending = load(live, t) - load(live, t + 1)
        store(nodes, inputs + count, ending)
        past = (t - begin) * stride
        _evaluate(program, nodes, floor, count + 1, history[past : past + count], frame.sums)
        total = total + ending + lowest
        _load_frame(batch, frame, t, load(live, t) / total, -1)

        if len(primed):
            mean = (_sum(primed, inputs, count) + _sum(primed, 0, count)) / total
            its_history = history[past + count : past + stride]
            _evaluate(program, primed, 0.0, count + 1, its_history, frame.sums)
            for n in range(count):
                beta, beta_primed = load(nodes, n), load(primed, n)
                store(history, past + count + n, beta_primed)
                read, loop = at(reads, n), at(loop_reads, n)
                entered = beta_primed + beta * (load(accuracy, read) - mean)
                looped = beta_primed + beta * (load(accuracy, loop) - mean)
                looped = looped * splat(nodes, at(loop_weights, n))
                store(primed, inputs + n, entered * load(emission, read))
                store(primed, n, looped * load(emission, loop))

        total = zero
        for n in range(count):
            beta = load(nodes, n)
            store(history, past + n, beta)
            entered = beta * load(emission, at(reads, n)) + lowest
            looped = beta * load(emission, at(loop_reads, n)) * splat(nodes, at(loop_weights, n))
            store(nodes, inputs + n, entered)
            store(nodes, n, looped)
            total = total + (entered + looped)
    swap_float_mode(mode)


@kernel
def forward(
    program: Program,
    emitters: Emitters,
    batch: LaneBatch,
    frame: Frame,
    nodes: np.ndarray,
    primed: np.ndarray,
    history: np.ndarray,
    begin: int,
    end: int,
    floor: float,
    trace: Trace,
    wants_score: bool,
) -> None:
    """Advance α, in the outputs of `nodes`, over frames whose β is known. Write the occupancy."""
    mode = swap_float_mode(FLUSH_DENORMALS)
    reads, targets, loop_reads, loop_targets, loop_weights = emitters
    scores, emission, accuracy, occupancy, covariance, starts, sums = frame
    count = len(reads)
    inputs = len(nodes) - count - 2
    stride = 2 * count if len(primed) else count
    zero, one, lowest = splat(nodes, 0.0), splat(nodes, 1.0), splat(nodes, floor)
    total = _sum(nodes, 0, count + 1)
    for t in range(begin, end + 1):
        past = (t - begin) * stride
        _evaluate(program, nodes, floor, 0, history[past : past + count], sums)
        store(trace.final, t, load(nodes, inputs + count))
        if t == end:
            break
        store(trace.total, t, total)
        store(trace.shift, t, _load_frame(batch, frame, t, one / total, 1))

        overlap_primed = zero
        if len(primed):
            mean = _sum(primed, 0, count) / total
            _clear(covariance)
            _evaluate(program, primed, 0.0, 0, history[past + count : past + stride], sums)
            for n in range(count):
                beta, beta_primed = load(history, past + n), load(history, past + count + n)
                read, loop = at(reads, n), at(loop_reads, n)
                entered = load(nodes, inputs + n) * load(emission, read)
                entered_primed = load(primed, inputs + n) * load(emission, read)
                entered_primed = entered_primed + entered * (load(accuracy, read) - mean)
                loop_weight = splat(nodes, at(loop_weights, n))
                looped = load(nodes, n) * loop_weight * load(emission, loop)
                looped_primed = load(primed, n) * loop_weight * load(emission, loop)
                looped_primed = looped_primed + looped * (load(accuracy, loop) - mean)
                store(primed, n, entered_primed + looped_primed)
                of_entry = entered_primed * beta + entered * beta_primed
                of_loop = looped_primed * beta + looped * beta_primed
                accumulate(covariance, at(targets, n), of_entry)
                accumulate(covariance, at(loop_targets, n), of_loop)
                overlap_primed = overlap_primed + (of_entry + of_loop)

        _clear(occupancy)
        total = overlap = score = zero
        for n in range(count):
            beta, read, loop = load(history, past + n), at(reads, n), at(loop_reads, n)
            entered = load(nodes, inputs + n) * load(emission, read) + lowest
            looped = load(nodes, n) * splat(nodes, at(loop_weights, n)) * load(emission, loop)
            alpha, of_entry, of_loop = entered + looped, entered * beta, looped * beta
            store(nodes, n, alpha)
            accumulate(occupancy, at(targets, n), of_entry)
            accumulate(occupancy, at(loop_targets, n), of_loop)
            total, overlap = total + alpha, overlap + alpha * beta
            if wants_score:
                score = score + (of_entry * load(scores, read) + of_loop * load(scores, loop))
        store(nodes, count, zero)  # The start node is live only before the first frame.

        scale, negligible = one / (overlap + lowest), splat(nodes, NEGLIGIBLE)
        store(trace.overlap, t, overlap)
        store(trace.score, t, score * scale)
        for column in range(len(occupancy)):
            store(occupancy, column, maximum(load(occupancy, column) * scale - negligible, zero))
        if len(primed):
            for column in range(len(covariance)):
                centred = load(covariance, column) - load(occupancy, column) * overlap_primed
                store(covariance, column, centred * scale)
            _write(covariance, batch.covariance, batch, t, starts)
        _write(occupancy, batch.occupancy, batch, t, starts)
    swap_float_mode(mode)


Batch = LaneBatch  # Its released name.
