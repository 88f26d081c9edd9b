"""From a transcript to one sequence of token ids, as CTC and transducer recipes spell it."""

import functools
import itertools
import logging
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import sentencepiece

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, read_bytes
from icefall_ts.formats.lexicon import Pronunciation, read_lexicon
from icefall_ts.formats.symbols import read_symbols
from icefall_ts.formats.word_table import WordTable

logger = logging.getLogger(__name__)

Tokenizer = Callable[[str], list[int]]

_UNKNOWN = "<unk>"
_HAN = re.compile("([\u4e00-\u9fff])")
_CJK = re.compile(  # The blocks that icefall's byte-level recipes take for CJK.
    "[\u1100-\u11ff\u2e80-\ua4cf\ua840-\ud7af\uf900-\ufaff\ufe30-\ufe4f\uff65-\uffdc"
    "\U00020000-\U0002ffff]"
)


def read_bpe_model(path: PathLike) -> Any:
    """A sentencepiece.SentencePieceProcessor."""
    pieces = sentencepiece.SentencePieceProcessor()
    try:
        pieces.load_from_serialized_proto(read_bytes(path))
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path}: not a sentencepiece model") from error
    return pieces


def bpe_tokenizer(path: PathLike) -> Tokenizer:
    """A model that is named as icefall's bbpe.model is works on the bytes of the text."""
    encode = read_bpe_model(path).encode
    if "bbpe" in Path(path).name:
        return lambda text: encode(_as_bytes(text))
    return encode


def lang_tokenizer(lang_dir: PathLike, oov: str = "<UNK>") -> Tokenizer:
    """As icefall's recipes use such a directory: by BPE, byte-level BPE, characters or words."""
    folder = Path(lang_dir)
    if (folder / "bbpe.model").exists():
        return bpe_tokenizer(folder / "bbpe.model")
    if (folder / "bpe.model").exists():
        pieces, table = read_bpe_model(folder / "bpe.model"), folder / "tokens.txt"
        ids = dict(read_symbols(table, allow_empty=True)) if table.exists() else {}
        foreign = (token for token in ids if pieces.piece_to_id(token) == pieces.unk_id())
        if _UNKNOWN in ids and any(map(_HAN.fullmatch, foreign)):
            return _by_characters_and_pieces(pieces, ids)
        return pieces.encode
    ids = dict(read_symbols(folder / "tokens.txt", allow_empty=True))
    lexicon = folder / "lexicon.txt"
    entries = list(read_lexicon(lexicon, literal=True)) if lexicon.exists() else []
    if _UNKNOWN in ids and _spells_by_character(entries) and (entries or _are_characters(ids)):
        return lambda text: [ids.get(c, ids[_UNKNOWN]) for c in text if c not in " \t"]
    if not lexicon.exists():
        raise InputError(
            f"{folder}: holds no bpe.model, bbpe.model or lexicon.txt, and its tokens.txt is not "
            "one of characters with <unk>, so transcripts cannot be turned into tokens"
        )
    return _by_words(folder, entries, oov)


def _spells_by_character(entries: list[Pronunciation]) -> bool:
    return all(tuple(word) == tuple(tokens) or word[0] in "<!" for word, tokens, _ in entries)


def _are_characters(tokens: Iterable[str]) -> bool:
    return all(len(token) <= 1 or token[0] in "<#" for token in tokens) and "▁" not in tokens


def _by_characters_and_pieces(pieces: Any, ids: dict[str, int]) -> Tokenizer:
    """Chinese by characters and the rest by BPE, as in tal_csasr, which puts / between them."""

    def split(text: str) -> list[str]:
        parts = text.split("/")
        if "▁" in text or all(map(_HAN.fullmatch, parts)):  # It has been split already.
            return parts
        runs = filter(str.strip, _HAN.split(text.upper()))
        return [t for r in runs for t in ([r] if _HAN.fullmatch(r) else pieces.encode_as_pieces(r))]

    return lambda text: [ids.get(token, ids[_UNKNOWN]) for token in split(text)]


def _as_bytes(text: str) -> str:
    """Upper case, with each CJK character as a word, and then a letter for each byte of UTF-8.

    A text that is in that form already stays as it is.
    """
    letters = _byte_letters()
    with suppress(ValueError):
        if not bytes(map(letters.index, text)).decode().isascii():
            return text
    words = _CJK.sub(r" \g<0> ", text.upper()).split()
    return "".join(letters[byte] for byte in " ".join(words).encode())


@functools.cache
def _byte_letters() -> str:
    """Printable ASCII stands for itself. Other bytes take the letters from Ā on that NFKC keeps."""
    spare = (c for c in map(chr, itertools.count(256)) if unicodedata.normalize("NFKC", c) == c)
    return "".join(chr(byte) if 32 <= byte < 127 else next(spare) for byte in range(256))


def _by_words(folder: Path, entries: list[Pronunciation], oov: str) -> Tokenizer:
    """Each word's first pronunciation, or that of uniq_lexicon.txt, which icefall's recipes read.

    A word that the lexicon lacks is spelled by its characters if the lexicon spells all its words
    so, and otherwise as `oov`, with a warning the first time.
    """
    ids, spellings = read_symbols(folder / "tokens.txt"), WordTable[list[int]]()
    by_character, unique = _spells_by_character(entries), folder / "uniq_lexicon.txt"
    chosen = read_lexicon(unique, literal=True) if unique.exists() else []
    for word, tokens, _ in [*chosen, *entries]:
        if not all(token in ids for token in tokens):
            raise InputError(f"{folder}: tokens.txt does not spell {word!r}: {list(tokens)}")
        spellings.setdefault(word, [ids[token] for token in tokens])
    warned = False

    def spell(word: str) -> list[int]:
        nonlocal warned
        if word in spellings:
            return spellings[word]
        if by_character and all(character in ids for character in word):
            return [ids[character] for character in word]
        if oov not in spellings:
            raise InputError(f"{folder}: the lexicon has neither {word!r} nor {oov!r}")
        if not warned:
            warned = True
            logger.warning("%s lacks %r; such words count as %s", folder / "lexicon.txt", word, oov)
        return spellings[oov]

    return lambda text: [token for word in spellings.words_of(text) for token in spell(word)]
