"""From a transcript to one sequence of token ids, as CTC and transducer recipes spell it."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import sentencepiece

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, read_bytes
from icefall_ts.formats.lexicon import read_lexicon
from icefall_ts.formats.symbols import read_symbols
from icefall_ts.formats.word_table import WordTable

logger = logging.getLogger(__name__)

Tokenizer = Callable[[str], list[int]]


def read_bpe_model(path: PathLike) -> Any:
    """A sentencepiece.SentencePieceProcessor."""
    pieces = sentencepiece.SentencePieceProcessor()
    try:
        pieces.load_from_serialized_proto(read_bytes(path))
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path}: not a sentencepiece model") from error
    return pieces


def bpe_tokenizer(path: PathLike) -> Tokenizer:
    return read_bpe_model(path).encode


def lang_tokenizer(lang_dir: PathLike, oov: str = "<UNK>") -> Tokenizer:
    """By the directory's bpe.model, or else by each word's first pronunciation in its lexicon.

    A word that the lexicon lacks is spelled by its characters if the lexicon spells all its words
    so, and otherwise as `oov`, with a warning the first time.
    """
    folder = Path(lang_dir)
    if (folder / "bpe.model").exists():
        return bpe_tokenizer(folder / "bpe.model")
    ids, spellings = read_symbols(folder / "tokens.txt"), WordTable[list[int]]()
    by_character = True
    for word, tokens, _ in read_lexicon(folder / "lexicon.txt", literal=True):
        if not all(token in ids for token in tokens):
            raise InputError(f"{folder}: tokens.txt does not spell {word!r}: {list(tokens)}")
        spellings.setdefault(word, [ids[token] for token in tokens])
        by_character &= tuple(word) == tuple(tokens) or word[0] in "<!"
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
