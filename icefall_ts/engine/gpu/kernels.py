"""Forward-backward as one Triton kernel, in which a program takes one utterance from end to end.

It has two arithmetics. Without LOG it is the rescaled, floored recursion that `engine.cpu.lanes`
derives, in the precision of the scores, and it reports whether it can be trusted. With LOG every
value is a float64 logarithm, which cannot underflow. Only differences from a row's largest term
are exponentiated, and those in the precision of the scores, since most GPUs are slow in float64.

A node is PLANES numbers side by side: its value and, for sMBR, the mean accuracy of its paths.

Barriers. Programs write to no memory in common, so they need no order. The threads of one program
pass values through its own global memory, and Triton does not say which thread takes which
element. So the barriers cut a program into *phases*, and there is one rule:

    An address that a phase writes is not read in that phase, nor written a second time.

Each barrier names the accesses that it keeps apart. Every branch and loop bound is a scalar of
the program, so all of its threads reach every barrier. The tests hold the kernel to the rule by
tracing each load and store in the interpreter.
"""

import triton
import triton.language as tl

from icefall_ts.engine.gpu import network

NARROW = tl.constexpr(network.NARROW)
MEDIUM = tl.constexpr(network.MEDIUM)
WIDE = tl.constexpr(network.WIDE)
INFINITY = tl.constexpr(float("inf"))
LOWEST = tl.constexpr(-1e300)  # Stands in for -inf where that would be subtracted from itself.


