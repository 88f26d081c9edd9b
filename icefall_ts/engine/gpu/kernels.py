"""Forward-backward as two Triton kernels.

With M the network of sums from emitter to emitter, and e_t the emission of frame t,

    forwards   u_t = M (e_(t-1) ⊙ u_(t-1))      backwards   v_t = Mᵀ (e_(t+1) ⊙ v_(t+1)),

and the posteriors of frame t are u_t ⊙ e_t ⊙ v_t. The two directions are one recursion, and
neither needs the other. So `sweep` gives each a program of its own, and records what *arrives* at
the emitters, u or v. `count` then shares out the frames, which no longer depend on one another.

There are two arithmetics. Without LOG it is the rescaled, floored one that `engine.cpu.lanes`
derives, in the precision of the scores, and it reports the frames that cannot be trusted. With LOG
every value is a float64 logarithm, which cannot underflow. Only differences from the largest term
are exponentiated, and those in the precision of the scores, since most GPUs are slow in float64.

A node is PLANES numbers side by side: its value and, for sMBR, the mean accuracy of its paths.
A *record* is a node for each emitter, and then one for the total by which the frame divides.

Every tensor is a vector with one element for each thread, so that no release of Triton has a
reason to move data between threads, which would take barriers of its own.

Barriers. Programs write to no memory in common, so they need no order. The threads of one program
pass values through its own global memory. So the barriers cut a program into *phases*, and there
is one rule:

    An address that a phase writes is not read in that phase, nor written a second time.

Each barrier names the accesses that it keeps apart. Every branch and loop bound is a scalar of
the program, so all of its threads reach every barrier. The tests hold the kernels to the rule by
tracing each load and store in the interpreter.
"""

from __future__ import annotations  # Triton 2.1 reads them, and fails on None.

import triton
import triton.language as tl

from icefall_ts.engine import plan
from icefall_ts.engine.gpu import network

FAN = tl.constexpr(network.FAN)
NEGLIGIBLE = tl.constexpr(plan.NEGLIGIBLE)
INFINITY = tl.constexpr(float("inf"))
LOWEST = tl.constexpr(-1e300)  # Stands in for -inf where that would be subtracted from itself.

# The columns of `utterances`. The three networks are indexes into `stages`.
LENGTH, EMITTERS, GRAPH, READS, TARGETS, FORWARD, BACKWARD, OCCUPANCY, FIELDS = map(
    tl.constexpr, range(9)
)
# What `stages` says of one network. From BOUNDS on come the bounds of its stages' rows.
FIRST_EDGE, ROWS, DEPTH, BOUNDS = map(tl.constexpr, range(4))

_SIZES = ["frames", "outputs", "width", "spans", "span", "size"]


