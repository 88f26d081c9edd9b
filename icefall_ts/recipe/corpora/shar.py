"""lhotse's Shar: cuts.N.jsonl.gz, with its audio in recording.N.tar or its features in
features.N.tar. Those are read where they lie, and never unpacked."""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.errors import InputError, require
from icefall_ts.formats.arrays import parse_array
from icefall_ts.formats.files import normalise
from icefall_ts.formats.tar_members import TarMember, tar_members

STORAGE_TYPE = "icefall_ts_shar"

_CUTS = re.compile(r"cuts((?:\.\d+)?)\.jsonl(?:\.gz)?")
_DATA = re.compile(r"(?:recording|features)((?:\.\d+)?)\.tar")


def is_shar(folder: Path) -> bool:
    return folder.is_dir() and any(_CUTS.fullmatch(path.name) for path in folder.iterdir())


def shar_manifests(folder: Path) -> list[Path]:
    """The cuts of each shard, in order."""
    paths = sorted(folder.iterdir())
    shards = {found[1]: path for path in paths if (found := _CUTS.fullmatch(path.name))}
    for path in paths:
        if (found := _DATA.fullmatch(path.name)) and found[1] not in shards:
            raise InputError(f"{path}: its cuts are missing: there is no cuts{found[1]}.jsonl.gz")
    return list(shards.values())


class Shard:
    """The tar files beside a manifest of cuts. Any other manifest has none."""

    def __init__(self, manifest: Path) -> None:
        self._tars: dict[str, tuple[Path, dict[str, dict[str, TarMember]]]] = {}
        if found := _CUTS.fullmatch(manifest.name):
            for field in ("recording", "features"):
                if (tar := manifest.with_name(f"{field}{found[1]}.tar").absolute()).exists():
                    self._tars[field] = tar, _by_cut(tar)

    def fill(self, entry: dict[str, Any], place: str) -> None:
        """Point a cut at its members, which have manifests of their own."""
        if not self._tars:
            return
        for field in ("recording", "features"):
            if field in self._tars:
                entry[field] = self._manifest(field, str(entry.get("id")), place)
            elif isinstance(entry.get(field), dict) and not _is_whole(entry[field], entry):
                entry[field] = None  # Shar has lost where in them the cut starts.
            if entry.get(field) is None:
                entry.pop(field, None)

    def _manifest(self, field: str, name: str, place: str) -> dict[str, Any] | None:
        tar, cuts = self._tars[field]
        members = dict(cuts.get(normalise(name), {}))
        if "nodata" in members:
            return None
        try:
            manifest = json.loads(members.pop("json").read())
            ((suffix, data),) = members.items()
            if field == "recording":
                manifest["sources"][0].update(type="file", source=str(data))
            else:
                manifest.update(
                    storage_type=STORAGE_TYPE, storage_path=str(data), storage_key=suffix
                )
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{place}: {tar} lacks the {field} of {name!r}; it is damaged or truncated, or "
                "belongs to other cuts"
            ) from error
        return manifest


def _is_whole(source: dict[str, Any], cut: dict[str, Any]) -> bool:
    return not source.get("start") and source.get("duration") == cut.get("duration")


def _by_cut(tar: Path) -> dict[str, dict[str, TarMember]]:
    """The members of each cut, by their suffix."""
    cuts: dict[str, dict[str, TarMember]] = {}
    for name, member in tar_members(tar):
        cut, _, suffix = name.rpartition(".")
        cuts.setdefault(normalise(cut), {})[suffix] = member
    return cuts


class _FeatureReader:
    """lhotse's interface of a reader. The path names a `TarMember`, and the key is its suffix."""

    name = STORAGE_TYPE

    def __init__(self, storage_path: str, *_: Any, **__: Any) -> None:
        self._member: Any = TarMember.named(storage_path)

    def read(
        self, key: str, left_offset_frames: int = 0, right_offset_frames: int | None = None
    ) -> np.ndarray:
        if key == "llc":
            lilcom = require("lilcom", "Install it with: pip install lilcom")
            rows = lilcom.decompress(self._member.read())
        else:
            rows = parse_array(self._member.read())
        return np.array(rows[left_offset_frames:right_offset_frames])


@cache
def teach_lhotse() -> None:
    """Let it load the features that `Shard.fill` points to."""
    from lhotse.features.io import register_reader  # Slow to import.

    register_reader(_FeatureReader)
