"""Risks and slot posteriors against enumeration. A wrong recursion hardly moves the WER."""

import itertools
from functools import cache

import numpy as np
import pytest

from icefall_ts.decode import ConfusionNetwork, Lattice, bayes_risk, mbr_decode, nbest_lattice
from icefall_ts.errors import InputError
from tests.words import all_paths, random_lattice, sentence_posteriors, true_risk

SCALES = (0.8, 0.5, 0.2)
HYPOTHESES = ["", "a", "ab", "cab", "abcabc"]


@pytest.fixture(params=range(25))
def lattice(request):
    return random_lattice(np.random.default_rng(request.param), 7)


def unfolded(lattice):
    """The same distribution, with a separate path for each sentence."""
    posteriors = sentence_posteriors(lattice, *SCALES)
    return nbest_lattice(list(posteriors), np.log(list(posteriors.values())))


def sausage(*slots):
    arcs = [(s, word, p) for s, slot in enumerate(slots) for word, p in slot.items()]
    src, words, probabilities = zip(*arcs)
    times = np.arange(len(slots) + 1)
    return Lattice(src, np.add(src, 1), words, np.log(probabilities), np.zeros(len(src)), times)


def path_by_path(lattice, hypothesis):
    """Xu's alignment, followed along each path alone: (risk, posteriors of each slot)."""
    slots = ["", *(symbol for word in hypothesis for symbol in (word, ""))]
    weight = np.exp(lattice.scores(*SCALES))

    @cache
    def forward(state):
        into = np.flatnonzero(lattice.dst == state)
        return sum(forward(lattice.src[a]) * weight[a] for a in into) if state else 1.0

    @cache
    def at_state(state, q):
        if not state:
            return sum(map(bool, slots[:q]))
        into = np.flatnonzero(lattice.dst == state)
        total = sum(forward(lattice.src[a]) * weight[a] * after_arc(a, q)[0] for a in into)
        return total / forward(state)

    @cache
    def after_arc(a, q):
        word, state = lattice.words[a], lattice.src[a]
        if not word:
            return at_state(state, q), "pass"
        options = [(at_state(state, q) + 1 + 1e-6, "pass")]
        if q:
            options.insert(0, (at_state(state, q - 1) + (word != slots[q - 1]), "fill"))
            options.append((after_arc(a, q - 1)[0] + bool(slots[q - 1]), "empty"))
        return min(options, key=lambda option: round(option[0], 10))

    risk, posteriors = 0.0, [{} for _ in slots]
    for words, score, arcs in all_paths(lattice, *SCALES):
        filled, q = [""] * len(slots), len(slots)
        for a in reversed(arcs):
            while after_arc(a, q)[1] == "empty":
                q -= 1
            if after_arc(a, q)[1] == "fill":
                q -= 1
                filled[q] = lattice.words[a]
        probability = np.exp(score) / forward(lattice.num_states - 1)
        unplaced = len(words) - sum(map(bool, filled))
        risk += probability * (unplaced + sum(a != b for a, b in zip(filled, slots)))
        for slot, word in zip(posteriors, filled):
            slot[word] = slot.get(word, 0.0) + probability
    return risk, [slot for slot in posteriors if any(slot)]


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_risk_and_slot_posteriors_are_sums_over_paths(lattice, hypothesis):
    result = bayes_risk(lattice, list(hypothesis), *SCALES)
    risk, posteriors = path_by_path(lattice, hypothesis)
    assert result.risk == pytest.approx(risk)
    assert list(result.network.slots) == [pytest.approx(slot) for slot in posteriors]


def test_risk_is_a_bound_and_is_exact_where_paths_do_not_meet(lattice):
    posteriors, separate = sentence_posteriors(lattice, *SCALES), unfolded(lattice)
    for hypothesis in map(list, HYPOTHESES):
        exact = true_risk(posteriors, hypothesis)
        assert bayes_risk(lattice, hypothesis, *SCALES).risk >= exact - 1e-9
        assert bayes_risk(separate, hypothesis).risk == pytest.approx(exact)


