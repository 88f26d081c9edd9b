import contextlib
import gzip
import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import read_arpa, write_arpa
from tests.decode import tiny

SMALL = """A preamble, which mentions \\data\\ and
ngram 1=nr

\\data\\
ngram  1=     3
ngram 2=2

\\1-grams:
-99\t<s>\t-0.5
-0.5 </s>
-0.25\tcafé\t-0.125

\\2-grams:
-0.1 <s> café
-0.2 café </s>
\\end\\
"""


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_probabilities_follow_the_definition(tmp_path, order):
    table = tiny.random_ngrams(order, order)
    # Pruning may take an n-gram and leave longer ones that begin with it.
    for ngram in [ngram for ngram in table if 1 < len(ngram) < order][::3]:
        del table[ngram]
    model = read_arpa(tiny.write_lm(tmp_path / "lm.arpa", table))
    write_arpa(tmp_path / "copy.gz", model)
    copy = read_arpa(tmp_path / "copy.gz")
    for words in [(), *itertools.product(tiny.WORDS, repeat=4)]:
        assert model.log_prob(words) == pytest.approx(tiny.exact_lm(table, words))
        assert copy.log_prob(words) == pytest.approx(tiny.exact_lm(table, words))


@pytest.mark.parametrize(
    "data",
    [
        SMALL.encode(),
        gzip.compress(SMALL.encode()),
        SMALL.replace("\n", "\r\n").encode("utf-16"),
        SMALL.replace("é", "e\u0301").replace("-99", "-inf").encode("utf-8-sig"),
        SMALL.replace("2=2", "2=2\nngram 3=0").encode(),
    ],
    ids=["plain", "gzip", "windows", "decomposed", "empty order"],
)
def test_spellings_of_one_file(tmp_path, data):
    (tmp_path / "lm").write_bytes(data)
    expected = (-0.1 - 0.125 - 0.25 - 0.2) * math.log(10)
    assert read_arpa(tmp_path / "lm").log_prob(["café", "café"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n\\data\\", "", "no line"),
        ("\\end\\", "", "truncated"),
        ("2=2", "2=99999999999", "lm:13: the header declares 99999999999 2-grams, but there are 2"),
        ("-0.1 <s> café", "-0.1 <s> tea", "lm:14: the word 'tea' has no 1-gram"),
        ("-0.1 <s> café", "-0.1 café </s>", "lm:15: repeats the n-gram of line 14"),
        ("-0.1 <s>", "-0,1 <s>", "lm:14: expected a log probability"),
        ("-0.125", "nan", "lm:11: expected"),
        ("-0.2 café </s>", "-0.2 café", "lm:15: expected"),
        ("</s>", "end", "no 1-gram for </s>"),
        ("ngram 2=2", "", r"lm:13: expected `\\end"),
    ],
)
def test_damage_is_located(tmp_path, old, new, message):
    (tmp_path / "lm").write_text(SMALL.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_arpa(tmp_path / "lm")


@given(st.integers(40, len(SMALL)), st.integers(0, 9), st.text("01-e \n\\<s>=ng", max_size=6))
def test_fuzz(tmp_path_factory, place, length, text):
    path = tmp_path_factory.getbasetemp() / "fuzzed.arpa"
    path.write_text(SMALL[:place] + text + SMALL[place + length :], encoding="utf-8")
    with contextlib.suppress(InputError):
        assert math.isfinite(read_arpa(path).log_prob([]))


def test_real_models(shared):
    an4 = read_arpa(shared / "corpora/an4/etc/an4.lm")
    assert an4.step(an4.start, an4.ids["YES"])[0] == pytest.approx(-2.0253 * math.log(10))
    model = read_arpa(shared / "corpora/mini_librispeech/3gram.arpa.gz")
    assert len(model.words) == 20463 and model.word_id("<UNK>") != model.word_id("<unk>")
    history = (model.ids["OF"], model.ids["THE"])
    total = sum(math.exp(model.step(history, word)[0]) for word in range(len(model.words)))
    assert total == pytest.approx(1, abs=1e-3)
