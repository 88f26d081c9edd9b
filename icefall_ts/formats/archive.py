"""The container of our own binary formats: named arrays under a versioned JSON header.

It is a NumPy .npz file without pickles, so loading one never runs code.
"""

import io
import json
import zipfile
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import (
    VectorParts,
    VectorReader,
    blaming_the_file,
    check_members,
    parse_array,
    read_member,
)
from icefall_ts.formats.documents import Fields, check_version
from icefall_ts.formats.files import PathLike, atomic_path, read_bytes


def write_archive(path: PathLike, kind: str, version: int, fields: Mapping[str, Any]) -> None:
    """Store `fields` atomically: arrays and `VectorParts` as arrays, and anything else as JSON."""
    arrays = {k: v for k, v in fields.items() if isinstance(v, np.ndarray | VectorParts)}
    header = {k: v for k, v in fields.items() if k not in arrays}
    header.update(format=f"icefall_ts.{kind}", version=version)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as file:
        for name, array in arrays.items():
            with file.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, VectorParts):
                    array.write(member)
                else:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(
    path: PathLike, kind: str, newest_version: int, streamed: Collection[str] = ()
) -> dict[str, Any]:
    """The fields that `write_archive` stored, with "version" among them.

    Args:
        streamed: arrays that are too large to expand at once. Each is given as a `VectorReader`.
    """
    data = read_bytes(path)
    if not data.startswith(b"PK"):
        raise InputError(f"{path}: not an icefall_ts {kind} file")
    with blaming_the_file(path, f"damaged or truncated {kind} file"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_members(archive.infolist(), len(data), path)
        fields: dict[str, Any] = {}
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name in streamed:
                fields[name] = VectorReader(archive, member)
            else:
                fields[name] = parse_array(read_member(archive, member)).copy()
        fields.update(json.loads(fields.pop("header").tobytes()))
    if fields.get("format") != f"icefall_ts.{kind}":
        raise InputError(f"{path}: holds {fields.get('format')}, not an icefall_ts {kind}")
    check_version(fields.get("version"), newest_version, path)
    return Fields(path, fields)
