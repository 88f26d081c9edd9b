import re

import numpy as np

from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.subtitles import format_srt, format_vtt

WORDS = [TimedWord("A", 0.25, 0.2), TimedWord("<UNK>", 0.5, 1.5), TimedWord("É&", 3599.9996, 0.2)]


def test_srt():
    assert format_srt(WORDS) == (
        "1\n00:00:00,250 --> 00:00:02,000\nA <UNK>\n\n2\n01:00:00,000 --> 01:00:01,000\nÉ&\n\n"
    )
    assert format_srt([]) == ""


def test_vtt():
    assert format_vtt(WORDS) == (
        "WEBVTT\n\n00:00:00.250 --> 00:00:02.000\nA &lt;UNK&gt;\n\n"
        "01:00:00.000 --> 01:00:01.000\nÉ&amp;\n\n"
    )
    assert format_vtt([]) == "WEBVTT\n\n"


def test_cues_hold_every_word_fit_the_screen_and_never_overlap():
    rng, words, time = np.random.default_rng(0), [], 0.0
    for _ in range(2000):
        words.append(TimedWord("x" * rng.integers(1, 15), time, rng.uniform(0.03, 0.9)))
        time = words[-1].end + rng.choice([0, 0.1, 0.75], p=[0.8, 0.15, 0.05])
    cues = [cue.split("\n") for cue in format_srt(words).strip().split("\n\n")]
    assert " ".join(line for cue in cues for line in cue[2:]).split() == [w.word for w in words]
    assert all(len(cue) <= 4 and max(map(len, cue)) <= 42 for cue in cues)
    clocks = np.array([re.findall(r"\d+", cue[1]) for cue in cues], int).reshape(-1, 4)
    times = clocks @ [3_600_000, 60_000, 1000, 1]
    assert (np.diff(times) >= 0).all() and np.diff(times)[::2].max() <= 7001
