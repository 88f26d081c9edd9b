"""One shard of a folder of targets: its files, and whether they are whole and up to date.

Shard 7 is shard-000007/targets.store, the manifest shard-000007.jsonl.gz, and the mark
shard-000007.json, which is written last. The mark says what the shard was made for and from, and
has a checksum of the other files. Marks of version 1 have only the first.
"""

import json
import logging
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import check_version, read_json, write_json
from icefall_ts.formats.files import read_bytes, write_text
from icefall_ts.teachers.stored import manifest
from icefall_ts.teachers.stored.identity import file_stamp, short_hash
from icefall_ts.teachers.stored.lhotse_reader import STORAGE_TYPE
from icefall_ts.teachers.stored.makers import NEW_IN_VERSION_2, TOKENS, Maker
from icefall_ts.teachers.stored.records import first_difference
from icefall_ts.teachers.stored.store import writing_store

logger = logging.getLogger(__name__)

SUMS = ("cuts", "without_path", "seconds", "frames", "mass", "bytes")
STORE = "targets.store"
_ONE_CUTS_RECORDS = re.compile(r"\d+\.npy")  # The files of version 1.


@dataclass(frozen=True)
class Wanted:
    """What a run needs of one shard. It holds no cuts, so that any number fit.

    Attributes:
        settings: If a shard was made for others, the run is refused.
        sources: Hashes of the cuts, the teachers' code and the function that gives features. If a
            shard was made from others, it is made again.
        takes_version_1: Such a mark has no sources, but its manifest was found to have these cuts.
    """

    stem: Path
    settings: dict[str, Any]
    sources: dict[str, str]
    takes_version_1: bool = False

    def sums(self) -> list[float] | None:
        """Those of the shard if it is done, by a quick look at the work of any rank."""
        mark = _read_mark(self.stem)
        if mark is None or not _has_its_size(self.stem, mark):
            return None
        fits = self.takes_version_1 if mark["version"] == 1 else mark["from"] == self.sources
        return finished_shard(self.stem, self.settings) if fits else None


class Shard:
    """Some cuts, and the place for their targets."""

    def __init__(self, stem: Path, cuts: list[Any], maker: Maker, copy_data: bool) -> None:
        self.stem, self.cuts, self.maker, self.copy_data = stem, cuts, maker, copy_data
        self.described = [manifest.describe_cut(cut, maker.field) for cut in cuts]
        in_memory = any(map(manifest.holds_data, self.described))
        sources = {"cuts": short_hash([self.described, copy_data and in_memory]), **maker.sources}
        self.wanted = Wanted(stem, maker.settings | maker.shard_settings(cuts), sources)

    def check_settings(self) -> None:
        """Refuse a shard that was made for something else. Other cuts may have other tokens."""
        if (mark := _read_mark(self.stem)) is None:
            return
        settings, has_these_cuts = self.wanted.settings, self._has_these_cuts(mark)
        _check(
            self.stem, mark, {k: v for k, v in settings.items() if has_these_cuts or k != TOKENS}
        )
        if mark["version"] == 1 and has_these_cuts:
            self.wanted = replace(self.wanted, takes_version_1=True)

    def is_current(self) -> bool:
        """Whether it is done, after a full check. If it has to be made again, that is logged."""
        mark, path = _read_mark(self.stem), self.stem.with_suffix(".json")
        if mark is None:
            fault = "is damaged" if path.exists() else None
        elif not _is_whole(self.stem, mark):
            fault = "is damaged or incomplete"
        elif not self._has_these_cuts(mark):
            fault = "was made from cuts with other transcripts, features or fields"
        elif mark["version"] == 1:
            return True
        elif mark["from"].get("teachers") != self.wanted.sources["teachers"]:
            fault = "was made by teachers that were built or called in another way"
        elif not self._sounds_the_same(mark):
            fault = "was made from other features or audio"
        else:
            return True
        if fault:
            logger.warning("%s %s, so it is made again", self.stem, fault)
        return False

    def make(self, max_duration: float, advance: Callable[[int], Any], is_first: bool) -> None:
        stamp, store = self._stamp(), self.stem / STORE
        sums: dict[str, Any] = dict.fromkeys(SUMS, 0)
        checksums = [0] * len(self.cuts)
        fields: dict[int, dict[str, Any]] = {}
        with writing_store(store) as add:
            for batch in _batches(self.cuts, max_duration):
                cuts = [self.cuts[index] for index in batch]
                heard = [self.maker.hear(cut) for cut in cuts]
                for index, each in zip(batch, heard):
                    checksums[index] = each.checksum()
                made = self.maker.make(cuts, heard, check_timing=is_first and not fields)
                for index, cut, (packed, info, has_path, frames, mass) in zip(batch, cuts, made):
                    fields[index] = _fields(self.maker.field, info, packed, store, *add(packed))
                    values = 1, not has_path, cut.duration, frames, mass, len(packed)
                    sums = {name: sums[name] + value for name, value in zip(SUMS, values)}
                advance(len(batch))
            (self.stem.parent / manifest.MANIFEST).unlink(missing_ok=True)  # It is out of date.
        for path in self.stem.iterdir():
            if _ONE_CUTS_RECORDS.fullmatch(path.name):
                path.unlink()
        lines = (
            manifest.manifest_line(described, fields[index], self.stem / str(index), self.copy_data)
            for index, described in enumerate(self.described)
        )
        write_text(self.stem.with_suffix(".jsonl.gz"), "".join(lines))
        sums["bytes"] += self.stem.with_suffix(".jsonl.gz").stat().st_size
        mark = {
            **sums,
            "for": self.wanted.settings | {"folder": str(self.stem.parent)},
            "from": self.wanted.sources,
            "inputs": {"stamp": stamp, "checksum": short_hash(checksums)},
            "outputs": {"size": _size(self.stem), "checksum": _checksum(self.stem)},
        }
        write_json(self.stem.with_suffix(".json"), mark, manifest.MARK_VERSION)

    def _has_these_cuts(self, mark: dict[str, Any]) -> bool:
        if mark["version"] > 1:
            return bool(mark["from"].get("cuts") == self.wanted.sources["cuts"])
        stored = _stored_cuts(self.stem)
        return len(stored) == len(self.cuts) and all(
            manifest.is_same_cut(old, new, self.maker.field)
            for old, new in zip(stored, self.described)
        )

    def _stamp(self) -> str:
        return file_stamp(path for each in self.described for path in manifest.data_files(each))

    def _sounds_the_same(self, mark: dict[str, Any]) -> bool:
        """Files that were copied, or a function that was edited, may still give the same input."""
        stamp, sources = self._stamp(), self.wanted.sources
        if (stamp, sources) == (mark["inputs"].get("stamp"), mark["from"]):
            return True
        checksum = short_hash([self.maker.hear(cut).checksum() for cut in self.cuts])
        if checksum != mark["inputs"].get("checksum"):
            return False
        renewed = mark | {"from": sources, "inputs": {"stamp": stamp, "checksum": checksum}}
        write_json(self.stem.with_suffix(".json"), renewed, manifest.MARK_VERSION)
        return True


