"""Self-loops taken out of the network, and sums in groups, against all paths."""

import numpy as np
import pytest
import torch

from icefall_ts.engine import EPSILON, Graph, Scores, forward_backward
from icefall_ts.engine.cpu import exact
from icefall_ts.engine.cpu.packing import LoopedPlan, PackedGraph
from icefall_ts.engine.posteriors import transfer_posteriors
from tests.oracle import along, assert_close, gradient, path_scores, randn, random_graph


def with_loops(seed):
    """Self-loops of all kinds: two on a state, on the start, and after epsilon arcs."""
    graph, rng = random_graph(seed, arcs=5), np.random.default_rng(seed)
    states = np.append(np.arange(graph.num_states), rng.integers(graph.num_states))
    return Graph(
        np.append(graph.src, states),
        np.append(graph.dst, states),
        np.append(graph.label, rng.integers(4, size=len(states))),
        np.append(graph.weight, rng.normal(-1, 1, size=len(states))),
        graph.final,
        graph.start,
    )


def chain_bigram(phones):
    """Any phone follows any other. A phone's first frame has label 2p, and later ones 2p + 1."""
    rng, states = np.random.default_rng(0), range(1, phones + 1)
    arcs = [(a, b, 2 * b - 2, -rng.random()) for a in range(phones + 1) for b in states]
    return Graph.from_arcs(
        arcs + [(s, s, 2 * s - 1, -0.5) for s in states], dict.fromkeys(states, 0)
    )


@pytest.mark.parametrize("lengths", [[3], [3, 1, 2]])
@pytest.mark.parametrize("seed", range(8))
def test_loops_equal_enumeration(seed, lengths, monkeypatch):
    monkeypatch.delattr(exact, "_run_one")
    if seed % 4 == 3:
        monkeypatch.setenv("ICEFALL_TS_MEMORY_MB", "0")
    graph, leak = with_loops(seed) if seed > 1 else chain_bigram(2), [0.0, 0.1][seed % 2]
    x, accuracy = randn(len(lengths), 3, 4, seed=seed), randn(len(lengths), 3, 4, seed=9).detach()
    scores, same, target_map = Scores(x, lengths), torch.arange(4), [2, 0, 2, 1]
    post = forward_backward(graph, scores, None, leak, accuracy=accuracy)
    moved = transfer_posteriors(graph, scores, None, target_map, 3, leak)
    for b, length in enumerate(lengths):
        labels, paths = path_scores(graph, x[b, :length], same, leak)
        expected = (paths.softmax(0) * along(labels, accuracy[b], same)).sum()
        occupancy = gradient(paths.logsumexp(0), x)[b]
        assert_close(post.log_z[b], paths.logsumexp(0))
        assert_close(post.occupancy[b], occupancy)
        assert_close(gradient(post.expected_accuracy[b], x), gradient(expected, x))
        assert_close(moved.occupancy[b], occupancy @ torch.eye(3)[target_map])
        assert_close(moved.expected_score[b], (occupancy * x[b]).sum())


@pytest.mark.parametrize("leak", [0.0, 0.1])
def test_a_chain_graph_has_one_emitter_a_phone_and_dense_groups(leak):
    graph = chain_bigram(40).with_leak(leak)
    looped = LoopedPlan.of(graph)
    assert (looped.loop_labels == looped.plan.labels + 1).all()
    assert len(looped.loop_labels) == 40
    weights = PackedGraph.of(graph, 4, np.float32).forward.weights
    assert np.count_nonzero(weights) > 0.8 * weights.size


def test_a_loop_that_paths_can_reach_without_an_emitter_stays_in_the_network():
    arcs = [(0, 0, 0, 0), (0, 1, 1, 0), (0, 1, EPSILON, 0), (1, 1, 2, 0)]
    assert not LoopedPlan.of(Graph.from_arcs(arcs, {1: 0})).loop_weights.any()
