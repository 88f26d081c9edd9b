"""A model's frame scores on disk: a NumPy .npz file with one [T, C] array for each utterance.

`numpy.savez(path, **{utterance_id: log_probs})` writes a valid file. Ours also name their
version in the comment of the zip file; a file without one is version 1.
"""

import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import blaming_the_file, check_members, parse_array, read_member
from icefall_ts.formats.files import PathLike, atomic_path, normalise

_NAME, _VERSION = b"icefall_ts.frame_scores ", b"1"


def write_frame_scores(
    path: PathLike, scores: Mapping[str, Any] | Iterable[tuple[str, Any]]
) -> None:
    """Store arrays or CPU tensors [T, C] by utterance id. Pairs may come from a generator."""
    written: set[str] = set()
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.comment = _NAME + _VERSION
        for utterance, frames in scores.items() if isinstance(scores, Mapping) else scores:
            if utterance in written:
                raise InputError(f"{path}: utterance {utterance} is given twice")
            written.add(utterance)
            frames = np.asarray(frames)
            _check(frames, utterance, path)
            with archive.open(f"{utterance}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, frames, allow_pickle=False)


def read_frame_scores(path: PathLike) -> Mapping[str, np.ndarray]:
    """Utterance id to float32 [T, C], in the file's order. Each is read when it is asked for."""
    return _FrameScores(path)


class _FrameScores(Mapping[str, np.ndarray]):
    def __init__(self, path: PathLike) -> None:
        self._path = path
        with blaming_the_file(self._path, "damaged, or not a NumPy .npz file of frame scores"):
            self._archive, self._size = zipfile.ZipFile(path), os.path.getsize(path)
        comment = self._archive.comment
        if comment.startswith(_NAME) and comment != _NAME + _VERSION:
            raise InputError(f"{path}: frame scores of a later version; upgrade icefall_ts")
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
