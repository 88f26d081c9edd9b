"""The numerator kernel, on random left-to-right graphs."""

import math

import numpy as np
import pytest
import torch

from icefall_ts.engine import Graph, Scores, forward_backward
from icefall_ts.engine.cpu import exact
from icefall_ts.engine.job import Mixture
from icefall_ts.engine.posteriors import mixture_posteriors, transfer_posteriors
from tests.oracle import assert_close, gradient, log_domain_reference, path_scores, randn


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.delattr(exact, "_run_one")


def left_to_right(seed, states, epsilons=0, labels=6, longest_skip=40):
    """A line with self-loops and skips, some of them twice over, whose states are then shuffled."""
    rng = np.random.default_rng(seed)
    pairs = [(state, state) for state in range(states)]
    pairs += [(state, state + 1) for state in range(states - 1)]
    for src in rng.integers(states - 1, size=states // 3 + epsilons + 2):
        skip = rng.integers(1, longest_skip if rng.random() < 0.05 else 4)
        pairs.append((src, min(src + skip, states - 1)))
    label = rng.integers(labels, size=len(pairs))
    label[len(pairs) - epsilons :] = -1
    name = rng.permutation(states)
    arcs = [(name[src], name[dst], own, rng.normal()) for (src, dst), own in zip(pairs, label)]
    finals = {name[-1]: rng.normal(), name[-2]: rng.normal()}
    return Graph.from_arcs([*arcs, arcs[states]], finals, start=name[0])


@pytest.mark.parametrize("seed", range(8))
def test_equals_enumeration(no_fallback, seed):
    graphs = [left_to_right(10 * seed + b, states=4, epsilons=2, labels=4) for b in range(3)]
    x, lengths = randn(3, 5, 9, seed=seed, scale=[2, 2, 40, 2000][seed % 4]), [4, 2, 5]
    state_map = torch.tensor([8, 2, 5, 2])
    post = forward_backward(graphs, Scores(x, lengths), state_map)
    for b, length in enumerate(lengths):
        log_z = path_scores(graphs[b], x[b, :length], state_map)[1].logsumexp(0)
        assert_close(post.log_z[b], log_z, 2e-6)
        assert_close(post.occupancy[b], gradient(log_z, x)[b], 2e-6)


@pytest.mark.parametrize("memory", ["1024", "0"])
@pytest.mark.parametrize("scale", [0, 1, 15, 300])
def test_long_graphs_with_forbidden_outputs(no_fallback, monkeypatch, scale, memory):
    monkeypatch.setenv("ICEFALL_TS_MEMORY_MB", memory)
    graphs, lengths = [left_to_right(scale + b, states=150) for b in range(2)], [400, 150]
    x = randn(2, 400, 6, scale=scale).detach()
    x[0, 5::7, 2], x[0, 3::11, 4], x[1, 150:] = -math.inf, -1e30, math.nan
    result = transfer_posteriors(graphs, Scores(x, lengths), None, [0, 1, 2, 2, 3, 3], 4)
    for b, length in enumerate(lengths):
        log_z, occupancy = log_domain_reference(graphs[b], x[b, :length])
        tallied = occupancy @ torch.eye(4).double()[[0, 1, 2, 2, 3, 3]]
        assert abs(result.log_z[b] - log_z) < 2e-5
        assert_close(result.occupancy[b, :length], tallied, 2e-6)
        assert not result.occupancy[b, length:].any()
        assert_close(result.expected_score[b], (occupancy * x[b, :length]).nansum(), 1e-5)


def test_a_path_that_only_just_fits_is_within_the_band(no_fallback):
    states = np.arange(70)
    arcs = [(s, s + 1, s % 3, 0.0) for s in states] + [(s, s, 3, 0.0) for s in states]
    graph, x = Graph.from_arcs(arcs, {70: 0.0}), randn(1, 70, 4).detach()
    post = forward_backward([graph], Scores(x, [70]))
    assert_close(post.log_z[0], x[0, states, states % 3].sum())
    assert_close(post.occupancy[0], torch.eye(4)[states % 3])


def test_mixtures_weigh_parts_that_are_thousands_of_nats_apart(no_fallback):
    parts = [left_to_right(seed, size, longest_skip=4) for seed, size in enumerate([30, 45, 400])]
    endings = np.repeat([0, 0, 1, 2], [1, 30, 45, 400])
    scores = Scores(randn(1, 60, 6, scale=500), [60])
    mixture = Mixture(endings, np.array([0.1, 0.3, 0.6]))
    post, part_log_z = mixture_posteriors([Graph.union(parts)], [mixture], scores)
    first, second = (log_domain_reference(part, scores.log_probs[0]) for part in parts[:2])
    assert_close(part_log_z, [first[0], second[0], -math.inf], 1e-8)
    assert_close(post.occupancy[0], 0.25 * first[1] + 0.75 * second[1])


@pytest.mark.parametrize("extreme", [-3e38, -1e8, 1e8, 3e38])
def test_scores_beyond_float32s_whole_numbers_take_the_fallback(extreme):
    graph, x = left_to_right(0, states=5), randn(1, 6, 6).detach()
    x[0, 2], x[0, 4] = extreme, -extreme if abs(extreme) < 1e9 else 0
    ours, expected = (forward_backward([graph], Scores(y, [6])) for y in (x, x.double()))
    assert_close(ours.log_z, expected.log_z)
    assert_close(ours.occupancy, expected.occupancy)


def test_a_ladder_of_epsilon_arcs_with_too_many_paths_takes_the_fallback():
    arcs = [(state, state + 1, -1, 0.0) for state in range(60)] * 2 + [(60, 60, 0, 0.0)]
    post = forward_backward([Graph.from_arcs(arcs, {60: 0.0})], Scores(torch.zeros(1, 2, 1), [2]))
    assert_close(post.log_z, [60 * math.log(2)])
