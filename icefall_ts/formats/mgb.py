"""The XML of the Multi-Genre Broadcast challenge: one file for each show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, normalise, read_bytes
from icefall_ts.formats.segments import Segment
from icefall_ts.formats.xml_tree import Element, parse_xml

_PUNCTUATION = '.,;:!?"'


@dataclass(frozen=True)
class MgbSegment(Segment):
    """A subtitle, and how well it matched a decoding of its audio; None where that is not given.

    Attributes:
        pmer, wmer: the phone and word matched error rates, in percent.
        awd: the average word duration, in seconds.
    """

    pmer: float | None = None
    wmer: float | None = None
    awd: float | None = None


def read_mgb_show(path: PathLike, annotation_ids: Sequence[str]) -> list[MgbSegment]:
    """The segments of the first of `annotation_ids` that the show has.

    The file's name is the recording's. Ids and speakers begin with it, so as to be unique.
    """
    groups: dict[str, list[Element]] = {}
    for group in parse_xml(read_bytes(path), path).descendants("segments"):
        name = group.attributes.get("annotation_id", "")
        groups.setdefault(name, []).extend(group.descendants("segment"))
    chosen = next((name for name in annotation_ids if name in groups), None)
    if chosen is None:
        raise InputError(
            f"{path}: has no segments with the annotation id {' or '.join(annotation_ids)}; it "
            f"has: {', '.join(groups)[:200] or 'none'}"
        )
    show = normalise(Path(Path(path).name.removesuffix(".gz")).stem)
    segments, lines = [], dict[str, int]()
    for element in groups[chosen]:
        place = f"{path}:{element.line}"
        segments.append(segment := _segment(element, show, place))
        if segment.name in lines:
            raise InputError(f"{place}: repeats the segment id of line {lines[segment.name]}")
        lines[segment.name] = element.line
    return segments


def _segment(element: Element, show: str, place: str) -> MgbSegment:
    def number(name: str) -> float | None:
        value = element.attributes.get(name, "").strip()
        try:
            return float(value) if value else None
        except ValueError:
            raise InputError(f"{place}: {name} must be a number, not {value[:40]!r}") from None

    def within_show(name: str) -> str:
        return "_".join((name if show in name else f"{show}-{name}").split())

    start, end, name = number("starttime"), number("endtime"), element.attributes.get("id", "")
    if not name.strip() or start is None or end is None:
        raise InputError(f"{place}: a segment needs id, starttime and endtime")
    if not (math.isfinite(start + end) and start >= 0):
        raise InputError(f"{place}: the times {start} and {end} are not seconds of a recording")
    parts = list(element.descendants("element"))
    spoken = [part.text for part in parts if part.attributes.get("type") == "word"]
    words = (word.strip(_PUNCTUATION) for word in " ".join(spoken or [element.text]).split())
    speaker = within_show(element.attributes.get("who", "").strip() or show)
    scores = number("PMER"), number("WMER"), number("AWD")
    said = tuple(filter(None, words))
    return MgbSegment(within_show(name), show, start, end, speaker, said, *scores)
