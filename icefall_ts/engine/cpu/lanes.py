"""The denominator kernel: one graph, and one utterance in each lane of a vector.

1. Plain. With M the network of `FramePlan` and e_t = exp(x_t) read through the emitters' labels,

       α_t = e_t ⊙ M α_(t-1)      β_t = Mᵀ (e_(t+1) ⊙ β_(t+1))      occupancy_t ∝ α_t ⊙ β_t.

2. Rescaled. Each frame subtracts its largest score from x_t, and divides by the sum of the vector
   that it starts from. The logs of both are added back into log Z, and cancel in the occupancy.

3. Floored. Underflow could still lose a path that is very poor early and late but best overall,
   and lose it from α and β alike, leaving no sign. So every sum starts from a tiny floor, which
   makes α and β upper bounds. The floors' share of Z is then at most about floor / (α_t · β_t),
   and the caller trusts the result only if that overlap is large enough at every frame.

4. With accuracies A. α' is α times the mean accuracy of the paths so far, and likewise β':

       α'_t = e_t ⊙ (M α'_(t-1) + A_t ⊙ M α_(t-1))      covariance_t ∝ α' β + α β' - mean · α β.

   A constant taken from A_t leaves a covariance unchanged, so each frame takes off the running
   mean, which keeps α' small enough for float32.
"""

from typing import Any, NamedTuple

import numpy as np

from icefall_ts.engine.cpu.simd import (
    FLUSH_DENORMALS,
    at,
    exp,
    load,
    maximum,
    read_square,
    splat,
    store,
    swap_float_mode,
    write_square,
)
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.plan import NEGLIGIBLE


class Program(NamedTuple):
    """A network's stages as groups of four rows, whose edges are interleaved.

    Four sums in flight hide the latency of the additions. A long row has a group to itself,
    marked by -1 in its other three places.
    """

    rows: np.ndarray  # [4 G]
    ends: np.ndarray  # [G], where each group's edges end
    sources: np.ndarray
    weights: np.ndarray


class LaneBatch(NamedTuple):
    """The inputs and outputs, flattened from [B, T, C]. Those not wanted are empty."""

    log_probs: np.ndarray
    accuracy: np.ndarray
    occupancy: np.ndarray
    covariance: np.ndarray
    first_frames: np.ndarray  # [lanes], utterance × T
    lengths: np.ndarray  # [lanes]
    reads: np.ndarray  # [E], the column that each emitter reads
    tallies: np.ndarray  # [E], the column in which it is counted


class Frame(NamedTuple):
    """Tiles that hold one frame, a row for each column."""

    scores: np.ndarray
    emission: np.ndarray
    accuracy: np.ndarray
    occupancy: np.ndarray
    covariance: np.ndarray
    starts: np.ndarray  # [lanes], scratch
    one_lane: np.ndarray  # [nodes], scratch; empty unless all lanes hold the same utterance


class Trace(NamedTuple):
    """Tiles with a row for each frame, and one more."""

    shift: np.ndarray  # the largest score
    total: np.ndarray  # the sum of α before the frame
    final: np.ndarray  # the mass that could end before the frame
    overlap: np.ndarray  # α · β
    score: np.ndarray  # the expected score, less the shift


@kernel
def _evaluate_one_lane(
    program: Program, nodes: np.ndarray, floor: float, values: np.ndarray
) -> None:
    """`_evaluate` for equal lanes. As single numbers the nodes fit a nearer cache."""
    rows, ends, sources, weights = program
    for node in range(len(values)):
        values[node] = nodes[node, 0]
    edge, lowest = 0, values.dtype.type(floor)
    for group in range(len(ends)):
        a = b = c = d = lowest
        while edge < at(ends, group):
            a += at(values, at(sources, edge)) * at(weights, edge)
            b += at(values, at(sources, edge + 1)) * at(weights, edge + 1)
            c += at(values, at(sources, edge + 2)) * at(weights, edge + 2)
            d += at(values, at(sources, edge + 3)) * at(weights, edge + 3)
            edge += 4
        if at(rows, 4 * group + 1) < 0:
            a = (a + b) + (c + d)
        for nth, total in enumerate((a, b, c, d)):
            node = at(rows, 4 * group + nth)
            if node >= 0:
                values[node] = total
                store(nodes, node, splat(nodes, total))


