"""Our own JSON files: one object, whose first key is the version of its format."""

import json
from collections.abc import Mapping
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, decode_text, read_bytes, write_text


class Fields(dict[str, Any]):
    """What a file holds, by name. A missing name is the file's fault."""

    def __init__(self, path: PathLike, fields: Mapping[str, Any]) -> None:
        super().__init__(fields)
        self._path = path

    def __missing__(self, key: str) -> Any:
        raise InputError(f"{self._path}: damaged file: it lacks the field {key!r}")


def check_version(found: Any, newest_version: int, place: PathLike) -> None:
    """Raise unless this release can read what has the version `found`."""
    if found is None:
        raise InputError(f"{place}: has no format version, so icefall_ts did not write it")
    if found not in range(1, newest_version + 1):
        raise InputError(
            f"{place}: format version {str(found)[:40]} is unknown to this release, which reads "
            f"up to {newest_version}; upgrade icefall_ts"
        )


def write_json(path: PathLike, fields: Mapping[str, Any], version: int = 1) -> None:
    """Store `fields` atomically, after their version."""
    write_text(path, json.dumps({"version": version, **fields}, indent=2) + "\n")


def read_json(path: PathLike, newest_version: int = 1) -> dict[str, Any]:
    """The fields that `write_json` stored, with "version" among them."""
    text = decode_text(read_bytes(path), path, compose=False)  # They may name files.
    try:
        fields = json.loads(text)
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: damaged or truncated JSON: {error}") from error
    if not isinstance(fields, dict):
        raise InputError(f"{path}: damaged file: it holds no JSON object")
    check_version(fields.get("version"), newest_version, path)
    return Fields(path, fields)
