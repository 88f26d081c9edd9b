"""A graph as the kernel of `lanes` wants it: self-loops apart, and sums in dense groups.

1. A state's self-loop needs no emitter of its own. Each emitter into the state keeps the paths that
   it brought, and multiplies them by the loop. That halves α for the chain topology.

2. Sums that follow one history of a language model read mostly the same sources. A *group* of such
   sums is a small dense matrix, so each source is loaded once for all of them.

3. Nodes are numbered in the order of the forward groups, which makes most loads and stores
   sequential. That matters once the nodes outgrow the cache.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from icefall_ts.engine.cpu.simd import aligned_bytes
from icefall_ts.engine.emitters import find_emitters
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.plan import FramePlan, Stage
from icefall_ts.engine.structure import group_by

COLUMNS_AHEAD, GROUPS_AHEAD = 48, 4
"""How far ahead the kernel prefetches. A `Program` has so many spare sources and rows."""

_LOWEST_LOOP_WEIGHT = -30.0
_MOST_READERS = 1024  # A source that more sums read says little about which of them are alike.


class Program(NamedTuple):
    """A network's stages as G groups of R sums. A group has one *column* for each source."""

    rows: np.ndarray  # [G + GROUPS_AHEAD, R], the node of each sum, or a spare node
    ends: np.ndarray  # [G], where each group's columns end
    sources: np.ndarray  # [columns + COLUMNS_AHEAD]
    weights: np.ndarray  # [columns, R], zero where a sum does not read the source


class LoopedPlan(NamedTuple):
    """The plan of a graph without its self-loops, and the loop that follows each emitter."""

    plan: FramePlan
    loop_labels: np.ndarray  # [E]
    loop_weights: np.ndarray  # [E], as probabilities; zero where there is no loop

    @staticmethod
    def of(graph: Graph) -> "LoopedPlan":
        return graph.derived("looped plan", lambda: _looped_plan(graph))


class PackedGraph(NamedTuple):
    """A `LoopedPlan` with its emitters in a new order."""

    forward: Program
    backward: Program
    labels: np.ndarray  # [E]
    loop_labels: np.ndarray  # [E]
    loop_weights: np.ndarray  # [E]

    @staticmethod
    def of(graph: Graph, group_size: int, dtype: type) -> "PackedGraph":
        key = "packed", group_size, np.dtype(dtype).name
        return graph.derived(key, lambda: _packed(LoopedPlan.of(graph), group_size, dtype))


def _looped_plan(graph: Graph) -> LoopedPlan:
    arcs, weights = _self_loops(graph)
    label, weight = np.full(graph.num_states, EPSILON), np.zeros(graph.num_states)
    label[graph.dst[arcs]], weight[graph.dst[arcs]] = graph.label[arcs], np.exp(weights)
    kept = np.delete(np.arange(graph.num_arcs), arcs)
    without_loops = replace(
        graph,
        src=graph.src[kept],
        dst=graph.dst[kept],
        label=graph.label[kept],
        weight=graph.weight[kept],
    )
    plan = FramePlan.of(without_loops)
    loop_labels = np.where(weight[plan.arrivals] > 0, label[plan.arrivals], plan.labels)
    return LoopedPlan(replace(plan, gain=plan.gain + 1), loop_labels, weight[plan.arrivals])


