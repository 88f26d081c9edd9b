"""Rewriting references and hypotheses by a GLM before they are scored, as csrfilt.sh does."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.files import PathLike, split_fields
from icefall_ts.formats.glm import WordMap, parse_glm, read_glm_text
from icefall_ts.formats.stm import StmSegment
from icefall_ts.formats.transcripts import Transcripts

_Words = dict[str, list[str]]


class GlobalMap:
    """The rules of a GLM file. What they give is in upper case, and may hold NIST's markup."""

    def __init__(self, path: PathLike) -> None:
        text = read_glm_text(path)
        self._rules: Callable[[bool, str], WordMap] = cache(
            lambda reference, format: parse_glm(text, path, reference, format)
        )

    def rewrite(self, ref: Transcripts, hyp: Transcripts) -> tuple[_Words, _Words]:
        """Both sides as an STM and a CTM would be rewritten: the hypotheses word by word."""
        for_ref, for_hyp = self._rules(True, "stm"), cache(self._rules(False, "ctm"))
        return (
            {name: for_ref(words) for name, words in ref.items()},
            {name: [new for w in words for new in for_hyp((w,))] for name, words in hyp.items()},
        )

    def rewrite_lines(self, ref: Transcripts, hyp: Transcripts) -> tuple[_Words, _Words]:
        """Both sides as trn files would be rewritten: a rule may span several words."""
        for_ref, for_hyp = self._rules(True, "trn"), self._rules(False, "trn")
        return (
            {name: for_ref(words) for name, words in ref.items()},
            {name: for_hyp(words) for name, words in hyp.items()},
        )

    def rewrite_timed(
        self, segments: Sequence[StmSegment], recordings: Mapping[str, Sequence[TimedWord]]
    ) -> tuple[list[StmSegment], dict[str, list[TimedWord]]]:
        """An STM and a CTM. A word that becomes several shares its time among them."""
        for_ref, for_hyp = self._rules(True, "stm"), cache(self._rules(False, "ctm"))
        return (
            [s if s.is_ignored else replace(s, words=tuple(for_ref(s.words))) for s in segments],
            {
                name: [new for word in words for new in _timed(for_hyp((word.word,)), word)]
                for name, words in recordings.items()
            },
        )


def _timed(tokens: list[str], word: TimedWord) -> list[TimedWord]:
    """All keep the word's start, and so their order. Their middles place them in segments."""
    alternatives = " ".join(tokens).replace("{", " ").replace("}", " ").split("/")
    if len(alternatives) > 1:  # These stay together, with the latest middle of any of their words.
        longest = max(1, *(len(split_fields(alternative)) for alternative in alternatives))
        middles = [1 - 0.5 / longest] * len(tokens)
    else:
        middles = [(index + 0.5) / len(tokens) for index in range(len(tokens))]
    return [
        replace(word, word=token, duration=2 * middle * word.duration)
        for token, middle in zip(tokens, middles)
    ]