@triton.jit
def _sum_tile(
    values: tl.tensor,
    sums: tl.tensor,
    tile: tl.tensor,
    rows: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    floor: tl.tensor,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> None:
    """sums[node] = Σ weight · values[source] for each row of a tile, and its mean accuracy."""
    row = tl.load(tile) + tl.arange(0, HEIGHT)
    real = row < tl.load(tile + 1)
    fields = rows + 3 * row
    first_edges = tl.load(fields, mask=real, other=0)[:, None] + tl.arange(0, WIDTH)[None, :]
    end_of_edges = tl.load(fields + 1, mask=real, other=0)[:, None]
    target = sums + PLANES * tl.load(fields + 2, mask=real, other=0)

    totals = tl.full([HEIGHT, WIDTH], 0, values.dtype.element_ty)
    accuracies = totals
    if LOG:  # The totals are then multiples of e^top.
        top = tl.full([HEIGHT], LOWEST, tl.float64)
    for step in range(0, tl.load(tile + 3), WIDTH):
        edge = first_edges + step
        used = edge < end_of_edges
        source = values + PLANES * tl.load(sources + edge, mask=used, other=0)
        weight = tl.load(weights + edge, mask=used, other=0).to(totals.dtype)
        if LOG:
            term = weight + tl.load(source, mask=used, other=-INFINITY)
            higher = tl.maximum(top, tl.max(term, 1))
            term = tl.exp((term - higher[:, None]).to(floor.dtype)).to(tl.float64)
            rescale = tl.exp((top - higher).to(floor.dtype)).to(tl.float64)[:, None]
            totals *= rescale
            if PLANES == 2:
                accuracies *= rescale
            top = higher
        else:
            term = weight * tl.load(source, mask=used, other=0)
        totals += term
        if PLANES == 2:
            accuracies += term * tl.load(source + 1, mask=used, other=0)

    total = tl.sum(totals, 1)
    if LOG:
        tl.store(target, top + tl.log(total.to(floor.dtype)).to(tl.float64), mask=real)
    else:
        tl.store(target, total + floor, mask=real)
    if PLANES == 2:
        tl.store(target + 1, tl.where(total > 0, tl.sum(accuracies, 1) / total, 0), mask=real)


@triton.jit
def _evaluate(
    values: tl.tensor,
    sums: tl.tensor,
    bounds: tl.tensor,
    tiles: tl.tensor,
    rows: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    floor: tl.tensor,
    TILE: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> None:
    """Evaluate the `network.Sums` whose tiles are those from bounds[0] up to bounds[1]."""
    for index in range(tl.load(bounds), tl.load(bounds + 1)):
        tile = tiles + 5 * index
        width = tl.load(tile + 2)
        # fmt: off
        if width == NARROW:
            _sum_tile(values, sums, tile, rows, sources, weights, floor,
                      TILE // NARROW, NARROW, PLANES, LOG)
        elif width == MEDIUM:
            _sum_tile(values, sums, tile, rows, sources, weights, floor,
                      TILE // MEDIUM, MEDIUM, PLANES, LOG)
        else:
            _sum_tile(values, sums, tile, rows, sources, weights, floor,
                      TILE // WIDE, WIDE, PLANES, LOG)
        # fmt: on
        if tl.load(tile + 4) == 1:
            # Barrier: a stage has ended. What follows reads the nodes that it wrote, and may
            # overwrite those that it read. Its own tiles need none between them: each node has
            # one row, and no row reads a node of its own stage.
            tl.debug_barrier()


@triton.jit
def _emit(
    before: tl.tensor,
    after: tl.tensor,
    num_after: tl.tensor,
    history: tl.tensor,
    posteriors: tl.tensor,
    scores: tl.tensor,
    accuracy: tl.tensor,
    reads: tl.tensor,
    num_emitters: tl.tensor,
    shift: tl.tensor,
    total: tl.tensor,
    mean: tl.tensor,
    floor: tl.tensor,
    BLOCK: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> tuple:
    """Take one frame: after = e_t ⊙ before / total, with `mean` taken off the accuracy.

    Nodes of `after` past the emitters, which are the start or the ends, become zero. Forwards it
    records α in `history`. Backwards it writes α ⊙ β to `posteriors`.

    Returns:
        The total and the mean accuracy of `after`; backwards also α · β and the expected score.
    """
    totals = tl.full([BLOCK], 0, floor.dtype)
    accuracies, overlaps, weighted_scores = totals, totals, totals
    for first in range(0, num_after, BLOCK):
        emitter = first + tl.arange(0, BLOCK)
        real, written, node = emitter < num_emitters, emitter < num_after, PLANES * emitter
        column = tl.load(reads + emitter, mask=real, other=0)
        score = tl.load(scores + column, mask=real, other=-INFINITY) - shift
        arrived = tl.load(before + node, mask=real, other=0)
        if LOG:
            value = arrived + score.to(tl.float64)
        else:
            value = tl.where(real, arrived * (tl.exp(score) / total) + floor, 0)
            totals += value
        tl.store(after + node, value, mask=written)
        if PLANES == 2:
            so_far = tl.load(before + node + 1, mask=real, other=0)
            with_frame = so_far + (tl.load(accuracy + column, mask=real, other=0) - mean)
            tl.store(after + node + 1, with_frame, mask=written)
            if not LOG:
                accuracies += value * with_frame

        if BACKWARD:
            alpha = tl.load(history + node, mask=real, other=0)
            if LOG:  # β starts from 1 / Z, so only rounding can take the sum above 0.
                posterior = tl.exp(tl.minimum((alpha + arrived).to(floor.dtype), 1.0))
            else:
                posterior = alpha * arrived
            posterior = tl.where(score > -INFINITY, posterior, 0)
            tl.store(posteriors + node, posterior, mask=real)
            if PLANES == 2:
                whole = tl.load(history + node + 1, mask=real, other=0) + so_far
                tl.store(posteriors + node + 1, whole.to(floor.dtype), mask=real)
            if not LOG:  # Below this the emission is 0, and a posterior is only the floor's.
                score = tl.maximum(score, -1000.0)
            overlaps += posterior
            weighted_scores += tl.where(posterior > 0, posterior * score, 0)
        else:
            tl.store(history + node, value, mask=real)
            if PLANES == 2:
                tl.store(history + node + 1, with_frame, mask=real)

    # Barrier: the next stage reads `after` and overwrites `before`, occupancy reads `posteriors`,
    # and a row of `history` is read by a later frame, or overwritten by the next span.
    tl.debug_barrier()
    if not LOG:
        total = tl.sum(totals, 0)
        if PLANES == 2:
            mean = tl.sum(accuracies, 0) / total
    overlap, expected_score = floor, floor
    if BACKWARD:
        overlap = tl.sum(overlaps, 0)
        expected_score = tl.where(overlap > 0, tl.sum(weighted_scores, 0) / overlap, 0)
    return total, mean, overlap, expected_score


@triton.jit
def _turn(
    alpha_ends: tl.tensor,
    beta_ends: tl.tensor,
    part_weights: tl.tensor,
    part_log_z: tl.tensor,
    num_parts: tl.tensor,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> tl.tensor:
    """Start β at the ends, and return the log of α there, weighted as `Mixture` says."""
    if LOG:
        mass = tl.full([], 0, tl.float64)
        weighted = mass
        for part in range(num_parts):
            log_z, weight = tl.load(alpha_ends + PLANES * part), tl.load(part_weights + part)
            mass += tl.where(log_z > -INFINITY, weight, 0)
            weighted += tl.where(log_z > -INFINITY, weight * log_z, 0)
            tl.store(part_log_z + part, log_z)
        for part in range(num_parts):
            log_z, weight = tl.load(alpha_ends + PLANES * part), tl.load(part_weights + part)
            counts = (log_z > -INFINITY) & (weight > 0)
            beta = tl.where(counts, tl.log(weight / mass) - log_z, -INFINITY)
            tl.store(beta_ends + PLANES * part, beta)
            if PLANES == 2:  # Centred on the mean, a whole path's accuracy suits float32.
                tl.store(beta_ends + PLANES * part + 1, -tl.load(alpha_ends + PLANES * part + 1))
        log_end = tl.where(mass > 0, weighted / mass, -INFINITY)
    else:
        tl.store(beta_ends, 1.0)
        log_end = tl.log(tl.load(alpha_ends).to(tl.float64))
    # Barrier: the first backward stage reads the ends of β.
    tl.debug_barrier()
    return log_end


@triton.jit
def _copy(source: tl.tensor, target: tl.tensor, size: tl.tensor, BLOCK: tl.constexpr) -> None:
    for first in range(0, size, BLOCK):
        index = first + tl.arange(0, BLOCK)
        tl.store(target + index, tl.load(source + index, mask=index < size), mask=index < size)


@triton.jit(do_not_specialize=["frames", "columns", "targets", "size", "width", "height", "span"])
def forward_backward(
    scores: tl.tensor,  # [B, frames, columns]
    accuracy: tl.tensor,  # [B, frames, columns]
    shifts: tl.tensor,  # [B, frames], the largest score
    utterances: tl.tensor,  # [B, 10], as read below
    reads: tl.tensor,
    part_weights: tl.tensor,
    tiles: tl.tensor,
    rows: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    limits: tl.tensor,  # the floor, and the least overlap that can be trusted
    nodes: tl.tensor,  # [B, 2, size, PLANES]: α and β, given with probabilities of zero
    history: tl.tensor,  # [B, height, width, PLANES]: a span of frames, and then the checkpoints
    posteriors: tl.tensor,  # [B, width, PLANES]
    occupancy: tl.tensor,  # [B, frames, targets, PLANES], given as zeros, and left unnormalised
    totals: tl.tensor,  # [B, 2]: log Z and the expected score
    part_log_z: tl.tensor,
    trusted: tl.tensor,  # [B], given as zeros. Without LOG it is set, and with LOG it is obeyed.
    frames: tl.tensor,
    columns: tl.tensor,
    targets: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    height: tl.tensor,
    span: tl.tensor,
    TILE: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> None:
    utterance = tl.program_id(0).to(tl.int64)
    if LOG:  # noqa: SIM102  The first test is made by the compiler, and the second by the GPU.
        if tl.load(trusted + utterance) == 1:
            return
    fields = utterances + 10 * utterance
    length, num_emitters, num_parts = tl.load(fields), tl.load(fields + 1), tl.load(fields + 2)
    inputs, first_part = PLANES * tl.load(fields + 3), tl.load(fields + 4)
    reads += tl.load(fields + 5)
    forward_tiles, backward_tiles, occupancy_tiles = fields + 6, fields + 7, fields + 8

    alpha = nodes + utterance * size * (2 * PLANES)
    beta = alpha + size * PLANES
    outputs_size, ends = PLANES * (num_emitters + 1), inputs + PLANES * num_emitters
    row_size = width.to(tl.int64) * PLANES
    history += utterance * height * row_size
    posteriors += utterance * row_size
    floor, safe_overlap = tl.load(limits), tl.load(limits + 1)

    zero = tl.full([], 0, floor.dtype)
    shift, alpha_total, alpha_mean, beta_total, beta_mean = zero, zero + 1, zero, zero + 1, zero
    log_z = tl.full([], 0, tl.float64)
    expected_score, in_range = log_z, length > 0
    tl.store(alpha + PLANES * num_emitters, 0.0 if LOG else 1.0)
    # Barrier: the start is read by the first stage, and by the copy that makes checkpoint 0.
    tl.debug_barrier()

    # The spans are visited first to last and back again, as in `job.sweep_both_ways`. They cover
    # the boundaries 0 to `length`, at the last of which the network runs once more, for the ends.
    last_span = length // span
    for visit in range(2 * last_span + 1):
        index = tl.minimum(visit, 2 * last_span - visit)
        begin = index * span
        checkpoint = history + (span + index) * row_size
        if visit < last_span:
            _copy(alpha, checkpoint, outputs_size, TILE)
            tl.store(checkpoint + outputs_size, alpha_total)
            tl.store(checkpoint + outputs_size + 1, alpha_mean)
        elif visit > last_span:
            _copy(checkpoint, alpha, outputs_size, TILE)
            alpha_total = tl.load(checkpoint + outputs_size).to(floor.dtype)
            alpha_mean = tl.load(checkpoint + outputs_size + 1).to(floor.dtype)
            # Barrier: the first stage reads the outputs just restored. Saving needs none: the
            # first stage's own comes before they are overwritten, or the checkpoint is read.
            tl.debug_barrier()

        # fmt: off
        for t in range(begin, tl.minimum(begin + span, length + 1)):
            _evaluate(alpha, alpha, forward_tiles, tiles, rows, sources, weights, floor,
                      TILE, PLANES, LOG)
            if t < length:
                frame = utterance * frames + t
                if not LOG:
                    shift = tl.load(shifts + frame)
                    if visit <= last_span:
                        log_z += shift.to(tl.float64) + tl.log(alpha_total.to(tl.float64))
                alpha_total, alpha_mean, _overlap, _score = _emit(
                    alpha + inputs, alpha, num_emitters + 1,
                    history + (t - begin) * row_size, posteriors,
                    scores + frame * columns, accuracy + frame * columns, reads, num_emitters,
                    shift, alpha_total, alpha_mean, floor, TILE // 2, PLANES, LOG, False,
                )

        if visit == last_span:
            log_z += _turn(alpha + ends, beta + ends, part_weights + first_part,
                           part_log_z + first_part, num_parts, PLANES, LOG)

        if visit >= last_span:
            end = tl.minimum(begin + span, length)
            for done in range(end - begin):
                frame = utterance * frames + (end - 1 - done)
                _evaluate(beta, beta, backward_tiles, tiles, rows, sources, weights, floor,
                          TILE, PLANES, LOG)
                if not LOG:
                    shift = tl.load(shifts + frame)
                beta_total, beta_mean, overlap, score = _emit(
                    beta, beta + inputs, num_emitters + num_parts,
                    history + (end - 1 - done - begin) * row_size, posteriors,
                    scores + frame * columns, accuracy + frame * columns, reads, num_emitters,
                    shift, beta_total, beta_mean, floor, TILE // 2, PLANES, LOG, True,
                )
                _evaluate(posteriors, occupancy + frame * targets * PLANES, occupancy_tiles,
                          tiles, rows, sources, weights, zero, TILE, PLANES, False)
                expected_score += shift.to(tl.float64) + score.to(tl.float64)
                in_range = in_range & (overlap >= safe_overlap) & (overlap < INFINITY)
        # fmt: on

    tl.store(totals + 2 * utterance, log_z)
    tl.store(totals + 2 * utterance + 1, expected_score)
    if not LOG:
        tl.store(trusted + utterance, in_range.to(tl.int32))
