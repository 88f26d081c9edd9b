"""MBR combination, CNC and ROVER."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import nist_tools
from icefall_ts.combine import cnc_combine, mbr_combine, rover_combine
from icefall_ts.decode import ConfusionNetwork, Lattice, bayes_risk, mbr_decode, nbest_lattice
from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord
from tests.words import (
    corrupted,
    needs_sctk,
    random_lattice,
    random_transcripts,
    sentence_posteriors,
    true_risk,
    with_times,
)


def certain(text):
    return nbest_lattice([text.split()], [0.0])


def spelled(voted):
    return {name: [word.word for word in words] for name, words in voted.items()}


@pytest.mark.parametrize("seed", range(15))
def test_mbr_risk_is_that_of_the_mixed_posterior(seed):
    rng = np.random.default_rng(seed)
    lattices = [random_lattice(rng) for _ in range(3)]
    weights, scales = [0.2, 0.5, 0.3], [0.5, 1.0, 2.0]
    each = [sentence_posteriors(lattice, 1.0, scale) for lattice, scale in zip(lattices, scales)]

    def exact(words):
        return sum(weight * true_risk(p, words) for weight, p in zip(weights, each))

    result = mbr_combine([{"u": x} for x in lattices], [2, 5, 3], acoustic_scale=scales)["u"]
    bounds = [bayes_risk(x, result.words, 1.0, scale).risk for x, scale in zip(lattices, scales)]
    assert result.risk == pytest.approx(np.dot(weights, bounds))
    assert result.risk >= exact(result.words) - 1e-9

    # Each list is normalised on its own, so an offset to its scores changes nothing.
    lists = [nbest_lattice(list(p), np.log(list(p.values())) + rng.normal(0, 99)) for p in each]
    result = mbr_combine([{"u": x} for x in lists], weights)["u"]
    assert result.risk == pytest.approx(exact(result.words))
    assert all(result.risk <= exact(max(p, key=p.get)) + 1e-9 for p in each)


@pytest.mark.parametrize("seed", range(10))
def test_a_system_combined_with_itself_is_unchanged(seed):
    lattice = random_lattice(np.random.default_rng(seed), 8)
    alone, twice = mbr_decode(lattice).network, [{"u": lattice}] * 2
    for network in (mbr_combine(twice)["u"].network, cnc_combine(twice, [1, 3])["u"]):
        assert list(network.slots) == [pytest.approx(slot) for slot in alone.slots]
        np.testing.assert_allclose(network.times, alone.times, atol=1e-9)


def test_cnc_by_hand():
    first = ConfusionNetwork(({"a": 0.6, "b": 0.4}, {"x": 0.5, "": 0.5}, {"c": 1.0}))
    second = ConfusionNetwork(({"b": 0.9, "a": 0.1}, {"c": 0.8, "": 0.2}, {"d": 1.0}))
    network = cnc_combine([{"u": first}, {"u": second}], [0.6, 0.4])["u"]
    expected = [{"a": 0.4, "b": 0.6}, {"x": 0.3, "": 0.7}, {"c": 0.92, "": 0.08}]
    expected.append({"d": 0.4, "": 0.6})
    assert list(network.slots) == [pytest.approx(slot) for slot in expected]
    assert network.words == ("b", "c")


@pytest.mark.parametrize("combine", [mbr_combine, cnc_combine])
def test_a_system_without_a_lattice_abstains_but_silence_votes(combine, caplog):
    empty = Lattice.empty()
    first = {"failed": empty, "silent": certain(""), "hopeless": empty}
    second = {"failed": certain("a"), "silent": certain("a"), "lacking": certain("a")}
    results = combine([first, second], [0.9, 0.1])
    words = {name: result.words for name, result in results.items()}
    assert words == {"failed": ("a",), "silent": (), "hopeless": (), "lacking": ("a",)}
    assert results["lacking"].confidences == (1.0,)
    assert "system 1 lacks 1 utterance (lacking)" in caplog.text
    assert "system 1 has an empty lattice for 2 utterances (failed, hopeless)" in caplog.text
    assert "no words, for 1 utterance (hopeless)" in caplog.text


@pytest.mark.parametrize("combine", [mbr_combine, cnc_combine, rover_combine])
def test_bad_weights_and_mixed_spelling(combine, caplog):
    make = str.split if combine is rover_combine else certain
    systems = [{"u": make("a b")}, {"u": make("A B")}]
    for weights in ([1], [1, -1], [0, 0], [1, np.nan], [1, np.inf]):
        with pytest.raises(InputError, match="weights"):
            combine(systems, weights)
    combine(systems)
    assert "differ in letter case" in caplog.text and "word ids" not in caplog.text
    combine([systems[0], {"u": make("1 2")}])
    assert "integer word ids" in caplog.text


def test_rover_by_frequency_weight_and_confidence():
    systems = [{"u": text.split()} for text in ("x b c d", "a b", "a y c")]
    assert spelled(rover_combine(systems)) == {"u": ["a", "b", "c"]}
    assert spelled(rover_combine(systems, [3, 1, 1])) == {"u": ["x", "b", "c", "d"]}
    with pytest.raises(InputError, match="no confidences"):
        rover_combine(systems, alpha=0.5)
    timed = [{"u": [TimedWord(w, 0, 1, c)]} for w, c in [("a", 0.5), ("a", 0.5), ("b", 0.9)]]
    assert spelled(rover_combine(timed, alpha=0.0)) == {"u": ["b"]}
    assert spelled(rover_combine(timed, alpha=0.0, confidence="sum")) == {"u": ["a"]}


def test_rover_keeps_channels_and_distant_words_apart(caplog):
    early, late = TimedWord("a", 0, 1), TimedWord("a", 9, 1)
    other = replace(early, word="b", channel="2")
    voted = rover_combine([{"u": [other]}, {"u": [early, other]}, {"u": [late], "v": [late]}])
    assert spelled(voted) == {"u": ["b"], "v": ["a"]}
    assert "system 1 lacks 1 utterance (v)" in caplog.text


@needs_sctk
@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize(
    "voting", [(1.0, 0.0, "average"), (0.5, 0.6, "average"), (0.3, 0.7, "maximum"), (0, 0.5, "sum")]
)
def test_rover_equals_nists(tmp_path, count, voting):
    rng = np.random.default_rng(count)
    ref = random_transcripts(rng, 100)
    texts = [corrupted(rng, ref, 0.3) for _ in range(count)]
    systems = [with_times(rng, {k: words or ["a"] for k, words in t.items()}) for t in texts]
    ours, theirs = (
        rover_combine(systems, None, *voting),
        nist_tools.rover(systems, tmp_path, *voting),
    )
    assert spelled(ours) == spelled(theirs)
    for name in ref:
        mine, nists = (
            np.reshape([(w.start, w.duration, w.confidence) for w in voted[name]], (-1, 3))
            for voted in (ours, theirs)
        )
        nists[:, 0] = np.maximum.accumulate(nists[:, 0])  # Our starts never go back.
        np.testing.assert_allclose(mine, nists, atol=6e-4)
