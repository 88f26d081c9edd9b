"""A graph's step from frame to frame, as a network of sums in the one shape that the kernels take.

The first E nodes are the emitters' values at the frame before. Every other node is a *row*: the
weighted sum of exactly FAN earlier nodes, some of them padding with no weight. So one thread takes
one row, and can ask for all of its terms at once. A longer sum is a tree of rows, and a short one
gets no row, since its readers take its terms.

Rows are sorted into *stages*, each of which reads only those before it. The last stage has the
results: what arrives at each emitter, or the occupancy of each column.
"""

import math
from typing import NamedTuple

import numpy as np

from icefall_ts.engine.emitters import find_emitters
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.structure import group_by

FAN = 8


class Sums(NamedTuple):
    """A network. Row r is node E + r."""

    bounds: np.ndarray  # [stages + 1], of the rows of each stage
    sources: np.ndarray  # [FAN, rows]
    weights: np.ndarray  # [FAN, rows]


class Network(NamedTuple):
    """All that the kernels need of a graph. Its weights are logarithms, except in `occupancy`."""

    labels: np.ndarray  # [E]
    entries: np.ndarray  # [E], what arrives at each emitter from the start
    exits: np.ndarray  # [H, E + 1], from each emitter and then the start, to the end of each part
    targets: np.ndarray  # the columns of the occupancy that are in use
    forward: Sums
    backward: Sums
    occupancy: Sums


def of_graph(graph: Graph, target_map: np.ndarray, endings: np.ndarray, parts: int) -> Network:
    """`endings` [S] says which of so many parts each final state ends, as in a `Mixture`."""
    arcs = graph.src, graph.dst, graph.label, graph.weight
    states = graph.final, graph.start, graph.epsilon_depth
    return _network(*arcs, *states, target_map, endings, parts)


def gain(sums: Sums, emitters: int) -> float:
    """A bound on how much a network of log weights can multiply a value."""
    values = np.ones(emitters + sums.bounds[-1])
    for first, end in zip(sums.bounds, sums.bounds[1:]):
        terms = np.exp(sums.weights[:, first:end]) * values[sums.sources[:, first:end]]
        values[emitters + first : emitters + end] = terms.sum(axis=0)
    return float(values.max(initial=1))


@kernel
def _network(
    src: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    final: np.ndarray,
    start: int,
    depth: np.ndarray,
    target_map: np.ndarray,
    endings: np.ndarray,
    parts: int,
) -> Network:
    emitter_of_arc, labels, arrivals = find_emitters(dst, label, len(final), len(target_map))
    count, num_states = len(labels), len(final)

    # Number the nodes so that edges lead upwards: the emitters, the states, the emitters again.
    order = group_by(depth, depth.max() + 1)[1]
    node_of = np.empty(num_states, np.int64)
    for rank in range(num_states):
        node_of[order[rank]] = count + rank
    tails, heads = np.empty((2, count + len(src)), np.int64)
    weights = np.zeros(count + len(src))
    for emitter in range(count):
        tails[emitter], heads[emitter] = emitter, node_of[arrivals[emitter]]
    for a in range(len(src)):
        tails[count + a], weights[count + a] = node_of[src[a]], weight[a]
        emitter = emitter_of_arc[a]
        heads[count + a] = node_of[dst[a]] if emitter < 0 else count + num_states + emitter
    forward = _as_rows(tails, heads, weights, count, num_states, count)

    # Backwards, the states come in the opposite order, and the two sets of emitters change places.
    for nodes in (tails, heads):
        for edge, node in enumerate(nodes):
            if node < count:
                nodes[edge] = node + count + num_states
            elif node < count + num_states:
                nodes[edge] = 2 * count + num_states - 1 - node
            else:
                nodes[edge] = node - count - num_states
    backward = _as_rows(heads, tails, weights, count, num_states, count)

    (free,) = np.nonzero(emitter_of_arc < 0)
    free = free[group_by(depth[src[free]], depth.max() + 1)[1]]
    reached, entries = np.full(num_states, -math.inf), np.full(count, -math.inf)
    reached[start] = 0.0
    _follow(reached, src, dst, weight, free)
    for a in range(len(src)):
        if emitter_of_arc[a] >= 0 and reached[src[a]] > -math.inf:
            emitter = emitter_of_arc[a]
            entries[emitter] = np.logaddexp(entries[emitter], reached[src[a]] + weight[a])
    exits = np.empty((parts, count + 1))
    for part in range(parts):
        for state in range(num_states):
            reached[state] = final[state] if endings[state] == part else -math.inf
        _follow(reached, dst, src, weight, free[::-1].copy())
        for emitter in range(count):
            exits[part, emitter] = reached[arrivals[emitter]]
        exits[part, count] = reached[start]

    targets, occupancy = _into_targets(target_map[labels])
    return Network(labels, entries, exits, targets, forward, backward, occupancy)


@kernel
def _follow(
    reached: np.ndarray, src: np.ndarray, dst: np.ndarray, weight: np.ndarray, arcs: np.ndarray
) -> None:
    """Pass the states' log weights on along `arcs`, in turn."""
    for a in arcs:
        if reached[src[a]] > -math.inf:
            reached[dst[a]] = np.logaddexp(reached[dst[a]], reached[src[a]] + weight[a])


