"""Runs the kernel of `unbounded` over a batch, one utterance at a time.

It serves numerators, which are small and differ from one utterance to the next, and whatever
the kernel of `lanes` could not be trusted with.
"""

import numpy as np

from icefall_ts.engine.cpu import threads, unbounded
from icefall_ts.engine.cpu.buffers import Buffers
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
    threads.for_each(lambda utterance: _run_one(job, buffers, utterance, budget), order)
    return buffers.result()


def _prepared(graph: Graph) -> unbounded.Arcs:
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