@kernel
def _evaluate(program: Program, nodes: np.ndarray, floor: float, one_lane: np.ndarray) -> None:
    """Compute every node of the network from its sources."""
    if len(one_lane):
        _evaluate_one_lane(program, nodes, floor, one_lane)
        return
    rows, ends, sources, weights = program
    edge = 0
    for group in range(len(ends)):
        a = b = c = d = splat(nodes, floor)
        while edge < at(ends, group):
            a = a + load(nodes, at(sources, edge)) * splat(nodes, at(weights, edge))
            b = b + load(nodes, at(sources, edge + 1)) * splat(nodes, at(weights, edge + 1))
            c = c + load(nodes, at(sources, edge + 2)) * splat(nodes, at(weights, edge + 2))
            d = d + load(nodes, at(sources, edge + 3)) * splat(nodes, at(weights, edge + 3))
            edge += 4
        if at(rows, 4 * group + 1) < 0:
            store(nodes, at(rows, 4 * group), (a + b) + (c + d))
        else:
            store(nodes, at(rows, 4 * group), a)
            store(nodes, at(rows, 4 * group + 1), b)
            store(nodes, at(rows, 4 * group + 2), c)
            store(nodes, at(rows, 4 * group + 3), d)


@kernel
def _read(tile: np.ndarray, flat: np.ndarray, batch: LaneBatch, t: int, starts: np.ndarray) -> None:
    """Transpose frame t into a tile. A lane that has ended repeats its last frame."""
    columns, lanes = tile.shape
    for lane in range(lanes):
        starts[lane] = (batch.first_frames[lane] + min(t, batch.lengths[lane] - 1)) * columns
    for first in range(0, columns - lanes + 1, lanes):
        read_square(tile, flat, starts, first)
    for column in range(columns - columns % lanes, columns):
        for lane in range(lanes):
            tile[column, lane] = flat[starts[lane] + column]


@kernel
def _write(
    tile: np.ndarray, flat: np.ndarray, batch: LaneBatch, t: int, starts: np.ndarray
) -> None:
    """Transpose a tile into frame t, and clear it."""
    columns, lanes = tile.shape
    for lane in range(lanes):
        starts[lane] = (batch.first_frames[lane] + t) * columns
    for first in range(0, columns - lanes + 1, lanes):
        write_square(tile, flat, starts, first)
        for column in range(first, first + lanes):
            store(tile, column, splat(tile, 0.0))
    for column in range(columns - columns % lanes, columns):
        for lane in range(lanes):
            flat[starts[lane] + column] = tile[column, lane]
            tile[column, lane] = 0.0


@kernel
def _sum(tile: np.ndarray, first: int, count: int) -> Any:
    total = splat(tile, 0.0)
    for row in range(first, first + count):
        total = total + load(tile, row)
    return total


@kernel
def _load_frame(batch: LaneBatch, frame: Frame, t: int, scale: Any) -> Any:
    """Fill the tiles of frame t, with the emission multiplied by `scale`. Return the shift."""
    scores, emission = frame.scores, frame.emission
    _read(scores, batch.log_probs, batch, t, frame.starts)
    if len(batch.accuracy):
        _read(frame.accuracy, batch.accuracy, batch, t, frame.starts)
    shift = load(scores, 0)
    for column in range(len(scores)):
        shift = maximum(load(scores, column), shift)
    for column in range(len(scores)):
        store(emission, column, exp(load(scores, column) - shift) * scale)
    return shift


