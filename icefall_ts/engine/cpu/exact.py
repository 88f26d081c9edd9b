"""Forward-backward in the log domain, one utterance at a time. It cannot underflow.

It serves numerators, which are small and differ from one utterance to the next, and whatever
the rescaled kernel could not be trusted with.

The backward pass needs no β. An arc's share of the α of its destination is also its share of
that state's posterior, so posteriors flow back along the shares, and skip states that have none.
"""

import math
from typing import NamedTuple

import numpy as np

from icefall_ts.engine.cpu import threads
from icefall_ts.engine.cpu.buffers import Buffers
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.job import (
    Job,
    Mixture,
    Result,
    frames_to_keep,
    memory_budget,
    sweep_both_ways,
)
from icefall_ts.engine.structure import group_by

_LOG_ROUNDING = -40.0  # A term this far below the largest does not change a float64 sum.
_NO_POSTERIOR = 1e-22


class Incoming(NamedTuple):
    """A graph's arcs grouped by destination, with unsigned indexes, which Numba reads faster."""

    states: np.ndarray  # [S], in an order in which epsilon arcs go forwards
    offsets: np.ndarray  # [S + 1], by state
    arc: np.ndarray  # [A], the arc's place in the graph
    src: np.ndarray
    label: np.ndarray
    weight: np.ndarray


def incoming(graph: Graph) -> Incoming:
    def build() -> Incoming:
        offsets, arc = group_by(graph.dst, graph.num_states)
        states = np.argsort(graph.epsilon_depth, kind="stable").astype(np.uint32)
        src = graph.src[arc].view(np.uint32)
        label, weight = graph.label[arc], graph.weight[arc]
        return Incoming(states, offsets.view(np.uint64), arc, src, label, weight)

    return graph.derived("incoming", build)


def run(job: Job) -> Result:
    buffers = Buffers(job)
    order = np.argsort(-job.lengths, kind="stable").tolist()
    budget = memory_budget() // threads.count(len(order))
    threads.for_each(lambda utterance: _run_one(job, buffers, utterance, budget), order)
    return buffers.result()


def _run_one(job: Job, buffers: Buffers, utterance: int, budget: int) -> None:
    graph, frames = job.graph(utterance), int(job.lengths[utterance])
    arcs = incoming(graph)
    inputs = buffers.log_probs[utterance], buffers.accuracy[utterance], job.state_map
    outputs = buffers.occupancy[utterance], buffers.covariance[utterance], job.tally_map
    copies = 2 if buffers.wants_covariance else 1
    span = frames_to_keep(frames, 8 * copies * graph.num_states, budget)
    # Row r is about the boundary after r frames of the span: log α, and the mean past accuracy.
    history = np.empty((copies, span + 1, graph.num_states))
    flow = np.zeros((2, 2, graph.num_states))
    totals = np.zeros(3)

    def forward(state: np.ndarray, begin: int, end: int) -> np.ndarray:
        history[:, 0] = state
        _forward(arcs, graph.start, *inputs, history, begin, end)
        return history[:, end - begin].copy()

    def backward(begin: int, end: int) -> None:
        if end == frames:
            mixture = job.mixtures[utterance] if job.mixtures else _whole(graph.num_states)
            last, posterior = history[:, end - begin].copy(), flow[end % 2, 0]
            buffers.parts[utterance] = _finish(graph.final, *mixture, last, posterior, totals)
        _backward(arcs, *inputs, *outputs, history, flow, totals, begin, end)

    buffers.clear(utterance)
    sweep_both_ways(frames, span, np.zeros((copies, graph.num_states)), forward, backward)
    buffers.log_z[utterance], buffers.expected_score[utterance] = totals[0], totals[2]


