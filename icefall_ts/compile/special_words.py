"""The words and tokens for silence, noise and unknown words, in other recipes' spellings."""

import logging
import re
from collections.abc import Sequence

from icefall_ts.formats.lexicon import Pronunciation

logger = logging.getLogger(__name__)

SILENCE_WORD, NOISE_WORD = "!SIL", "<SPOKEN_NOISE>"
DEFAULT_SILENCE = "SIL"
SENTENCE_MARKS = frozenset({"<s>", "</s>", "<S>", "</S>"})

_TAG = re.compile(r"<.+>|\[.+\]|\{\w[\w-]*\}|\+\+.+\+\+|!(sil|silence)", re.IGNORECASE)
_SILENCE_NAMES = ("sil", "silence", "pau", "pause")
_UNKNOWN_NAMES = ("unk", "oov", "unknown")
_NOISE_NAMES = ("spn", "spoken_noise")


def is_tag(word: str) -> bool:
    """Whether a word is not spoken as it is written, as <UNK>, [noise], {cough} and ++UM++ are."""
    return _TAG.fullmatch(word) is not None


def is_silence_tag(word: str) -> bool:
    return is_tag(word) and _name(word) in _SILENCE_NAMES


def silence_token(lexicon: Sequence[Pronunciation], wanted: str) -> str:
    """The token for optional silence: the lexicon's own, if `wanted` would be a second one."""
    own = [entry.tokens[0] for entry in _fillers(lexicon, _SILENCE_NAMES) if not entry.tokens[1:]]
    own += _filler_tokens(lexicon, _SILENCE_NAMES)
    if own and (wanted == DEFAULT_SILENCE or _name(wanted) == _name(own[0])):
        return own[0]
    tokens = {token for entry in lexicon for token in entry.tokens}
    others = own or sorted(token for token in tokens if _name(token) == "sil")
    if others and others[0] != wanted:
        logger.warning(
            "the optional silence is %r, but the lexicon has %r; if that is its silence, give "
            "--silence %s, or give the lexicon the line `!SIL %s` and name no other",
            *(wanted, others[0], others[0], others[0]),
        )
    return wanted


def unknown_tokens(lexicon: Sequence[Pronunciation], wanted: str) -> tuple[str, ...]:
    """How the lexicon says an unknown word or a spoken noise; `wanted` if it has no way."""
    if any(wanted in entry.tokens for entry in lexicon):
        return (wanted,)
    own = [entry.tokens for entry in _fillers(lexicon, _UNKNOWN_NAMES)]
    own += [(token,) for token in _filler_tokens(lexicon, (*_NOISE_NAMES, _name(wanted)))]
    own += [entry.tokens for entry in _fillers(lexicon, _NOISE_NAMES)]
    return own[0] if own else (wanted,)


def _name(symbol: str) -> str:
    return symbol.strip("!<>[]{}+_").lower()


def _fillers(lexicon: Sequence[Pronunciation], names: Sequence[str]) -> list[Pronunciation]:
    """The entries of tags with one of these names. That of !SIL comes first."""
    found = [e for e in lexicon if _name(e.word) in names and _name(e.word) != e.word.lower()]
    return sorted(found, key=lambda entry: entry.word != SILENCE_WORD)


def _filler_tokens(lexicon: Sequence[Pronunciation], names: Sequence[str]) -> list[str]:
    """Tokens with one of these names that are no part of a longer word, as a syllable would be."""
    alone = {entry.tokens[0] for entry in lexicon if len(entry.tokens) == 1}
    named = {token for token in alone if _name(token) in names}
    return sorted(named.difference(*(entry.tokens for entry in lexicon if entry.tokens[1:])))
