"""The frame weights of directed trees (Breslin and Gales (2009), section 6)."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.formats.word_table import WordTable
from icefall_ts.trees.alignment import Alignment
from icefall_ts.trees.stats import as_numbers
from icefall_ts.trees.tree import phone_ids


def word_weights(posteriors: Any, alpha: float = 1.0) -> np.ndarray:
    """[W]: how much each reference word counts, (1 - mean posterior) ** alpha: equation 1.

    Args:
        posteriors: [systems, W], the posterior of each reference word in each earlier system's
            confusion network; or [W] for one system.
        alpha: larger values leave only the worst-modelled words.
    """
    values = np.atleast_2d(as_numbers(posteriors))
    if values.ndim != 2 or not len(values) or not ((values >= 0) & (values <= 1 + 1e-4)).all():
        raise InputError("expected posteriors [systems, words], each from 0 to 1")
    if not 0 <= alpha < np.inf:
        raise InputError(f"alpha must be zero or more, not {alpha}")
    return np.maximum(1 - values.mean(axis=0), 0) ** alpha


class WordLocator:
    """Finds the words of a transcript in its phone alignment.

    Args:
        lexicon: the entries of the lang directory.
        phones: the symbol of each token id.
        silence: the token that may stand between words.
        oov: the word that stands for those the lexicon lacks.
    """

    def __init__(
        self,
        lexicon: Iterable[Pronunciation],
        phones: Sequence[str],
        silence: str | None = "SIL",
        oov: str = "<UNK>",
    ) -> None:
        self._phones, self._silence, self._oov = phones, silence, oov
        ids = phone_ids(phones)
        self._spellings: WordTable[list[tuple[str, ...]]] = WordTable()
        for word, tokens, _ in lexicon:
            self._spellings.setdefault(word, []).append(tuple(map(ids.spelling, tokens)))

    def frame_words(self, alignment: Alignment, words: Sequence[str]) -> np.ndarray:
        """[T]: each frame's index into `words`; -1 on optional silence and on CTC blanks."""
        if alignment.phones.max(initial=0) >= len(self._phones):
            raise InputError("the alignment was made with another lang directory")
        spoken = tuple(self._phones[phone] for phone in alignment.phones)
        # (words done, phones done) -> the pair that it was first reached from.
        came_from, stack = {(0, 0): (0, 0)}, [(0, 0)]
        while stack:
            done, place = here = stack.pop()
            steps = [(done, place + 1)] if spoken[place : place + 1] == (self._silence,) else []
            for word in words[done : done + 1]:
                for tokens in self._spellings.get(word) or self._spellings.get(self._oov, []):
                    if spoken[place : place + len(tokens)] == tokens:
                        steps.append((done + 1, place + len(tokens)))
            stack += [step for step in steps if step not in came_from]
            came_from.update({step: here for step in steps if step not in came_from})
        here = len(words), len(spoken)
        if here not in came_from:
            raise InputError(f"the aligned phones do not spell {' '.join(words)[:200]!r}")
        word_of_phone = np.full(len(spoken) + 1, -1)
        while here != (0, 0):
            before = came_from[here]
            word_of_phone[before[1] : here[1]] = before[0] if before[0] < here[0] else -1
            here = before
        return word_of_phone[alignment.position]

    def frame_weights(self, alignment: Alignment, words: Sequence[str], weights: Any) -> np.ndarray:
        """[T], for `TreeStats.add`: each frame has the weight of its word, and silence has none."""
        if np.shape(weights) != (len(words),):
            raise InputError(f"expected one weight for each of {len(words)} words")
        return np.append(as_numbers(weights), 0.0)[self.frame_words(alignment, words)]
