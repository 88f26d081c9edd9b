"""The transcripts in lhotse's manifests of cuts or supervisions, read without lhotse.

No audio or features are opened, so nothing that a manifest names is run.
"""

import json
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, normalise, numbered_lines

_OPENING = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")

TEXT = "a string of valid Unicode"


@dataclass(frozen=True)
class Supervision:
    """One stretch of transcribed speech. `start` is in seconds of the recording."""

    name: str
    recording: str
    start: float
    words: tuple[str, ...]


Manifest = dict[str, list[Supervision]]
"""The supervisions of each cut, in the order of the file. Without cuts, each stands for one."""


def is_text(value: Any) -> bool:
    """JSON's escapes can spell what no text file may hold."""
    return isinstance(value, str) and not _NOT_TEXT.search(value)


def is_manifest(text: str) -> bool:
    """Whether the text begins as JSON lines do, or a JSON list of objects."""
    return _OPENING.match(text) is not None


def parse_manifest(text: str, path: PathLike) -> Manifest:
    manifest: Manifest = {}
    for place, entry in _objects(text, path):
        try:
            name, supervisions = normalise(entry["id"]), list(_supervisions(entry, 0.0, place))
        except InputError:
            raise
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            raise InputError(
                f"{place}: is neither a lhotse cut nor a supervision; give a manifest that holds "
                "transcripts, such as cuts_test.jsonl.gz"
            ) from None
        if name in manifest:
            raise InputError(f"{place}: the id {name!r} stands twice")
        manifest[name] = supervisions
    return manifest


def manifest_transcripts(manifest: Manifest, wanted: Collection[str] = ()) -> dict[str, list[str]]:
    """The words of each cut, supervision or recording: of whichever has most of the `wanted` ids.

    Supervisions are joined in order of time. A cut without any is left out unless it is wanted.
    """
    cuts = {name: held for name, held in manifest.items() if held or name in wanted}
    # A supervision that lies across two cuts stands in both.
    distinct = {(s.name, s.recording, s.words): s for held in cuts.values() for s in held}
    supervisions: Manifest = {}
    recordings: Manifest = {}
    for each in distinct.values():
        supervisions.setdefault(each.name, []).append(each)
        recordings.setdefault(each.recording, []).append(each)
    groups = max(cuts, supervisions, recordings, key=lambda ids: sum(n in ids for n in wanted))
    return {
        name: [word for each in sorted(held, key=lambda s: s.start) for word in each.words]
        for name, held in groups.items()
    }


def _objects(text: str, path: PathLike) -> Iterator[tuple[str, Any]]:
    """Each object of JSON lines or of a JSON list, with its place for a message."""
    is_list = text.lstrip().startswith("[")
    for number, line in [(1, text)] if is_list else numbered_lines(text):
        try:
            parsed = json.loads(line)
        except (ValueError, RecursionError) as error:
            number += getattr(error, "lineno", 1) - 1
            raise InputError(f"{path}:{number}: damaged or truncated JSON in a manifest") from None
        if is_list:
            yield from ((f"{path}: entry {n}", entry) for n, entry in enumerate(parsed, start=1))
        else:
            yield f"{path}:{number}", parsed


def _supervisions(entry: Any, offset: float, place: str) -> Iterator[Supervision]:
    if "tracks" in entry:  # A MixedCut, as padding, mixing and concatenation make.
        for track in entry["tracks"]:
            if not track.get("mute"):
                yield from _supervisions(
                    track["cut"], offset + _seconds(track, "offset", place), place
                )
    elif "supervisions" in entry or str(entry.get("type")).endswith("Cut"):
        for supervision in entry.get("supervisions", ()):
            yield from _supervisions(supervision, offset + _seconds(entry, "start", place), place)
    elif "feat_value" not in entry:  # That is a PaddingCut.
        name, recording = normalise(entry["id"]), normalise(entry["recording_id"])
        if entry.get("text") is None:
            raise InputError(
                f"{place}: supervision {name!r} has no text; transcribe it or filter it out"
            )
        if not is_text(entry["text"]):
            raise InputError(f"{place}: text must be {TEXT}, not {entry['text']!a:.80}")
        words = tuple(normalise(entry["text"]).split())
        start = _seconds(entry, "start", place, default=None)
        yield Supervision(name, recording, offset + start, words)


def _seconds(entry: Any, key: str, place: str, default: float | None = 0.0) -> float:
    value = entry.get(key, default)
    if not isinstance(value, int | float):
        raise InputError(f"{place}: {key} must be a number of seconds, not {value!r}")
    return value
