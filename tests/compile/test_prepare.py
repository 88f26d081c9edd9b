import itertools
import math
import tracemalloc
from collections import Counter

import numpy as np
import pytest
import torch

from icefall_ts.cli.main import main
from icefall_ts.compile.prepare import prepare_bpe_lang, prepare_phone_lang
from icefall_ts.compile.token_lm import token_sequences, write_token_lm
from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.formats.openfst import read_fst
from icefall_ts.formats.symbols import read_symbols
from icefall_ts.trees import Alignment, save_alignments

LEXICON = [
    Pronunciation("X", ("a",), 0.25),
    Pronunciation("X", ("a", "b")),
    Pronunciation("Y", ("a", "b")),
]
TEXTS = ["THE CAT SAT", "THE HAT", "A CAT AT THE MAT", "THAT CAT <UNK> SAT"] * 5


def spellings(path, words):
    """The probability of each token sequence that L gives to these word ids."""
    stored = torch.load(path, weights_only=True)
    arcs, aux = stored["arcs"].numpy(), stored["aux_labels"].tolist()
    scores = arcs[:, 3].copy().view(np.float32).tolist()
    found, stack = Counter(), [(0, tuple(words), (), 0.0)]
    while stack:
        state, left, tokens, score = stack.pop()
        for i in np.flatnonzero(arcs[:, 0] == state):
            dst, token = arcs[i, 1:3].tolist()
            if token == -1 and not left:
                found[tokens] += math.exp(score)
            elif aux[i] == 0 or (aux[i],) == left[:1]:
                more = (token,) if token else ()
                stack.append((dst, left[aux[i] > 0 :], tokens + more, score + scores[i]))
    return dict(found)


def test_pronunciations_and_optional_silence(tmp_path):
    (tmp_path / "Linv.pt").write_text("icefall's cache of an older lexicon")
    prepare_phone_lang(tmp_path, LEXICON, silence_probability=0.2)
    tokens, words = (read_symbols(tmp_path / name) for name in ("tokens.txt", "words.txt"))
    pauses = [((), 0.8), ((tokens["SIL"],), 0.2)]
    expected = {
        (*before, *(tokens[t] for t in entry.tokens), *after): p * entry.probability * q
        for (before, p), entry, (after, q) in itertools.product(pauses, LEXICON[:2], pauses)
    }
    assert spellings(tmp_path / "L.pt", [words["X"]]) == pytest.approx(expected)
    assert "X a b\n" in (tmp_path / "uniq_lexicon.txt").read_text()
    assert "X a #1\nX a b #1\nY a b #2\n" in (tmp_path / "lexicon_disambig.txt").read_text()
    assert not (tmp_path / "Linv.pt").exists()


def test_no_two_word_sequences_share_a_disambiguated_spelling(tmp_path):
    prepare_phone_lang(tmp_path, [*LEXICON, Pronunciation("Z", ("SIL", "a", "b"))])
    ids = range(1, read_symbols(tmp_path / "words.txt")["#0"])
    sequences = [words for n in range(3) for words in itertools.product(ids, repeat=n)]
    uses = Counter(t for w in sequences for t in spellings(tmp_path / "L_disambig.pt", w))
    assert set(uses.values()) == {1}


def test_a_new_token_table_removes_the_old_token_lm(tmp_path):
    for lexicon, survives in [(LEXICON, False), (LEXICON, True), (LEXICON[:1], False)]:
        prepare_phone_lang(tmp_path, lexicon)
        assert (tmp_path / "P.fst.txt").exists() == survives
        write_token_lm(tmp_path, [[1]])


@pytest.mark.parametrize("name", ["lang_phone", "lang_bpe_500"])
def test_equals_what_icefall_wrote(shared, tmp_path, name):
    reference = shared / "reference" / name
    if name == "lang_phone":
        prepare_phone_lang(tmp_path, shared / "corpora/an4/etc/an4.dic")
    else:
        texts = (reference / "transcript_words.txt").read_text().splitlines()
        prepare_bpe_lang(tmp_path, texts, model=reference / "bpe.model")
    for file in ("tokens.txt", "words.txt", "lexicon.txt"):
        assert (tmp_path / file).read_text() == (reference / file).read_text()
    for words in ([], [3], [4, 5, 40]):
        theirs = spellings(reference / "L.pt", words)
        assert spellings(tmp_path / "L.pt", words) == pytest.approx(theirs)