@kernel
def _forward(
    arcs: Incoming,
    start: int,
    log_probs: np.ndarray,
    accuracy: np.ndarray,
    state_map: np.ndarray,
    history: np.ndarray,
    begin: int,
    end: int,
) -> None:
    states, offsets, _, src, label, weight = arcs
    alpha, past = history[0], history[-1]
    for row in range(1 if begin else 0, end - begin + 1):
        t = begin + row - 1
        for state in states:
            # The sum so far is `total` × exp(`top`), and `gain` is its mean accuracy × `total`.
            top, total, gain = (0.0 if t < 0 and state == start else -math.inf), 1.0, 0.0
            for a in range(offsets[state], offsets[state + 1]):
                if label[a] < 0:
                    term = alpha[row, src[a]] + weight[a]
                elif t >= 0:
                    term = alpha[row - 1, src[a]] + weight[a] + log_probs[t, state_map[label[a]]]
                else:
                    continue
                gap = term - top
                if not gap > _LOG_ROUNDING:
                    continue
                own = 0.0
                if len(accuracy) and label[a] < 0:
                    own = past[row, src[a]]
                elif len(accuracy):
                    own = past[row - 1, src[a]] + accuracy[t, state_map[label[a]]]
                if gap > -_LOG_ROUNDING:
                    top, total, gain = term, 1.0, own
                else:
                    share = math.exp(gap)
                    total += share
                    gain += share * own
            if len(history) > 1:
                past[row, state] = gain / total
            alpha[row, state] = top if total == 1.0 else top + math.log(total)


def _whole(num_states: int) -> Mixture:
    return Mixture(np.zeros(num_states, dtype=np.int32), np.ones(1))


@kernel
def _finish(
    final: np.ndarray,
    endings: np.ndarray,
    weights: np.ndarray,
    last: np.ndarray,
    posterior: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    """Set the posterior of ending in each state, and totals[:2] to log Z and the mean accuracy.

    Returns the log Z of each part of the mixture.
    """
    parts = np.full(len(weights), -math.inf)
    for state in range(len(final)):
        if last[0, state] + final[state] > -math.inf:
            part = endings[state]
            parts[part] = np.logaddexp(parts[part], last[0, state] + final[state])
    mass = 0.0
    for part in range(len(parts)):
        if parts[part] > -math.inf:
            mass += weights[part]
            totals[0] += weights[part] * parts[part]
    totals[0] = totals[0] / mass if mass else -math.inf
    for state in range(len(final)):
        if mass and last[0, state] + final[state] > -math.inf:
            share = math.exp(last[0, state] + final[state] - parts[endings[state]])
            posterior[state] = share * weights[endings[state]] / mass
            totals[1] += posterior[state] * last[-1, state]
    return parts


@kernel
def _backward(
    arcs: Incoming,
    log_probs: np.ndarray,
    accuracy: np.ndarray,
    state_map: np.ndarray,
    occupancy: np.ndarray,
    covariance: np.ndarray,
    tally_map: np.ndarray,
    history: np.ndarray,
    flow: np.ndarray,
    totals: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """flow[boundary % 2] holds each state's posterior, and that times its future accuracy."""
    states, offsets, _, src, label, weight = arcs
    alpha, past = history[0], history[-1]
    for row in range(end - begin, 0, -1):
        t = begin + row - 1
        now, before = (t + 1) % 2, t % 2
        for place in range(len(states) - 1, -1, -1):
            state = states[place]
            posterior, future = flow[now, 0, state], flow[now, 1, state]
            flow[now, 0, state] = flow[now, 1, state] = 0.0
            if posterior < _NO_POSTERIOR:
                continue
            for a in range(offsets[state], offsets[state + 1]):
                if label[a] < 0:
                    share = math.exp(alpha[row, src[a]] + weight[a] - alpha[row, state])
                    flow[now, 0, src[a]] += share * posterior
                    flow[now, 1, src[a]] += share * future
                    continue
                score = log_probs[t, state_map[label[a]]]
                gap = alpha[row - 1, src[a]] + weight[a] + score - alpha[row, state]
                if gap < _LOG_ROUNDING:
                    continue
                share = math.exp(gap)
                flow[before, 0, src[a]] += share * posterior
                occupancy[t, tally_map[label[a]]] += share * posterior
                totals[2] += share * posterior * score
                if len(accuracy):
                    ahead = share * (future + posterior * accuracy[t, state_map[label[a]]])
                    flow[before, 1, src[a]] += ahead
                    behind = share * posterior * (past[row - 1, src[a]] - totals[1])
                    covariance[t, tally_map[label[a]]] += ahead + behind
