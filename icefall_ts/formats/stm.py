"""NIST's timed references: `recording channel speaker start end [<labels>] word ...` a line."""

import logging
import math
from dataclasses import dataclass

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, read_text, verbatim_lines
from icefall_ts.formats.nist import is_placeholder, timed_fields

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StmSegment:
    """What one speaker says between two times, in seconds. `words` keep their markup.

    An infinite end is that of the recording.
    """

    recording: str
    channel: str
    speaker: str
    start: float
    end: float
    words: tuple[str, ...]

    @property
    def is_ignored(self) -> bool:
        """Whether the segment, and whatever is recognised during it, is left out of the score."""
        return any("IGNORETIMESEGMENTINSCORING" in w.upper().replace("_", "") for w in self.words)


def read_stm(path: PathLike) -> list[StmSegment]:
    """The segments, in the order of the file."""
    return parse_stm(read_text(path), path)


def parse_stm(text: str, path: PathLike) -> list[StmSegment]:
    segments, doubtful = [], []
    for number, line in verbatim_lines(text):
        if not (fields := timed_fields(line)):
            continue
        try:
            recording, channel, speaker, first, last, *words = fields
            start = 0.0 if is_placeholder(first) else float(first)
            end = math.inf if is_placeholder(last) or float(last) == -1 else float(last)
            if not (math.isfinite(start) and start <= end):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected `recording channel speaker start end word ...` with "
                f"start before end, found {line[:80]!r}"
            ) from None
        if words and words[0].startswith("<"):
            labels = words.pop(0)
            if not labels.endswith(">") or labels.lower() == "<unk>":
                doubtful.append((number, labels))
        segments.append(StmSegment(recording, channel, speaker, start, end, tuple(words)))
    if doubtful:
        number, labels = doubtful[0]
        logger.warning(
            "%s:%d: as in sclite, %r is the segment's label, since it begins with <; if it is a "
            "word, put a label such as <o> before it (%d such lines)",
            *(path, number, labels, len(doubtful)),
        )
    return segments
