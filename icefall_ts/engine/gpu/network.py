"""A graph's network of sums, cut into tiles for the kernel.

Nodes are numbered as in `FramePlan`: E outputs, the start, the sums, E inputs, and then one end for
each part of a `Mixture`. A node is the weighted sum of a *row* of edges. The rows of a stage are
sorted by length and cut into *tiles*, each of one of a few fixed widths. A program reads a tile's
rows that many edges at a time, so a long row is summed in two levels: along it within each
thread, and then across the threads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icefall_ts.engine.emitters import find_emitters
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.job import Mixture
from icefall_ts.engine.plan import FramePlan, Stage
from icefall_ts.engine.structure import group_by

NARROW, MEDIUM, WIDE = 4, 32, 256
"""The widths of tiles."""

_LONGEST_NARROW, _LONGEST_MEDIUM, _LONGEST_SORTED = 8, 128, 1024


class Sums(NamedTuple):
    """Stages of sums, in the order in which they are evaluated."""

    tiles: np.ndarray  # [K, 5]: first row, end of the rows, width, longest row, 1 if a stage ends
    rows: np.ndarray  # [R, 3]: first edge, end of the edges, node
    sources: np.ndarray  # [edges]
    weights: np.ndarray  # [edges]


class Network(NamedTuple):
    """The sums that advance α and β, and those that add emitters up into the occupancy."""

    labels: np.ndarray  # [E]
    first_input: int
    part_weights: np.ndarray  # [H], one for each end
    forward: Sums
    backward: Sums
    occupancy: Sums

    @property
    def num_nodes(self) -> int:
        return self.first_input + len(self.labels) + len(self.part_weights)


def of_plan(plan: FramePlan, target_map: np.ndarray, tile_size: int) -> Network:
    """The plan's network, whose weights are probabilities."""

    def sums(stages: list[Stage]) -> Sums:
        stage_of, targets = np.full(plan.num_nodes, -1), []
        for index, stage in enumerate(stages):
            nodes = stage.first + np.arange(len(stage.offsets) - 1)
            stage_of[nodes] = index
            targets.append(nodes.repeat(np.diff(stage.offsets)))
        sources = np.concatenate([stage.sources for stage in stages])
        weights = np.concatenate([stage.weights for stage in stages])
        return _tiled(sources, np.concatenate(targets), weights, stage_of, tile_size)

    forward, backward = sums(plan.forward), sums(plan.backward)
    occupancy = _into_targets(target_map[plan.labels], tile_size)
    return Network(plan.labels, plan.first_input, np.ones(1), forward, backward, occupancy)


def of_graph(graph: Graph, mixture: Mixture, target_map: np.ndarray, tile_size: int) -> Network:
    """A network with log weights and a sum for every state, far quicker to make than a plan."""
    emitter_of_arc, labels, arrivals = find_emitters(
        graph.dst, graph.label, graph.num_states, graph.num_labels
    )
    first_sum = len(labels) + 1
    first_input = first_sum + graph.num_states
    first_end = first_input + len(labels)
    (finals,) = np.nonzero(graph.final > -np.inf)

    # The edges: from outputs and the start to states, along the arcs, and from states to ends.
    arc_targets = np.where(emitter_of_arc < 0, first_sum + graph.dst, first_input + emitter_of_arc)
    entries = first_sum + np.append(arrivals, graph.start)
    src = np.concatenate([np.arange(first_sum), first_sum + graph.src, first_sum + finals])
    dst = np.concatenate([entries, arc_targets, first_end + mixture.endings[finals]])
    weight = np.concatenate([np.zeros(first_sum), graph.weight, graph.final[finals]])

    depth, deepest = graph.epsilon_depth, graph.epsilon_depth.max()
    forward_stage, backward_stage = np.full((2, first_end + len(mixture.weights)), -1)
    forward_stage[first_sum:first_input], forward_stage[first_input:] = depth, deepest + 1
    backward_stage[first_sum:first_input], backward_stage[:first_sum] = deepest - depth, deepest + 1
    forward = _tiled(src, dst, weight, forward_stage, tile_size)
    backward = _tiled(dst, src, weight, backward_stage, tile_size)
    occupancy = _into_targets(target_map[labels], tile_size)
    return Network(labels, first_input, mixture.weights, forward, backward, occupancy)


def joined(parts: Sequence[Sums]) -> tuple[Sums, np.ndarray]:
    """All the parts in one set of arrays, and the bounds [len(parts) + 1] of their tiles."""
    tiles, rows, sources, weights = map(np.concatenate, zip(*parts))
    num_tiles, num_rows, num_edges, _ = np.array([[*map(len, part)] for part in parts]).T
    tiles[:, :2] += (np.cumsum(num_rows) - num_rows).repeat(num_tiles)[:, None]
    rows[:, :2] += (np.cumsum(num_edges) - num_edges).repeat(num_rows)[:, None]
    return Sums(tiles, rows, sources, weights), np.append(0, np.cumsum(num_tiles))


def _into_targets(columns: np.ndarray, tile_size: int) -> Sums:
    """A row for each column in use. Atomic additions would round differently on every run."""
    columns = columns.astype(np.int64)
    stage_of = np.where(np.bincount(columns) > 0, 0, -1)
    return _tiled(np.arange(len(columns)), columns, np.ones(len(columns)), stage_of, tile_size)


@kernel
def _tiled(
    src: np.ndarray, dst: np.ndarray, weight: np.ndarray, stage_of: np.ndarray, tile_size: int
) -> Sums:
    """Arrange edges as rows. A node whose stage is -1 gets no row."""
    num_nodes = len(stage_of)
    offsets, edges = group_by(dst, num_nodes)
    keys, num_stages = np.empty(num_nodes, np.int64), 0
    for node in range(num_nodes):
        length = min(offsets[node + 1] - offsets[node], _LONGEST_SORTED - 1)
        keys[node] = (stage_of[node] + 1) * _LONGEST_SORTED + length
        num_stages = max(num_stages, stage_of[node] + 1)

    tiles, rows = np.zeros((num_nodes, 5), np.int32), np.empty((num_nodes, 3), np.int32)
    sources, weights = np.empty(len(src), np.int32), np.empty(len(src))
    num_tiles = num_rows = num_edges = room = 0
    stage = width = -1
    for node in group_by(keys, (num_stages + 1) * _LONGEST_SORTED)[1]:
        if stage_of[node] < 0:
            continue
        length = offsets[node + 1] - offsets[node]
        fit = NARROW if length <= _LONGEST_NARROW else MEDIUM if length <= _LONGEST_MEDIUM else WIDE
        if stage_of[node] != stage or fit != width or room == 0:
            if stage_of[node] == stage:
                tiles[num_tiles - 1, 4] = 0
            stage, width, room = stage_of[node], fit, tile_size // fit
            tiles[num_tiles, 0], tiles[num_tiles, 2], tiles[num_tiles, 4] = num_rows, width, 1
            num_tiles += 1
        rows[num_rows, 0], rows[num_rows, 1] = num_edges, num_edges + length
        rows[num_rows, 2] = node
        for index in range(offsets[node], offsets[node + 1]):
            sources[num_edges], weights[num_edges] = src[edges[index]], weight[edges[index]]
            num_edges += 1
        num_rows, room = num_rows + 1, room - 1
        tiles[num_tiles - 1, 1] = num_rows
        tiles[num_tiles - 1, 3] = max(tiles[num_tiles - 1, 3], length)
    return Sums(tiles[:num_tiles], rows[:num_rows], sources[:num_edges], weights[:num_edges])
