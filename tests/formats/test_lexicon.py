import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import read_lexicon, write_lexicon


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("lexicon") / "lexicon.txt"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_cmudict(path, encoding):
    text = ";;; about\r\nA  AH\r\nA(2)\tEY # letter\r\n\r\n#SIGN S\r\nA AH\r\n(2) T\r\n"
    path.write_bytes(text.encode(encoding))
    expected = [("A", ("AH",)), ("A", ("EY",)), ("#SIGN", ("S",)), ("(2)", ("T",))]
    assert [entry[:2] for entry in read_lexicon(path)] == expected


def test_probabilities_and_numbered_tokens(path):
    path.write_text("A 1 AH\nA 0.25 EY\nB 1e-05 B IY\n")
    lexicon = read_lexicon(path)
    assert lexicon == [("A", ("AH",), 1), ("A", ("EY",), 0.25), ("B", ("B", "IY"), 1e-5)]
    write_lexicon(path, lexicon, probabilities=True)
    assert read_lexicon(path) == lexicon
    path.write_text("A 1 2\nB 3\n")
    assert read_lexicon(path) == [("A", ("1", "2"), 1), ("B", ("3",), 1)]


def test_a_lang_directorys_lexicon_is_literal(path):
    path.write_text("C# ▁C #\nF(2) 1.5 x\n", encoding="utf-8")
    expected = [("C#", ("▁C", "#"), 1), ("F(2)", ("1.5", "x"), 1)]
    assert read_lexicon(path, literal=True) == expected


@pytest.mark.parametrize(
    "line", ["B", "B 0.5", "B 1.5 B", "B 0,5 B", "B 0.0 B", "B 1.0 0.2 1.0 1.0 B", "B B #1"]
)
def test_bad_lines_are_named(path, line):
    path.write_text(f"A AH\n{line}\n")
    with pytest.raises(InputError, match=r"lexicon\.txt:2: "):
        read_lexicon(path)


@given(st.text("A1٣0.,e-#;() \n", max_size=30).map(str.encode) | st.binary(max_size=30))
def test_fuzz(path, data):
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        assert all(entry.word and entry.tokens for entry in read_lexicon(path))
