"""Error counts, STM scoring and the matched-pairs test beside NIST's own programs."""

import numpy as np
import pytest
from scipy.stats import binomtest

from benchmarks import nist_tools
from icefall_ts.formats.ctm import TimedWord, read_ctm, write_ctm
from icefall_ts.formats.stm import read_stm
from icefall_ts.scoring import ErrorCounts, matched_pairs, stm_errors, word_errors
from tests.words import corrupted, needs_sctk, random_transcripts

pytestmark = needs_sctk


def per_utterance(counts):
    each = (ErrorCounts({name: pairs}) for name, pairs in counts.alignments.items())
    return [(c.words, c.substitutions, c.deletions, c.insertions) for c in each]


def marked_up(rng, words):
    forms = ["{0}"] * 6 + ["({0})", "{{ {0} / x y }}", "{{ {0} / @ }}", "{{ x / {{ y / {0} }} z }}"]
    return " ".join(str(rng.choice(forms)).format(word) for word in words).split()


@pytest.mark.parametrize("rate", [0.2, 0.9])
def test_counts_equal_sclites(tmp_path, rate):
    rng = np.random.default_rng(0)
    ref = random_transcripts(rng, 500)
    hyp = corrupted(rng, ref, rate)
    theirs = nist_tools.sclite(ref, hyp, tmp_path)
    assert per_utterance(word_errors(ref, hyp, sclite=True)) == theirs
    for fewest, weighted in zip(per_utterance(word_errors(ref, hyp)), theirs):
        assert sum(fewest[1:]) <= sum(weighted[1:])


def test_markup_equals_sclites(tmp_path):
    rng = np.random.default_rng(1)
    plain = random_transcripts(rng, 500)
    ref = {name: marked_up(rng, words) for name, words in plain.items()}
    hyp = corrupted(rng, plain, 0.3, [*"abcxyz", "(a)"])
    ours = per_utterance(word_errors(ref, hyp, markup=True))
    assert ours == nist_tools.sclite(ref, hyp, tmp_path, "-D")


def test_stm_scoring_equals_sclites(tmp_path):
    rng = np.random.default_rng(2)
    lines, recordings = [], {}
    for recording, channel in [("one", "A"), ("one", "B"), ("two", "A")]:
        clock = 1.0
        for words in random_transcripts(rng, 40).values():
            start, end = clock, clock + 0.4 * len(words)
            text = " ".join(marked_up(rng, words))
            text = "IGNORE_TIME_SEGMENT_IN_SCORING" if rng.random() < 0.15 else text
            lines.append(f"{recording} {channel} s {start:.2f} {end:.2f} <o,f0> {text}\n")
            # Some words fall before the segment, in the gap, or with their middle on its end.
            lag = rng.choice([-0.5, 0.0, 0.2, 0.3])
            recordings.setdefault(recording, []).extend(
                TimedWord(word, start + lag + 0.4 * i, 0.4, None, channel)
                for i, word in enumerate(corrupted(rng, {"": words}, 0.3)[""][: len(words)])
            )
            clock = end + 1.0
    stm, ctm = tmp_path / "ref.stm", tmp_path / "hyp.ctm"
    stm.write_text(";; a comment\n" + "".join(lines))
    write_ctm(ctm, recordings)
    ours = per_utterance(stm_errors(read_stm(stm), read_ctm(ctm)))
    assert len(ours) < len(lines)
    assert ours == nist_tools.sclite_stm(stm, ctm)


@pytest.mark.parametrize(("seed", "rate"), [(0, 0.05), (1, 0.15), (2, 0.3), (3, 0.7)])
def test_matched_pairs_equals_sc_stats(tmp_path, seed, rate):
    rng = np.random.default_rng(seed)
    ref = random_transcripts(rng, 150, longest=25)
    first, second = corrupted(rng, ref, rate), corrupted(rng, ref, 0.8 * rate)
    ours = matched_pairs(ref, first, second)
    theirs = nist_tools.sc_stats(ref, first, second, tmp_path)
    assert (ours.segments, ours.mean, ours.std, ours.z) == pytest.approx(theirs, abs=6e-4)


def test_sc_stats_sees_no_difference_where_every_segment_has_the_same(tmp_path):
    ref = {f"u{i}": ["a", "b"] for i in range(10)}
    worse = {name: ["a", "x"] for name in ref}
    assert nist_tools.sc_stats(ref, worse, ref, tmp_path) == (10, 1, 0, 0)
    assert matched_pairs(ref, worse, ref).p_value == pytest.approx(binomtest(10, 10).pvalue)
