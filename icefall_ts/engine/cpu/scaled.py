"""Runs the kernel of `lanes` over a batch: packs the graph, fills the lanes, checks the range."""

import numpy as np

from icefall_ts.engine.cpu import lanes, threads
from icefall_ts.engine.cpu.buffers import Buffers
from icefall_ts.engine.cpu.packing import LoopedPlan, PackedGraph, pack
from icefall_ts.engine.cpu.simd import lanes_of, zero_tile
from icefall_ts.engine.job import Job, Result, frames_to_keep, memory_budget, sweep_both_ways
from icefall_ts.engine.plan import floor_of

__all__ = ["pack", "run"]  # `pack` was released in this module.

_Checkpoint = tuple[np.ndarray | float, np.ndarray | float]  # The nodes of β and of β'.


def run(job: Job) -> tuple[Result, np.ndarray]:
    """The result, and the utterances for which it cannot be trusted."""
    buffers = Buffers(job)
    dtype = buffers.log_probs.dtype.type
    graph = job.graph(0)
    trusted = np.zeros(len(job.lengths), dtype=bool)
    if LoopedPlan.of(graph).plan.safe_overlap(dtype) < 1:
        # Utterances of like length share a block, so that few lanes idle.
        order = np.argsort(-job.lengths, kind="stable")[: np.count_nonzero(job.lengths)]
        width = lanes_of(dtype)
        blocks = [order[first : first + width] for first in range(0, len(order), width)]
        # A lone utterance takes one lane. Otherwise spare lanes repeat an utterance.
        blocks = [b if len(b) == 1 and dtype is np.float32 else np.resize(b, width) for b in blocks]
        group_sizes = [width if len(block) == 1 else lanes.GROUP_SIZE for block in blocks]
        packed = [PackedGraph.of(graph, size, dtype) for size in group_sizes]
        budget = memory_budget() // threads.count(len(blocks))

        def run_block(index: int) -> None:
            trusted[blocks[index]] = _run_block(job, packed[index], buffers, blocks[index], budget)

        threads.for_each(run_block, range(len(blocks)))
    return buffers.result(), np.flatnonzero(~trusted)


def _run_block(
    job: Job, packed: PackedGraph, buffers: Buffers, block: np.ndarray, budget: int
) -> np.ndarray:
    """Answer for the utterance in each lane, and return which of them can be trusted."""
    dtype, plan = buffers.log_probs.dtype.type, LoopedPlan.of(job.graph(0)).plan
    lengths, count = job.lengths[block], len(packed.labels)
    frames, floor = int(lengths.max()), floor_of(dtype)
    emitters = lanes.Emitters(
        reads=job.state_map[packed.labels],
        targets=job.target_map[packed.labels],
        loop_reads=job.state_map[packed.loop_labels],
        loop_targets=job.target_map[packed.loop_labels],
        loop_weights=packed.loop_weights,
    )
    batch = lanes.LaneBatch(
        log_probs=buffers.log_probs.reshape(-1),
        accuracy=buffers.accuracy.reshape(-1),
        occupancy=buffers.occupancy.reshape(-1),
        covariance=buffers.covariance.reshape(-1),
        first_frames=block * buffers.log_probs.shape[1],
        lengths=lengths,
    )

    row_shape = (len(block),) if len(block) > 1 else ()

    def tile(rows: int) -> np.ndarray:
        return zero_tile(rows, dtype) if row_shape else np.zeros(rows, dtype)

    def for_smbr(rows: int) -> np.ndarray:
        return tile(rows if buffers.wants_covariance else 0)

    columns, num_nodes = buffers.log_probs.shape[2], plan.num_nodes + 1
    emission = tile(columns)
    frame = lanes.Frame(
        scores=tile(columns) if job.wants_score else emission,
        emission=emission,
        accuracy=for_smbr(columns),
        occupancy=tile(job.num_targets),
        covariance=for_smbr(job.num_targets),
        starts=np.zeros_like(lengths),
        sums=zero_tile(1, dtype),
    )
    trace = lanes.Trace._make(tile(frames + 1) for _ in lanes.Trace._fields)
    live = np.arange(frames + 1)[:, None] < lengths
    live_tile = live.astype(dtype).reshape(-1, *row_shape)
    alpha, alpha_primed = tile(num_nodes), for_smbr(num_nodes)
    beta, beta_primed = tile(num_nodes), for_smbr(num_nodes)
    alpha[count] = 1
    frame_bytes = (2 if buffers.wants_covariance else 1) * count * alpha[0].nbytes
    span = frames_to_keep(frames, frame_bytes, budget)
    history = threads.scratch(span * frame_bytes).view(dtype).reshape(-1, *row_shape)

    # β is the pass that is recorded, so the sweep counts frames from the end.
    def backward(checkpoint: _Checkpoint, first: int, last: int) -> _Checkpoint:
        begin, end = frames - last, frames - first
        beta[:], beta_primed[:] = checkpoint
        lanes.backward(
            packed.backward, emitters, batch, frame, beta, beta_primed, history,
            begin, end, floor, live_tile,
        )  # fmt: skip
        return (beta.copy(), beta_primed.copy()) if begin else checkpoint

    def forward(first: int, last: int) -> None:
        begin, end = frames - last, frames - first
        lanes.forward(
            packed.forward, emitters, batch, frame, alpha, alpha_primed, history,
            begin, end, floor, trace, job.wants_score,
        )  # fmt: skip

    all_zero: _Checkpoint = 0.0, 0.0
    sweep_both_ways(frames, span, all_zero, backward, forward)

    for utterance, length in zip(block, lengths):
        buffers.clear(utterance, length)
    shift, total, final, overlap, score = (
        each.astype(np.float64).reshape(live.shape) for each in trace
    )
    with np.errstate(all="ignore"):  # A lane that went wrong fails the test below.
        log_z = np.where(live, shift + np.log(total), 0).sum(axis=0)
        log_z += np.log(final[lengths, np.arange(len(block))])
        buffers.log_z[block] = log_z
        buffers.expected_score[block] = np.where(live, shift + score, 0).sum(axis=0)
    in_range = (overlap >= plan.safe_overlap(dtype)) & (overlap < np.inf)
    return (in_range | ~live).all(axis=0) & np.isfinite(log_z)
