import itertools

import numpy as np
import pytest
import torch

from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.trees import (
    Alignment,
    Tree,
    TreeStats,
    WordLocator,
    cluster_questions,
    grow_forest,
    grow_tree,
    intersect_trees,
    tree_divergence,
    word_weights,
)
from tests.trees.helpers import all_leaves, make_stats, partition, phone_table, utterances


def frames_of(width):
    data = list(utterances())
    features = np.concatenate([x for x, _ in data])
    contexts = np.concatenate([a.contexts(width) for _, a in data])
    return features, contexts, np.concatenate([a.states for _, a in data])


def likelihood(x):
    x = torch.from_numpy(x)
    return torch.distributions.Normal(x.mean(0), x.std(0, unbiased=False)).log_prob(x).sum().item()


def first_splits(questions):
    """Every first split with its gain, from the frames themselves, best first."""
    features, contexts, states = frames_of(3)
    found = []
    for centre, state, side, question in itertools.product(range(1, 7), (0, 1), (0, 2), questions):
        here = (contexts[:, 1] == centre) & (states == state)
        yes = np.isin(contexts[:, side], [int(p[1:]) for p in question])
        parts = features[here & yes], features[here & ~yes]
        gain = sum(map(likelihood, parts)) - likelihood(features[here])
        found.append((gain, centre, state, side, question))
    return sorted(found, reverse=True)


QUESTIONS = [("p1", "p2"), ("p3", "p4"), ("p1", "p3", "p5"), ("p2", "p6")]


def test_the_first_split_is_the_best_of_all():
    _, centre, state, side, question = first_splits(QUESTIONS)[0]
    tree = grow_tree(make_stats(), 13, QUESTIONS, min_count=1)
    assert tree.roots[centre, state] == 0
    assert 2 * tree.nodes[0, 0] == side
    assert tuple(np.array(tree.phones)[tree.questions[tree.nodes[0, 1]]]) == question


def test_growth_stops_at_a_gain():
    best = first_splits(QUESTIONS)[0][0]
    assert grow_tree(make_stats(), None, QUESTIONS, min_gain=best + 1e-6).num_leaves == 12
    assert grow_tree(make_stats(), None, QUESTIONS, min_gain=best - 1e-6).num_leaves > 12


@pytest.mark.parametrize("width", [2, 3])
def test_leaf_and_count_limits_and_unseen_contexts(width):
    stats = make_stats(width)
    assert set(all_leaves(grow_tree(stats, 30))) == set(range(30))
    tree = grow_tree(stats, min_count=35)
    counts = np.bincount(tree.leaves(stats.contexts, stats.states), stats.moments[:, 0])
    assert len(counts) == tree.num_leaves > 12
    assert counts.min() >= 35


def test_a_phone_that_was_never_seen_has_leaves(caplog):
    stats = TreeStats(phone_table(8), 2, 2)
    for pair in utterances():
        stats.add(*pair)
    tree = grow_tree(stats, 5000)
    assert tree.leaf(("p7", "p8"), 1) == tree.num_leaves - 1
    assert "not 5000" in caplog.text


def test_random_splits_are_uniform_over_the_distinct_best():
    stats = TreeStats(phone_table(5), 2, 1)
    for left, mean in zip(range(1, 6), [9.0, -5.0, 2.5, 0.5, 0.0]):
        x = mean + np.linspace(-4, 4, 30)[:, None]
        stats.add(x, Alignment([left, 1], [1] * 30, [0] * 30))
    singles = [(phone,) for phone in stats.phones[1:]]
    repeated = [*singles, ("p1",), ("p1", "<eps>"), ("p2", "p3", "p4", "p5")]
    drawn = [
        grow_tree(stats, 6, repeated, n_best=2, seed=seed).questions[0].argmax()
        for seed in range(100)
    ]
    assert set(drawn) == {1, 2}
    assert 35 <= drawn.count(1) <= 65


@pytest.mark.parametrize("width", [2, 3])
def test_a_forest_on_little_data_has_distinct_partitions(width):
    stats = make_stats(width, count=6)
    forest = grow_forest(stats, 4, 20, min_count=3)
    trees = [grow_tree(stats, 20, min_count=3), *forest]
    assert len({partition(t.leaves(stats.contexts, stats.states)) for t in trees}) == 5
    assert (tree_divergence(trees, stats) + np.eye(5)).min() > 0.01
    again = grow_forest(stats, 4, 20, min_count=3)
    assert [t.fingerprint for t in again] == [t.fingerprint for t in forest]


def test_a_forest_that_cannot_differ_is_refused():
    with pytest.raises(InputError, match="only 0 of 2 random trees differ"):
        grow_forest(make_stats(2, count=3), 2, 12)