def test_bad_input(tmp_path):
    with pytest.raises(InputError, match="'<s>' is reserved"):
        prepare_phone_lang(tmp_path, [Pronunciation("<s>", ("SIL",))])
    with pytest.raises(InputError, match="cannot make 5000 tokens"):
        prepare_bpe_lang(tmp_path, TEXTS, 5000)
    (tmp_path / "junk").write_text("junk")
    with pytest.raises(InputError, match="not a sentencepiece model"):
        prepare_bpe_lang(tmp_path, TEXTS, model=tmp_path / "junk")
    prepare_phone_lang(tmp_path, LEXICON)
    for sequences in ([[0]], [[99]], ["X Y"], []):
        with pytest.raises(InputError):
            write_token_lm(tmp_path, sequences)


def fst_probability(fst, tokens):
    """Sum over all paths; arcs with output 0 are the back-off."""
    size = len(fst.final_cost)

    def matrix(label):
        result, chosen = np.zeros((size, size)), fst.olabel == label
        np.add.at(result, (fst.src[chosen], fst.dst[chosen]), np.exp(-fst.cost[chosen]))
        return result

    closure = np.linalg.inv(np.eye(size) - matrix(0))
    alpha = closure[fst.start]
    for token in tokens:
        alpha = alpha @ matrix(token) @ closure
    return alpha @ np.exp(-fst.final_cost)


def defined_probability(sequences, tokens, order, min_count, size):
    """The same model from dictionaries of counts."""
    counts = Counter()
    for sequence in sequences:
        padded = (0, *sequence, 0)
        for end, n in itertools.product(range(2, len(padded) + 1), range(1, order + 1)):
            counts[padded[end - n : end]] += n <= end
    counts = +counts

    def after(history):
        return {gram[-1]: count for gram, count in counts.items() if gram[:-1] == history}

    def kept(history):
        return {token: c for token, c in after(history).items() if c >= min_count}

    def rest(history, left):
        if not left:
            return 1.0
        while history and not kept(history):
            history = history[1:]
        seen, onward = after(history), rest((*history, left[0]), left[1:])
        if not history:
            return (seen.get(left[0], 0) + 1) / (sum(seen.values()) + size) * onward
        total = sum(seen.values()) + len(seen)
        back_off = 1 - sum(kept(history).values()) / total
        return kept(history).get(left[0], 0) / total * onward + back_off * rest(history[1:], left)

    return rest((0,), (*tokens, 0))


@pytest.mark.parametrize(("order", "min_count"), [(1, 1), (2, 1), (3, 1), (4, 2), (9, 1), (3, 99)])
def test_token_lm_is_normalised_and_equals_its_definition(tmp_path, order, min_count):
    prepare_phone_lang(tmp_path, LEXICON)
    random = np.random.default_rng(order)
    sequences = [random.integers(1, 4, size=random.integers(6)).tolist() for _ in range(15)]
    write_token_lm(tmp_path, sequences, order, min_count)
    fst = read_fst(tmp_path / "P.fst.txt")
    assert np.bincount(fst.src, np.exp(-fst.cost)) + np.exp(-fst.final_cost) == pytest.approx(1)
    assert set(fst.ilabel[fst.olabel == 0]) <= {read_symbols(tmp_path / "tokens.txt")["#0"]}
    for tokens in [[], [4, 4], [1, 4, 2], *sequences[:5]]:  # Token 4 was never seen.
        expected = defined_probability(sequences, tokens, order, min_count, 5)
        assert fst_probability(fst, tokens) == pytest.approx(expected, rel=1e-5)


def test_transcripts_become_tokens(tmp_path, caplog):
    prepare_phone_lang(tmp_path, LEXICON)
    sil, spn, a, b = 1, 2, 3, 4
    always = token_sequences(tmp_path, ["Y new"], silence_between=1, silence_at_edges=1)
    assert always == [[sil, a, b, sil, spn, sil]]
    assert "1 words" in caplog.text
    drawn = token_sequences(tmp_path, ["X"] * 500, silence_at_edges=0)
    assert drawn.count([a]) / 500 == pytest.approx(0.2, abs=0.05)


