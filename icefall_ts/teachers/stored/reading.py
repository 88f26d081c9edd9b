"""Opens a folder of targets, or joins them by id to cuts from elsewhere, in constant memory."""

import contextlib
import functools
import gzip
import json
import os
import sqlite3
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import PathLike
from icefall_ts.teachers.cuts import require_lhotse
from icefall_ts.teachers.stored.manifest import (
    MANIFEST,
    MARK_VERSION,
    old_folders,
    track_fields,
    with_new_folder,
)
from icefall_ts.teachers.stored.records import SEQUENCE_FIELD, TOKEN_FIELD, with_fields


def read_targets(folder: PathLike, cuts: Any = None) -> Any:
    """The cuts of a folder of targets as a lazy lhotse CutSet, wherever the folder now is.

    Args:
        cuts: a CutSet to use in place of the folder's own, such as one from Shar. Each cut gets
            the targets that were made for its id.
    """
    lhotse, folder = require_lhotse(), Path(folder).resolve()
    if not ((folder / MANIFEST).is_file() and (folder / MANIFEST).stat().st_size):
        raise InputError(
            f"{folder}: holds no {MANIFEST}; `icefall-ts targets` writes it last of all"
        )
    if cuts is not None:
        return cuts.map(TargetsById(folder))
    stored, old = lhotse.CutSet.from_jsonl_lazy(folder / MANIFEST), old_folders(folder)
    return stored.map(functools.partial(_relocated, old, folder)) if old else stored


def stored_temperature(folder: PathLike) -> float:
    """That of a folder's targets. Frame targets are taken to have had an acoustic scale of 1."""
    read_targets(folder)  # It says if there are none.
    path = Path(folder, "shard-000000.json")
    try:
        made_for = read_json(path, MARK_VERSION)["for"]
        return made_for.get("temperature") or float(f"{1 / made_for['acoustic_scale']:.15g}")
    except (AttributeError, KeyError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"{path}: damaged; run `icefall-ts targets` again to mend it") from error


def _relocated(old: set[str], folder: Path, cut: Any) -> Any:
    return require_lhotse().cut.set.deserialize_cut(with_new_folder(cut.to_dict(), old, folder))


class TargetsById:
    """A function of a cut. Its table is a temporary file, which a loader's workers share."""

    def __init__(self, folder: Path) -> None:
        descriptor, self._path = tempfile.mkstemp(prefix="icefall_ts-", suffix=".sqlite")
        os.close(descriptor)
        weakref.finalize(self, _remove, self._path, os.getpid())
        self._folder, self._example = folder, b""
        with contextlib.closing(sqlite3.connect(self._path)) as table, table:
            table.execute("PRAGMA journal_mode = OFF")
            table.execute("CREATE TABLE targets (id TEXT PRIMARY KEY, fields BLOB) WITHOUT ROWID")
            for name, fields in _fields_of_cuts(folder):
                # Most of each entry is in the first one too, which makes it compress well.
                self._example = self._example or fields
                stream = zlib.compressobj(zdict=self._example)
                packed = stream.compress(fields) + stream.flush()
                try:
                    table.execute("INSERT INTO targets VALUES (?, ?)", (name, packed))
                except sqlite3.IntegrityError as error:
                    raise InputError(
                        f"{folder}: has targets for two cuts with the id {name!r}, so they cannot "
                        "be joined by id"
                    ) from error

    def __call__(self, cut: Any) -> Any:
        # A connection must not cross a fork or a thread, and a new one costs little.
        with contextlib.closing(sqlite3.connect(self._path)) as table:
            row = table.execute("SELECT fields FROM targets WHERE id = ?", (cut.id,)).fetchone()
        if row is None:
            raise InputError(
                f"{self._folder}: has no targets for cut {cut.id!r}; make them from these cuts"
            )
        fields = json.loads(zlib.decompressobj(zdict=self._example).decompress(row[0]))
        for name in {SEQUENCE_FIELD, TOKEN_FIELD} & fields.keys():
            fields[name] = require_lhotse().array.Array.from_dict(fields[name])
        return with_fields(cut, fields)


def _fields_of_cuts(folder: Path) -> Iterator[tuple[str, bytes]]:
    old = old_folders(folder)
    try:
        with gzip.open(folder / MANIFEST) as lines:
            for described in map(json.loads, lines):
                custom = track_fields(described)[0]
                ours = {
                    k: v for k, v in custom.items() if k.startswith((SEQUENCE_FIELD, TOKEN_FIELD))
                }
                yield described["id"], json.dumps(with_new_folder(ours, old, folder)).encode()
    except (EOFError, LookupError, OSError, ValueError, zlib.error) as error:
        raise InputError(
            f"{folder / MANIFEST}: damaged ({error}); run `icefall-ts targets` again to mend it"
        ) from error


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        Path(path).unlink(missing_ok=True)
