"""k2 lattices, in the form of `Fsa.as_dict()`. Their files are read and written without k2.

"arcs" holds (src, dst, label, the bits of the score) for each arc. For an FsaVec it is flat, and
begins with the number of FSAs, a zero, and where the states and the arcs of each begin.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.lattice_arcs import NO_FRAMES, LatticeArcs, parse_id
from icefall_ts.formats.tensors import read_tensors, write_tensors


def read_k2(path: PathLike) -> list[LatticeArcs]:
    """The lattices that `torch.save(fsa.as_dict(), path)` stored."""
    stored = read_tensors(path)
    words = stored.get("aux_labels") if isinstance(stored, dict) else None
    if words is not None and not torch.is_tensor(words):
        raise InputError(
            f"{path}: ragged aux_labels are a pickled object, which is never loaded; convert "
            "such a lattice with lattices_from_k2, and save it with write_lattices"
        )
    return from_dict(stored, str(path))


def write_k2(path: PathLike, lattices: Sequence[LatticeArcs]) -> None:
    write_tensors(path, {**to_dict(lattices), "utterance_ids": [each.name for each in lattices]})


def from_dict(stored: Mapping[str, Any], where: str) -> list[LatticeArcs]:
    """Words are "aux_labels", and then each arc takes a frame; or else words are the labels.

    The acoustic score is the arc's score less its "lm_scores", if there are any.
    """
    try:
        arcs, splits = _unpack(_array(stored["arcs"]))
        with np.errstate(invalid="ignore"):
            total = np.ascontiguousarray(arcs[:, 3]).view(np.float32).astype(np.float64)
            lm = _array(stored["lm_scores"]) if "lm_scores" in stored else np.zeros(len(arcs))
            acoustic = np.where(total == -np.inf, total, total - lm)
        timed = "aux_labels" in stored
        words = stored["aux_labels"].tolist() if timed else arcs[:, 2].tolist()
        names = stored.get("utterance_ids", [""] * (len(splits) - 1))
        if not (lm.shape == (len(words),) == (len(arcs),) and len(names) == len(splits) - 1):
            raise ValueError("its attributes differ in length")
        rows = list(zip(arcs[:, :3].tolist(), words, acoustic.tolist(), lm.tolist()))
        return [
            _lattice(LatticeArcs(str(name), where), rows[first:end], timed)
            for name, (first, end) in zip(names, pairwise(splits))
        ]
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{where}: not a k2 lattice as Fsa.as_dict() gives it: {error}") from error


def to_dict(lattices: Sequence[LatticeArcs]) -> dict[str, torch.Tensor]:
    """An FsaVec of word acceptors with "lm_scores". Only the last state may be final."""
    rows: list[tuple[int, int, int, float, float]] = []
    states, arcs = [0], [0]
    for lattice in lattices:
        try:
            labels = [parse_id(word or "0") for word in lattice.words]
        except ValueError as error:
            raise InputError(
                f"utterance {lattice.name!r}: k2 needs integer word ids (give a words.txt): {error}"
            ) from None
        rows += zip(lattice.src, lattice.dst, labels, lattice.acoustic, lattice.lm)
        rows += [(last, last + 1, -1, 0.0, 0.0) for last in lattice.finals]
        states.append(states[-1] + sum(last + 2 for last in lattice.finals))
        arcs.append(len(rows))
    table = np.array(rows, dtype=np.float64).reshape(-1, 5)
    bits = (table[:, 3] + table[:, 4]).astype(np.float32).view(np.int32)
    body = np.column_stack([table[:, :3].astype(np.int32), bits]).ravel()
    flat = np.concatenate([[len(lattices), 0], states, arcs, body]).astype(np.int32)
    return {"arcs": torch.from_numpy(flat), "lm_scores": torch.tensor(table[:, 4]).float()}


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _unpack(arcs: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The arcs [A, 4], and where those of each FSA begin and the last one's end."""
    if arcs.dtype != np.int32:
        raise ValueError(f"its arcs are {arcs.dtype}")
    if arcs.ndim == 2:
        return arcs.reshape(len(arcs), 4), [0, len(arcs)]
    count = int(arcs[0])
    splits, body = arcs[count + 3 : 2 * count + 4].tolist(), arcs[2 * count + 4 :].reshape(-1, 4)
    if len(splits) != count + 1 or splits != sorted(splits) or splits[0] or splits[-1] != len(body):
        raise ValueError("its sizes disagree")
    return body, splits


def _lattice(lattice: LatticeArcs, rows: list[Any], timed: bool) -> LatticeArcs:
    alignments = []
    spare = 2**31  # An arc with several words becomes a chain through new states.
    for (src, dst, label), aux_labels, acoustic, lm in rows:
        given = aux_labels if isinstance(aux_labels, list) else [aux_labels]
        words = [str(int(word)) for word in given if word > 0] or [""]
        for word in words[:-1]:
            lattice.add(src, spare, word, 0.0, 0.0)
            alignments.append(NO_FRAMES)
            src, spare = spare, spare + 1
        lattice.add(src, dst, words[-1], acoustic, lm)
        alignments.append(NO_FRAMES if label < 0 else np.array([label], dtype=np.int32))
        if label < 0:
            lattice.finals[dst] = (0.0, 0.0)
    lattice.alignments = alignments if timed else None
    return lattice
