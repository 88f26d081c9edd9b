"""Finding a word in a model file that spells it with other code points.

A model file keeps its words as they are, while typed text has its accents composed. So `é` may be
one code point in a transcript and two in the lexicon.
"""

from collections.abc import Iterable
from typing import Any, TypeVar

from icefall_ts.formats.files import normalise, split_fields

T = TypeVar("T")


class WordTable(dict[str, T]):
    """A dict by word. A word that it lacks is found under an equivalent spelling, if it has one."""

    _indexed = 0  # The size of the table when `_equivalents` was made.
    _equivalents: dict[str, str]

    def spelling(self, word: str) -> str:
        """The word as the table has it, or else as it is given."""
        if super().__contains__(word) or not isinstance(word, str) or not self:
            return word
        canonical = _canonical(word)
        if super().__contains__(canonical):
            return canonical
        if self._indexed != len(self):
            unusual = (key for key in reversed(self) if not key.isascii())
            self._equivalents = {_canonical(key): key for key in unusual}
            self._indexed = len(self)
        return self._equivalents.get(canonical, word)

    def words_of(self, text: str) -> list[str]:
        """A transcript's words as the table has them. Any space splits what is no such word."""
        fields = split_fields(text)
        words = (word for field in fields for word in ([field] if field in self else field.split()))
        return [self.spelling(word) if word in self else normalise(word) for word in words]

    def __contains__(self, word: Any) -> bool:
        return super().__contains__(self.spelling(word))

    def __missing__(self, word: str) -> T:
        if word not in self:
            raise KeyError(word)
        return self[self.spelling(word)]

    def get(self, word: str, default: Any = None) -> Any:
        return super().get(self.spelling(word), default)


def word_set(words: Iterable[str]) -> WordTable[None]:
    """A table of words alone."""
    return WordTable(dict.fromkeys(words))


def same_symbols(first: Iterable[str], second: Iterable[str]) -> bool:
    """Whether two tables list the same symbols in order, in any of their spellings."""
    return list(map(_canonical, first)) == list(map(_canonical, second))


def _canonical(word: str) -> str:
    return word if word.isascii() else normalise(word.removeprefix("\ufeff"))
