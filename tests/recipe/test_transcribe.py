"""`transcribe` on recordings as they are. The tiny model hears words in loud noise."""

import shutil
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

from icefall_ts.cli.main import main
from icefall_ts.errors import InputError, MissingDependencyError
from icefall_ts.formats.ctm import TimedWord, parse_ctm
from icefall_ts.recipe import Recogniser
from icefall_ts.recipe.data.features import filterbanks
from icefall_ts.recipe.export.recogniser import pieces
from icefall_ts.recipe.export.recording import filterbank_blocks

DATA = Path(__file__).parents[1] / "data"
RATE = 16000


def babble(seconds, seed=0):
    rng = np.random.default_rng(seed)
    loudness = np.repeat(rng.uniform(0.02, 0.2, round(10 * seconds)), RATE // 10)
    return (loudness * rng.normal(size=len(loudness))).astype(np.float32)


@pytest.fixture
def model(tmp_path, monkeypatch):
    """A released export, in a working directory with a.wav and b.wav."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", babble(2), RATE)
    soundfile.write("b.wav", babble(1, seed=1), RATE)
    shutil.copytree(DATA / "export-v1", "model")
    shutil.copy(DATA / "decoding/decoding-graph-v1.npz", "model/graph.npz")
    return Path("model")


@pytest.fixture
def with_onnx(model):
    """The same network, exported in both formats."""
    return shutil.copytree(DATA / "export-v1-onnx", model, dirs_exist_ok=True)


def run(capsys, *arguments):
    status = main(["transcribe", "model", *arguments])
    return status, *capsys.readouterr()


def said(recogniser, path):
    return [word.word for word in next(recogniser.transcribe([path]))]


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
def test_filterbanks_by_blocks_are_those_of_the_whole(rate):
    samples = np.resize(babble(7), 61 * rate + 77)
    found = np.concatenate(list(filterbank_blocks(np.array_split(samples, 11), rate, 23)))
    np.testing.assert_allclose(found, filterbanks(samples, rate, 23), atol=1e-4)


def test_silence_adds_no_words_and_moves_only_their_times(model, monkeypatch):
    samples, zeros = babble(2), np.zeros(3 * RATE)
    soundfile.write("padded.wav", np.r_[zeros, samples[:RATE], zeros, samples[RATE:], zeros], RATE)
    soundfile.write("silence.wav", zeros, RATE)
    soundfile.write("dither.wav", np.random.default_rng(0).integers(-1, 2, RATE, np.int16), RATE)
    heard = []

    def two_words(self, features, name):
        heard.append(features)
        return [TimedWord("A", 0.3, 0.6), TimedWord("B", 1.2, 0.3)]

    monkeypatch.setattr(Recogniser, "_decode", two_words)
    files = ["a.wav", "padded.wav", "silence.wav", "dither.wav"]
    plain, padded, *silent = Recogniser(model).transcribe(files)
    assert silent == [[], []] and np.array_equal(heard[0], heard[1])
    (kept,) = Recogniser(model, keep_silence=True).transcribe(["padded.wav"])
    assert len(heard[2]) == 1100
    for words, starts in ((plain, [0.3, 1.2]), (padded, [3.3, 7.2]), (kept, [0.3, 1.2])):
        assert [word.start for word in words] == pytest.approx(starts)
        assert [word.duration for word in words] == pytest.approx([0.6, 0.3])


def test_odd_audio_is_named_and_the_other_files_go_on(model, capsys, caplog):
    samples = soundfile.read("a.wav")[0]
    soundfile.write("huge.wav", samples * 1e30, RATE, "FLOAT")
    soundfile.write("reversed.wav", np.stack([samples, -samples], 1), RATE, "FLOAT")
    soundfile.write("silent.wav", 0 * samples, RATE)
    status, out, err = run(capsys, "huge.wav", "reversed.wav", "silent.wav", "a.wav")
    reversed_words, none, words = (line.split()[1:] for line in out.splitlines())
    assert status == 1 and "huge.wav: damaged audio" in err
    assert words and reversed_words == words and not none
    assert "reversed.wav: its channels cancel" in caplog.text
    assert "silent.wav: is silent" in caplog.text


def test_a_long_file_is_cut_as_a_whole_one_and_memory_stays_flat(model, monkeypatch):
    recogniser, lengths, peaks = Recogniser(model), [], []

    def one_word_a_piece(features, name):
        lengths.append(len(features))
        return [TimedWord("A", 0.0, 0.3)]

    monkeypatch.setattr(recogniser, "_decode", one_word_a_piece)
    filterbanks(babble(1), RATE, 40)  # It imports lhotse.
    for minutes in (14, 6):
        samples = babble(60 * minutes)
        soundfile.write("long.wav", samples, RATE, "FLOAT")
        lengths.clear()
        tracemalloc.start()
        (words,) = recogniser.transcribe(["long.wav"])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] - peaks[1] < 2e6  # Eight minutes of filterbanks alone are 7.7 MB.
    rows = filterbanks(samples, RATE, 40)
    expected = pieces(recogniser._front_end.normalise(rows, rows.mean(0, dtype=np.float64)))
    assert lengths == [piece.stop - piece.start for piece in expected]
    assert [word.start for word in words] == pytest.approx([each.start / 100 for each in expected])


@pytest.mark.parametrize("options", [["--ctm"], ["--ctm", "--same-speaker"]])
def test_bad_files_are_reported_and_change_nothing_for_the_rest(model, capsys, options):
    Path("empty.wav").touch()
    soundfile.write("late.wav", np.r_[babble(110), np.nan], RATE, "FLOAT")
    _, expected, _ = run(capsys, *options, "a.wav", "b.wav")
    status, out, err = run(capsys, *options, "empty.wav", "a.wav", "late.wav", "no.wav", "b.wav")
    assert (status, out) == (1, expected) and parse_ctm(out, "output").keys() == {"a", "b"}
    assert [line.split(": ")[2] for line in err.splitlines() if ": error: " in line] == [
        "empty.wav",
        "late.wav",
        "no.wav",
    ]
    assert "3 of 5 files failed" in err
    with pytest.raises(InputError, match=r"empty\.wav"):
        list(Recogniser(model).transcribe(["a.wav", "empty.wav"]))


def test_a_ctm_names_the_channel_that_was_decoded(model, capsys):
    soundfile.write("call.wav", np.stack([babble(2, seed=5), babble(2)], axis=1), RATE)
    for options, channel in (([], "1"), (["--channel=0"], "1"), (["--channel=1"], "2")):
        words = parse_ctm(run(capsys, "--ctm", *options, "call.wav")[1], "output")["call"]
        assert {word.channel for word in words} == {channel}
    assert words == [
        replace(word, channel="2")
        for word in parse_ctm(run(capsys, "--ctm", "a.wav")[1], "output")["a"]
    ]


def test_subtitles_are_printed_or_written_for_each_file(model, capsys):
    words = run(capsys, "a.wav")[1].split()[1:]
    for kind in ("srt", "vtt"):
        printed = run(capsys, f"--{kind}", "a.wav")[1]
        assert " --> " in printed and [w for w in printed.split() if w in words] == words
        assert run(capsys, f"--{kind}", "--output-dir=out", "a.wav", "b.wav")[:2] == (0, "")
        assert Path(f"out/a.{kind}").read_text() == printed and Path(f"out/b.{kind}").exists()
    assert "add --output-dir" in run(capsys, "--srt", "a.wav", "b.wav")[2]
    assert "2 files would be written" in run(capsys, "--output-dir=out", "a.wav", "x/a.mp3")[2]


def test_onnx_is_used_and_says_what_torchscript_does(with_onnx):
    pytest.importorskip("onnxruntime", reason="needs the extra `onnx`")
    (expected,) = Recogniser(with_onnx, "torchscript").transcribe(["a.wav"])
    whole = (with_onnx / "model.onnx").read_bytes()
    (with_onnx / "model.onnx").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match=r"model\.onnx: damaged"):
        Recogniser(with_onnx)
    (with_onnx / "model.onnx").write_bytes(whole)
    (with_onnx / "jit.pt").unlink()
    (found,) = Recogniser(with_onnx).transcribe(["a.wav"])
    assert expected and [(w.word, w.start) for w in found] == [(w.word, w.start) for w in expected]
    assert found[0].confidence == pytest.approx(expected[0].confidence, abs=1e-3)


def test_torchscript_serves_without_onnxruntime(with_onnx, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert said(Recogniser(with_onnx), "a.wav")
    with pytest.raises(MissingDependencyError, match=r"icefall_ts\[onnx\]"):
        Recogniser(with_onnx, "onnx")


def test_an_onnx_file_of_an_earlier_export_is_not_used(model):
    shutil.copy(DATA / "export-v1-onnx/model.onnx", model)
    with pytest.raises(InputError, match=r"has no model\.onnx"):
        Recogniser(model, "onnx")
