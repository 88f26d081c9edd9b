"""The manifest of a folder of targets: cuts as dictionaries, with their data and its paths."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import format_array
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import write_bytes
from icefall_ts.teachers.cuts import require_lhotse

MANIFEST = "cuts.jsonl.gz"
MARK_VERSION = 2
_SET_BY_SHAR = ("shard_origin", "shar_epoch")
_AUDIO_SUFFIXES = {b"RIFF": ".wav", b"fLaC": ".flac", b"OggS": ".ogg"}


def describe_cut(cut: Any, field: str) -> dict[str, Any]:
    """A cut as a dictionary, without targets in `field` or what Shar adds to each reading."""
    described = cut.to_dict()
    _drop(described, (*_SET_BY_SHAR, field, f"{field}_info"))
    return described


def _drop(described: dict[str, Any], names: tuple[str, ...]) -> None:
    for part in _dictionaries(described):
        if isinstance(part.get("custom"), dict):
            part["custom"] = {k: v for k, v in part["custom"].items() if k not in names}
            if not part["custom"]:
                del part["custom"]


def track_fields(described: dict[str, Any]) -> list[dict[str, Any]]:
    """The custom fields of each of a cut's tracks with data, in the order of `cuts.tracks`."""
    if "tracks" not in described:
        return [described.setdefault("custom", {})]
    with_data = (each["cut"] for each in described["tracks"] if each["type"] != "PaddingCut")
    return [fields for part in with_data for fields in track_fields(part)]


def holds_data(described: dict[str, Any]) -> bool:
    """Whether some of its audio or arrays are in memory."""
    parts = _dictionaries(described)
    return any(isinstance(part.get("storage_key", part.get("source")), bytes) for part in parts)


def data_files(described: dict[str, Any]) -> Iterator[str]:
    """The files that hold its audio, features and other arrays."""
    for part in _dictionaries(described):
        path, key = part.get("storage_path"), part.get("storage_key")
        if part.get("type") == "file" and isinstance(part.get("source"), str):
            yield part["source"]
        elif path and isinstance(key, str):
            yield os.path.join(path, key) if part["storage_type"].endswith("_files") else path


def is_same_cut(stored: dict[str, Any], described: dict[str, Any], field: str) -> bool:
    """Whether a line of a manifest is that of a cut. Data that was in memory is not compared."""
    _drop(stored, (*_SET_BY_SHAR, field, f"{field}_info"))
    places = ("storage_type", "storage_path", "storage_key", "source", "type")
    left_out = places if holds_data(described) else ()

    def comparable(cut: dict[str, Any]) -> Any:
        text = json.dumps(cut, default=lambda _: None)
        return json.loads(text, object_hook=lambda d: {k: d[k] for k in d if k not in left_out})

    return bool(comparable(stored) == comparable(described))


def manifest_line(
    described: dict[str, Any], fields: dict[str, Any], stem: Path, copy_data: bool
) -> str:
    """A cut as JSON, with more custom `fields`. It changes `described`.

    Data in memory goes to files named from `stem`, or else is left out.
    """
    track_fields(described)[0].update(fields)
    for number, part in enumerate(_dictionaries(described)):
        if not isinstance(part.get("storage_key", part.get("source")), bytes):
            continue
        path = stem.with_name(f"{stem.name}-data-{number}")
        if "storage_key" in part:
            part.update(_array_file(part, path) if copy_data else _NO_ARRAY)
        else:
            part.update(_audio_file(part["source"], path) if copy_data else _NO_AUDIO)
    try:
        return json.dumps(described) + "\n"
    except TypeError as error:
        raise InputError(f"cut {described['id']!r} does not fit a manifest: {error}") from error


# How lhotse marks data that is in Shar and was not loaded.
_NO_ARRAY = {"storage_type": "shar", "storage_path": "", "storage_key": ""}
_NO_AUDIO = {"type": "shar", "source": ""}


def _array_file(array: dict[str, Any], stem: Path) -> dict[str, str]:
    data, kind, path = array["storage_key"], "numpy_files", stem.with_suffix(".npy")
    if array["storage_type"] == "memory_lilcom":
        kind, path = "lilcom_files", stem.with_suffix(".llc")
    else:
        reader = require_lhotse().features.io.get_reader(array["storage_type"])
        data = format_array(reader("").read(data))
    write_bytes(path, data)
    return {"storage_type": kind, "storage_path": str(path.parent), "storage_key": path.name}


def _audio_file(data: bytes, stem: Path) -> dict[str, str]:
    path = stem.with_suffix(_AUDIO_SUFFIXES.get(data[:4], ".mp3"))
    write_bytes(path, data)
    return {"type": "file", "source": str(path)}


def _dictionaries(value: Any) -> Iterator[dict[str, Any]]:
    """Every dictionary in a cut's description. Each may be changed before the next is asked for."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for each in value:
            if isinstance(each, dict | list):
                yield from _dictionaries(each)


def with_new_folder(described: dict[str, Any], old: set[str], folder: Path) -> dict[str, Any]:
    """A cut's description, in which the shards of the `old` folders are sought in `folder`."""
    for part in _dictionaries(described):
        for key in ("storage_path", "source"):
            path = part.get(key)
            before, shard, rest = (
                path.rpartition("shard-") if isinstance(path, str) else ("", "", "")
            )
            if shard and before.rstrip("/\\") in old:
                part[key] = str(folder / (shard + rest))
    return described


def folder_of(mark: Path) -> str:
    """Where the shard with this shard-N.json was made."""
    return str(read_json(mark, MARK_VERSION)["for"].get("folder"))


def old_folders(folder: Path) -> set[str]:
    """The other places at which its shards were made."""
    return {folder_of(mark) for mark in folder.glob("shard-*.json")} - {str(folder)}
