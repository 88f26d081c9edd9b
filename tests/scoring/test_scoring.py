import itertools

import kaldialign
import numpy as np
import pytest
from scipy import stats

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.stm import StmSegment
from icefall_ts.scoring import (
    bootstrap_interval,
    character_errors,
    cross_wer,
    matched_pairs,
    probability_of_improvement,
    stm_errors,
    word_errors,
)
from icefall_ts.scoring.word_edits import align_costs
from tests.words import corrupted, distance, random_transcripts


def sentences(*texts):
    return {f"u{i}": text.split() for i, text in enumerate(texts)}


def test_each_kind_of_error():
    counts = word_errors(sentences("a b c", "a b", "a", ""), sentences("a x c", "b", "a y", "z"))
    assert (counts.substitutions, counts.deletions, counts.insertions) == (1, 1, 2)
    assert (counts.errors, counts.words, counts.wer) == (4, 6, pytest.approx(400 / 6))


def test_errors_are_the_edit_distance_and_alignments_keep_every_word():
    rng = np.random.default_rng(0)
    ref = random_transcripts(rng, 200)
    hyp = corrupted(rng, ref, 0.6)
    assert word_errors(ref, hyp).errors == sum(distance(ref[name], hyp[name]) for name in ref)
    for options in ({}, {"sclite": True}, {"markup": True}):
        for name, pairs in word_errors(ref, hyp, **options).alignments.items():
            assert [r for r, _ in pairs if r] == ref[name]
            assert [h for _, h in pairs if h] == hyp[name]


def test_sclites_costs_can_give_more_errors():
    ref, hyp = sentences("a b c x y"), sentences("x y d e f")
    assert word_errors(ref, hyp).errors == 5
    assert word_errors(ref, hyp, sclite=True).errors == 6


