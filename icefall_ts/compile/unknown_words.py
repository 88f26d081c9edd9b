"""Words of the transcripts that words.txt lacks: warning of them, and spelling them."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from icefall_ts.compile.lang import Lang
from icefall_ts.compile.tokenizer import read_bpe_model
from icefall_ts.errors import InputError

_log = logging.getLogger("icefall_ts")

_TOO_MANY = 0.01
_FEWEST_SEEN, _FEWEST_UNKNOWN = 200, 5  # Fewer tell nothing about a corpus.
_MOST_KEPT = 10_000
_REPORTED = ContextVar("unknown_words_reported", default=False)


@contextmanager
def unknown_words_reported() -> Iterator[None]:
    """Compilers made in this block never warn of unknown words: the caller has counted them all."""
    before = _REPORTED.set(True)
    try:
        yield
    finally:
        _REPORTED.reset(before)


def spelling_model(lang: Lang) -> Any:
    """The directory's sentencepiece model, whose ids must be those of its tokens."""
    path = lang.path / "bpe.model"
    if not path.exists():
        raise InputError(
            f"{path}: no such file, and spell_unknown needs it. With phones, add the unknown words "
            "to the lexicon"
        )
    pieces = read_bpe_model(path)
    if tuple(map(pieces.id_to_piece, range(pieces.vocab_size()))) != lang.tokens:
        raise InputError(
            f"{path}: its pieces are not those of tokens.txt, so it cannot spell words"
        )
    return pieces


class VocabularyWatch:
    """Warns once if 1% of the words so far are unknown. If they are spelled, it takes a half."""

    def __init__(self, lang: Lang, oov: str, spelled: bool) -> None:
        self._lang, self._oov, self._spelled = lang, oov, spelled
        self._seen, self._unknown, self._examples = 0, 0, Counter[str]()
        self._warned = _REPORTED.get()

    def see(self, num_words: int, unknown: list[str]) -> None:
        if self._warned:
            return
        self._seen, self._unknown = self._seen + num_words, self._unknown + len(unknown)
        if unknown and len(self._examples) < _MOST_KEPT:
            self._examples.update(unknown)
        if self._seen < _FEWEST_SEEN or self._unknown < _FEWEST_UNKNOWN:
            return
        share = self._unknown / self._seen
        if share > 0.5:
            self._warn("Check that both are in the same letter case")
        elif share >= _TOO_MANY and not self._spelled:
            remedy = "Add them to the lexicon"
            if (self._lang.path / "bpe.model").exists():
                remedy = "icefall_ts's compiler spells them with bpe.model if spell_unknown=True"
            self._warn(f"They all become {self._oov}. {remedy}")

    def _warn(self, advice: str) -> None:
        self._warned = True
        _log.warning(
            "%s lacks %d of the first %d words of the transcripts (%.1f%%), such as %s. %s.",
            self._lang.path / "words.txt",
            self._unknown,
            self._seen,
            100 * self._unknown / self._seen,
            ", ".join(repr(word) for word, _ in self._examples.most_common(3)),
            advice,
        )
