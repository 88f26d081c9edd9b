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
    arcs = graph.src, graph.dst, graph.label, graph.weight
    chain = arrange(*arcs, graph.final, graph.start, graph.num_labels)
    if chain is None:
        return False
    scores, occupancy = buffers.log_probs[utterance], buffers.occupancy[utterance]
    reads, tallies = job.state_map[chain.labels], job.tally_map[chain.labels]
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
            found = banded.turn(chain, *mixture, last, highest_level, frames, work, alive)
            buffers.log_z[utterance], buffers.parts[utterance] = found
        if buffers.log_z[utterance] > -np.inf:
            buffers.expected_score[utterance] += banded.backward(
                chain, scores, reads, occupancy, tallies, history, work, alive, begin, end
            )

    buffers.clear(utterance)
    sweep_both_ways(frames, span, None, forward, backward)
    return buffers.log_z[utterance] > -np.inf


def _prepared(graph: Graph) -> unbounded.PackedArcs:
    parts = graph.src, graph.dst, graph.label, graph.weight
    return graph.derived(
        "unbounded", lambda: unbounded.prepare(*parts, graph.epsilon_depth, graph.num_labels)
    )


def _run_one(job: Job, buffers: Buffers, utterance: int, budget: int) -> None:
    graph, frames = job.graph(utterance), int(job.lengths[utterance])
    arcs, size = _prepared(graph), graph.num_states
    inputs = buffers.log_probs[utterance], buffers.accuracy[utterance], job.state_map
    outputs = buffers.occupancy[utterance], buffers.covariance[utterance], job.tally_map
    mixture = job.mixtures[utterance] if job.mixtures else Mixture.whole(graph)

    planes = 3 if buffers.wants_covariance else 2
    span = frames_to_keep(frames, 8 * planes * size, budget)
    shape = planes, (span + 2) * size  # Row r + 1 is the boundary after r frames of the span.
    history = threads.scratch(8 * shape[0] * shape[1]).view(np.float64).reshape(shape)
    flow, totals = np.zeros((2, 2 * size)), np.zeros(3)

    def row(frames_done: int) -> np.ndarray:
        return history[:, (frames_done + 1) * size : (frames_done + 2) * size]

    def forward(state: np.ndarray | None, begin: int, end: int) -> np.ndarray:
        if state is not None:
            row(0)[:] = state
        unbounded.forward(arcs, graph.start, *inputs, history, begin, end)
        return row(end - begin).copy()

    def backward(begin: int, end: int) -> None:
        if end == frames:
            last, posterior = row(end - begin).copy(), flow[0, size:]
            parts = unbounded.finish(graph.final, *mixture, last, posterior, totals)
            buffers.parts[utterance] = parts
        unbounded.backward(arcs, *inputs, *outputs, history, flow, totals, begin, end)

    buffers.clear(utterance)
    sweep_both_ways(frames, span, None, forward, backward)
    buffers.log_z[utterance], buffers.expected_score[utterance] = totals[0], totals[2]
