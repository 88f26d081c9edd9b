"""Lattices, n-best lists, samples and the oracle, against enumeration of every path."""

from collections import Counter

import numpy as np
import pytest

from icefall_ts.decode import (
    Lattice,
    bayes_risk,
    mbr_decode,
    nbest_lattice,
    nbest_paths,
    oracle_errors,
    oracle_path,
    sample_paths,
)
from icefall_ts.errors import InputError
from tests.words import all_paths, distance, random_lattice, sentence_posteriors

SCALES = (1.5, 0.7, 0.3)


@pytest.fixture(params=range(15))
def lattice(request):
    return random_lattice(np.random.default_rng(request.param), 7)


def test_best_path_total_and_posteriors(lattice):
    paths = all_paths(lattice, *SCALES)
    words, score, arcs = max(paths, key=lambda path: path[1])
    best = lattice.best_path(*SCALES)
    assert (best.words, best.score, tuple(best.arcs)) == (words, pytest.approx(score), arcs)
    total = np.logaddexp.reduce([score for _, score, _ in paths])
    assert lattice.log_total(*SCALES) == pytest.approx(total)
    expected = np.zeros(lattice.num_arcs)
    for _, score, arcs in paths:
        expected[list(arcs)] += np.exp(score - total)
    np.testing.assert_allclose(lattice.posteriors(*SCALES), expected)


@pytest.mark.parametrize("beam", [0.0, 2.0])
def test_pruning_keeps_just_the_arcs_of_paths_in_the_beam(lattice, beam):
    paths = all_paths(lattice, *SCALES)
    floor = max(score for _, score, _ in paths) - beam
    kept = sorted({a for _, score, arcs in paths if score >= floor for a in arcs})
    pruned = lattice.prune(beam, *SCALES)
    assert pruned.acoustic.tolist() == lattice.acoustic[kept].tolist()
    assert pruned.times[pruned.dst].tolist() == lattice.times[lattice.dst[kept]].tolist()


def test_nbest_gives_the_best_path_of_each_word_sequence(lattice):
    best = {}
    for words, score, _ in sorted(all_paths(lattice, *SCALES), key=lambda path: -path[1]):
        best.setdefault(words, score)
    for n in (3, 10_000):
        found = nbest_paths(lattice, n, *SCALES)
        assert [path.words for path in found] == list(best)[:n]
        assert [path.score for path in found] == pytest.approx(list(best.values())[:n])


def test_nbest_is_not_slowed_by_ties():
    src = np.repeat(np.arange(300), 3)
    scores = np.full(900, -0.1)
    lattice = Lattice(src, src + 1, ("a", "a", "b") * 300, scores, scores)
    assert len({path.words for path in nbest_paths(lattice, 20)}) == 20


def test_samples_follow_the_posterior():
    lattice = random_lattice(np.random.default_rng(0))
    counts = Counter(path.words for path in sample_paths(lattice, 5000, *SCALES))
    posteriors = sentence_posteriors(lattice, *SCALES)
    assert counts.keys() <= posteriors.keys()
    assert max(abs(counts[words] / 5000 - p) for words, p in posteriors.items()) < 0.025


@pytest.mark.parametrize("reference", ["", "a", "abca", "cdbbaacb"])
def test_oracle_is_the_best_of_the_closest_paths(lattice, reference):
    errors, cost = min((distance(w, reference), -s) for w, s, _ in all_paths(lattice, *SCALES))
    path = oracle_path(lattice, list(reference), *SCALES)
    assert (distance(path.words, reference), path.score) == (errors, pytest.approx(-cost))
    upper = {"u": list(reference.upper())}
    assert oracle_errors(upper, {"u": lattice}, ignore_case=True).errors == errors


def test_from_arcs_sorts_trims_and_adds_final_weights():
    arcs = [(7, 3, "b"), (9, 7, "a"), (9, 4, "dead"), (5, 7, "unreached"), (9, 3, "impossible")]
    src, dst, words = zip(*arcs)
    acoustic, finals = [-1, -2, 0, 0, -np.inf], {3: (-1.0, -2.0), 7: -10.0}
    lattice = Lattice.from_arcs(src, dst, words, acoustic, np.zeros(5), finals, 9, -np.arange(10))
    assert sorted(path[:2] for path in all_paths(lattice)) == [(("a",), -12), (("a", "b"), -6)]
    assert lattice.times.tolist() == [-9, -7, -3, -3]


def test_an_empty_lattice_differs_from_an_empty_sentence():
    silent = Lattice.from_arcs([], [], [], [], [], {0: 0.0})
    assert [path.words for path in nbest_paths(silent, 5)] == [()]
    for empty in (Lattice.from_arcs([0], [1], ["a"], [0], [0], {}), nbest_lattice([], [])):
        assert empty.is_empty and empty.prune(1).is_empty and not len(empty.posteriors())
        assert empty.best_path().score == empty.log_total() == -np.inf
        assert nbest_paths(empty, 5) == sample_paths(empty, 5) == bayes_risk(empty).timed_words()
        assert mbr_decode(empty).words == oracle_path(empty, ["a"]).words == ()


@pytest.mark.parametrize(
    ("src", "dst", "score", "message"),
    [
        ([0, 1], [1, 0], 0.0, "cyclic"),
        ([0, 1], [1, 1], 0.0, "cyclic"),
        ([0, 0], [1, 1], np.nan, "NaN"),
        ([0], [1, 1], 0.0, "for each arc"),
    ],
)
def test_bad_arcs_are_refused(src, dst, score, message):
    with pytest.raises(InputError, match=message):
        Lattice.from_arcs(src, dst, ["a", "b"], [score, 0], [0, 0], {1: 0.0})


@pytest.mark.parametrize(("src", "dst"), [([1, 0], [2, 1]), ([0, 0], [1, 2]), ([0, 1], [2, 2])])
def test_the_constructor_wants_sorted_useful_arcs(src, dst):
    with pytest.raises(InputError, match="from_arcs"):
        Lattice(src, dst, ("a", "b"), [0, 0], [0, 0])


def test_a_scale_must_be_finite():
    with pytest.raises(InputError, match="lm_scale nan"):
        nbest_lattice([["a"]], [0.0]).best_path(lm_scale=np.nan)
