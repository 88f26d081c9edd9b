"""NIST's time-marked words: `recording channel start duration word [confidence]` a line."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, numbered_lines, read_text, write_text

# CTM has no way to say that a recording was decoded and gave no words, so a comment does.
_NO_WORDS = ";; no words:"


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


def read_ctm(path: PathLike) -> dict[str, list[TimedWord]]:
    """The words of each recording, in order of channel and then of time."""
    return parse_ctm(read_text(path), path)


def parse_ctm(text: str, path: PathLike) -> dict[str, list[TimedWord]]:
    recordings: dict[str, list[TimedWord]] = {}
    for number, line in numbered_lines(text):
        if line.startswith(_NO_WORDS):
            recordings.setdefault(line.removeprefix(_NO_WORDS).strip(), [])
        if line.startswith(";;"):
            continue
        fields = line.split()
        try:
            # Rich Transcription files add a token type and a speaker.
            if not 5 <= len(fields) <= 8:
                raise ValueError
            start, duration = float(fields[2]), float(fields[3])
            confidence = float(fields[5]) if fields[5:] and fields[5].upper() != "NA" else None
            if duration < 0 or not math.isfinite(start + duration + (confidence or 0.0)):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected `recording channel start duration word [confidence]`, "
                f"found {line[:80]!r}"
            ) from None
        words = recordings.setdefault(fields[0], [])
        if fields[4] != "@":  # NIST's mark for no word.
            words.append(TimedWord(fields[4], start, duration, confidence, fields[1]))
    for words in recordings.values():
        words.sort(key=lambda word: (word.channel, word.start))
    return recordings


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
        if field.split() != [field]:
            raise InputError(
                f"utterance {utterance!r}: {field!r} is empty or holds a space, so it cannot be "
                "written as one field"
            )
