"""Stored tokens are those that icefall's recipes make with each kind of lang directory."""

import pytest
import sentencepiece

from icefall_ts import InputError
from icefall_ts.compile.tokenizer import _byte_letters, bpe_tokenizer, lang_tokenizer

TEXTS = ["今天 we 去鑫园", "It's  a test。", "かな 好\u3000", "好"]
CHARACTERS = ["<blk>", "<sos/eos>", "<unk>", *"今天去园好"]


def lang(folder, tokens, lexicon=None):
    folder.mkdir(exist_ok=True)
    (folder / "tokens.txt").write_text("".join(f"{t} {n}\n" for n, t in enumerate(tokens)), "utf-8")
    if lexicon:
        (folder / "lexicon.txt").write_text(lexicon, "utf-8")
    return folder


def train(path, texts):
    options = {"vocab_size": 60, "hard_vocab_limit": False, "minloglevel": 2}
    with open(path, "wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(texts), model_writer=file, character_coverage=1.0, **options
        )
    return sentencepiece.SentencePieceProcessor(str(path))


@pytest.mark.parametrize("lexicon", [None, "今天 今 天\n<UNK> <unk>\n"])
def test_only_the_unknown_character_is_unknown(tmp_path, lexicon):
    tokenize = lang_tokenizer(lang(tmp_path, CHARACTERS, lexicon))
    assert tokenize("今天去鑫园 好") == [3, 4, 5, 2, 6, 7]


def test_words_take_their_unique_pronunciation(tmp_path):
    folder = lang(tmp_path, ["<eps>", "AA", "B"])
    with pytest.raises(InputError, match=r"holds no bpe\.model"):
        lang_tokenizer(folder)
    (folder / "lexicon.txt").write_text("X AA\nX B B\n<UNK> B\n")
    assert lang_tokenizer(folder)("X Q") == [1, 2]
    (folder / "uniq_lexicon.txt").write_text("X B B\n<UNK> B\n")
    assert lang_tokenizer(folder)("X Q") == [2, 2, 2]


def test_characters_and_pieces(tmp_path):
    pieces = train(tmp_path / "bpe.model", ["WE TEST", "IT'S A TEST"]).encode("WE", out_type=str)
    tokens = [*CHARACTERS, *pieces]
    tokenize = lang_tokenizer(lang(tmp_path, tokens))
    expected = [3, 4, *map(tokens.index, pieces), 5, 2, 6]
    assert tokenize(TEXTS[0]) == tokenize("/".join([*"今天", *pieces, *"去鑫园"])) == expected


def test_bytes(tmp_path):
    written = "ƌŋţ A"  # As icefall writes the bytes of "好 A".
    model = train(tmp_path / "bbpe.model", [written, "A B"])
    assert (
        lang_tokenizer(tmp_path)("好a")
        == lang_tokenizer(tmp_path)(written)
        == model.encode(written)
    )


def test_against_icefall(icefall_root, tmp_path):
    from icefall import byte_encode
    from icefall.byte_utils import BYTE_TO_BCHAR
    from icefall.utils import tokenize_by_bpe_model, tokenize_by_CJK_char

    assert _byte_letters() == "".join(BYTE_TO_BCHAR.values())
    encoded = [byte_encode(tokenize_by_CJK_char(text)) for text in TEXTS]
    model = train(tmp_path / "bbpe.model", encoded)
    for tokenize in (lang_tokenizer(tmp_path), bpe_tokenizer(tmp_path / "bbpe.model")):
        assert [*map(tokenize, TEXTS)] == [*map(tokenize, encoded)] == model.encode(encoded)

    folder = lang(tmp_path / "char", CHARACTERS)
    model = train(folder / "bpe.model", ["WE TEST", "IT'S A TEST"])
    tokens = [*CHARACTERS, *map(model.id_to_piece, range(3, len(model)))]
    tokenize = lang_tokenizer(lang(folder, tokens))
    for text in TEXTS:
        split = tokenize_by_bpe_model(model, text)
        expected = [tokens.index(t) if t in tokens else 2 for t in split.split("/")]
        assert tokenize(text) == tokenize(split) == expected
