"""Targets that are kept with lhotse's cuts, in two custom fields.

The field NAME is a lhotse Array that points into a store, and NAME_info holds the format's version
and what the targets are valid for. Of a mixed cut, the first track holds them.
"""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import parse_array
from icefall_ts.formats.documents import check_version
from icefall_ts.teachers.cuts import tracks
from icefall_ts.teachers.models.segments import checked_segments
from icefall_ts.teachers.stored.lhotse_reader import STORAGE_TYPE, StoreReader
from icefall_ts.teachers.stored.sparse import densify
from icefall_ts.teachers.stored.store import unpack

SEQUENCE_FIELD, TOKEN_FIELD = "teacher_targets", "token_targets"
FIRST_PACKED_VERSION = {SEQUENCE_FIELD: 3, TOKEN_FIELD: 2}
TIME_TOLERANCE = 0.002  # Seconds; lhotse rounds times to samples.


def check_made_for(cut: Any, info: Any, newest_version: int, student: dict[str, Any]) -> None:
    """Raise unless this release can read a cut's targets, and they were made for this student."""
    name = f"cut {cut.id!r}"
    check_version(info["version"], newest_version, f"the targets of {name}")
    if difference := first_difference(info["student"], student):
        raise InputError(f"{name}: its targets were made for {difference}; make them again")


def first_difference(stored: Any, wanted: dict[str, Any]) -> str | None:
    """Such as "another tree (ab12, not cd34)"; None if they agree."""
    for name, value in wanted.items():
        found = stored.get(name) if isinstance(stored, dict) else None
        if found != value:
            if name in ("acoustic_scale", "graph_scale"):
                return f"another {name} ({found}, not {value}, after dividing by the temperature)"
            return f"another {name} ({found}, not {value})"
    return None


def with_fields(cut: Any, fields: dict[str, Any]) -> Any:
    """A copy of the cut in which the first track, and no other, has these custom fields."""
    cut = _with_own_tracks(cut)
    for _, track in tracks(cut):
        track.custom = {k: v for k, v in (track.custom or {}).items() if k not in fields}
    first_track(cut)[1].custom.update(fields)
    return cut


def _with_own_tracks(cut: Any) -> Any:
    if type(cut).__name__ != "MixedCut":
        return replace(cut)
    return replace(cut, tracks=[replace(t, cut=_with_own_tracks(t.cut)) for t in cut.tracks])


def first_track(cut: Any) -> tuple[float, Any]:
    """The track that holds a cut's targets, with its delay in seconds."""
    if not tracks(cut):
        raise InputError(f"cut {cut.id!r} holds nothing but padding")
    return tracks(cut)[0]


def owners(cut: Any, field: str) -> list[tuple[float, Any]]:
    """The tracks that have targets, each with its delay. Cuts that were joined have several."""
    found = [(delay, t) for delay, t in tracks(cut) if f"{field}_info" in (t.custom or {})]
    if not found:
        flag = " --criterion token-kl" if field == TOKEN_FIELD else ""
        raise InputError(
            f"cut {cut.id!r} has no stored targets; use the cuts of `icefall-ts targets{flag}`"
        )
    return found


@contextmanager
def blaming_the_targets(cut: Any) -> Iterator[None]:
    """Turn the errors of lhotse, NumPy and an edited manifest into one that names the cut."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        advice = ""
        if isinstance(error, FileNotFoundError):
            advice = (
                ". If their folder has moved, open it by icefall_ts.teachers.read_targets(folder), "
                "or run `icefall-ts targets` on it again, which only mends the paths"
            )
        raise InputError(
            f"cut {cut.id!r}: its stored targets are missing or damaged: {error}{advice}"
        ) from error


def read_rows(track: Any, field: str, rows: int, columns: int) -> np.ndarray:
    """A track's probabilities [rows, columns]. Call it under `blaming_the_targets`.

    They may be in a file, in Shar or in memory, and of any version.
    """
    array, info = track.custom[field], track.custom[f"{field}_info"]
    # lhotse would open whatever storage a manifest names, and some kinds run commands.
    if array.storage_type == "shar":
        raise ValueError(f"they are in Shar, but its field {field!r} was not loaded")
    if array.storage_type == STORAGE_TYPE:
        stored = StoreReader(array.storage_path).read(array.storage_key)
    elif not isinstance(array.storage_key, bytes):
        stored = parse_array(Path(array.storage_path, array.storage_key).read_bytes())
    elif array.storage_type == "memory_raw":  # From move_to_memory; no manifest can hold bytes.
        stored = array.load()
    else:
        stored = parse_array(array.storage_key)
    if stored.shape != tuple(array.shape):
        raise ValueError("the file does not match the manifest")
    if info["version"] < FIRST_PACKED_VERSION[field]:
        return densify(stored, rows, columns)
    packed = stored.tobytes()
    if zlib.crc32(packed) != info["checksum"]:
        raise ValueError("they do not have the checksum that the manifest gives")
    matrix = unpack(packed, rows, columns)
    spare = columns - matrix.shape[1]
    return np.pad(matrix, ((0, 0), (0, spare))) if spare else matrix


def cuts_of_sequences(cuts: Iterable[Any], segments: Any) -> dict[int, Any]:
    """The cut of each sequence that has a segment.

    `cuts` has an entry for each supervision, in lhotse's order, or one for each sequence.
    """
    batch = list(cuts)
    sequences = sorted(checked_segments(segments)[:, 0].tolist())
    by_sequence = dict(zip(sequences, batch))
    if len(batch) == len(sequences) and all(
        by_sequence[sequence].id == cut.id for sequence, cut in zip(sequences, batch)
    ):
        return by_sequence
    if sequences[-1] >= len(batch):
        raise InputError(
            f"{len(batch)} cuts were given for {len(sequences)} segments of {sequences[-1] + 1} "
            'sequences; each cut must stand for one segment, as in batch["supervisions"]["cut"], '
            "or for one sequence"
        )
    return {sequence: batch[sequence] for sequence in sequences}


def supervision_numbers(cuts: dict[int, Any], segments: list[list[int]]) -> list[int | None]:
    """Which of its cut's supervisions each segment is; None if the two do not pair off."""
    numbers: list[int | None] = [None] * len(segments)
    for sequence, cut in cuts.items():
        rows = [row for row, segment in enumerate(segments) if segment[0] == sequence]
        spans = [(each.start, each.duration) for each in cut.supervisions]
        if len(rows) == len(spans):
            in_time = sorted(range(len(spans)), key=spans.__getitem__)
            for row, number in zip(sorted(rows, key=segments.__getitem__), in_time):
                numbers[row] = number
    return numbers