@triton.jit
def _sum_rows(
    nodes: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    rows: tl.tensor,
    real: tl.tensor,
    floor: tl.tensor,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> tuple:
    """Σ weight · source over a row's edges, which lie `rows` apart, and its mean accuracy."""
    total = tl.zeros(real.shape, nodes.dtype.element_ty)
    accuracy = total
    if LOG:  # The total is then a multiple of e^top.
        top = total + LOWEST
    for _ in tl.static_range(FAN):
        source = nodes + PLANES * tl.load(sources, mask=real, other=0)
        if LOG:
            term = tl.load(weights, mask=real, other=0) + tl.load(source)
            higher = tl.maximum(top, term)
            rescale = tl.exp((top - higher).to(floor.dtype))
            term = tl.exp((term - higher).to(floor.dtype))
            total, top = total * rescale, higher
            if PLANES == 2:
                accuracy *= rescale
        else:
            term = tl.load(weights, mask=real, other=0) * tl.load(source)
        total += term
        if PLANES == 2:
            accuracy += term * tl.load(source + 1)
        sources += rows
        weights += rows
    if PLANES == 2:
        accuracy = tl.where(total > 0, accuracy / total, 0)
    if LOG:
        total = top + tl.log(total.to(floor.dtype))
    else:
        total += floor
    return total, accuracy


@triton.jit
def _inner_stages(
    nodes: tl.tensor,
    emitters: tl.tensor,
    bounds: tl.tensor,
    depth: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    rows: tl.tensor,
    floor: tl.tensor,
    BLOCK: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> None:
    """Evaluate all of a network but its last stage. Row r is node `emitters` + r."""
    for stage in range(depth - 1):
        end = tl.load(bounds + stage + 1)
        for first in range(tl.load(bounds + stage), end, BLOCK):
            row = first + tl.arange(0, BLOCK)
            total, accuracy = _sum_rows(
                nodes, sources + row, weights + row, rows, row < end, floor, PLANES, LOG
            )
            tl.store(nodes + PLANES * (emitters + row), total, mask=row < end)
            if PLANES == 2:
                tl.store(nodes + PLANES * (emitters + row) + 1, accuracy, mask=row < end)
        # Barrier: later stages read what this one wrote. No row reads a node of its own stage.
        tl.debug_barrier()


@triton.jit
def _emitted(
    arrived: tl.tensor, score: tl.tensor, total: tl.tensor, floor: tl.tensor, LOG: tl.constexpr
) -> tl.tensor:
    if LOG:  # noqa: SIM108  Old releases of Triton compile both sides of a conditional expression.
        value = arrived + score
    else:
        value = arrived * (tl.exp(score) / total) + floor
    return value


@triton.jit
def _advance(
    scores: tl.tensor,
    accuracy: tl.tensor,
    shifts: tl.tensor,
    reads: tl.tensor,
    emitters: tl.tensor,
    stages: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    floor: tl.tensor,
    given: tl.tensor,
    nodes: tl.tensor,
    records: tl.tensor,
    backward: tl.tensor,
    frames: tl.tensor,
    outputs: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    span: tl.tensor,
    BLOCK: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> None:
    """Go through `frames` frames, from the record `given` for the first one on the way.

    On entering each span of frames, write its one of `records`. `nodes` has two halves of `size`
    nodes, which take turns: a frame reads one, and leaves its emitters' values in the other.
    """
    first_edge, rows = tl.load(stages + FIRST_EDGE), tl.load(stages + ROWS)
    depth, bounds = tl.load(stages + DEPTH), stages + BOUNDS
    sources += first_edge
    weights += first_edge
    total = tl.load(given + PLANES * emitters)
    mean = total * 0

    for done in range(frames):
        t = tl.where(backward == 1, frames - 1 - done, done)
        before = nodes + done % 2 * size * PLANES
        after = nodes + (1 - done % 2) * size * PLANES
        record = records + (t // span).to(tl.int64) * width * PLANES
        recorded = (done == 0) | ((t + backward) % span == 0)
        frame = t.to(tl.int64) * outputs
        if not LOG:
            shift = tl.load(shifts + t)
        if done > 0:
            _inner_stages(
                before, emitters, bounds, depth, sources, weights, rows, floor,
                BLOCK, PLANES, LOG,
            )  # fmt: skip

        values = tl.zeros([BLOCK], total.dtype)
        accuracies = values
        for first in range(0, emitters, BLOCK):
            emitter = first + tl.arange(0, BLOCK)
            real, node = emitter < emitters, PLANES * emitter
            column = frame + tl.load(reads + emitter, mask=real, other=0)
            score = tl.load(scores + column)
            if done > 0:
                row = rows - emitters + emitter
                arrived, so_far = _sum_rows(
                    before, sources + row, weights + row, rows, real, floor, PLANES, LOG
                )
            else:
                arrived = tl.load(given + node, mask=real, other=0)
                so_far = tl.load(given + node + PLANES - 1, mask=real, other=0)
            if not LOG:
                score -= shift
            value = _emitted(arrived, score, total, floor, LOG)
            tl.store(record + node, arrived, mask=real & recorded)
            tl.store(after + node, value, mask=real)
            if PLANES == 2:
                with_frame = so_far + (tl.load(accuracy + column) - mean)
                tl.store(record + node + 1, so_far, mask=real & recorded)
                tl.store(after + node + 1, with_frame, mask=real)
                accuracies += tl.where(real, value * with_frame, 0)
            values += tl.where(real, value, 0)
        if recorded:
            tl.store(record + PLANES * emitters, total)

        # Barrier: the next frame reads `after` and overwrites `before`, and `count` reads records.
        tl.debug_barrier()
        if not LOG:
            total = tl.sum(values, 0)
            if PLANES == 2:
                mean = tl.sum(accuracies, 0) / total


@triton.jit(do_not_specialize=[*_SIZES, "first_direction"])
def sweep(
    scores: tl.tensor,  # [B, frames, outputs]
    accuracy: tl.tensor,  # [B, frames, outputs]
    shifts: tl.tensor,  # [B, frames], the largest score
    utterances: tl.tensor,  # [B, FIELDS]
    columns: tl.tensor,  # those of the scores that emitters read, and of the occupancy in use
    stages: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    limits: tl.tensor,  # the floor, and the least overlap that can be trusted
    wanted: tl.tensor,  # [B], zero for an utterance to leave out
    history: tl.tensor,  # [B, 2, spans, width, PLANES], the record on entering each span
    firsts: tl.tensor,  # [graphs, 2, width, PLANES], the record on entering an utterance
    nodes: tl.tensor,  # [B, 2, 2, size, PLANES]
    frames: tl.tensor,
    outputs: tl.tensor,
    width: tl.tensor,
    spans: tl.tensor,
    span: tl.tensor,
    size: tl.tensor,
    first_direction: tl.tensor,
    BLOCK: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> None:
    """Program (b, d) takes utterance b from end to end: forwards if d is 0, or else backwards."""
    utterance, backward = tl.program_id(0).to(tl.int64), first_direction + tl.program_id(1)
    fields, own, frame = (
        utterances + utterance * FIELDS,
        2 * utterance + backward,
        utterance * frames,
    )
    length = tl.where(tl.load(wanted + utterance) != 0, tl.load(fields + LENGTH), 0)
    _advance(
        scores + frame * outputs,
        accuracy + frame * outputs,
        shifts + frame,
        columns + tl.load(fields + READS),
        tl.load(fields + EMITTERS),
        stages + tl.load(fields + FORWARD + backward),
        sources,
        weights,
        tl.load(limits),
        firsts + (2 * tl.load(fields + GRAPH) + backward) * width * PLANES,
        nodes + own * 2 * size * PLANES,
        history + own * spans * width * PLANES,
        backward,
        length,
        outputs,
        size,
        width,
        span,
        BLOCK,
        PLANES,
        LOG,
    )


@triton.jit
def _posteriors(
    forward: tl.tensor,
    backward: tl.tensor,
    posteriors: tl.tensor,
    scores: tl.tensor,
    accuracy: tl.tensor,
    shift: tl.tensor,
    reads: tl.tensor,
    emitters: tl.tensor,
    floor: tl.tensor,
    BLOCK: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> tuple:
    """Write the posteriors of a frame's emitters, unnormalised, from its two records.

    Returns:
        Their sum, the log of what they were divided by, and their mean score and accuracy.
    """
    total = tl.load(forward + PLANES * emitters)
    if LOG:
        tops = tl.full([BLOCK], LOWEST, tl.float64)
        for first in range(0, emitters, BLOCK):
            emitter = first + tl.arange(0, BLOCK)
            real, node = emitter < emitters, PLANES * emitter
            alpha = tl.load(forward + node, mask=real, other=-INFINITY)
            alpha += tl.load(scores + tl.load(reads + emitter, mask=real, other=0))
            tops = tl.maximum(tops, alpha + tl.load(backward + node, mask=real, other=0))
        log_scale = tl.max(tops, 0)
    else:
        log_scale = shift.to(tl.float64) + tl.log(total.to(tl.float64))

    overlaps = tl.zeros([BLOCK], total.dtype)
    weighted_scores, accuracies = overlaps, overlaps
    for first in range(0, emitters, BLOCK):
        emitter = first + tl.arange(0, BLOCK)
        real, node = emitter < emitters, PLANES * emitter
        column = tl.load(reads + emitter, mask=real, other=0)
        score = tl.load(scores + column) - shift
        alpha = _emitted(tl.load(forward + node, mask=real, other=0), score, total, floor, LOG)
        beta = tl.load(backward + node, mask=real, other=0)
        if LOG:
            posterior = tl.exp((alpha + beta - log_scale).to(floor.dtype)).to(tl.float64)
        else:
            posterior = alpha * beta
        posterior = tl.where(real & (score != -INFINITY), posterior, 0)
        tl.store(posteriors + node, posterior, mask=real)
        if PLANES == 2:
            whole = tl.load(forward + node + 1, mask=real, other=0) + tl.load(accuracy + column)
            whole += tl.load(backward + node + 1, mask=real, other=0)
            tl.store(posteriors + node + 1, whole, mask=real)
            accuracies += posterior * whole
        if not LOG:  # Below this the emission is 0, and a posterior is only the floor's.
            score = tl.maximum(score, -1000.0)
        overlaps += posterior
        weighted_scores += tl.where(posterior > 0, posterior * score, 0)

    # Barrier: the network of the occupancy reads the posteriors.
    tl.debug_barrier()
    overlap = tl.sum(overlaps, 0)
    mean_score = tl.where(overlap > 0, tl.sum(weighted_scores, 0) / overlap, 0)
    mean_accuracy = overlap
    if PLANES == 2:
        mean_accuracy = tl.where(overlap > 0, tl.sum(accuracies, 0) / overlap, 0)
    return overlap, log_scale, mean_score, mean_accuracy


@triton.jit
def _occupancy(
    posteriors: tl.tensor,
    emitters: tl.tensor,
    overlap: tl.tensor,
    mean_accuracy: tl.tensor,
    stages: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    targets: tl.tensor,
    occupancy: tl.tensor,
    covariance: tl.tensor,
    no_floor: tl.tensor,
    BLOCK: tl.constexpr,
    PLANES: tl.constexpr,
) -> None:
    """Add a frame's posteriors up into the columns `targets`, and normalise them."""
    first_edge, rows = tl.load(stages + FIRST_EDGE), tl.load(stages + ROWS)
    depth, bounds = tl.load(stages + DEPTH), stages + BOUNDS
    sources += first_edge
    weights += first_edge
    _inner_stages(
        posteriors, emitters, bounds, depth, sources, weights, rows, no_floor,
        BLOCK, PLANES, False,
    )  # fmt: skip
    begin = tl.load(bounds + depth - 1)
    for first in range(begin, rows, BLOCK):
        row = first + tl.arange(0, BLOCK)
        share, accuracy = _sum_rows(
            posteriors, sources + row, weights + row, rows, row < rows, no_floor, PLANES, False
        )
        share = tl.where(share / overlap > NEGLIGIBLE, share / overlap, 0)
        column = tl.load(targets + (row - begin), mask=row < rows, other=0)
        tl.store(occupancy + column, share.to(no_floor.dtype), mask=row < rows)
        if PLANES == 2:
            centred = share * (accuracy - mean_accuracy)
            tl.store(covariance + column, centred.to(no_floor.dtype), mask=row < rows)
    # Barrier: the next frame, or the next span, overwrites the posteriors and their sums.
    tl.debug_barrier()


@triton.jit(do_not_specialize=[*_SIZES, "targets"])
def count(
    scores: tl.tensor,  # Up to `history`, as in `sweep`.
    accuracy: tl.tensor,
    shifts: tl.tensor,
    utterances: tl.tensor,
    columns: tl.tensor,
    stages: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    limits: tl.tensor,
    wanted: tl.tensor,
    history: tl.tensor,
    recent: tl.tensor,  # [B, workers, 2, span, width, PLANES], for spans of several frames
    nodes: tl.tensor,  # [B, workers, 2, size, PLANES]
    occupancy: tl.tensor,  # [B, frames, targets], given as zeros
    covariance: tl.tensor,  # the same
    reports: tl.tensor,  # [3, B, workers]: shares of log Z, the expected score, and doubtful frames
    frames: tl.tensor,
    outputs: tl.tensor,
    width: tl.tensor,
    spans: tl.tensor,
    span: tl.tensor,
    size: tl.tensor,
    targets: tl.tensor,
    BLOCK: tl.constexpr,
    PLANES: tl.constexpr,
    LOG: tl.constexpr,
) -> None:
    """Program (b, w) finds the occupancy in spans w, w + workers, ... of utterance b.

    If a span is more than one frame, its other records are computed again from the two kept.
    """
    utterance, worker, workers = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1)
    fields, own = utterances + utterance * FIELDS, utterance * workers + worker
    length = tl.where(tl.load(wanted + utterance) != 0, tl.load(fields + LENGTH), 0)
    emitters, reads = tl.load(fields + EMITTERS), columns + tl.load(fields + READS)
    floor, safe_overlap = tl.load(limits), tl.load(limits + 1)
    record_size = width.to(tl.int64) * PLANES
    nodes += own * 2 * size * PLANES
    recent += own * 2 * span * record_size

    log_z = (floor * 0).to(tl.float64)
    expected_score, doubtful = log_z, log_z
    for begin in range(worker * span, length, workers * span):
        first_frame, taken = utterance * frames + begin, tl.minimum(span, length - begin)
        records = history + (2 * utterance * spans + begin // span) * record_size
        to_backward = spans * record_size
        if span > 1:
            for backward in range(2):
                _advance(
                    scores + first_frame * outputs, accuracy + first_frame * outputs,
                    shifts + first_frame, reads, emitters,
                    stages + tl.load(fields + FORWARD + backward), sources, weights, floor,
                    records + backward * to_backward, nodes, recent + backward * span * record_size,
                    backward, taken, outputs, size, width, 1, BLOCK, PLANES, LOG,
                )  # fmt: skip
            records, to_backward = recent, span * record_size

        for t in range(taken):
            frame, record, shift = first_frame + t, records + t * record_size, floor * 0
            if not LOG:
                shift = tl.load(shifts + frame)
            overlap, log_scale, mean_score, mean_accuracy = _posteriors(
                record, record + to_backward, nodes, scores + frame * outputs,
                accuracy + frame * outputs, shift, reads, emitters, floor, BLOCK, PLANES, LOG,
            )  # fmt: skip
            _occupancy(
                nodes, emitters, overlap, mean_accuracy, stages + tl.load(fields + OCCUPANCY),
                sources, weights, columns + tl.load(fields + TARGETS), occupancy + frame * targets,
                covariance + frame * targets, floor * 0, BLOCK, PLANES,
            )  # fmt: skip
            expected_score += shift.to(tl.float64) + mean_score.to(tl.float64)
            if not LOG:  # Rescaling adds up over the frames, where a logarithm holds it all.
                log_z += log_scale
                doubtful += tl.where((overlap >= safe_overlap) & (overlap < INFINITY), 0, 1)
            if begin + t == length - 1:  # Here v is the final weights, and the overlap is Z.
                log_z += tl.log(overlap.to(tl.float64))
                if LOG:
                    log_z += log_scale

    programs = tl.num_programs(0) * workers
    tl.store(reports + own, log_z)
    tl.store(reports + programs + own, expected_score)
    tl.store(reports + 2 * programs + own, doubtful)