@kernel
def forward(
    program: Program,
    batch: LaneBatch,
    frame: Frame,
    trace: Trace,
    nodes: np.ndarray,
    primed: np.ndarray,
    history: np.ndarray,
    begin: int,
    end: int,
    floor: float,
) -> None:
    """Advance α, in the outputs of `nodes`, and α', in those of `primed`. Record both."""
    mode = swap_float_mode(FLUSH_DENORMALS)
    reads, emission = batch.reads, frame.emission
    count = len(reads)
    inputs = len(nodes) - count - 2  # The last node is a spare, for groups with too few rows.
    stride = 2 * count if len(primed) else count
    zero, one, lowest = splat(nodes, 0.0), splat(nodes, 1.0), splat(nodes, floor)
    total = _sum(nodes, 0, count + 1)
    for t in range(begin, end + 1):
        _evaluate(program, nodes, floor, frame.one_lane)
        store(trace.final, t, load(nodes, inputs + count))
        if t == end:
            break
        store(trace.total, t, total)
        store(trace.shift, t, _load_frame(batch, frame, t, one / total))
        past = (t - begin) * stride
        if len(primed):
            mean = _sum(primed, 0, count) / total
            _evaluate(program, primed, 0.0, frame.one_lane)
            for n in range(count):
                gained = load(nodes, inputs + n) * (load(frame.accuracy, at(reads, n)) - mean)
                alpha = (load(primed, inputs + n) + gained) * load(emission, at(reads, n))
                store(primed, n, alpha)
                store(history, past + count + n, alpha)
        total = zero
        for n in range(count):
            alpha = load(nodes, inputs + n) * load(emission, at(reads, n)) + lowest
            store(nodes, n, alpha)
            store(history, past + n, alpha)
            total = total + alpha
        store(nodes, count, zero)  # The start node is live only before the first frame.
    swap_float_mode(mode)


@kernel
def backward(
    program: Program,
    batch: LaneBatch,
    frame: Frame,
    trace: Trace,
    nodes: np.ndarray,
    primed: np.ndarray,
    history: np.ndarray,
    begin: int,
    end: int,
    floor: float,
    live: np.ndarray,
    wants_score: bool,
) -> None:
    """Take e ⊙ β, in the inputs of `nodes`, back over the frames, and write the occupancy.

    `live[t]` is 1 in the lanes that have a frame t, and 0 in the others.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    reads, tallies = batch.reads, batch.tallies
    emission, occupancy, covariance = frame.emission, frame.occupancy, frame.covariance
    count = len(reads)
    inputs = len(nodes) - count - 2
    stride = 2 * count if len(primed) else count
    zero, lowest, negligible = splat(nodes, 0.0), splat(nodes, floor), splat(nodes, NEGLIGIBLE)
    total = _sum(nodes, inputs, count)
    for t in range(end - 1, begin - 1, -1):
        ending = load(live, t) - load(live, t + 1)
        store(nodes, inputs + count, ending)
        _evaluate(program, nodes, floor, frame.one_lane)
        total = total + ending + lowest
        shift = _load_frame(batch, frame, t, load(live, t) / total)
        past = (t - begin) * stride

        overlap_primed = zero
        if len(primed):
            mean = _sum(primed, inputs, count) / total
            _evaluate(program, primed, 0.0, frame.one_lane)
            for n in range(count):
                beta, beta_primed = load(nodes, n), load(primed, n)
                both = load(history, past + count + n) * beta
                both = both + load(history, past + n) * beta_primed
                store(covariance, at(tallies, n), load(covariance, at(tallies, n)) + both)
                overlap_primed = overlap_primed + both
                gained = beta * (load(frame.accuracy, at(reads, n)) - mean)
                store(primed, inputs + n, (beta_primed + gained) * load(emission, at(reads, n)))

        total = overlap = score = zero
        for n in range(count):
            beta = load(nodes, n)
            both = load(history, past + n) * beta
            store(occupancy, at(tallies, n), load(occupancy, at(tallies, n)) + both)
            overlap = overlap + both
            if wants_score:  # Below -1000 the emission is 0, and -inf would give NaN.
                shifted = load(frame.scores, at(reads, n)) - shift
                score = score + both * maximum(shifted, splat(nodes, -1000.0))
            beta = beta * load(emission, at(reads, n)) + lowest
            store(nodes, inputs + n, beta)
            total = total + beta

        scale = load(live, t) / (overlap + lowest)
        store(trace.overlap, t, overlap)
        store(trace.score, t, score * scale)
        for column in range(len(occupancy)):
            store(occupancy, column, maximum(load(occupancy, column) * scale - negligible, zero))
        if len(primed):
            for column in range(len(covariance)):
                centred = load(covariance, column) - load(occupancy, column) * overlap_primed
                store(covariance, column, centred * scale)
            _write(covariance, batch.covariance, batch, t, frame.starts)
        _write(occupancy, batch.occupancy, batch, t, frame.starts)
    swap_float_mode(mode)


Batch = LaneBatch  # Its released name.
