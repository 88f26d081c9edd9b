"""Runs the kernels that cannot underflow over a batch, one utterance at a time.

Numerators, which are small and differ from one utterance to the next, take the kernel of `banded`.
That of `unbounded` takes any graph and any scores: all that `banded` declines, and all that the
kernel of `lanes` could not be trusted with.
"""

import math

import numpy as np

from icefall_ts.engine.cpu import banded, threads, unbounded
from icefall_ts.engine.cpu.buffers import Buffers
from icefall_ts.engine.cpu.diagonals import LANES, arrange
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.job import (
    Job,
    Mixture,
    Result,
    frames_to_keep,
    memory_budget,
    sweep_both_ways,
)


def run(job: Job) -> Result:
    buffers = Buffers(job)
    order = np.argsort(-job.lengths, kind="stable").tolist()
    budget = memory_budget() // threads.count(len(order))
    numerators = not isinstance(job.graphs, Graph)
    tries_banded = numerators and job.accuracy is None and buffers.log_probs.dtype == np.float32

    def run_utterance(utterance: int) -> None:
        if not (tries_banded and _run_banded(job, buffers, utterance, budget)):
            _run_one(job, buffers, utterance, budget)

    threads.for_each(run_utterance, order)
    return buffers.result()


def _run_banded(job: Job, buffers: Buffers, utterance: int, budget: int) -> bool:
    """Answer for one utterance, unless its graph has cycles or its scores are out of range."""
    graph, frames = job.graph(utterance), int(job.lengths[utterance])
    if not frames or not graph.num_labels:
        return False
    chain = arrange(
        graph.src, graph.dst, graph.label, graph.weight, graph.final, graph.start, graph.num_labels
    )
    if chain is None:
        return False
    scores, occupancy = buffers.log_probs[utterance], buffers.occupancy[utterance]
    reads, targets = job.state_map[chain.labels], job.target_map[chain.labels]
    mixture = job.mixtures[utterance] if job.mixtures else Mixture.whole(graph)

    row_shape = 2, len(chain.labels), LANES
    row_bytes = 4 * math.prod(row_shape)
    span = frames_to_keep(frames, row_bytes, budget)
    rows = threads.scratch((span + 4) * row_bytes).view(np.float32).reshape(-1, *row_shape)
    work, history = rows[:3], rows[3:]  # history[r] is α after r frames of the span.
    highest_level, alive = np.zeros((1, LANES), np.float32), np.zeros(2, np.int64)

    def forward(state: np.ndarray | None, begin: int, end: int) -> np.ndarray:
        if state is not None:
            history[0] = state
        banded.forward(chain, scores, reads, history, highest_level, begin, end, frames)
        return history[end - begin].copy()

    def backward(begin: int, end: int) -> None:
        if end == frames:
            last = history[end - begin]
            buffers.log_z[utterance], buffers.parts[utterance] = banded.turn(
                chain, mixture.endings, mixture.weights, last, highest_level, frames, work, alive
            )
        if buffers.log_z[utterance] > -np.inf:
            buffers.expected_score[utterance] += banded.backward(
                chain, scores, reads, occupancy, targets, history, work, alive, begin, end
            )

    buffers.clear(utterance)
    sweep_both_ways(frames, span, None, forward, backward)
    return buffers.log_z[utterance] > -np.inf


def _prepared(graph: Graph) -> unbounded.PackedArcs:
    def build() -> unbounded.PackedArcs:
        return unbounded.prepare(
            graph.src, graph.dst, graph.label, graph.weight, graph.epsilon_depth, graph.num_labels
        )

    return graph.derived("unbounded", build)


def _run_one(job: Job, buffers: Buffers, utterance: int, budget: int) -> None:
    graph, frames = job.graph(utterance), int(job.lengths[utterance])
    arcs, size = _prepared(graph), graph.num_states
    mixture = job.mixtures[utterance] if job.mixtures else Mixture.whole(graph)
    arrays = unbounded.Utterance(
        log_probs=buffers.log_probs[utterance],
        accuracy=buffers.accuracy[utterance],
        state_map=job.state_map,
        occupancy=buffers.occupancy[utterance],
        covariance=buffers.covariance[utterance],
        target_map=job.target_map,
    )

    planes = 3 if buffers.wants_covariance else 2
    span = frames_to_keep(frames, 8 * planes * size, budget)
    shape = planes, (span + 2) * size
    history = threads.scratch(8 * math.prod(shape)).view(np.float64).reshape(shape)
    flow = unbounded.Flow(posterior=np.zeros(2 * size), future=np.zeros(2 * size))
    mean_accuracy = 0.0

    def row(frames_done: int) -> np.ndarray:
        return history[:, (frames_done + 1) * size : (frames_done + 2) * size]

    def forward(state: np.ndarray | None, begin: int, end: int) -> np.ndarray:
        if state is not None:
            row(0)[:] = state
        unbounded.forward(arcs, graph.start, arrays, _alpha(history), begin, end)
        return row(end - begin).copy()

    def backward(begin: int, end: int) -> None:
        nonlocal mean_accuracy
        if end == frames:
            last = _alpha(row(end - begin))
            ending = unbounded.finish(graph.final, mixture.endings, mixture.weights, last)
            buffers.log_z[utterance], buffers.parts[utterance] = ending.log_z, ending.part_log_z
            flow.posterior[size:], mean_accuracy = ending.posterior, ending.mean_accuracy
        buffers.expected_score[utterance] += unbounded.backward(
            arcs, arrays, _alpha(history), flow, mean_accuracy, begin, end
        )

    buffers.clear(utterance)
    buffers.expected_score[utterance] = 0
    sweep_both_ways(frames, span, None, forward, backward)


def _alpha(planes: np.ndarray) -> unbounded.Alpha:
    """Two or three rows of an array, by name."""
    past = planes[2] if len(planes) == 3 else np.zeros(0)
    return unbounded.Alpha(mantissa=planes[0], level=planes[1], past=past)
