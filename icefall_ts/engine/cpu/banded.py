"""The numerator kernel: one utterance, and one emitter in each lane of a vector.

1. Plain. With M the banded matrix of `diagonals`, and e_t = exp(x_t) read through the labels,

       α_t = e_t ⊙ M α_(t-1)      β_(t-1) = Mᵀ (e_t ⊙ β_t)      occupancy_t = α_t ⊙ β_t / Z.

2. Without underflow. Under a confident model, a numerator's α spans thousands of nats at one
   frame, so no one scale will do. Each probability is a float32 *mantissa* times 2 to its own
   *level*, a whole number, or -inf for zero. A sum is made at the highest level among its terms.

3. Within the band. α is computed only for blocks that can be reached in the frames so far, and
   can reach an end in the frames left. β starts from 1 / Z, so every posterior is known as soon as
   its β is, and β goes on only from the stretch of blocks that have any.

A *row* is [2, blocks, LANES]: the mantissas of a vector, and its levels.
"""

import math
from typing import Any

import numpy as np

from icefall_ts.engine.cpu import unbounded
from icefall_ts.engine.cpu.diagonals import LANES, LOG_2, Chain, Diagonals, split
from icefall_ts.engine.cpu.simd import (
    FLUSH_DENORMALS,
    at,
    binary_exponent,
    exp,
    gather,
    load,
    load_from,
    maximum,
    power_of_two,
    splat,
    store,
    swap_float_mode,
)
from icefall_ts.engine.jit import inner_kernel, kernel

_LEVELS_IN_RANGE = 2.0**22  # Up to here, float32 rounds to whole numbers and adds them exactly.
_ROUNDER = 1.5 * 2.0**23
_LOG_2_HIGH = 0.693359375  # It has so few bits that its product with a level is exact.
_LOG_2_LOW = LOG_2 - _LOG_2_HIGH


@inner_kernel
def _product(matrix: Diagonals, block: int, rows: np.ndarray, mantissas: int, levels: int) -> Any:
    """One block of matrix × vector. The vector's two halves begin at those indexes of `rows`."""
    first, end = at(matrix.offsets, block), at(matrix.offsets, block + 1)
    top = splat(rows, -math.inf)
    for d in range(first, end):
        top = maximum(load_from(rows, levels + at(matrix.sources, d)) + load(matrix.level, d), top)
    total = splat(rows, 0.0)
    for d in range(first, end):
        source = at(matrix.sources, d)
        level = load_from(rows, levels + source) + load(matrix.level, d)
        term = load_from(rows, mantissas + source) * load(matrix.mantissa, d)
        total = total + term * power_of_two(level - top)
    return total, top


@inner_kernel
def _emission(scores: np.ndarray, t: int, reads: np.ndarray, block: int) -> Any:
    """The mantissa and level of e_t for one block."""
    score = gather(scores, t * scores.shape[1], reads, block * LANES)
    zero, one, rounder = splat(scores, 0.0), splat(scores, 1.0), splat(scores, _ROUNDER)
    level = (score * splat(scores, 1 / LOG_2) + rounder) - rounder
    rest = score - level * splat(scores, _LOG_2_HIGH) - level * splat(scores, _LOG_2_LOW)
    # The rest is NaN for a score of -inf, and large only for a level that is out of range.
    return exp(zero - maximum(zero - maximum(rest, zero - one), zero - one)), level


@inner_kernel
def _store_number(rows: np.ndarray, first: int, blocks: int, mantissa: Any, level: Any) -> None:
    """Store one block with its mantissas brought between 1 and 2."""
    exponent = binary_exponent(mantissa)
    store(rows, first, mantissa * power_of_two(splat(rows, 0.0) - exponent))
    store(rows, first + blocks, level + exponent)


@inner_kernel
def _store_zero(rows: np.ndarray, first: int, blocks: int) -> None:
    store(rows, first, splat(rows, 0.0))
    store(rows, first + blocks, splat(rows, -math.inf))


@inner_kernel
def forward(
    chain: Chain,
    scores: np.ndarray,
    reads: np.ndarray,
    history: np.ndarray,
    highest_level: np.ndarray,
    begin: int,
    end: int,
    frames: int,
) -> None:
    """Fill the rows of `history` from its first, and raise `highest_level` to that of any e_t."""
    mode = swap_float_mode(FLUSH_DENORMALS)
    blocks, highest = len(reads), load(highest_level, 0)
    if begin == 0:
        for block in range(blocks):
            _store_zero(history, block, blocks)
        block, lane = divmod(chain.start, LANES)
        history[0, 0, block, lane], history[0, 1, block, lane] = 1.0, 0.0
    for t in range(begin, end):
        before = (t - begin) * 2 * blocks
        after, mantissas, levels = before + 2 * blocks, before * LANES, (before + blocks) * LANES
        for block in range(blocks):
            reached = at(chain.frames_before, block) <= t + 1
            if not reached or at(chain.frames_after, block) > frames - (t + 1):
                _store_zero(history, after + block, blocks)
                continue
            arrived, top = _product(chain.forward, block, history, mantissas, levels)
            emission, level = _emission(scores, t, reads, block)
            _store_number(history, after + block, blocks, arrived * emission, top + level)
            highest = maximum(level, highest)
    store(highest_level, 0, highest)
    swap_float_mode(mode)


