"""Where the supervisions of lhotse's cuts lie, and which of them are the same speech again.

lhotse gives a cut every supervision that overlaps it. So a supervision may stand in several cuts:
as a fragment, whole and sounding the same, or whole and on another microphone or with added noise.
Only the last kind is further speech.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from icefall_ts.formats.cut_audio import source_of
from icefall_ts.formats.tar_members import TarMember

_SLACK = 0.02  # Seconds by which rounding, or a change of speed, may move a time.


class Place(NamedTuple):
    """Where a cut stands."""

    manifest: Path
    line: int

    def __str__(self) -> str:
        return f"{self.manifest}:{self.line}"


@dataclass(eq=False, slots=True)
class Span:
    """A supervision, and the seconds of its cut in which it is heard.

    Attributes:
        track: the part of the cut that has the supervision, whose times count from that part.
        is_mixed: whether another track is heard over it.
        owns_cut: whether the cut was made for it.
    """

    place: Place
    cut: Any
    track: Any
    supervision: Any
    start: float
    end: float
    is_mixed: bool = False
    owns_cut: bool = False

    @property
    def missing(self) -> float:
        """The seconds of the supervision that are not heard."""
        return self.supervision.duration - max(self.end - self.start, 0)

    @property
    def channel(self) -> int:
        """Of several, the supervision's first."""
        channels = self.track.channel
        if not isinstance(channels, list):
            return channels
        own = [
            each for each in np.atleast_1d(self.supervision.channel).tolist() if each in channels
        ]
        return (own or channels)[0]


def heard_tracks(cut: Any, offset: float = 0.0) -> Iterator[tuple[float, Any]]:
    """The plain cuts that make up a cut, each with its offset. Padding is none of them."""
    if hasattr(cut, "tracks"):
        for track in cut.tracks:
            if not getattr(track, "mute", False):
                yield from heard_tracks(track.cut, offset + track.offset)
    elif hasattr(cut, "recording"):
        yield offset, cut


def spans_of(place: Place, cut: Any) -> list[Span]:
    """Those of the supervisions that have a text."""
    tracks, spans = list(heard_tracks(cut)), dict[Hashable, Span]()
    for offset, track in tracks:
        length = track.duration
        if track.has_recording:
            length = min(length, track.recording.duration - track.start)
        for said in (said for said in track.supervisions if said.text is not None):
            start, end = max(said.start, 0), min(said.end, length)
            if offset:
                start, end = round(offset + start, 8), round(offset + end, 8)
            span = Span(place, cut, track, said, start, end)
            span.is_mixed = any(
                other is not track and at < end - _SLACK and start + _SLACK < at + other.duration
                for at, other in tracks
            )
            # Windows that were joined again each have their part of it.
            key = said.id, said.text, str(said.channel), round(offset + said.start, 3)
            first = spans.setdefault(key, span)
            first.start, first.end = min(first.start, start), max(first.end, end)
    whole = [span for span in spans.values() if span.missing < _SLACK]
    for span in whole:
        span.owns_cut = len(whole) == 1 or span.end - span.start > span.track.duration - _SLACK
    return list(spans.values())


def distinct(spans: Iterable[Span]) -> list[Span]:
    """Each supervision once for each way that it sounds, in the cut that holds most of it."""
    copies: dict[Hashable, list[Span]] = {}
    for span in spans:
        said = span.supervision
        copies.setdefault((said.id, said.text, round(said.duration, 3)), []).append(span)
    kept = [span for each in copies.values() for span in _distinct_copies(each)]
    return sorted(kept, key=lambda span: (span.place, span.start))


def _distinct_copies(copies: list[Span]) -> Iterator[Span]:
    if len(copies) == 1:
        yield from copies
        return
    copies.sort(key=lambda span: round(span.missing, 3))
    best = [span for span in copies if span.missing < copies[0].missing + _SLACK]
    has_own_extract = any(span.owns_cut and _is_extract(span) for span in best)
    times: dict[Hashable, list[float]] = {}
    for span in best:
        sound, time = _sound(span), span.track.start + span.supervision.start
        if _is_extract(span) and not span.owns_cut:
            if has_own_extract:
                continue
            sound, time = (span.supervision.recording_id, span.channel), 0.0
        if all(abs(time - other) > _SLACK for other in times.setdefault(sound, [])):
            times[sound].append(time)
            yield span


def _sound(span: Span) -> Hashable:
    """The same for spans that hear the same recording in the same way."""
    if span.is_mixed or _is_in_shar(span):
        return span.place, span.channel
    if recording := span.track.recording:
        files = tuple(source.source for source in recording.sources)
        return files, repr(recording.transforms), span.channel
    return span.supervision.recording_id, span.channel


def _is_extract(span: Span) -> bool:
    """Whether the cut's audio was copied out, by Shar or `save_audios`, so its times are lost."""
    return _is_in_shar(span) or span.track.recording_id == span.track.id


def _is_in_shar(span: Span) -> bool:
    return TarMember.named(source_of(span.track)) is not None
