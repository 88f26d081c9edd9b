"""Wong et al. (2019), equation 25 and section IV-B: word ≤ state ≤ logical-state cross-entropy."""

from collections import defaultdict

import pytest
import torch

from icefall_ts import Graph, Scores, forward_backward, functional
from tests.oracle import assert_close, path_scores, randn, random_graph

FRAMES = 4


def log_posteriors(words, x, tied, key):
    """The log posterior of each pair of a word and `key(logical states)`, from all paths."""
    groups = defaultdict(list)
    for word, graph in enumerate(words):
        for labels, score in zip(*path_scores(graph, x[0].detach(), tied)):
            groups[word, tuple(key(labels).tolist())].append(score)
    return torch.stack([torch.stack(each).logsumexp(0) for each in groups.values()]).log_softmax(0)


def cross_entropies(seed, tied):
    """The library's three values, each checked against its definition."""
    words = [random_graph(10 * seed + word, states=3, arcs=4, epsilons=0) for word in range(3)]
    den, tied = Graph.union(words), torch.tensor(tied)
    x, y = (randn(1, FRAMES, 4, seed=2 * seed + m, dtype=torch.float64) for m in range(2))
    student, teacher = Scores(x, [FRAMES]), Scores(y, [FRAMES])

    taught = torch.cat([forward_backward(word, teacher, tied).log_z for word in words]).softmax(0)
    mmi = [functional.mmi(den.relabelled(tied), [word.relabelled(tied)], student) for word in words]
    kl = functional.sequence_kl(den, student, [teacher], tied, [tied])[0]
    found = []
    for level, key in enumerate((lambda s: s[:0], lambda s: tied[s], lambda s: s)):
        ours, theirs = (log_posteriors(words, scores, tied, key) for scores in (x, y))
        entropy = -(theirs.exp() @ theirs)
        found.append(kl + entropy if level else taught @ torch.cat(mmi))
        assert_close(found[-1], -(theirs.exp() @ ours))
    return [value.item() for value in found]


@pytest.mark.parametrize("seed", range(4))
def test_finer_marks_give_a_looser_bound(seed):
    word, state, logical = cross_entropies(seed, tied=[0, 0, 1, 1])
    assert 0 < word < state < logical


def test_the_last_two_are_equal_if_states_tell_the_logical_states():
    word, state, logical = cross_entropies(0, tied=[2, 0, 3, 1])
    assert word < state == pytest.approx(logical)
