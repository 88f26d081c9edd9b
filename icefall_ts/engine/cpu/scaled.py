"""Runs the kernel of `lanes` over a batch: packs the graph, fills the lanes, checks the range."""

import numpy as np

from icefall_ts.engine.cpu import lanes, threads
from icefall_ts.engine.cpu.buffers import Buffers
from icefall_ts.engine.cpu.simd import VECTOR_BYTES, lanes_of, zero_tile
from icefall_ts.engine.job import Job, Result, frames_to_keep, memory_budget, sweep_both_ways
from icefall_ts.engine.plan import FramePlan, Stage, floor_of

_LONG_ROW = 48


def run(job: Job) -> tuple[Result, np.ndarray]:
    """The result, and the utterances for which it cannot be trusted."""
    buffers = Buffers(job)
    dtype = buffers.log_probs.dtype.type
    graph = job.graph(0)
    plan = FramePlan.of(graph)
    trusted = np.zeros(len(job.lengths), dtype=bool)
    if plan.safe_overlap(dtype) < 1:
        programs = graph.derived(
            ("programs", np.dtype(dtype).name),
            lambda: [pack(way, plan.num_nodes, dtype) for way in (plan.forward, plan.backward)],
        )
        # Utterances of like length share a block, so that few lanes idle.
        order = np.argsort(-job.lengths, kind="stable")[: np.count_nonzero(job.lengths)]
        width = lanes_of(dtype)
        blocks = [order[first : first + width] for first in range(0, len(order), width)]
        budget = memory_budget() // threads.count(len(blocks))

        def run_block(block: np.ndarray) -> None:
            full = np.resize(block, width)  # Spare lanes repeat an utterance, to the same result.
            trusted[full] = _run_block(job, plan, programs, buffers, full, budget)

        threads.for_each(run_block, blocks)
    return buffers.result(), np.flatnonzero(~trusted)


def _run_block(
    job: Job,
    plan: FramePlan,
    programs: list[lanes.Program],
    buffers: Buffers,
    block: np.ndarray,
    budget: int,
) -> np.ndarray:
    dtype = buffers.log_probs.dtype.type
    _, padded_frames, columns = buffers.log_probs.shape
    lengths = job.lengths[block]
    frames, count, floor = int(lengths.max()), len(plan.labels), floor_of(dtype)
    copies = 2 if buffers.wants_covariance else 1  # α alone, or α and α'.

    arrays = buffers.log_probs, buffers.accuracy, buffers.occupancy, buffers.covariance
    batch = lanes.LaneBatch._make(
        [array.reshape(-1) for array in arrays]
        + [block * padded_frames, lengths, job.state_map[plan.labels], job.tally_map[plan.labels]]
    )
    sizes = columns, columns, columns * (copies - 1), job.num_tallies
    tiles = [zero_tile(rows, dtype) for rows in (*sizes, job.num_tallies * (copies - 1))]
    one_lane = np.zeros(plan.num_nodes + 1 if (block == block[0]).all() else 0, dtype)
    frame = lanes.Frame._make([*tiles, np.zeros_like(lengths), one_lane])
    trace = lanes.Trace._make(zero_tile(frames + 1, dtype) for _ in lanes.Trace._fields)
    live = np.arange(frames + 1)[:, None] < lengths
    alpha, beta = (
        [zero_tile((plan.num_nodes + 1) * wanted, dtype) for wanted in (1, copies - 1)]
        for _ in range(2)
    )
    span = frames_to_keep(frames, copies * count * VECTOR_BYTES, budget)
    history = threads.scratch(span * copies * count * VECTOR_BYTES).view(dtype)
    history = history.reshape(-1, len(block))

    def forward(state: list[np.ndarray], begin: int, end: int) -> list[np.ndarray]:
        for nodes, saved in zip(alpha, state):
            nodes[: count + 1] = saved
        lanes.forward(programs[0], batch, frame, trace, *alpha, history, begin, end, floor)
        return [nodes[: count + 1].copy() for nodes in alpha]

    def backward(begin: int, end: int) -> None:
        rest = history, begin, end, floor, live.astype(dtype), job.wants_score
        lanes.backward(programs[1], batch, frame, trace, *beta, *rest)

    start = [nodes[: count + 1].copy() for nodes in alpha]
    start[0][count] = 1
    sweep_both_ways(frames, span, start, forward, backward)

    for utterance, length in zip(block, lengths):
        buffers.clear(utterance, length)
    shift, total, final, overlap, score = (tile.astype(np.float64) for tile in trace)
    with np.errstate(all="ignore"):  # A lane that went wrong fails the test below.
        log_z = np.where(live, shift + np.log(total), 0).sum(axis=0)
        log_z += np.log(final[lengths, np.arange(len(block))])
        buffers.log_z[block] = log_z
        buffers.expected_score[block] = np.where(live, shift + score, 0).sum(axis=0)
    in_range = (overlap >= plan.safe_overlap(dtype)) & (overlap < np.inf)
    return (in_range | ~live).all(axis=0) & np.isfinite(log_z)


def pack(stages: list[Stage], spare_node: int, dtype: type) -> lanes.Program:
    """Arrange the rows of each stage in groups of four, padded with edges of weight zero."""
    rows, sizes, sources, weights = [], [], [], []
    for stage in stages:
        degree = np.diff(stage.offsets)
        # In order of degree, groups need little padding and their loops are predictable.
        order = np.argsort(degree, kind="stable")
        short, long = np.split(order, [np.count_nonzero(degree < _LONG_ROW)])
        shared_groups = -(-len(short) // 4)
        slot = np.empty_like(order)
        slot[short] = np.arange(len(short))
        slot[long] = 4 * (shared_groups + np.arange(len(long)))
        is_long = degree >= _LONG_ROW

        size = np.zeros(shared_groups + len(long), dtype=np.int64)
        np.maximum.at(size, slot // 4, 4 * np.where(is_long, -(-degree // 4), degree))
        nodes = np.repeat([spare_node, -1], [4 * shared_groups, 4 * len(long)])
        nodes[slot] = stage.first + np.arange(len(degree))
        row = np.repeat(np.arange(len(degree)), degree)
        nth = np.arange(len(row)) - stage.offsets[row]
        place = (np.cumsum(size) - size)[slot[row] // 4]
        place += np.where(is_long[row], nth, 4 * nth + slot[row] % 4)

        rows.append(nodes)
        sizes.append(size)
        sources.append(np.zeros(size.sum(), dtype=np.uint32))
        weights.append(np.zeros(size.sum(), dtype=dtype))
        sources[-1][place], weights[-1][place] = stage.sources, stage.weights
    return lanes.Program(
        np.concatenate(rows).astype(np.int32),
        np.cumsum(np.concatenate(sizes)),
        np.concatenate(sources),
        np.concatenate(weights),
    )