def test_the_bound_is_strict_when_merged_paths_want_different_alignments():
    # Against "a b", the last word of "a a" should stand for b, and that of "a" for a.
    lattice = sausage({"a": 0.5, "": 0.5}, {"a": 1.0})
    assert true_risk(sentence_posteriors(lattice), ["a", "b"]) == pytest.approx(1.0)
    assert bayes_risk(lattice, ["a", "b"]).risk == pytest.approx(1.5)


def test_arcs_without_words_change_nothing(lattice):
    middle = lattice.num_states + np.arange(lattice.num_arcs)
    zeros = np.zeros(lattice.num_arcs)
    padded = Lattice.from_arcs(
        [*lattice.src, *middle],
        [*middle, *lattice.dst],
        [*lattice.words, *[""] * lattice.num_arcs],
        [*zeros, *lattice.acoustic],
        [*lattice.lm, *zeros],
        {lattice.num_states - 1: 0.0},
    )
    plain, other = mbr_decode(lattice, *SCALES), mbr_decode(padded, *SCALES)
    assert (other.words, other.risk) == (plain.words, pytest.approx(plain.risk))
    assert list(other.network.slots) == [pytest.approx(slot) for slot in plain.network.slots]


def test_decoding_descends_to_a_fixed_point(lattice):
    result = mbr_decode(lattice, *SCALES)
    assert result.risk <= bayes_risk(lattice, None, *SCALES).risk + 1e-9
    assert result.risk == pytest.approx(bayes_risk(lattice, result.words, *SCALES).risk)
    assert (result.network.words, result.network.confidences) == (result.words, result.confidences)
    timed = result.timed_words()
    assert all(a.end <= b.start + 1e-12 for a, b in itertools.pairwise(timed))


def test_the_answer_may_be_in_no_path():
    lattice = nbest_lattice([list("xbc"), list("ayc"), list("abz")], np.log([0.4, 0.3, 0.3]))
    result, posteriors = mbr_decode(lattice), sentence_posteriors(lattice)
    candidates = [c for n in range(5) for c in itertools.product("abcxyz", repeat=n)]
    assert result.words == min(candidates, key=lambda c: true_risk(posteriors, c)) == tuple("abc")
    assert result.confidences == pytest.approx((0.6, 0.7, 0.7))


def test_a_sausage_is_its_own_network_at_any_size_of_score():
    slots = [{"a": 0.6, "b": 0.4}, {"": 0.7, "d": 0.3}, {"c": 1.0}, {"e": 0.9, "": 0.1}]
    lattice = sausage(*slots)
    far = Lattice(lattice.src, lattice.dst, lattice.words, lattice.acoustic - 1e5, lattice.lm)
    for each in (lattice, far):
        assert list(mbr_decode(each).network.slots) == [pytest.approx(slot) for slot in slots]
    assert np.allclose(mbr_decode(lattice).times, [(0, 1), (2, 3), (3, 4)])
    assert bayes_risk(lattice).times == ((0, 1), (2, 3), (3, 4))
    with pytest.raises(InputError, match="needs times"):
        mbr_decode(far).timed_words()


def test_slots_follow_the_edit_distance_and_not_the_arcs():
    # The path "d" is one substitution away from "e", so its d competes with e.
    network = mbr_decode(sausage({"": 0.7, "d": 0.3}, {"e": 0.9, "": 0.1})).network
    expected = [{"": 0.73, "d": 0.27}, {"e": 0.9, "d": 0.03, "": 0.07}]
    assert list(network.slots) == [pytest.approx(slot) for slot in expected]


def test_posteriors_of_reference_words():
    network = ConfusionNetwork(({"a": 0.6, "b": 0.4}, {"": 0.9, "x": 0.1}, {"c": 0.7, "": 0.3}))
    assert network.reference_posteriors(list("bc")) == [0.4, 0.7]
    assert network.reference_posteriors(list("axcd")) == [0.6, 0.1, 0.7, 0.0]
    assert network.reference_posteriors([]) == []
    assert ConfusionNetwork(()).reference_posteriors(["a"]) == [0.0]
    with pytest.raises(InputError, match="not a distribution"):
        ConfusionNetwork(({"a": 0.5},))
