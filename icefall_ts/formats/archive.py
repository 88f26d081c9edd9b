"""The container of our own binary formats: named arrays under a versioned JSON header.

It is a NumPy .npz file without pickles, so loading one never runs code.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import blaming_the_file, check_members, parse_array, read_member
from icefall_ts.formats.documents import Fields, check_version
from icefall_ts.formats.files import PathLike, atomic_path, read_bytes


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
    with blaming_the_file(path, f"damaged or truncated {kind} file"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_members(archive.infolist(), len(data), path)
        fields: dict[str, Any] = {
            member.filename.removesuffix(".npy"): parse_array(read_member(archive, member)).copy()
            for member in archive.infolist()
        }
        fields.update(json.loads(fields.pop("header").tobytes()))
    if fields.get("format") != f"icefall_ts.{kind}":
        raise InputError(f"{path}: holds {fields.get('format')}, not an icefall_ts {kind}")
    check_version(fields.get("version"), newest_version, path)
    return Fields(path, fields)
