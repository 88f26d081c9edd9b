"""A lang directory from other recipes' lexicons and texts is right, or the user is told."""

from pathlib import Path

import pytest

from icefall_ts.cli.main import main
from icefall_ts.compile import prepare_bpe_lang, prepare_phone_lang
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.formats import Pronunciation, read_lexicon, read_symbols, write_lexicon

DIGITS = {"one": "w ah n", "two": "t uw", "five": "f ay v", "nine": "n ay n", "ten": "t eh n"}
PHONES = set(" ".join(DIGITS.values()).split())
SENTENCES = [" ".join([*DIGITS, *DIGITS][n % 5 : n % 5 + 3]) for n in range(12)]


@pytest.fixture
def lang(tmp_path, monkeypatch, capsys, caplog):
    """Run `icefall-ts lang` on some lines. It gives the exit code, and warnings and errors."""
    monkeypatch.chdir(tmp_path)

    def run(action, lines, *options):
        caplog.clear()
        Path("source").write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        code = main(["lang", action, "source", "lang", *options])
        return code, caplog.text + capsys.readouterr().err

    return run


def entries(form="{word} {said}"):
    rows = enumerate(DIGITS.items(), start=11)
    return [form.format(n=n, word=w, said=s, joined=s.replace(" ", "")) for n, (w, s) in rows]


def spellings():
    return {word: " ".join(said) for word, said, _ in read_lexicon("lang/lexicon.txt", True)}


@pytest.mark.parametrize(
    ("fillers", "silence", "unknown"),
    [
        ([], "SIL", "SPN"),
        (["!SIL sil", "<UNK> spn"], "sil", "spn"),
        (["!sil sil", "<unk> spn"], "sil", "spn"),
        (["<sil> pau", "[unk] +garbage+"], "pau", "+garbage+"),
        (["SILENCE sil", "[noise] spn"], "sil", "spn"),
        (["[silence] <sil>", "<OOV> oov"], "<sil>", "oov"),
        (["sil t ay n", "unk ah n"], "SIL", "SPN"),
    ],
)
def test_there_is_one_silence_and_one_unknown_token(lang, fillers, silence, unknown):
    assert lang("phone", [*fillers, *entries()]) == (0, "")
    vocabulary = Vocabulary.from_lang("lang")
    assert set(vocabulary.tokens) == {"<eps>", silence, unknown, *PHONES}
    assert vocabulary.tokens[vocabulary.silence] == spellings()["!SIL"] == silence
    assert spellings()["<UNK>"] == unknown


def test_a_second_silence_is_pointed_out(lang):
    assert "--silence sil" in lang("phone", ["!SIL sil", *entries()], "--silence", "sp")[1]
    assert "--silence sil" in lang("phone", entries("{word} {said} sil"))[1]


def test_a_lang_with_two_silences_keeps_its_tokens_when_words_are_added(tmp_path):
    """The first release made such directories, and models were trained with them."""
    lexicon = [Pronunciation("!SIL", ("SIL",)), Pronunciation("a", ("sil", "a"))]
    prepare_phone_lang(tmp_path / "trained", lexicon)
    lexicon = read_lexicon(tmp_path / "trained/lexicon.txt")
    lexicon = [e._replace(tokens=("sil",)) if e.word == "!SIL" else e for e in lexicon]
    write_lexicon(tmp_path / "trained/lexicon.txt", lexicon)
    more = [*lexicon, Pronunciation("aa", ("a", "a"))]
    prepare_phone_lang(tmp_path / "decoding", more, extends=tmp_path / "trained")
    trained, decoding = (Vocabulary.from_lang(tmp_path / name) for name in ("trained", "decoding"))
    assert (decoding.tokens, decoding.silence) == (trained.tokens, trained.silence)


@pytest.mark.parametrize(
    "form",
    [
        "{word}\t{said}",
        "{word}\t1.0\t{said}",
        "{word} 0.5\t{said}",
        "{word} [{word}] {said}",
        "{word}\t[]\t0.5 {said}",
        "{word}\t{word}\t{said}",
        "{word} : {said}",
    ],
)
def test_evident_layouts_of_a_lexicon(lang, form):
    assert lang("phone", entries(form)) == (0, "")
    assert spellings().items() >= DIGITS.items()


