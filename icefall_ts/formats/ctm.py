"""NIST's time-marked words: `recording channel start duration word [confidence]` a line."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, is_one_field, read_text, verbatim_lines, write_text
from icefall_ts.formats.nist import is_placeholder, timed_fields

logger = logging.getLogger(__name__)

# CTM has no way to say that a recording was decoded and gave no words, so a comment does.
_NO_WORDS = ";; no words:"
# How csrfilt.sh writes the alternatives that a GLM gives, and the same in a reference's markup.
_ALTERNATION = {"<ALT_BEGIN>": "{", "<ALT>": "/", "<ALT_END>": "}"}


@dataclass(frozen=True)
class TimedWord:
    """A word with its place in a recording, in seconds."""

    word: str
    start: float
    duration: float
    confidence: float | None = None
    channel: str = "1"

    @property
    def end(self) -> float:
        return self.start + self.duration

    @property
    def middle(self) -> float:
        return self.start + self.duration / 2


def read_ctm(path: PathLike) -> dict[str, list[TimedWord]]:
    """The words of each recording, in order of channel and then of time."""
    return parse_ctm(read_text(path), path)


def parse_ctm(text: str, path: PathLike, markup: bool = False) -> dict[str, list[TimedWord]]:
    """With `markup`, alternatives come as the words `{ one / other }`; without, the first does."""
    recordings: dict[str, list[TimedWord]] = {}
    alternation: list[TimedWord] = []
    unrated, flattened = [], []  # Lines to warn of.
    for number, line in verbatim_lines(text):
        if line.startswith(_NO_WORDS):
            recordings.setdefault(line.removeprefix(_NO_WORDS).strip(), [])
        if not (fields := timed_fields(line)):
            continue
        words = recordings.setdefault(fields[0], [])
        word = _timed_word(fields, words[-1].start if words else 0.0, f"{path}:{number}")
        if word.confidence is None and fields[5:] and not is_placeholder(fields[5]):
            unrated.append(number)
        mark = _ALTERNATION.get(word.word.upper())
        if mark == "{" or alternation:
            alternation.append(replace(word, word=mark) if mark else word)
        elif word.word != "@":  # NIST's mark for no word.
            words.append(word)
        if mark == "}" and alternation:
            words += _as_one_word(alternation) if markup else _first_alternative(alternation)
            alternation = []
            flattened += [] if markup else [number]
    if alternation:
        raise InputError(f"{path}: an <ALT_BEGIN> has no <ALT_END>")
    if unrated:
        logger.warning("%s:%d: the field after the word is no confidence", path, unrated[0])
    if flattened:
        logger.warning("%s:%d: of alternative words, the first are taken", path, flattened[0])
    for words in recordings.values():
        words.sort(key=lambda word: (word.channel, word.start))
    return recordings


def _timed_word(fields: list[str], latest_start: float, place: str) -> TimedWord:
    """Rich Transcription files add a token type and a speaker, which are not needed."""
    try:
        _, channel, first, length, word, *rest = fields
        start = latest_start if is_placeholder(first) else float(first)
        duration = 0.0 if is_placeholder(length) else float(length)
        if duration < 0 or not math.isfinite(start + duration):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{place}: expected `recording channel start duration word [confidence]`, "
            f"found {' '.join(fields)[:80]!r}"
        ) from None
    try:
        confidence = float(rest[0]) if rest else math.nan
    except ValueError:
        confidence = math.nan
    rated = confidence if math.isfinite(confidence) else None
    return TimedWord(word, start, duration, rated, channel)


def _as_one_word(alternation: list[TimedWord]) -> list[TimedWord]:
    """One time for all, whose middle is the latest of the words' middles, as sclite places it."""
    spoken = [word for word in alternation if word.word not in ("{", "/", "}")] or alternation
    start = min(word.start for word in spoken)
    duration = 2 * (max(word.middle for word in spoken) - start)
    return [replace(word, start=start, duration=duration) for word in alternation]


def _first_alternative(alternation: list[TimedWord]) -> list[TimedWord]:
    end = next(place for place, word in enumerate(alternation) if word.word in ("/", "}"))
    return [word for word in alternation[1:end] if word.word != "@"]


def format_ctm(recordings: Mapping[str, Sequence[TimedWord]]) -> str:
    """CTM text, sorted by recording as sclite wants it."""
    lines = []
    for name in sorted(recordings):
        check_fields(name, [word.word for word in recordings[name]])
        if not recordings[name]:
            lines.append(f"{_NO_WORDS} {name}\n")
        for word in recordings[name]:
            line = f"{name} {word.channel} {word.start:.3f} {word.duration:.3f} {word.word}"
            lines.append(line + ("\n" if word.confidence is None else f" {word.confidence:.4f}\n"))
    return "".join(lines)


def write_ctm(path: PathLike, recordings: Mapping[str, Sequence[TimedWord]]) -> None:
    """Write the words of each recording."""
    write_text(path, format_ctm(recordings))


def check_fields(utterance: str, words: Sequence[str]) -> None:
    """Refuse an id or a word that a file of space-separated fields would not give back."""
    for field in (utterance, *words):
        if not is_one_field(field):
            raise InputError(
                f"utterance {utterance!r}: {field!r} is empty or holds a space, so it cannot be "
                "written as one field"
            )