@pytest.mark.parametrize("seed", range(20))
def test_align_costs_is_the_cheapest_of_all_alignments(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(0, 5, size=2)
    pairing, deletion, insertion = rng.random((n, m)) * 2, rng.random(n), rng.random(m)

    def cost(pairs):
        saved = sum(deletion[i] + insertion[j] - pairing[i, j] for i, j in pairs)
        return deletion.sum() + insertion.sum() - saved

    cheapest = min(
        cost(zip(left, right))
        for size in range(min(n, m) + 1)
        for left in itertools.combinations(range(n), size)
        for right in itertools.combinations(range(m), size)
    )
    steps = align_costs(pairing, deletion, insertion)
    assert cost(step for step in steps if None not in step) == pytest.approx(cheapest)


def test_characters():
    counts = character_errors(sentences("你好 世界", "ab c"), sentences("你 好世", "a bc"))
    assert (counts.errors, counts.words) == (1, 7)
    optional = character_errors(sentences("(uh) {ab/cd}"), sentences("cd"), markup=True)
    assert (optional.errors, optional.words) == (0, 4)


def test_utterances_on_one_side_are_reported(caplog):
    counts = word_errors({"both": ["a"], "lost": ["a", "b"]}, {"both": ["a"], "new": ["a"]})
    assert (counts.deletions, counts.words) == (2, 3)
    assert (counts.missing, counts.extra) == (("lost",), ("new",))
    assert "lost" in caplog.text and "new" in caplog.text


def test_letter_case_is_pointed_out(caplog):
    ref, hyp = sentences("A B"), sentences("a b")
    assert word_errors(ref, hyp, ignore_case=True).errors == 0 and not caplog.text
    assert word_errors(ref, hyp).errors == 2
    assert "2 of 2 errors differ from the reference only in letter case" in caplog.text


@pytest.mark.parametrize(
    ("ref", "hyp", "message"),
    [
        ({}, {}, "no utterances"),
        ({"a": ["x"]}, {"b": ["x"]}, "no utterance id is in both"),
        ({"a": "x y"}, {"a": ["x"]}, "list of words"),
        ({"a": ["{", "x"]}, {"a": ["x"]}, "'a'.*without a }"),
    ],
)
def test_bad_input(ref, hyp, message):
    with pytest.raises(InputError, match=message):
        word_errors(ref, hyp, markup=True)


def test_cross_wer_is_the_mean_over_ordered_pairs():
    rng = np.random.default_rng(1)
    ref = random_transcripts(rng, 30)
    systems = [corrupted(rng, ref, 0.3) for _ in range(3)]
    rates = [word_errors(a, b).wer for a, b in itertools.permutations(systems, 2)]
    assert cross_wer(systems) == pytest.approx(np.mean(rates))


def test_bootstrap_equals_kaldialign_on_the_words_themselves():
    rng = np.random.default_rng(2)
    ref = random_transcripts(rng, 60)
    worse, better = corrupted(rng, ref, 0.3), corrupted(rng, ref, 0.27)
    lists = [list(side.values()) for side in (ref, worse, better)]
    theirs = kaldialign.bootstrap_wer_ci(*lists, replications=500)
    low, high = bootstrap_interval(ref, worse, replications=500)
    assert low == pytest.approx(100 * theirs["system1"]["ci95min"])
    assert low < word_errors(ref, worse).wer < high
    improvement = probability_of_improvement(ref, worse, better, replications=500)
    assert 0 < improvement == theirs["p_s2_improv_over_s1"] < 1


@pytest.mark.parametrize(
    ("ref", "hyp"),
    [
        (["a b c d"], ["a x y z"]),
        (["a b"] * 5, ["a b", "a", "x y", "a b", "b"]),
        (["a b c d", *[""] * 9], ["a", *["x"] * 9]),
        (["a b " * 50, *["a"] * 9], ["a b " * 40, *["x"] * 9]),
        (["a b"] * 30, ["a b"] * 30),
        (["a b c", "a b c a b c"] * 15, ["a b x", "a b x a b x"] * 15),
    ],
    ids=["one", "five", "one with words", "one with most words", "no errors", "equal rates"],
)
def test_no_interval_where_resampling_cannot_give_one(ref, hyp):
    assert np.isnan(bootstrap_interval(sentences(*ref), sentences(*hyp), replications=50)).all()


def test_braces_inside_words_are_letters():
    ref, hyp = sentences("{bn r}ys Al{n $y"), sentences("{bn r}ys Aln $y")
    words = word_errors(ref, hyp, markup=True)
    assert (words.words, list(words.confusions)) == (4, [("Al{n", "Aln")])
    assert character_errors(ref, hyp, markup=True) == character_errors(ref, hyp, sclite=True)


def test_ids_match_in_another_letter_case_unless_that_is_ambiguous():
    counts = word_errors({"Aa": ["x"], "Bb": ["x"], "bB": ["x"]}, {"aa": ["x"], "bb": ["x"]})
    assert (counts.missing, counts.extra) == (("Bb", "bB"), ("bb",))


def test_matched_pairs_by_hand():
    ref = sentences("a b c d e f g h", "a b c")
    first, second = sentences("x x c d x f g h", "a b c"), sentences("a b c d e f x h", "a b")
    test, differences = matched_pairs(ref, first, second), [2, 0, -1]
    assert test.segments == 3
    assert test.z == pytest.approx(stats.ttest_1samp(differences, 0).statistic)
    assert test.p_value == pytest.approx(2 * stats.norm.sf(test.z))
    assert matched_pairs(ref, first, first).p_value == matched_pairs(ref, ref, ref).p_value == 1


def test_stm_reports_recordings_on_one_side():
    segments = [StmSegment(name, "1", "s", 0, 1, ("a",)) for name in ("both", "lost", "silent")]
    word = [TimedWord("a", 0.2, 0.3)]
    counts = stm_errors(segments, {"both": word, "new": word, "silent": []})
    assert (counts.deletions, counts.words) == (2, 3)
    assert (counts.missing, counts.extra) == (("lost_1_s_0.00-1.00",), ("new_1",))
    with pytest.raises(InputError, match="channel"):
        stm_errors(segments, {"both": [TimedWord("a", 0.2, 0.3, channel="A")]})


def test_typographic_apostrophes_are_pointed_out(caplog):
    assert word_errors({"u": ["IT\u2019S", "A"]}, {"u": ["IT'S", "B"]}).errors == 2
    assert "1 of 2 errors differ from the reference only in the kind of apostrophe" in caplog.text
