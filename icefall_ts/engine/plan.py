"""A graph's step from one frame to the next, as a small acyclic network of sums.

Arcs with the same destination and label form one *emitter*, so a frame score is multiplied in
once for each emitter and not once for each arc. Between two frames, mass flows

    emitters' outputs  ->  sums (the graph's states, by epsilon depth)  ->  emitters' inputs

and a sum is kept only where it saves work. The start state is one more output, and the final
weights lead to one more input. Read forwards the network advances α; read backwards, β.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from icefall_ts.engine import structure
from icefall_ts.engine.graph import EPSILON, Graph

Edges = tuple[np.ndarray, np.ndarray, np.ndarray]

NEGLIGIBLE = 1e-24
"""An occupancy below this is the floors' doing or as good as zero, and is written as zero."""


@dataclass(frozen=True)
class Stage:
    """Nodes `first` onwards, each the weighted sum of its row of a sparse matrix (CSR)."""

    first: int
    offsets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class FramePlan:
    """The network. Nodes are numbered: E outputs, the start, the sums, E inputs, the end.

    Attributes:
        labels: [E], the label of each emitter.
        forward, backward: The stages in the order in which they are evaluated.
        gain: A bound on how much one pass through the network can multiply a value.
        weight_range: The largest magnitude of a log weight.
        arrivals: [E], the state that each emitter leads to.
    """

    labels: np.ndarray
    num_nodes: int
    forward: list[Stage]
    backward: list[Stage]
    gain: float
    weight_range: float
    arrivals: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    @staticmethod
    def of(graph: Graph) -> "FramePlan":
        return graph.derived("plan", lambda: _build(graph))

    @property
    def first_input(self) -> int:
        return self.num_nodes - len(self.labels) - 1

    def safe_overlap(self, dtype: type) -> float:
        """The least α·β at which underflow and floors change Z by less than rounding does."""
        return safe_overlap(self.num_nodes, self.gain, self.weight_range, dtype)


def safe_overlap(num_nodes: int, gain: float, weight_range: float, dtype: type) -> float:
    """`FramePlan.safe_overlap`, for any network of sums."""
    info = np.finfo(dtype)
    margin = 1e6 if info.bits == 32 else 1e50
    if weight_range > -np.log(info.tiny) - 1 or gain > margin:
        return np.inf
    # What underflow takes can be `gain` times the floor, and can grow by `gain` again.
    return floor_of(dtype) * num_nodes * gain**2 * margin


def floor_of(dtype: type) -> float:
    """What is added to every α and β, to outweigh whatever underflow takes from them."""
    return 8 * float(np.finfo(dtype).tiny)


def _build(graph: Graph) -> FramePlan:
    labelled = graph.label != EPSILON
    keys = graph.label[labelled].astype(np.int64) * graph.num_states + graph.dst[labelled]
    emitters, emitter_of_arc = np.unique(keys, return_inverse=True)
    labels, arrivals = np.divmod(emitters, graph.num_states)
    first_sum = len(emitters) + 1
    first_input = first_sum + graph.num_states
    num_nodes = first_input + first_sum

    arc_targets = first_sum + graph.dst.astype(np.int64)
    arc_targets[labelled] = first_input + emitter_of_arc
    states = first_sum + np.arange(graph.num_states)
    src = np.concatenate([np.arange(first_sum), states[graph.src], states])
    dst = np.concatenate(
        [states[arrivals], [states[graph.start]], arc_targets, np.full_like(states, num_nodes - 1)]
    )
    weight = np.concatenate([np.zeros(first_sum), graph.weight, graph.final])
    edges = _select((src, dst, weight), weight > -np.inf)
    # States of one depth are never neighbours, so they can all be bypassed at once.
    for depth in range(graph.epsilon_depth.max() + 1):
        edges = _bypass_idle_sums(edges, states[graph.epsilon_depth == depth], num_nodes)

    src, dst, weight = edges
    level = np.maximum(structure.depths(src, dst, num_nodes), 1)
    level[:first_sum], level[first_input:] = 0, level.max() + 1
    used = np.ones(num_nodes, dtype=bool)
    used[states] = np.isin(states, src) | np.isin(states, dst)
    order = np.flatnonzero(used)[np.argsort(level[used], kind="stable")]
    new_id = np.zeros(num_nodes, dtype=np.int64)
    new_id[order] = np.arange(len(order))
    src, dst = new_id[src], new_id[dst]

    bounds = [0, *(np.flatnonzero(np.diff(level[order])) + 1).tolist(), len(order)]
    probability = np.exp(np.minimum(weight, 80.0))  # Larger weights go to the log domain.
    forward = _stages(src, dst, probability, bounds)[1:]
    backward = _stages(dst, src, probability, bounds)[-2::-1]
    gain = max(_gain(forward, len(order)), _gain(backward, len(order)))
    weight_range = np.inf if weight.max(initial=0) > 80 else np.abs(weight).max(initial=0)
    return FramePlan(labels, len(order), forward, backward, gain, weight_range, arrivals)


def _select(edges: Edges, chosen: np.ndarray) -> Edges:
    return edges[0][chosen], edges[1][chosen], edges[2][chosen]


def _bypass_idle_sums(edges: Edges, candidates: np.ndarray, num_nodes: int) -> Edges:
    """Join sources directly to targets wherever that costs no more than the sum between them."""
    src, dst, weight = edges
    fan_in = np.bincount(dst, minlength=num_nodes)[candidates]
    fan_out = np.bincount(src, minlength=num_nodes)[candidates]
    idle = np.zeros(num_nodes, dtype=bool)
    idle[candidates] = fan_in * fan_out <= fan_in + fan_out + 1
    (entering,) = np.nonzero(idle[dst])
    which, leaving = structure.continuations(dst[entering], src, idle[src], num_nodes)
    joined = src[entering[which]], dst[leaving], weight[entering[which]] + weight[leaving]
    kept = _select(edges, ~idle[src] & ~idle[dst])
    src, dst, weight = (np.concatenate(pair) for pair in zip(kept, joined))
    pairs, total = structure.log_sum_by(src * num_nodes + dst, weight)
    return pairs // num_nodes, pairs % num_nodes, total


def _stages(src: np.ndarray, dst: np.ndarray, weight: np.ndarray, bounds: list[int]) -> list[Stage]:
    offsets, order = structure.group_by(dst, bounds[-1])
    stages = []
    for first, end in pairwise(bounds):
        edges = order[offsets[first] : offsets[end]]
        rows = offsets[first : end + 1] - offsets[first]
        stages.append(Stage(first, rows, src[edges], weight[edges]))
    return stages


def _gain(stages: list[Stage], num_nodes: int) -> float:
    values = np.ones(num_nodes)
    for stage in stages:
        count = len(stage.offsets) - 1
        rows = np.repeat(np.arange(count), np.diff(stage.offsets))
        sums = np.bincount(rows, stage.weights * values[stage.sources], minlength=count)
        values[stage.first : stage.first + count] = sums
    return float(values.max())


Plan = FramePlan  # Its released name.
