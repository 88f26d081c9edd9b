"""The networks of a batch's graphs, in the flat arrays that the kernels read."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.device import Joined, upload
from icefall_ts.engine.gpu import network
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.job import Job, Mixture
from icefall_ts.engine.plan import floor_of, safe_overlap


class Arithmetic(NamedTuple):
    log: bool
    precision: type  # Of the scores.
    planes: int

    @property
    def dtype(self) -> type:
        """Of the nodes and weights."""
        return np.float64 if self.log else self.precision


class Tables(NamedTuple):
    """One network for the batch, or one for each utterance. `kernels` describes the tensors.

    Attributes:
        places: [len(networks), 3], where `stages` describes the three sums of each network.
        width, size, counting_size: The most nodes in a record, in any network, and in one that
            adds up the occupancy.
        safe_overlap: As in `FramePlan`. At 1 or more, rescaled probabilities are of no use.
    """

    networks: list[network.Network]
    places: np.ndarray
    width: int
    size: int
    counting_size: int
    safe_overlap: float
    stages: Tensor
    sources: Tensor
    weights: Tensor
    firsts: Tensor
    limits: Tensor


_packed_ahead: WeakKeyDictionary[Graph, network.Network] = WeakKeyDictionary()


def pack_ahead(graphs: Iterable[Graph]) -> None:
    """Make the networks for the next pass over these graphs, if each label is its own column."""
    _packed_ahead.clear()
    for graph in graphs:
        _packed_ahead[graph] = _network(graph, np.arange(graph.num_labels, dtype=np.uint32))


def tables_of(job: Job, arithmetic: Arithmetic) -> Tables:
    """Those of a graph that the batch shares stay on the device for as long as it lives."""
    graphs, target_map, device = job.graphs, job.target_map, job.log_probs.device
    if isinstance(graphs, Graph):
        key = "triton", hashlib.sha256(target_map.tobytes()).digest()
        shared = [graphs.derived(key, lambda: _network(graphs, target_map))]
        return graphs.derived(
            (*key, arithmetic, device), lambda: _tables(shared, arithmetic, device)
        )
    if job.mixtures:
        networks = [_network(graph, target_map, own) for graph, own in zip(graphs, job.mixtures)]
    else:
        ready = _packed_ahead if (target_map == np.arange(len(target_map))).all() else {}
        networks = [ready.get(graph) or _network(graph, target_map) for graph in graphs]
    return _tables(networks, arithmetic, device)


def _network(
    graph: Graph, target_map: np.ndarray, mixture: Mixture | None = None
) -> network.Network:
    endings, weights = mixture or Mixture.whole(graph)
    return network.of_graph(graph, target_map, endings, len(weights))


def _tables(
    networks: list[network.Network], arithmetic: Arithmetic, device: torch.device
) -> Tables:
    log, precision, planes = arithmetic
    width = max(len(each.labels) for each in networks) + 1
    firsts: np.ndarray = np.zeros((len(networks), 2, width, planes), arithmetic.dtype)
    stages: list[int] = []
    places, sizes, sources, weights, first_edge = [], [], [], [], 0

    def in_arithmetic(logs: np.ndarray, floor: float = 0.0) -> np.ndarray:
        return logs if log else np.exp(np.minimum(logs, 80.0)) + floor

    for index, each in enumerate(networks):
        count = len(each.labels)
        firsts[index, 0, :count, 0] = in_arithmetic(each.entries, floor_of(precision))
        firsts[index, 1, :count, 0] = in_arithmetic(each.exits[0, :-1], floor_of(precision))
        firsts[index, :, count, 0] = 1
        for sums in (each.forward, each.backward, each.occupancy):
            rows = sums.sources.shape[1]
            places.append(len(stages))
            stages += [first_edge, rows, len(sums.bounds) - 1, *sums.bounds.tolist()]
            sources.append(sums.sources)
            weights.append(sums.weights if sums is each.occupancy else in_arithmetic(sums.weights))
            sizes.append(max(count + rows, 1))
            first_edge += sums.sources.size

    size, counting_size = max(sizes), max(sizes[2::3])
    least = 0.0 if log else _safe_overlap(networks[0], size, precision)
    arrays: Sequence[np.ndarray | Joined] = [
        np.array(stages, np.int32),
        Joined(sources, np.int32),
        Joined(weights, arithmetic.dtype),
        firsts,
        np.array([floor_of(precision), min(least, 1.0)], precision),
    ]
    facts = np.reshape(places, (-1, 3)), width, size, counting_size, least
    return Tables(networks, *facts, *upload(arrays, device))


def _safe_overlap(graph: network.Network, num_nodes: int, precision: type) -> float:
    ends = np.append(graph.entries, graph.exits)
    logs = np.concatenate([graph.forward.weights, graph.backward.weights, ends], axis=None)
    if logs.max(initial=0) > 80:
        return np.inf
    gains = [network.gain(sums, len(graph.labels)) for sums in (graph.forward, graph.backward)]
    weight_range = -logs[logs > -np.inf].min(initial=0)
    return safe_overlap(num_nodes, max(*gains, np.exp(ends.max())), weight_range, precision)
