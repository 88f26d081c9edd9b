import re

import numpy as np
import pytest

from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.subtitles import format_srt, format_vtt

WORDS = [TimedWord("A", 0.25, 0.2), TimedWord("<UNK>", 0.5, 1.5), TimedWord("É&", 3599.9996, 0.2)]


def test_srt():
    assert format_srt(WORDS) == (
        "1\n00:00:00,250 --> 00:00:02,000\nA \u2039UNK\u203a\n\n"
        "2\n01:00:00,000 --> 01:00:01,000\nÉ&\n\n"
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


def lines_of(said):
    words = [TimedWord(word, 0.1 * index, 0.1) for index, word in enumerate(said)]
    return [line for cue in format_srt(words).split("\n\n") for line in cue.split("\n")[2:]]


@pytest.mark.parametrize(
    ("said", "lines"),
    [
        (["山"] * 25, ["山" * 21, "山" * 4]),
        (["山" * 25], ["山" * 21, "山" * 4]),
        ([*["山"] * 21, "。", "川"], ["山" * 20, "山。川"]),
        (["コーヒー", "を", "GPU", "で", "「", "飲む", "」"], ["コーヒーを GPU で「飲む」"]),
        (["ที่"] * 43, ["ที่" * 42, "ที่"]),
        (["한국"] * 9, [" ".join(["한국"] * 8), "한국"]),
        (["GPU", "שלום", "עולם"], ["\u200fGPU שלום עולם"]),
    ],
)
def test_lines_suit_their_script(said, lines):
    assert lines_of(said) == lines


def test_a_player_shows_every_word(tmp_path):
    av = pytest.importorskip("av", reason="needs the extra `av`")
    said = ["<noise>", "<i>", "{laugh}", "{y:i}", "a\\Nb", "x" * 50, "y" * 50, "z" * 50]
    (tmp_path / "a.srt").write_text(format_srt([TimedWord(w, 1, 0) for w in said]), "utf-8")
    with av.open(str(tmp_path / "a.srt")) as file:
        packets = [packet for packet in file.demux() if packet.size]
        assert all(packet.duration > 0 for packet in packets)
        cues = [bytes(cue.ass).decode().split(",", 8)[8] for p in packets for cue in p.decode()]
    shown = re.sub(r"\{.*?\}|\\N", " ", " ".join(cues))  # These are commands to the renderer.
    assert re.findall(r"\w+", shown) == re.findall(r"\w+", " ".join(said))
