"""The one recursion over acyclic graphs, against a list of all paths."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from icefall_ts.decode import Lattice
from icefall_ts.decode.sweep import AcyclicGraph
from tests.decode.tiny import paths


@pytest.mark.parametrize("seed", range(3))
def test_totals_best_scores_and_means(seed):
    rng = np.random.default_rng(seed)
    src = np.repeat(np.arange(5), 3)
    dst = np.minimum(src + np.tile([1, 1, 2], 5), 5)
    every = paths(Lattice(src, dst, [""] * 15, np.zeros(15), np.zeros(15)))
    scores, values = rng.normal(size=(2, 15))
    scores[rng.integers(15)] = -np.inf
    totals, sums = (np.array([each[arcs].sum() for arcs in every]) for each in (scores, values))

    graph = AcyclicGraph(src, dst, 6, starts=0, ends=5)
    for sweep, state in ((graph.forward, 5), (graph.backward, 0)):
        assert sweep(scores, values).score[state] == pytest.approx(logsumexp(totals))
        assert sweep(scores, values).mean[state] == pytest.approx(softmax(totals) @ sums)
        assert sweep(scores, best=True).score[state] == pytest.approx(totals.max())
    best = [totals[[arc in arcs for arcs in every]].max() for arc in range(15)]
    np.testing.assert_allclose(graph.through(scores, best=True), best)