def _self_loops(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """At most one arc for each state that only emitters lead to, and the log weight of its loop.

    The loop may begin with an epsilon arc, as under a leak, if that is the only way into its end.
    """
    free = graph.label == EPSILON
    ways_in = np.bincount(np.append(graph.dst, graph.start), minlength=graph.num_states)
    only_way = free & (ways_in[graph.dst] == 1)
    origin, lead_in = np.arange(graph.num_states), np.zeros(graph.num_states)
    origin[graph.dst[only_way]] = graph.src[only_way]
    lead_in[graph.dst[only_way]] = graph.weight[only_way]
    only_emitters = np.ones(graph.num_states, dtype=bool)
    only_emitters[np.append(graph.dst[free], graph.start)] = False

    weight = lead_in[graph.src] + graph.weight
    loops = ~free & (origin[graph.src] == graph.dst) & only_emitters[graph.dst]
    (arcs,) = np.nonzero(loops & (weight >= _LOWEST_LOOP_WEIGHT) & (weight <= 0))
    # Of a state's loops, take the one whose emitter has fewest arcs, so that the emitter may go.
    emitter_of_arc, _, _ = find_emitters(graph.dst, graph.label, graph.num_states, graph.num_labels)
    arcs_of_emitter = np.bincount(emitter_of_arc[~free])
    arcs = arcs[np.argsort(arcs_of_emitter[emitter_of_arc[arcs]], kind="stable")]
    _, first_of_state = np.unique(graph.dst[arcs], return_index=True)
    arcs = arcs[first_of_state]
    return arcs, weight[arcs]


def _packed(looped: LoopedPlan, group_size: int, dtype: type) -> PackedGraph:
    plan, count = looped.plan, len(looped.plan.labels)
    forward = pack(plan.forward, plan.num_nodes, dtype, group_size)
    backward = pack(plan.backward, plan.num_nodes, dtype, group_size)

    end_node = plan.num_nodes - 1
    computed = forward.rows[forward.rows < end_node]  # The sums, and then the emitters' inputs.
    emitters = computed[computed >= plan.first_input] - plan.first_input
    order = np.concatenate([emitters, [count], computed, [end_node, plan.num_nodes]])
    new_id = np.argsort(order).astype(np.uint32)

    def renumbered(program: Program) -> Program:
        return program._replace(rows=new_id[program.rows], sources=new_id[program.sources])

    return PackedGraph(
        renumbered(forward),
        renumbered(backward),
        plan.labels[emitters],
        looped.loop_labels[emitters],
        looped.loop_weights[emitters].astype(dtype),
    )


def pack(stages: list[Stage], spare_node: int, dtype: type, group_size: int = 4) -> Program:
    """Arrange the sums of each stage in groups."""
    rows, owners, sources, weights = [], [], [], []
    slots = 0
    for stage in stages:
        degree = np.diff(stage.offsets)
        row_of_edge = np.repeat(np.arange(len(degree)), degree)
        first_reader, edges = group_by(stage.sources, spare_node)
        longest_first = np.argsort(-degree, kind="stable")
        order = _alike_together(
            stage.offsets,
            stage.sources,
            first_reader,
            row_of_edge[edges],
            longest_first,
            group_size,
        )
        rows.append(np.append(stage.first + order, np.full(-len(order) % group_size, spare_node)))
        owners.append(slots + np.argsort(order)[row_of_edge])
        sources.append(stage.sources)
        weights.append(stage.weights)
        slots += len(rows[-1])

    group, member = np.divmod(np.concatenate(owners), group_size)
    columns, column = np.unique(group * spare_node + np.concatenate(sources), return_inverse=True)
    size = len(columns) * group_size * np.dtype(dtype).itemsize
    matrix: np.ndarray = aligned_bytes(size).view(dtype).reshape(-1, group_size)
    matrix.fill(0)
    np.add.at(matrix, (column, member), np.concatenate(weights).astype(dtype))
    rows.append(np.full(GROUPS_AHEAD * group_size, spare_node))
    return Program(
        np.concatenate(rows).astype(np.uint32).reshape(-1, group_size),
        np.searchsorted(columns // spare_node, np.arange(slots // group_size), side="right"),
        np.append(columns % spare_node, [0] * COLUMNS_AHEAD).astype(np.uint32),
        matrix,
    )


@kernel
def _alike_together(
    offsets: np.ndarray,
    sources: np.ndarray,
    first_reader: np.ndarray,
    readers: np.ndarray,
    longest_first: np.ndarray,
    group_size: int,
) -> np.ndarray:
    """An order of the rows of a sparse matrix in which each group of them has few sources.

    It is greedy. A group begins with the longest row left, and goes on with whichever shares most
    sources with it and adds fewest. `first_reader` and `readers` are the matrix transposed.
    """
    count = len(longest_first)
    order, taken = np.empty(count, np.int64), np.zeros(count, np.bool_)
    shared, candidates = np.zeros(count, np.int64), np.empty(count, np.int64)
    last_group_of = np.full(len(first_reader), -1)
    num_candidates = next_longest = 0
    for rank in range(count):
        if rank % group_size == 0:
            for index in range(num_candidates):
                shared[candidates[index]] = 0
            num_candidates = 0
        while taken[longest_first[next_longest]]:
            next_longest += 1
        row, best_merit = longest_first[next_longest], -len(sources)
        for index in range(num_candidates):
            other = candidates[index]
            added = offsets[other + 1] - offsets[other] - shared[other]
            if not taken[other] and 4 * shared[other] - added > best_merit:
                row, best_merit = other, 4 * shared[other] - added
        order[rank], taken[row] = row, True

        for edge in range(offsets[row], offsets[row + 1]):
            source = sources[edge]
            first, end = first_reader[source], first_reader[source + 1]
            if last_group_of[source] != rank // group_size and end - first <= _MOST_READERS:
                last_group_of[source] = rank // group_size
                for index in range(first, end):
                    if shared[readers[index]] == 0:
                        candidates[num_candidates] = readers[index]
                        num_candidates += 1
                    shared[readers[index]] += 1
    return order
