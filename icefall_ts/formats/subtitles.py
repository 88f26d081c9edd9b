"""Subtitles from timed words: SubRip (SRT) and WebVTT."""

import html
import re
import unicodedata
from collections.abc import Iterator, Sequence

from icefall_ts.formats.ctm import TimedWord

_COLUMNS, _LINES = 42, 2  # The most that a cue holds.
_LONGEST_CUE, _SHORTEST_CUE = 7.0, 1.0  # In seconds, as are the next two.
_GLIMPSE = 0.1  # A cue stays so long even if that holds up the next.
_PAUSE = 0.7  # It ends a cue.

# SRT has no escapes, and players hide or obey what is in these, so others stand in for them.
_NO_MARKUP = str.maketrans("<>{}\\", "\u2039\u203a()\uff3c")

# How Unicode's names begin in the scripts that put no space between words.
_UNSPACED = re.compile(
    "CJK|IDEOGRAPHIC|HIRAGANA|KATAKANA|HALFWIDTH KATAKANA|BOPOMOFO|FULLWIDTH|YI |"
    "THAI|LAO|KHMER|MYANMAR|TIBETAN"
)
_RIGHT_TO_LEFT_MARK = "\u200f"


def format_srt(words: Sequence[TimedWord]) -> str:
    """The words of one channel of a recording, in order of time, as an SRT file."""
    return "".join(
        f"{number}\n{_clock(start, ',')} --> {_clock(end, ',')}\n{text.translate(_NO_MARKUP)}\n\n"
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
    end = 0.0
    for group, next_start in zip(groups, next_starts):
        start = max(group[0].start, end)
        end = max(min(max(group[-1].end, start + _SHORTEST_CUE), next_start), start + _GLIMPSE)
        yield start, end, "\n".join(map(_with_direction, _lines(group)))


def _fits(group: Sequence[TimedWord], word: TimedWord) -> bool:
    follows = word.start - group[-1].end < _PAUSE and word.end - group[0].start <= _LONGEST_CUE
    return follows and len(_lines([*group, word])) <= _LINES


def _lines(words: Sequence[TimedWord]) -> list[str]:
    lines: list[str] = []
    for part in _unbroken_parts(words):
        if lines and _width(longer := _joined(lines[-1], part)) <= _COLUMNS:
            lines[-1] = longer
        else:
            lines.append(part)
    return lines


def _unbroken_parts(words: Sequence[TimedWord]) -> list[str]:
    """A line may break between these: words, or the letters of an overlong one that has no spaces
    in its script. What closes a phrase stays with it."""
    parts: list[str] = []
    for word in filter(None, (each.word for each in words)):
        is_overlong = _width(word) > _COLUMNS and all(map(_is_unspaced, word))
        for part in word if is_overlong else [word]:
            if parts and _is_unspaced(part[0]) and _cannot_begin_a_line(part[0]):
                parts[-1] += part
            else:
                parts.append(part)
    return parts


def _joined(left: str, right: str) -> str:
    space = "" if _is_unspaced(left[-1]) and _is_unspaced(right[0]) else " "
    return left + space + right


def _is_unspaced(letter: str) -> bool:
    is_wide_mark = unicodedata.category(letter)[0] == "P" and _width(letter) == 2
    return is_wide_mark or bool(_UNSPACED.match(unicodedata.name(letter, "")))


def _cannot_begin_a_line(letter: str) -> bool:
    return unicodedata.category(letter) in ("Po", "Pe", "Mn", "Mc")


def _width(text: str) -> int:
    """In columns: two for a wide character, and none for an accent on the letter before it."""
    if text.isascii():
        return len(text)
    spacing = [letter for letter in text if unicodedata.category(letter) not in ("Mn", "Me", "Cf")]
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in spacing)


def _with_direction(line: str) -> str:
    """Players go by the first letter, which in Arabic or Hebrew may be that of a foreign word."""
    kinds = [kind for kind in map(unicodedata.bidirectional, line) if kind in ("L", "R", "AL")]
    is_misleading = kinds[:1] == ["L"] and 2 * kinds.count("L") < len(kinds)
    return _RIGHT_TO_LEFT_MARK + line if is_misleading else line


def _clock(seconds: float, decimal_mark: str) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    hours, minutes = divmod(whole // 60, 60)
    return f"{hours:02}:{minutes:02}:{whole % 60:02}{decimal_mark}{milliseconds:03}"
