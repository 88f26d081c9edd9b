"""Finds lhotse's manifests of cuts, and makes what they point to ready to read."""

import glob
import json
import os
import sys
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_lines
from icefall_ts.formats.segments import locate
from icefall_ts.formats.tar_members import TarMember
from icefall_ts.recipe.corpora.corpus import missing_set, splits_to_read
from icefall_ts.recipe.corpora.cut_fields import check_cut
from icefall_ts.recipe.corpora.shar import Shard, is_shar, shar_manifests
from icefall_ts.recipe.corpora.sources import command_output
from icefall_ts.recipe.settings.data import CorpusSettings

_SUFFIXES = (".jsonl.gz", ".jsonl")
_CUT_TYPES = ("MonoCut", "MultiCut", "MixedCut", "PaddingCut", "Cut")
_NO_TAR = "the cut is part of a Shar, but its {}.N.tar is not beside it, or is compressed"

Entry = dict[str, Any]
"""A cut as its line of JSON has it."""


def find_manifests(folder: Path, settings: CorpusSettings) -> dict[str, list[Path]]:
    """Of each set: `*cuts_NAME.jsonl.gz`, a path, a folder of Shar, or several between commas."""
    return {
        split: [
            _find(folder, n.strip(), split, settings) for n in settings.set_name(split).split(",")
        ]
        for split in splits_to_read(settings)
    }


def _find(folder: Path, name: str, split: str, settings: CorpusSettings) -> Path:
    for path in (folder / Path(name).expanduser(), Path(name)):
        if name.endswith(_SUFFIXES) and path.is_file():
            return path.resolve()
    for suffix in _SUFFIXES:
        matches = folder.glob(f"*cuts_{glob.escape(Path(name).name)}{suffix}")
        found = sorted(path for path in matches if not path.name.startswith("."))
        if len(found) > 1:
            raise InputError(
                f"{folder}: the {split} set may be {' or '.join(path.name for path in found)}; "
                f"set corpus.{split}_set to one of them, or to several between commas"
            )
        if found:
            return found[0]
    for path in (folder / Path(name).expanduser(), Path(name)):
        if is_shar(path):
            return path.resolve()
    wanted = (
        name if name.endswith(_SUFFIXES) else f"*cuts_{name}{_SUFFIXES[0]}, and no Shar in {name}/"
    )
    present = sorted(path.name for path in folder.glob("*cuts*.jsonl*"))
    present += sorted({path.parent.name for path in folder.glob("*/cuts.*jsonl*")})
    raise missing_set(f"{folder}: holds no {wanted}", split, present, settings)


def files_of(cuts: Path) -> list[Path]:
    """A manifest itself, or those in a folder of Shar."""
    return shar_manifests(cuts) if cuts.is_dir() else [cuts]


def read_entries(manifest: Path) -> Iterator[tuple[int, Entry]]:
    """Each cut with the number of its line."""
    shard = Shard(manifest)
    for number, line in read_lines(manifest):
        try:
            entry = json.loads(line, object_hook=_sharing_strings)
        except (RecursionError, ValueError) as error:
            raise InputError(f"{manifest}:{number}: damaged or truncated JSON: {error}") from error
        if not isinstance(entry, dict) or entry.get("type") not in _CUT_TYPES:
            raise InputError(
                f"{manifest}:{number}: is not a lhotse cut; make cuts of recordings and "
                "supervisions with `lhotse cut simple`"
            )
        shard.fill(entry, f"{manifest}:{number}")
        check_cut(entry, f"{manifest}:{number}")
        yield number, entry


def _sharing_strings(fields: Entry) -> Entry:
    """These repeat within a cut and between cuts, and a corpus may have millions in memory."""
    for key in ("id", "recording_id", "speaker", "type", "storage_type"):
        if isinstance(fields.get(key), str):
            fields[key] = sys.intern(fields[key])
    return fields


def tracks_of(entry: Entry) -> list[Entry]:
    """The cuts with audio or features that make up a cut. Most are their own only track."""
    if "tracks" not in entry:
        return [entry] if "recording" in entry or "features" in entry else []
    return [part for track in entry["tracks"] for part in tracks_of(track["cut"])]


class Sources:
    """Points the cuts of one manifest at local files, so that lhotse runs and fetches nothing.

    Args:
        scratch: where the output of commands is kept; None if they are not allowed.
    """

    def __init__(self, manifest: Path, scratch: Path | None) -> None:
        self._manifest, self._scratch = manifest, scratch
        self._find = lru_cache(maxsize=4096)(self._search)

    def use_audio(self, track: Entry, line: int) -> None:
        track.pop("features", None)
        if "recording" not in track:
            raise InputError(
                f"{self._manifest}:{line}: the cut has no audio; to use stored features, all cuts "
                "need them, at 100 frames a second, and corpus.speeds must be 1"
            )
        self._resolve(track["recording"], line, self._scratch)

    def use_features(self, track: Entry, line: int) -> None:
        """The audio stays if it is at hand, to tell whether an export could make such features."""
        features = track["features"]
        if features["storage_type"] == "shar":
            raise InputError(f"{self._manifest}:{line}: {_NO_TAR.format('features')}")
        path = self._find(features["storage_path"])
        if path is None:
            raise InputError(
                f"{self._manifest}:{line}: there is no {str(features['storage_path'])[:200]!r}, "
                "where its features are stored; run from the folder where they were made, or set "
                "corpus.features=audio"
            )
        features["storage_path"] = str(path)
        if features["storage_type"] == "kaldiio":
            _refuse_kaldi_commands(path, features["storage_key"], f"{self._manifest}:{line}")
        try:
            self._resolve(track.get("recording"), line, scratch=None)
        except InputError:
            features["recording_id"] = track.pop("recording")["id"]

    def _resolve(self, value: Any, line: int, scratch: Path | None) -> None:
        """Every source below `value`: a recording's transforms may hold further recordings."""
        if isinstance(value, dict):
            for source in value.get("sources") or ():
                source.update(source=str(self._file(source, line, scratch)), type="file")
            value = list(value.values())
        for part in value if isinstance(value, list) else ():
            self._resolve(part, line, scratch)

    def _file(self, source: Entry, line: int, scratch: Path | None) -> Path:
        place, kind, name = f"{self._manifest}:{line}", source["type"], source["source"]
        if kind == "command":
            return command_output(name, self._manifest, line, scratch)
        if kind == "shar":
            raise InputError(f"{place}: {_NO_TAR.format('recording')}")
        if kind != "file":
            raise InputError(
                f"{place}: its audio is of the type {kind!r}; write it to files with "
                "CutSet.save_audios"
            )
        if (path := self._find(name)) is None:
            raise InputError(f"{place}: there is no audio file {name[:200]!r}")
        return path

    def _search(self, name: str) -> Path | None:
        """Where the manifest says, or else beside it, as when their folder has moved."""
        if (member := TarMember.named(name)) and os.path.exists(member.tar):
            return Path(name)
        parts = Path(name).parts
        beside = (self._manifest.parent.joinpath(*parts[first:]) for first in range(1, len(parts)))
        return locate(name, self._manifest) or next(filter(os.path.exists, beside), None)


def _refuse_kaldi_commands(path: Path, key: str, place: str) -> None:
    """kaldiio runs any location that begins or ends with `|`."""
    if "|" in f"{path}{key}" or (path.suffix == ".scp" and _has_pipes(path)):
        raise InputError(f"{place}: its features come from a command; store them with copy-feats")


@cache
def _has_pipes(scp: Path) -> bool:
    return any("|" in line for _, line in read_lines(scp))