def _fields(
    field: str, info: dict[str, Any], packed: bytes, store: Path, offset: int, size: int
) -> dict[str, Any]:
    """The two custom fields of a cut, as a manifest has them."""
    array = {
        "storage_type": STORAGE_TYPE,
        "storage_path": str(store),
        "storage_key": f"{offset}:{size}",
        "shape": [size],
    }
    return {field: array, f"{field}_info": info | {"checksum": zlib.crc32(packed)}}


def finished_shard(stem: Path, expected: dict[str, Any]) -> list[float] | None:
    """The sums of a marked shard, or None. One that was made for something else is an error."""
    mark = _read_mark(stem)
    if mark is None or not stem.with_suffix(".jsonl.gz").exists():
        return None
    _check(stem, mark, expected)
    return [mark[name] for name in SUMS]


def _check(stem: Path, mark: dict[str, Any], expected: dict[str, Any]) -> None:
    if mark["version"] == 1:
        expected = {name: expected[name] for name in expected if name not in NEW_IN_VERSION_2}
    if difference := first_difference(mark["for"], expected):
        raise InputError(
            f"{stem}.json: this shard was made with {difference}; use a new folder, or empty "
            "this one"
        )


def _read_mark(stem: Path) -> dict[str, Any] | None:
    """None if it is absent or damaged. One from a later release is an error."""
    path = stem.with_suffix(".json")
    try:
        mark = dict(read_json(path, newest_version=99)) if path.exists() else None
    except InputError:
        return None
    if mark is None:
        return None
    check_version(mark["version"], manifest.MARK_VERSION, path)
    tables = ("for",) if mark["version"] == 1 else ("for", "from", "inputs", "outputs")
    has_tables = all(isinstance(mark.get(name), dict) for name in tables)
    return mark if has_tables and all(isinstance(mark.get(n), int | float) for n in SUMS) else None


def _files(stem: Path) -> list[Path]:
    """A shard's manifest and its data, without those that are still being written."""
    data = sorted(path for path in stem.glob("*") if not path.name.startswith("."))
    return [path for path in (stem.with_suffix(".jsonl.gz"), *data) if path.is_file()]


def _size(stem: Path) -> int:
    return sum(path.stat().st_size for path in _files(stem))


def _checksum(stem: Path) -> int:
    checksum = 0
    for path in _files(stem):
        with open(path, "rb") as file:
            while block := file.read(1 << 20):
                checksum = zlib.crc32(block, checksum)
    return checksum


def _has_its_size(stem: Path, mark: dict[str, Any]) -> bool:
    if mark["version"] > 1:
        return bool(_size(stem) == mark["outputs"].get("size"))
    counted = [p for p in _files(stem) if p.parent != stem or _ONE_CUTS_RECORDS.fullmatch(p.name)]
    return bool(sum(path.stat().st_size for path in counted) == mark["bytes"])


def _is_whole(stem: Path, mark: dict[str, Any]) -> bool:
    if mark["version"] > 1:
        return _has_its_size(stem, mark) and _checksum(stem) == mark["outputs"].get("checksum")
    stored, old = _stored_cuts(stem), {str(mark["for"].get("folder"))}
    moved = (manifest.with_new_folder(each, old, stem.parent) for each in stored)
    files = (Path(path) for each in moved for path in manifest.data_files(each))
    has_copies = all(path.exists() for path in files if path.parent == stem)
    return _has_its_size(stem, mark) and len(stored) == mark["cuts"] and has_copies


def _stored_cuts(stem: Path) -> list[dict[str, Any]]:
    """None of them, if the manifest is damaged."""
    try:
        return [json.loads(line) for line in read_bytes(stem.with_suffix(".jsonl.gz")).splitlines()]
    except ValueError:
        return []


def _batches(cuts: list[Any], max_duration: float) -> Iterator[list[int]]:
    """Longest first, so that little is padding and a lack of memory shows at once."""
    waiting = sorted(range(len(cuts)), key=lambda index: -cuts[index].duration)
    while waiting:
        fitting = max_duration / max(cuts[waiting[0]].duration, 0.01)
        size = max(1, int(min(fitting, len(waiting))))
        yield waiting[:size]
        waiting = waiting[size:]
