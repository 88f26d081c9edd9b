"""The frame weights of directed trees (Breslin and Gales (2009), section 6)."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.formats.word_table import WordTable
from icefall_ts.trees.alignment import Alignment
from icefall_ts.trees.stats import TreeStats, as_numbers
from icefall_ts.trees.tree import phone_ids

logger = logging.getLogger(__name__)

_ROUNDING = 1e-6  # A posterior this near to 1 is 1.
_NEGLIGIBLE = 1e-100  # Of the largest weight. It keeps counts clear of underflow.
_FEW = 0.02  # Of the words or frames.


def word_weights(posteriors: Any, alpha: float = 1.0) -> np.ndarray:
    """[W]: how much each reference word counts, (1 - mean posterior) ** alpha: equation 1.

    Args:
        posteriors: [systems, W], the posterior of each reference word in each earlier system's
            confusion network; or [W] for one system.
        alpha: larger values leave only the worst-modelled words. The paper has 1 for the first
            directed tree, and 16 for the second.
    """
    _check_alpha(alpha)
    return _error_probabilities(posteriors) ** alpha


def training_set_weights(
    posteriors: Mapping[str, Any], alpha: float = 1.0
) -> dict[str, np.ndarray]:
    """`word_weights` for all utterances together, scaled so that the largest is 1.

    A tree depends only on their ratios, which no `alpha` can then take out of range. It warns if
    few words carry the weight.

    Args:
        posteriors: by utterance id, as for `word_weights`.
    """
    _check_alpha(alpha)
    errors = {}
    for name, own in posteriors.items():
        try:
            errors[name] = _error_probabilities(own)
        except InputError as error:
            raise InputError(f"utterance {name}: {error}") from None
    worst = max((own.max(initial=0) for own in errors.values()), default=0) or 1.0
    weights = {name: (own / worst) ** alpha for name, own in errors.items()}
    for own in weights.values():
        own[own < _NEGLIGIBLE] = 0

    every = np.concatenate([np.zeros(0), *weights.values()])
    effective = every.sum() ** 2 / (every @ every) if every.any() else 0.0
    if effective < max(_FEW * len(every), min(len(every) / 4, 50)):
        _warn_of_few(f"about {effective:.0f} of {len(every)} words at alpha {alpha:g}")
    return weights


def warn_if_concentrated(stats: TreeStats, directed: TreeStats) -> None:
    """Warn if the weight of `directed` lies in logical states that have few frames of `stats`.

    Statistics do not show how weight is spread within a state, so this misses cases that
    `training_set_weights` finds.
    """

    def counts(own: TreeStats) -> dict[tuple[int, ...], float]:
        return dict(zip(map(tuple, np.c_[own.contexts, own.states].tolist()), own.moments[:, 0]))

    frames, total = counts(stats), directed.moments[:, 0].sum()
    shares = {state: count / total for state, count in counts(directed).items() if state in frames}
    concentration = sum(share**2 / frames[state] for state, share in shares.items())
    if concentration and 1 / concentration < _FEW * sum(frames.values()):
        _warn_of_few(f"at most {1 / concentration:.0f} of {sum(frames.values()):.0f} frames")


def _warn_of_few(how_many: str) -> None:
    logger.warning(
        "few words carry the weight of the directed tree: %s. The earlier systems may have "
        "memorised this speech. Decode it with an early checkpoint, a weaker LM or a smaller "
        "acoustic scale, or lower alpha",
        how_many,
    )


def _check_alpha(alpha: float) -> None:
    if not 0 <= alpha < np.inf:
        raise InputError(f"alpha must be zero or more, not {alpha}")


def _error_probabilities(posteriors: Any) -> np.ndarray:
    """[W]: 1 - the mean posterior. Rounding errors are 0, or they alone could direct a tree."""
    values = np.atleast_2d(as_numbers(posteriors))
    if values.ndim != 2 or not len(values) or not ((values >= 0) & (values <= 1 + 1e-4)).all():
        raise InputError("expected posteriors [systems, words], each from 0 to 1")
    errors = 1 - values.mean(axis=0)
    return np.where(errors < _ROUNDING, 0.0, errors)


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
