"""NIST's timed references: `recording channel speaker start end [<labels>] word ...` a line."""

import math
from dataclasses import dataclass

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, numbered_lines, read_text


@dataclass(frozen=True)
class StmSegment:
    """What one speaker says between two times, in seconds. `words` keep their markup."""

    recording: str
    channel: str
    speaker: str
    start: float
    end: float
    words: tuple[str, ...]

    @property
    def is_ignored(self) -> bool:
        """Whether the segment, and whatever is recognised during it, is left out of the score."""
        return any(w.upper().replace("_", "") == "IGNORETIMESEGMENTINSCORING" for w in self.words)


def read_stm(path: PathLike) -> list[StmSegment]:
    """The segments, in the order of the file."""
    return parse_stm(read_text(path), path)


def parse_stm(text: str, path: PathLike) -> list[StmSegment]:
    segments = []
    for number, line in numbered_lines(text):
        if line.startswith(";;"):
            continue
        try:
            recording, channel, speaker, first, last, *words = line.split()
            start, end = float(first), float(last)
            if not -math.inf < start <= end < math.inf:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected `recording channel speaker start end word ...` with "
                f"start before end, found {line[:80]!r}"
            ) from None
        if words and words[0].startswith("<") and words[0].endswith(">"):
            del words[0]
        segments.append(StmSegment(recording, channel, speaker, start, end, tuple(words)))
    return segments