@kernel
def _into_targets(columns: np.ndarray) -> tuple[np.ndarray, Sums]:
    """A sum for each column in use. Atomic additions would round differently on every run."""
    count = len(columns)
    result_of = np.full(np.int64(columns.max()) + 1 if count else 0, -1)
    targets, heads, used = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for emitter, column in enumerate(columns):
        if result_of[column] < 0:
            result_of[column], targets[used] = used, column
            used += 1
        heads[emitter] = count + result_of[column]
    sums = _as_rows(np.arange(count), heads, np.zeros(count), count, np.int64(0), used)
    weights = sums.weights.reshape(-1)
    for edge in range(len(weights)):
        weights[edge] = 1.0 if weights[edge] == 0 else 0.0
    return targets[:used], sums


@kernel
def _as_rows(
    tails: np.ndarray,
    heads: np.ndarray,
    weights: np.ndarray,
    inputs: int,
    sums: int,
    results: int,
) -> Sums:
    """Arrange a network whose nodes are so many inputs, sums and results, with edges upwards."""
    num_nodes = inputs + sums + results
    into, edges = group_by(heads, num_nodes)
    readers, longest = np.zeros(num_nodes, np.int32), 1
    for tail in tails:
        readers[tail] += 1
    for node in range(num_nodes):
        longest = max(longest, into[node + 1] - into[node])

    # A *term* is a source and a weight, and a source is an input or `inputs` + a row. Each node
    # stands for the terms from first[node] to end[node], and each row is such a run too.
    room = (2 * FAN + 1) * len(tails) + 2 * num_nodes
    term_source, term_weight = np.empty(room, np.int32), np.empty(room)
    first, end = np.empty((2, num_nodes), np.int32)
    row_first, row_end = np.empty((2, room), np.int32)
    stage = np.empty(inputs + room, np.int32)  # By source. An input's is -1.
    source, weight = np.empty(FAN * longest, np.int32), np.empty(FAN * longest)
    for node in range(inputs):
        term_source[node], term_weight[node], stage[node] = node, 0.0, -1
        first[node], end[node] = node, node + 1
    terms, rows = inputs, 0

    for node in range(inputs, num_nodes):
        length = 0
        for index in range(into[node], into[node + 1]):
            edge = edges[index]
            if weights[edge] > -math.inf:
                for term in range(first[tails[edge]], end[tails[edge]]):
                    source[length] = term_source[term]
                    weight[length] = term_weight[term] + weights[edge]
                    length += 1

        while length > FAN:  # Add up the terms that are ready first, in rows of their own.
            earliest = second = room
            for term in range(length):
                ready = stage[source[term]]
                earliest, second = min(earliest, ready), min(second, max(earliest, ready))
            early = 0
            for term in range(length):
                if stage[source[term]] <= second:
                    source[early], source[term] = source[term], source[early]
                    weight[early], weight[term] = weight[term], weight[early]
                    early += 1
            pieces = (early + FAN - 1) // FAN
            for piece in range(pieces):  # Dealt in turn, so that neighbours read neighbours.
                row_first[rows], stage[inputs + rows] = terms, second + 1
                for term in range(piece, early, pieces):
                    term_source[terms], term_weight[terms] = source[term], weight[term]
                    terms += 1
                row_end[rows], source[piece], weight[piece] = terms, inputs + rows, 0.0
                rows += 1
            for term in range(early, length):
                source[pieces + term - early] = source[term]
                weight[pieces + term - early] = weight[term]
            length -= early - pieces

        first[node], latest = terms, -1
        for term in range(length):
            term_source[terms], term_weight[terms] = source[term], weight[term]
            latest = max(latest, stage[source[term]])
            terms += 1
        end[node] = terms
        if node < inputs + sums and (length - 1) * (readers[node] - 1) > FAN:
            row_first[rows], row_end[rows], stage[inputs + rows] = first[node], terms, latest + 1
            term_source[terms], term_weight[terms] = inputs + rows, 0.0
            first[node], end[node] = terms, terms + 1
            terms, rows = terms + 1, rows + 1

    last_stage = stage[inputs : inputs + rows].max() + 1 if rows else 0
    for node in range(inputs + sums, num_nodes):
        row_first[rows], row_end[rows], stage[inputs + rows] = first[node], end[node], last_stage
        rows += 1
    return _tabled(
        term_source, term_weight, row_first, row_end, stage[inputs : inputs + rows], last_stage + 1,
        inputs,
    )  # fmt: skip


@kernel
def _tabled(
    term_source: np.ndarray,
    term_weight: np.ndarray,
    row_first: np.ndarray,
    row_end: np.ndarray,
    stage: np.ndarray,
    num_stages: int,
    inputs: int,
) -> Sums:
    """The rows in order of their stages, and padded."""
    rows = len(stage)
    bounds, order = group_by(stage, num_stages)
    node_of = np.arange(inputs + rows)
    for place in range(rows):
        node_of[inputs + order[place]] = inputs + place
    sources, weights = np.zeros((FAN, rows), np.int32), np.full((FAN, rows), -math.inf)
    for place in range(rows):
        first = row_first[order[place]]
        for k in range(row_end[order[place]] - first):
            sources[k, place] = node_of[term_source[first + k]]
            weights[k, place] = term_weight[first + k]
    return Sums(bounds, sources, weights)