@pytest.mark.parametrize(
    ("lines", "code", "message"),
    [
        (entries("{word} {n} {said}"), 1, "source:1: the first token of each word is a number"),
        (entries("{word} {said} 0.{n}"), 1, "source:1: the last token of each word is a number"),
        (entries("{word} {said} {n}"), 0, "each line ends in a number"),
        (entries('"{word}"\t"{said}"'), 1, "the columns are quoted"),
        (entries("{word},{said}"), 1, "holds several columns"),
        (entries("{said}\t{word}"), 1, "source:1: the column before the tab"),
        (entries("{word}\tNUM\t{said}"), 1, "has a column besides"),
        ([*entries("{word}\t{said}"), "new york\tn uw"], 1, "source:6: the column before the tab"),
        (entries("{n} {word} {said}"), 0, "a token of its own"),
        (entries("{said} {word}"), 0, "a token of its own"),
        (entries("{word} /{joined}/"), 0, "a token of its own"),
        ([*entries(), "tenten t eh n # t eh n"], 0, "source:6: what follows #"),
        ([*entries(), "net\u00a0n eh t"], 0, "source:6: 'net\\xa0n' is one field"),
        (["word\tpronunciation", *entries()], 0, "source:1: is taken for a header"),
    ],
)
def test_other_layouts_are_refused_or_pointed_out(lang, lines, code, message):
    status, said = lang("phone", lines)
    assert status == code and message in said


def test_real_lexicons_raise_no_doubt(shared, caplog):
    for name in ("an4/etc/an4.dic", "mini_librispeech/lexicon.txt"):
        assert read_lexicon(shared / "corpora" / name)
    assert not caplog.text


@pytest.mark.parametrize(
    "form",
    ["spk1-utt{n} {text}", "{n}\t{text}", "<s> {text} </s> (u{n})", "r 1 s {n} 99 <o> {text}"],
)
def test_ids_do_not_become_words(lang, form):
    code, said = lang("grapheme", [form.format(n=n, text=text) for n, text in enumerate(SENTENCES)])
    assert code == 0 and "--with-ids" in said
    assert spellings().keys() == {*DIGITS, "!SIL", "<SPOKEN_NOISE>", "<UNK>"}


@pytest.mark.parametrize(
    ("form", "options", "code", "message"),
    [
        ("u{n}|{text}", [], 1, "joined to other columns"),
        ("{text} u{n}", [], 0, "each line ends with a field such as 'u0'"),
        ("u{n} spk1 {text}", ["--with-ids"], 0, "each line begins with a field such as 'spk1'"),
        ("utt{letter} {text}", [], 0, "--with-ids"),
        ("u{n} {text}", ["--no-ids"], 0, ""),
        ("<s> {text} </s>", [], 0, ""),
    ],
)
def test_other_columns_of_a_text(lang, form, options, code, message):
    lines = [form.format(n=n, letter=chr(97 + n), text=text) for n, text in enumerate(SENTENCES)]
    status, said = lang("grapheme", lines, *options)
    assert status == code and (message in said if message else not said)


def test_with_ids_on_a_text_without_them(lang):
    assert "look like words" in lang("grapheme", SENTENCES[:5], "--with-ids")[1]


def test_tags_are_not_spelled_out(lang):
    lines = [f"<sil> {text} [noise] {{cough}} <unk> ++UM++" for text in SENTENCES]
    assert lang("grapheme", lines) == (0, "")
    assert [spellings()[tag] for tag in ("<sil>", "{cough}", "++UM++")] == ["SIL", "SPN", "SPN"]
    code, said = lang("bpe", lines, "--vocab-size", "15")
    assert code == 0 and "5 tag(s)" in said
    assert spellings()["[noise]"] == spellings()["<unk>"] == spellings()["<UNK>"]
    assert not set("[]{}+") & set("".join(read_symbols("lang/tokens.txt")))


def test_text_that_a_bpe_model_cannot_spell(lang):
    prepare_bpe_lang("first", SENTENCES, 15)
    model = ["--model", "first/bpe.model"]
    assert lang("bpe", SENTENCES, *model) == (0, "")
    code, said = lang("bpe", [text.upper() for text in SENTENCES], *model)
    assert code == 1 and "put the words in lower case" in said
    code, said = lang("bpe", [*SENTENCES, "one, tén"], *model)
    assert code == 0 and "cannot spell 2 words (5.3% of the transcripts)" in said and "',é'" in said
