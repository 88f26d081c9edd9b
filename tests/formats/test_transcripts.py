"""Kaldi text, trn, recogs, CTM and STM files."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord, read_ctm, write_ctm
from icefall_ts.formats.stm import StmSegment, read_stm
from icefall_ts.formats.transcripts import read_transcripts, write_recogs, write_transcripts
from icefall_ts.scoring import stm_errors

WORDS = {"a-1": ["DIDN'T", "café", "你好"], "b": [], "c": ['"x\\', "(laughter)"]}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="file"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize("format", ["text", "trn"])
@pytest.mark.parametrize("name", ["hyp", "hyp.gz"])
def test_round_trip_with_the_format_detected(tmp_path, format, name):
    write_transcripts(tmp_path / name, WORDS, format)
    assert read_transcripts(tmp_path / name) == WORDS


def test_recogs(tmp_path, saved):
    write_recogs(tmp_path / "recogs.txt", WORDS, {"a-1": ["x"], "b": []})
    assert read_transcripts(tmp_path / "recogs.txt", reference=True) == WORDS
    assert read_transcripts(tmp_path / "recogs.txt") == {"a-1": ["x"], "b": []}
    timed = saved("u:\tref=A B\nu:\thyp=['A']\nu:\ttimestamp_hyp=[0.040]\n")
    assert read_transcripts(timed, reference=True) == {"u": ["A", "B"]}
    assert read_transcripts(saved("ref=['A']\nhyp=['B']\n")) == {"1": ["B"]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("<s> A B </s> (u1)\nA (u2 -1234)\n", {"u1": ["A", "B"], "u2": ["A"]}),
        ("u1 A (noise)\nu2 B (noise)\n", {"u1": ["A", "(noise)"], "u2": ["B", "(noise)"]}),
        ("u1 3 2 2 3\n", {"u1": ["3", "2", "2", "3"]}),
        ("u 1 0.5 0.1 B\nu 1 0.1 0.1 A 0.9\n", {"u": ["A", "B"]}),
    ],
)
def test_detection(saved, text, expected):
    assert read_transcripts(saved(text)) == expected


CONTENTS = {
    "text": "u A B\n",
    "trn": "A B (u)\n",
    "recogs": "u:\ttimestamp=[0.2]\nu:\thyp=['A', 'B']\n",
    "ctm": "u 1 0 1 A <NA> lex spk\nu 1 <NA> <NA> B nan\n",
    "stm": "u 1 5 0 inf <o> A B\n",
    "lhotse": '{"id": "u", "recording_id": "r", "start": 0, "duration": 1, "text": "A B"}\n',
}


@pytest.mark.parametrize("format", CONTENTS)
@pytest.mark.parametrize("name", ["a", "a.txt", "a.trn", "a.ctm", "a.stm", "a.stm.filt"])
def test_the_content_tells_the_format_whatever_the_name(saved, format, name):
    assert read_transcripts(saved(CONTENTS[format], name)) == {"u": ["A", "B"]}


def test_a_ctm_splits_at_spaces_and_tabs_and_gives_its_first_alternatives(saved):
    rows = ["0 1 10\u00a0000", "* * <ALT_BEGIN>", "1 1 a", "* * <ALT>", "1 1 b", "* * <ALT_END>"]
    words = read_ctm(saved("".join(f"u 1 {row}\n" for row in rows)))["u"]
    assert words == [TimedWord("10\u00a0000", 0, 1), TimedWord("a", 1, 1)]


def test_ctm_keeps_a_recording_without_words(tmp_path):
    recordings = {"a": [TimedWord("x", 0.5, 0.25, 0.75, "A"), TimedWord("y", 0, 1, None, "B")]}
    recordings["silent"] = []
    write_ctm(tmp_path / "a.ctm", recordings)
    assert read_ctm(tmp_path / "a.ctm") == recordings


def test_stm(saved):
    first, second = read_stm(saved(";; x\nr A s 0 1.5 <o,f0> a (b)\nr A s 2 3\n"))
    assert first == StmSegment("r", "A", "s", 0, 1.5, ("a", "(b)")) and second.words == ()


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_transcripts, "u a\nu b\n", ":2: utterance 'u' already stands on line 1"),
        (read_transcripts, "a (u1)\nb (u2)\nc (u3\n", ":3: expected `word"),
        (read_transcripts, "u:\tref=['a']\nu:\thyp=['a', 'b\n", ":2: expected"),
        (read_transcripts, "u:\thyp=[['a'], ['b']]\n", ":1: expected"),
        (read_ctm, "u 1 0.0 -1 a\n", ":1: expected"),
        (read_ctm, "u 1 0,5 1 a\n", ":1: expected"),
        (read_ctm, "u 1 * * <ALT_BEGIN>\nu 1 0 1 a\n", "has no <ALT_END>"),
        (read_transcripts, "u 1 0 1 a\nu 1 1 1 b\nu 1 2\n", ":3: expected `recording"),
        (read_stm, "r A s 2 1 a\n", ":1: .*start before end"),
    ],
)
def test_bad_lines_are_named(saved, read, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(text))


@pytest.mark.parametrize("transcripts", [{"a b": ["x"]}, {"a": ["x y"]}, {"a": "xy"}])
def test_what_would_not_read_back_is_not_written(tmp_path, transcripts):
    with pytest.raises(InputError):
        write_transcripts(tmp_path / "text", transcripts)
    assert not list(tmp_path.iterdir())


PIECES = [*" \n\t(){}/@[]',\\", "u", "u:\t", "hyp=", "1.5", "1e99", "nan", ";;", "u 1 0.5 1.0 "]


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*PIECES, "u 1 s 0 1 "]) | st.text(max_size=2), max_size=15))
def test_only_input_errors_come_out(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "fuzzed-transcripts"
    path.write_bytes("".join(pieces).encode())
    with contextlib.suppress(InputError):
        assert all(word for words in read_transcripts(path).values() for word in words)
    with contextlib.suppress(InputError):
        assert all(word.duration >= 0 for words in read_ctm(path).values() for word in words)
    with contextlib.suppress(InputError):
        assert stm_errors(read_stm(path), {"u": [TimedWord("u", 0, 1)]}).errors >= 0