@kernel
def turn(
    chain: Chain,
    endings: np.ndarray,
    weights: np.ndarray,
    last: np.ndarray,
    highest_level: np.ndarray,
    frames: int,
    work: np.ndarray,
    alive: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Start β from α's `last` row, for the `Mixture` of `endings` and `weights`.

    Returns:
        log Z, which is -inf also if the levels may have left their range, and that of each part.
    """
    blocks, count = last.shape[1], len(chain.exits)
    alpha = unbounded.Alpha(np.zeros(count), np.zeros(count), np.zeros(0))
    parts = np.empty(count, np.int32)
    for index, position in enumerate(chain.exits):
        block, lane = divmod(position, LANES)
        if last[1, block, lane] > -math.inf:
            alpha.mantissa[index] = last[0, block, lane]
            alpha.level[index] = last[1, block, lane] * (LOG_2 / unbounded.NATS)
        parts[index] = endings[chain.exit_states[index]]
    log_z, _, part_log_z, posteriors = unbounded.finish(chain.exit_weights, parts, weights, alpha)

    # No stretch of a path gains more levels than this, so none of a path that counts loses many
    # more than this and the levels of Z. 32 allows for the sum over the edges into an emitter.
    highest = 0.0
    for lane in range(LANES):
        highest = max(highest, highest_level[0, lane])
    gain = (frames + 1) * (highest + chain.highest_level + 32)
    for of_part in part_log_z:
        if of_part != -math.inf and not gain + abs(of_part) / LOG_2 < _LEVELS_IN_RANGE:
            return -math.inf, part_log_z

    for block in range(blocks):
        _store_zero(work, block, blocks)
        _store_zero(work, 2 * blocks + block, blocks)
    ending = np.zeros(blocks * LANES)
    for index, position in enumerate(chain.exits):
        ending[position] += posteriors[index]
    for position in chain.exits:
        block, lane = divmod(position, LANES)
        if ending[position] > 0:
            mantissa, level = split(math.log(ending[position] / last[0, block, lane]))
            work[0, 0, block, lane] = mantissa
            work[0, 1, block, lane] = level - last[1, block, lane]
    alive[0], alive[1] = 0, blocks
    return log_z, part_log_z


@kernel
def backward(
    chain: Chain,
    scores: np.ndarray,
    reads: np.ndarray,
    occupancy: np.ndarray,
    targets: np.ndarray,
    history: np.ndarray,
    work: np.ndarray,
    alive: np.ndarray,
    begin: int,
    end: int,
) -> float:
    """Take β back over the frames, add to the occupancy, and return the expected score.

    `work` has three rows: β, e ⊙ β, and room for the posteriors. β is given and left for the
    blocks from alive[0] up to alive[1], and e ⊙ β is given and left as zero.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    blocks, expected_score = len(reads), 0.0
    ahead, posteriors = 2 * blocks, work[2, 0]
    low, high = alive[0], alive[1]
    for t in range(end - 1, begin - 1, -1):
        alpha, sums = (t - begin + 1) * 2 * blocks, splat(work, 0.0)
        for block in range(low, high):
            level = load(history, alpha + blocks + block) + load(work, blocks + block)
            posterior = load(history, alpha + block) * load(work, block) * power_of_two(level)
            store(posteriors, block, posterior)
            sums = sums + posterior
        store(work[2, 1], 0, sums)
        total = 0.0
        for lane in range(LANES):
            total += work[2, 1, 0, lane]

        first_alive, last_alive, scale = high, low - 1, 1 / total  # The total is 1, but rounded.
        for position in range(low * LANES, high * LANES):
            if at(posteriors, position) > unbounded.NO_POSTERIOR:
                share = at(posteriors, position) * scale
                occupancy[t, at(targets, position)] += share
                expected_score += share * scores[t, at(reads, position)]
                first_alive, last_alive = min(first_alive, position // LANES), position // LANES

        low, high = first_alive, last_alive + 1
        for block in range(first_alive, high):
            emission, level = _emission(scores, t, reads, block)
            mantissa = load(work, block) * emission
            _store_number(work, ahead + block, blocks, mantissa, load(work, blocks + block) + level)
            low = min(low, at(chain.first_source, block))
        for block in range(low, high):
            beta, top = _product(chain.backward, block, work, ahead * LANES, 3 * blocks * LANES)
            store(work, block, beta)
            store(work, blocks + block, top)
        for block in range(first_alive, high):
            _store_zero(work, ahead + block, blocks)
    alive[0], alive[1] = low, high
    swap_float_mode(mode)
    return expected_score