def test_directed_trees_choose_on_weights_and_stop_on_plain_counts():
    plain, weighted = (TreeStats(phone_table(3), 2, 1) for _ in range(2))
    for left, mean, weight in [(1, 9.0, 0.0), (2, 2.0, 0.01), (3, 0.0, 0.01)]:
        x = mean + np.linspace(-1, 1, 30)[:, None]
        alignment = Alignment([left, 1], [1] * 30, [0] * 30)
        plain.add(x, alignment)
        weighted.add(x, alignment, np.full(30, weight))
    questions = [("p1",), ("p3",)]
    greedy = grow_tree(plain, 4, questions)
    directed = grow_tree(plain, 4, questions, directed=weighted, min_count=30)
    assert greedy.leaf(("p2", "p1"), 0) == greedy.leaf(("p3", "p1"), 0)
    assert directed.leaf(("p2", "p1"), 0) != directed.leaf(("p3", "p1"), 0)
    assert grow_tree(plain, 4, questions, directed=plain).fingerprint == greedy.fingerprint


def test_word_weights():
    posteriors = [[0.7, 1.0, 0.0], [0.6, 1.0, 0.2]]
    assert word_weights(posteriors) == pytest.approx([0.35, 0, 0.9])
    assert word_weights(posteriors, 2) == pytest.approx([0.35**2, 0, 0.81])
    with pytest.raises(InputError, match="from 0 to 1"):
        word_weights([[-0.3]])


def test_clustering_finds_phones_that_sound_alike():
    stats, random = TreeStats(phone_table(6), 1, 1), np.random.default_rng(0)
    for phone in range(1, 7):
        x = random.normal(10 * (phone % 3), size=(50, 2))
        stats.add(x, Alignment([phone], [0] * 50, [0] * 50))
    assert {("p1", "p4"), ("p2", "p5"), ("p3", "p6"), ("<eps>",)} <= set(cluster_questions(stats))


def test_280_phones_cost_only_what_was_seen():
    stats = make_stats(3, num_phones=280, num_states=1, count=150)
    questions = [stats.phones[start::7] for start in range(7)]
    trees = grow_forest(stats, 2, 400, questions, min_count=2)
    both, maps = intersect_trees(trees)
    contexts = np.random.default_rng(0).integers(1, 281, size=(2000, 3))
    assert len(stats) <= 1800
    for tree, row in zip(trees, maps):
        states = np.zeros(2000)
        assert (row[both.leaves(contexts, states)] == tree.leaves(contexts, states)).all()


def test_intersection_equals_enumeration():
    trees = [
        *grow_forest(make_stats(3), 2, 50, min_count=2),
        grow_tree(make_stats(2), 30),
        Tree.monophone(phone_table(6), 2),
    ]
    both, maps = intersect_trees(trees)
    expected = np.stack([all_leaves(tree, 3) for tree in trees])
    assert (maps[:, all_leaves(both)] == expected).all()
    assert both.num_leaves == np.unique(expected, axis=1).shape[1]
    with pytest.raises(InputError, match="tree 2 has 3 states"):
        intersect_trees([both, Tree.monophone(both.phones, 3)])


def test_divergence_equals_the_definition():
    stats = make_stats(2)
    trees = [grow_tree(stats, 20), Tree.monophone(stats.phones, 2)]
    features, contexts, states = frames_of(2)
    first, second = trees[0].leaves(contexts, states), trees[1].leaves(contexts[:, 1:], states)

    def kl(x, y):
        ratio = x.var(0) / y.var(0)
        return 0.5 * (ratio - np.log(ratio) - 1 + (x.mean(0) - y.mean(0)) ** 2 / y.var(0)).sum()

    total = 0
    for a, b in set(zip(first, second)):
        x, y = features[first == a], features[second == b]
        total += ((first == a) & (second == b)).mean() * (kl(x, y) + kl(y, x)) / 2
    assert tree_divergence(trees, stats) == pytest.approx(np.array([[0, total], [total, 0]]))


def test_bad_arguments_are_explained():
    with pytest.raises(InputError, match="starts with 12"):
        grow_tree(make_stats(), 5)
    with pytest.raises(InputError, match="empty"):
        grow_tree(TreeStats(phone_table(2), 2, 1), 5)
    with pytest.raises(InputError, match="known phones"):
        grow_tree(make_stats(), 20, [("zz",)])
    assert grow_tree(make_stats(), None, []).num_leaves == 12


def test_word_weights_reach_their_frames():
    lexicon = [("X", ("a",)), ("X", ("a", "b")), ("Y", ("b", "a")), ("<UNK>", ("b",))]
    locator = WordLocator([Pronunciation(*e) for e in lexicon], ("<eps>", "SIL", "a", "b"))
    alignment = Alignment([1, 2, 3, 2, 1, 3], [0, 1, 1, -1, 2, 3, 4, 5], [0] * 8)
    weights = locator.frame_weights(alignment, ["X", "Y", "new"], [0.5, 0.25, 1])
    assert weights.tolist() == [0, 0.5, 0.5, 0, 0.25, 0.25, 0, 1]
    with pytest.raises(InputError, match="do not spell"):
        locator.frame_words(alignment, ["Y", "X"])
