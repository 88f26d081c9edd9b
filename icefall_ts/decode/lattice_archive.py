"""Our own file of lattices, which keeps everything: the arrays of all lattices, end to end."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from icefall_ts.decode.lattice import Lattice
from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.files import PathLike

_FORMAT_VERSION = 1


def write_lattice_archive(path: PathLike, lattices: Mapping[str, Lattice]) -> None:
    every = list(lattices.values())
    ids: dict[str, int] = {}
    words = [ids.setdefault(word, len(ids)) for each in every for word in each.words]
    alignments = [frames for each in every for frames in each.alignments or ()]
    fields = {
        "utterances": list(lattices),
        "vocabulary": list(ids),
        "num_arcs": np.array([each.num_arcs for each in every], dtype=np.int64),
        "has_times": np.array([each.times is not None for each in every], dtype=bool),
        "has_alignments": np.array([each.alignments is not None for each in every], dtype=bool),
        "src": _joined([each.src for each in every], np.int32),
        "dst": _joined([each.dst for each in every], np.int32),
        "words": np.array(words, dtype=np.int32),
        "acoustic": _joined([each.acoustic for each in every], np.float64),
        "lm": _joined([each.lm for each in every], np.float64),
        "times": _joined([each.times for each in every if each.times is not None], np.float64),
        "num_frames": np.array([len(frames) for frames in alignments], dtype=np.int32),
        "frames": _joined(alignments, np.int32),
    }
    write_archive(path, "lattices", _FORMAT_VERSION, fields)


def read_lattice_archive(path: PathLike) -> dict[str, Lattice]:
    stored = read_archive(path, "lattices", _FORMAT_VERSION)
    columns = ("utterances", "num_arcs", "has_times", "has_alignments")
    rows, vocabulary = [stored[name] for name in columns], stored["vocabulary"]
    used: dict[str, int] = {}

    def take(name: str, count: int) -> Any:
        """The next `count` entries of an array."""
        first = used.get(name, 0)
        used[name] = first + count
        if not first <= used[name] <= len(stored[name]):
            raise ValueError(f"{name} is too short")
        return stored[name][first : used[name]]

    lattices = {}
    try:
        if not all(isinstance(text, str) for text in (*rows[0], *vocabulary)):
            raise ValueError("a word or an id is not text")
        for name, count, has_times, has_alignments in zip(*rows, strict=True):
            src, dst, words, acoustic, lm = (
                take(part, int(count)) for part in ("src", "dst", "words", "acoustic", "lm")
            )
            times = take("times", int(dst[-1]) + 1 if count else 0) if has_times else None
            lengths = take("num_frames", int(count)).tolist() if has_alignments else None
            alignments = None if lengths is None else tuple(take("frames", n) for n in lengths)
            spelled = tuple(vocabulary[word] for word in words.tolist())
            lattices[name] = Lattice(src, dst, spelled, acoustic, lm, times, alignments)
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: damaged lattices: {error}") from error
    return lattices


def _joined(arrays: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *arrays]).astype(dtype)
