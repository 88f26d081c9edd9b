"""Subtitles from timed words: SubRip (SRT) and WebVTT."""

import html
import textwrap
from collections.abc import Iterator, Sequence

from icefall_ts.formats.ctm import TimedWord

_LINE_LENGTH, _LINES = 42, 2  # The most that a cue holds.
_LONGEST_CUE, _SHORTEST_CUE = 7.0, 1.0  # In seconds, as is the next.
_PAUSE = 0.7  # It ends a cue.


def format_srt(words: Sequence[TimedWord]) -> str:
    """The words of one channel of a recording, in order of time, as an SRT file."""
    return "".join(
        f"{number}\n{_clock(start, ',')} --> {_clock(end, ',')}\n{text}\n\n"
        for number, (start, end, text) in enumerate(_cues(words), start=1)
    )


def format_vtt(words: Sequence[TimedWord]) -> str:
    """The same as a WebVTT file, in which a word such as <UNK> must be escaped."""
    return "WEBVTT\n\n" + "".join(
        f"{_clock(start, '.')} --> {_clock(end, '.')}\n{html.escape(text, quote=False)}\n\n"
        for start, end, text in _cues(words)
    )


def _cues(words: Sequence[TimedWord]) -> Iterator[tuple[float, float, str]]:
    """The start, end and text of each. A short one stays long enough to read, if there is time."""
    groups: list[list[TimedWord]] = []
    for word in words:
        if groups and _fits(groups[-1], word):
            groups[-1].append(word)
        else:
            groups.append([word])
    next_starts = [group[0].start for group in groups[1:]] + [float("inf")]
    for group, next_start in zip(groups, next_starts):
        start = group[0].start
        end = min(max(group[-1].end, start + _SHORTEST_CUE), next_start)
        yield start, end, "\n".join(_lines(group))


def _fits(group: Sequence[TimedWord], word: TimedWord) -> bool:
    follows = word.start - group[-1].end < _PAUSE and word.end - group[0].start <= _LONGEST_CUE
    return follows and len(_lines([*group, word])) <= _LINES


def _lines(words: Sequence[TimedWord]) -> list[str]:
    text = " ".join(word.word for word in words)
    return textwrap.wrap(text, _LINE_LENGTH, break_long_words=False, break_on_hyphens=False)


def _clock(seconds: float, decimal_mark: str) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    hours, minutes = divmod(whole // 60, 60)
    return f"{hours:02}:{minutes:02}:{whole % 60:02}{decimal_mark}{milliseconds:03}"