def make_lang(kind, folder):
    (folder / "text").write_text("\n".join(TEXTS))
    words = set(" ".join(TEXTS).split()) - {"<UNK>"}
    (folder / "lexicon").write_text("".join(f"{w} {' '.join(w)}\n" for w in words) + "A E Y\n")
    arguments = {
        "phone": [folder / "lexicon", "--text", folder / "text"],
        "grapheme": [folder / "text"],
        "bpe": [folder / "text", "--vocab-size", 14],
    }[kind]
    assert main(["lang", kind, *map(str, arguments), "--order", "3", str(folder / "lang")]) == 0
    return folder / "lang"


@pytest.mark.parametrize("kind", ["phone", "grapheme", "bpe"])
def test_commands(tmp_path, kind, capsys):
    lang = make_lang(kind, tmp_path)
    tokens = list(read_symbols(lang / "tokens.txt"))
    save_alignments(tmp_path / "ali", {"u": Alignment([4, 3], [0, 1], [0, 0])})
    assert main(["lang", "lm", str(lang), "--alignments", str(tmp_path / "ali")]) == 0
    from_alignments = (lang / "P.fst.txt").read_text()
    (tmp_path / "tokens").write_text(f"u {tokens[4]} {tokens[3]}\n")
    command = ["lang", "lm", str(lang), "--tokens", str(tmp_path / "tokens")]
    assert main([*command, "--with-ids"]) == 0
    assert (lang / "P.fst.txt").read_text() == from_alignments
    assert main(command) == 1
    assert "tokens:1: 'u' is not a token" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["phone", "grapheme", "bpe"])
def test_icefall_accepts_the_directory(tmp_path, kind, k2, icefall_root):
    from icefall.mmi import LFMMILoss
    from icefall.mmi_graph_compiler import MmiTrainingGraphCompiler

    lang = make_lang(kind, tmp_path)
    compiler = MmiTrainingGraphCompiler(lang)
    assert compiler.lexicon.texts_to_token_ids(["THE CAT"]).numel() > 1
    torch.manual_seed(0)
    scores = torch.randn(1, 30, max(compiler.lexicon.tokens) + 1).log_softmax(-1)
    dense = k2.DenseFsaVec(scores, torch.tensor([[0, 0, 30]], dtype=torch.int32))
    assert 0 < LFMMILoss(compiler)(dense, ["HAT unknown CAT"]) < math.inf
    assert k2.Fsa.from_dict(torch.load(lang / "L_disambig.pt", weights_only=True)).num_arcs > 0


def test_transcripts_in_another_letter_case_are_refused(tmp_path, capsys):
    (tmp_path / "lexicon").write_text("YES Y EH S\nNO N OW\n")
    (tmp_path / "text").write_text("yes no\nyes\n")
    lexicon, text, lang = (str(tmp_path / name) for name in ("lexicon", "text", "lang"))
    assert main(["lang", "phone", lexicon, lang, "--text", text]) == 1
    assert f"{text}: the transcripts are in another letter case" in capsys.readouterr().err


def test_the_token_lm_is_counted_in_memory_that_the_text_does_not_raise(tmp_path, monkeypatch):
    prepare_phone_lang(tmp_path, [Pronunciation(letter, (letter,)) for letter in "abc"])
    sequences = np.random.default_rng(0).integers(1, 6, (200, 1000))
    write_token_lm(tmp_path, sequences, order=3)
    expected = (tmp_path / "P.fst.txt").read_text()
    monkeypatch.setattr("icefall_ts.compile.token_lm._TOKENS_AT_ONCE", 2000)
    tracemalloc.start()
    write_token_lm(tmp_path, sequences, order=3)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < sequences.nbytes and (tmp_path / "P.fst.txt").read_text() == expected


def test_pieces_of_a_sample_still_spell_every_word(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("icefall_ts.compile.pieces._MOST_CHARACTERS", 100)
    prepare_bpe_lang(tmp_path, ["YES NO", "QUIZ", *["NO YES"] * 40], vocab_size=14)
    assert "one in 3 sentences" in caplog.text and "cannot spell" not in caplog.text
    assert "Q" in read_symbols(tmp_path / "tokens.txt")
