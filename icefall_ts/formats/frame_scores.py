"""A model's frame scores on disk: a NumPy .npz file with one [T, C] array for each utterance.

`numpy.savez(path, **{utterance_id: log_probs})` writes a valid file. Ours also name their
version in the comment of the zip file; a file without one is version 1. In version 2 the comment
goes on to say which tokens, topology and tree the scores are for.
"""

import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import blaming_the_file, check_members, parse_array, read_member
from icefall_ts.formats.files import PathLike, atomic_path, normalise
from icefall_ts.formats.shards import finished_shards

FRAME_SCORES = "frame scores"

_NAME = b"icefall_ts.frame_scores "


def write_frame_scores(
    path: PathLike,
    scores: Mapping[str, Any] | Iterable[tuple[str, Any]],
    outputs_id: str | None = None,
) -> None:
    """Store arrays or CPU tensors [T, C] by utterance id. Pairs may come from a generator.

    Args:
        outputs_id: that of the model's graph compiler. A graph for another tree then refuses them.
    """
    written: set[str] = set()
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.comment = _NAME + (b"1" if outputs_id is None else f"2 {outputs_id}".encode())
        for utterance, frames in scores.items() if isinstance(scores, Mapping) else scores:
            if utterance in written:
                raise InputError(f"{path}: utterance {utterance} is given twice")
            written.add(utterance)
            frames = np.asarray(frames)
            _check(frames, utterance, path)
            with archive.open(f"{utterance}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, frames, allow_pickle=False)


def read_frame_scores(path: PathLike) -> Mapping[str, np.ndarray]:
    """Utterance id to float32 [T, C], in the file's order. Each is read when it is asked for.

    Args:
        path: a file, or the folder that `icefall-ts frame-scores` wrote.
    """
    return _ShardedScores(path) if os.path.isdir(path) else _FrameScores(path)


def outputs_id_of(scores: Mapping[str, Any]) -> str | None:
    """Which tokens, topology and tree stored scores are for, if they say."""
    return getattr(scores, "outputs_id", None)


class _ShardedScores(Mapping[str, np.ndarray]):
    """One shard is open at a time."""

    def __init__(self, folder: PathLike) -> None:
        self._open = lru_cache(maxsize=1)(_FrameScores)
        self._homes: dict[str, Path] = {}
        for stem in finished_shards(folder, FRAME_SCORES):
            path = stem.with_suffix(".npz")
            for utterance in self._open(path):
                if self._homes.setdefault(utterance, path) != path:
                    raise InputError(f"{folder}: utterance {utterance} stands twice")
            self.outputs_id = self._open(path).outputs_id

    def __getitem__(self, utterance: str) -> np.ndarray:
        return self._open(self._homes[utterance])[utterance]

    def __contains__(self, utterance: object) -> bool:
        return utterance in self._homes

    def __iter__(self) -> Iterator[str]:
        return iter(self._homes)

    def __len__(self) -> int:
        return len(self._homes)


class _FrameScores(Mapping[str, np.ndarray]):
    def __init__(self, path: PathLike) -> None:
        self._path = path
        with blaming_the_file(self._path, "damaged, or not a NumPy .npz file of frame scores"):
            self._archive, self._size = zipfile.ZipFile(path), os.path.getsize(path)
        comment = self._archive.comment
        ours = comment.removeprefix(_NAME) if comment.startswith(_NAME) else b"1"
        version, _, outputs_id = ours.decode(errors="replace").partition(" ")
        if version not in ("1", "2") or (version == "2") != bool(outputs_id):
            raise InputError(f"{path}: frame scores of a later version; upgrade icefall_ts")
        self.outputs_id = outputs_id or None
        names = self._archive.namelist()
        self._members = {normalise(name.removesuffix(".npy")): name for name in names}
        if len(self._members) < len(names):
            raise InputError(f"{path}: an utterance id stands twice")

    def __getitem__(self, utterance: str) -> np.ndarray:
        member = self._archive.getinfo(self._members[utterance])
        check_members([member], self._size, self._path)
        with blaming_the_file(self._path, f"the scores of {utterance} are damaged"):
            values = parse_array(read_member(self._archive, member))
        _check(values, utterance, self._path)
        with np.errstate(over="ignore", invalid="ignore"):
            frames = values.astype(np.float32, order="C")
            if not frames.max(initial=0.0) < np.inf:
                raise InputError(f"{self._path}: the scores of {utterance} hold NaN or +inf")
        return frames

    def __contains__(self, utterance: object) -> bool:
        return utterance in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


def _check(frames: np.ndarray, utterance: str, path: PathLike) -> None:
    if frames.ndim != 2 or frames.shape[1] < 1 or frames.dtype.kind != "f":
        raise InputError(
            f"{path}: {utterance} should be floating-point scores [frames, outputs], but is "
            f"{frames.dtype} {list(frames.shape)}"
        )
