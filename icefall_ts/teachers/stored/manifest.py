"""The manifest of a folder of targets: data that was in memory, and a folder that has moved."""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import format_array
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import PathLike, write_bytes
from icefall_ts.teachers.cuts import require_lhotse
from icefall_ts.teachers.stored.records import SEQUENCE_FIELD, TOKEN_FIELD, first_track, with_fields

MANIFEST = "cuts.jsonl.gz"
_SET_BY_SHAR = ("shard_origin", "shar_epoch")
_AUDIO_SUFFIXES = {b"RIFF": ".wav", b"fLaC": ".flac", b"OggS": ".ogg"}


def manifest_line(cut: Any, stem: Path, copy_data: bool) -> str:
    """A cut as JSON. Its data in memory goes to files named from `stem`, or else is left out."""
    described = cut.to_dict()
    for number, part in enumerate(_dictionaries(described)):
        for name in _SET_BY_SHAR:
            part.pop(name, None)
        path = stem.with_name(f"{stem.name}-data-{number}")
        if isinstance(part.get("storage_key"), bytes):
            part.update(_array_file(part, path) if copy_data else _NO_ARRAY)
        elif isinstance(part.get("source"), bytes):
            part.update(_audio_file(part["source"], path) if copy_data else _NO_AUDIO)
    try:
        return json.dumps(described) + "\n"
    except TypeError as error:
        raise InputError(f"cut {cut.id!r} does not fit a manifest: {error}") from error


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
    return str(read_json(mark)["for"].get("folder"))


def read_targets(folder: PathLike, cuts: Any = None) -> Any:
    """The cuts of a folder of targets as a lazy lhotse CutSet, wherever the folder now is.

    Args:
        cuts: a CutSet to use in place of the folder's own, such as one from Shar. Each cut gets
            the targets that were made for its id.
    """
    lhotse, folder = require_lhotse(), Path(folder).resolve()
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder}: holds no {MANIFEST}; `icefall-ts targets` writes it last of all"
        )
    stored = lhotse.CutSet.from_jsonl_lazy(folder / MANIFEST)
    if old := {folder_of(mark) for mark in folder.glob("shard-*.json")} - {str(folder)}:
        stored = stored.map(functools.partial(_relocated, old, folder))
    if cuts is None:
        return stored
    fields = {}
    for cut in stored:
        custom = first_track(cut)[1].custom
        fields[cut.id] = {
            k: custom[k] for k in custom if k.startswith((SEQUENCE_FIELD, TOKEN_FIELD))
        }
    return cuts.map(functools.partial(_with_targets, fields, folder))


def _relocated(old: set[str], folder: Path, cut: Any) -> Any:
    return require_lhotse().cut.set.deserialize_cut(with_new_folder(cut.to_dict(), old, folder))


def _with_targets(fields: dict[str, dict[str, Any]], folder: Path, cut: Any) -> Any:
    if cut.id not in fields:
        raise InputError(f"{folder}: has no targets for cut {cut.id!r}; make them from these cuts")
    return with_fields(cut, fields[cut.id])
