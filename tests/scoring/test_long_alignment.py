"""Without the whole table, the alignment is the same, down to its ties."""

import tracemalloc

import kaldialign
import numpy as np
import pytest

from icefall_ts.errors import InputError
from icefall_ts.scoring import (
    alignment,
    bootstrap_interval,
    character_errors,
    edit_distance,
    markup,
    probability_of_improvement,
    significance,
    word_errors,
)
from icefall_ts.scoring.edit_distance import align_costs
from tests.words import corrupted, random_lattice, random_transcripts


def shrink_tables(monkeypatch):
    """Make a few dozen words take every path that hours of speech take."""
    sizes = {"MAX_CELLS": 40, "_CHECKPOINTS": 3, "_ARCS_PER_WINDOW": 4, "_BEAM_IN_GAPS": 2}
    for name, size in sizes.items():
        monkeypatch.setattr(edit_distance, name, size)
    monkeypatch.setattr(alignment, "MAX_CELLS", 0)


@pytest.mark.parametrize("rate", [0.1, 0.9])
def test_words_align_as_in_the_whole_table(monkeypatch, rate):
    rng = np.random.default_rng(0)
    ref = random_transcripts(rng, 20, "abc", longest=70)
    hyp = corrupted(rng, ref, rate, "abc")
    hyp |= {"u0000": [], "u0001": hyp["u0001"][20:], "u0002": ["x"] * 30 + hyp["u0002"]}
    forms = {"a": "(a)", "b": "{ b / c { a / @ } }", "c": "c"}
    marked = {name: " ".join(forms[word] for word in words).split() for name, words in ref.items()}
    whole = word_errors(ref, hyp, sclite=True), word_errors(marked, hyp, markup=True)
    shrink_tables(monkeypatch)
    assert word_errors(ref, hyp, sclite=True) == whole[0]
    assert word_errors(marked, hyp, markup=True) == whole[1]
    for name, pairs in word_errors(ref, hyp).alignments.items():
        assert [(r or "", h or "") for r, h in pairs] == kaldialign.align(ref[name], hyp[name], "")


@pytest.mark.parametrize("seed", range(10))
def test_any_network_and_costs_align_as_in_the_whole_table(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    lattice, size = random_lattice(rng, 25), rng.integers(1, 40)
    pairing = rng.integers(0, 4, (lattice.num_arcs, size)) / 3
    costs = pairing, rng.integers(0, 3, lattice.num_arcs) / 3, rng.integers(0, 3, size) / 3
    whole = align_costs(*costs, (lattice.src, lattice.dst))
    shrink_tables(monkeypatch)
    assert align_costs(*costs, (lattice.src, lattice.dst)) == whole


def test_alternatives_on_both_sides_of_a_long_utterance(monkeypatch):
    rng = np.random.default_rng(1)
    ref = {"u": rng.choice([*"abcdef", "{ x / a b }", "{ y / c / @ }"], 120).tolist()}
    hyp = corrupted(rng, ref, 0.3, [*"abcdef", "{ z / a b }", "{ z / c }"])
    ref, hyp = ({"u": " ".join(side["u"]).split()} for side in (ref, hyp))
    whole = word_errors(ref, hyp, markup=True)
    monkeypatch.setattr(markup, "_MAX_JOINT_PAIRS", 0)
    assert word_errors(ref, hyp, markup=True) == whole


def test_memory_is_far_below_that_of_the_table():
    words = [f"w{n % 997}" for n in range(5000)]
    heard = [word for n, word in enumerate(words) if n % 20]
    tracemalloc.start()
    counts = word_errors({"u": words}, {"u": heard}, sclite=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (counts.errors, counts.deletions) == (250, 250)
    assert peak < len(words) * len(heard)  # A byte a cell.


@pytest.mark.parametrize("count", [word_errors, character_errors])
def test_too_long_an_utterance_is_refused(count):
    with pytest.raises(InputError, match=r"'u': .* too many .* split the recording"):
        count({"u": ["word"] * 200_000}, {"u": ["word"]})


def test_the_bootstrap_of_long_utterances_agrees_with_kaldialigns(monkeypatch):
    rng = np.random.default_rng(2)
    ref = random_transcripts(rng, 60)
    worse, better = corrupted(rng, ref, 0.3), corrupted(rng, ref, 0.27)

    def figures():
        share = probability_of_improvement(ref, worse, better, replications=4000)
        return *bootstrap_interval(ref, worse, replications=4000), 10 * share

    expected = figures()
    monkeypatch.setattr(significance, "_MAX_PAIRS", 0)
    assert figures() == pytest.approx(expected, abs=0.4)
