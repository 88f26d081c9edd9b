"""Letters as units, with a mark before each word: the tokens of most pretrained CTC models."""

from collections.abc import Iterable, Sequence

from icefall_ts.compile.lang import Lang
from icefall_ts.compile.prepare import grapheme_lexicon
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.recipe.data.word_pieces import MODEL

WORD_START = "▁"
UNKNOWN, SILENCE = "SPN", "SIL"
"""The tokens that are no letters."""


def letter_lexicon(words: Iterable[str]) -> list[Pronunciation]:
    """Each word as the mark and its characters. A tag such as [noise] has no mark."""
    return [
        entry
        if entry.tokens in ((UNKNOWN,), (SILENCE,))
        else entry._replace(tokens=(WORD_START, *entry.tokens))
        for entry in grapheme_lexicon(words)
    ]


def are_letters(lang: Lang) -> bool:
    """Whether a lang directory's tokens are those of `letter_lexicon`."""
    others = {WORD_START, UNKNOWN, SILENCE, "<hash>"}
    if (lang.path / MODEL).exists() or not {WORD_START, UNKNOWN} <= set(lang.tokens):
        return False
    return all(len(token) == 1 or token in others for token in lang.tokens[1:])


def token_ids(text: str, tokens: Sequence[str]) -> list[int]:
    """The ids of a text's letters, without silence. A letter that `tokens` lacks is `UNKNOWN`."""
    ids = {token: index for index, token in enumerate(tokens)}
    spellings = {entry.word: entry.tokens for entry in letter_lexicon(text.split())}
    spelled = (token for word in text.split() for token in spellings.get(word, ()))
    return [ids.get(token, ids[UNKNOWN]) for token in spelled if token != SILENCE]
