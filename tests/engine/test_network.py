"""The Triton kernels' networks, against dense matrices of the same graphs."""

import numpy as np
import pytest

from icefall_ts import MmiTrainingGraphCompiler
from icefall_ts.engine import EPSILON, Graph
from icefall_ts.engine.emitters import find_emitters
from icefall_ts.engine.gpu import network


def tangled_graph(seed, states):
    """Some states have dozens of arcs in or out, and epsilon arcs lead through them."""
    rng = np.random.default_rng(seed)
    src, dst = (states * rng.random((2, 8 * states)) ** 3).astype(int)
    label = np.where(
        (src > dst) & (rng.random(len(src)) < 0.5), EPSILON, rng.integers(0, 3, len(src))
    )
    weight = np.where(rng.random(len(src)) < 0.02, -np.inf, rng.normal(size=len(src)) - 2)
    return Graph(src, dst, label, weight, rng.normal(size=states), start=states - 1)


def as_matrix(sums, emitters, logs=True):
    """[results, emitters]. A row that read its own stage, or a later one, would get NaN."""
    values = np.vstack([np.eye(emitters), np.full((sums.bounds[-1], emitters), np.nan)])
    for first, end in zip(sums.bounds, sums.bounds[1:]):
        weights = sums.weights[:, first:end, None]
        terms = (np.exp(weights) if logs else weights) * values[sums.sources[:, first:end]]
        values[emitters + first : emitters + end] = terms.sum(axis=0)
    return values[emitters + sums.bounds[-2] :]


@pytest.mark.parametrize(("seed", "states"), [(0, 3), (1, 12), (2, 40), (3, 90)])
def test_the_sums_are_the_graphs_step(seed, states):
    graph, endings = tangled_graph(seed, states), (np.arange(states) % 2).astype(np.int32)
    target_map = np.array([4, 1, 4], np.uint32)
    found = network.of_graph(graph, target_map, endings, 2)
    emitter_of_arc, labels, arrivals = find_emitters(graph.dst, graph.label, states, 3)
    free, count = graph.label == EPSILON, len(labels)
    skips, arcs = np.zeros((states, states)), np.zeros((count, states))
    np.add.at(skips, (graph.dst[free], graph.src[free]), np.exp(graph.weight[free]))
    np.add.at(arcs, (emitter_of_arc[~free], graph.src[~free]), np.exp(graph.weight[~free]))
    closure = sum(np.linalg.matrix_power(skips, n) for n in range(graph.epsilon_depth.max() + 1))

    step = arcs @ closure[:, arrivals]
    np.testing.assert_allclose(as_matrix(found.forward, count), step)
    np.testing.assert_allclose(as_matrix(found.backward, count), step.T)
    np.testing.assert_allclose(np.exp(found.entries), arcs @ closure[:, graph.start])
    ends = np.exp(graph.final) * (endings == np.arange(2)[:, None])
    np.testing.assert_allclose(np.exp(found.exits), ends @ closure[:, [*arrivals, graph.start]])
    counted = found.targets[:, None] == target_map[labels]
    assert (as_matrix(found.occupancy, count, logs=False) == counted).all()
    assert network.gain(found.forward, count) >= step.sum(axis=1).max() * (1 - 1e-9)


def test_a_frame_of_a_numerator_is_one_stage(toy_lang):
    compiler = MmiTrainingGraphCompiler(toy_lang)
    (graph,) = compiler.numerators(["X Y X"])
    columns, endings = (
        np.arange(graph.num_labels, dtype=np.uint32),
        np.zeros(graph.num_states, np.int32),
    )
    found = network.of_graph(graph, columns, endings, 1)
    assert found.forward.bounds.tolist() == found.backward.bounds.tolist() == [0, len(found.labels)]
