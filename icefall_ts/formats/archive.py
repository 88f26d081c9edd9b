"""The container of our own binary formats: named arrays under a versioned JSON header.

It is a NumPy .npz file without pickles, so loading one never runs code.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, atomic_path, read_bytes


class _Fields(dict[str, Any]):
    """A dictionary that blames the file for a missing key."""

    def __init__(self, path: PathLike, fields: Mapping[str, Any]) -> None:
        super().__init__(fields)
        self._path = path

    def __missing__(self, key: str) -> Any:
        raise InputError(f"{self._path}: damaged file: it lacks the field {key!r}")


def write_archive(path: PathLike, kind: str, version: int, fields: Mapping[str, Any]) -> None:
    """Store `fields` atomically: arrays as they are, and anything else as JSON."""
    arrays: dict[str, Any] = {k: v for k, v in fields.items() if isinstance(v, np.ndarray)}
    header = {k: v for k, v in fields.items() if k not in arrays}
    header.update(format=f"icefall_ts.{kind}", version=version)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        np.savez_compressed(file, **arrays)


def read_archive(path: PathLike, kind: str, newest_version: int) -> dict[str, Any]:
    """The fields that `write_archive` stored, with "version" among them."""
    data = read_bytes(path)
    if not data.startswith(b"PK"):
        raise InputError(f"{path}: not an icefall_ts {kind} file")
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            fields = dict(archive)
        fields.update(json.loads(fields.pop("header").tobytes()))
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        MemoryError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{path}: damaged or truncated {kind} file: {error}") from error
    if fields.get("format") != f"icefall_ts.{kind}":
        raise InputError(f"{path}: holds {fields.get('format')}, not an icefall_ts {kind}")
    if fields.get("version") not in range(1, newest_version + 1):
        raise InputError(
            f"{path}: {kind} format version {fields.get('version')} is unknown to this release, "
            f"which reads up to {newest_version}; upgrade icefall_ts"
        )
    return _Fields(path, fields)
