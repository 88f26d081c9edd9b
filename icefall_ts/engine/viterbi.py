"""The best path of each utterance through a graph, without pruning."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from icefall_ts.engine.cpu import threads
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.posteriors import make_job
from icefall_ts.engine.postponed import settle
from icefall_ts.engine.scores import Scores
from icefall_ts.engine.structure import group_by


@dataclass(frozen=True)
class Path:
    """A path through a graph.

    Attributes:
        score: The sum of its weights and frame scores.
        labels: [T], the label of each frame.
        arcs: Its arcs in order, epsilon arcs too, as indexes into the graph's arrays.
    """

    score: float
    labels: np.ndarray
    arcs: np.ndarray


def viterbi(
    graph: Graph | Sequence[Graph], scores: Scores, state_map: Tensor | np.ndarray | None = None
) -> list[Path | None]:
    """The best path of each utterance, or None where there is no path. It runs on the CPU."""
    job = make_job(graph, Scores.of(scores), state_map)
    settle()
    log_probs = job.log_probs.cpu().contiguous().numpy()
    paths: list[Path | None] = [None] * len(log_probs)

    def search(utterance: int) -> None:
        own = job.graph(utterance)
        frames = log_probs[utterance, : job.lengths[utterance]]
        parts = own.src, own.dst, own.label, own.weight, own.final, own.start, own.epsilon_depth
        score, arcs = _best_path(*parts, frames, job.state_map)
        if score > -math.inf:
            labels = own.label[arcs]
            paths[utterance] = Path(score, labels[labels != EPSILON], arcs)

    threads.for_each(search, range(len(paths)))
    return paths


@kernel
def _best_path(
    src: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    final: np.ndarray,
    start: int,
    depth: np.ndarray,
    log_probs: np.ndarray,
    state_map: np.ndarray,
) -> tuple[float, np.ndarray]:
    states = group_by(depth, len(final))[1]
    offsets, order = group_by(dst, len(final))
    frames = len(log_probs)
    best = np.empty((2, len(states)))
    came_by = np.empty((frames + 1, len(states)), np.int32)
    for row in range(frames + 1):
        for state in states:
            top, top_arc = (0.0 if row == 0 and state == start else -math.inf), -1
            for index in range(offsets[state], offsets[state + 1]):
                a = order[index]
                if label[a] < 0:
                    term = best[row % 2, src[a]] + weight[a]
                elif row:
                    score = log_probs[row - 1, state_map[label[a]]]
                    term = best[1 - row % 2, src[a]] + weight[a] + score
                else:
                    continue
                if term > top:
                    top, top_arc = term, a
            best[row % 2, state], came_by[row, state] = top, top_arc

    top, row, last = -math.inf, frames, 0
    for candidate in range(len(states)):
        if best[frames % 2, candidate] + final[candidate] > top:
            top, last = best[frames % 2, candidate] + final[candidate], candidate
    taken = []
    while top > -math.inf and came_by[row, last] >= 0:
        arc = came_by[row, last]
        taken.append(arc)
        row, last = row - (label[arc] >= 0), src[arc]
    path = np.empty(len(taken), np.int64)
    for index in range(len(taken)):
        path[index] = taken[-1 - index]
    return top, path
