"""Which phone and HMM state each frame of an utterance belongs to."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.files import PathLike
from icefall_ts.trees.tree import centre_position

ALIGNMENTS = "alignments"

_FORMAT_VERSION = 1
_PARTS = ("phones", "position", "states")


@dataclass(frozen=True, eq=False)
class Alignment:
    """An alignment that holds no leaves, so that it serves any tree.

    Attributes:
        phones: [N] token ids in the order spoken, silences included.
        position: [T], each frame's index into `phones`, or -1 on a CTC blank.
        states: [T], each frame's HMM state within its phone.
    """

    phones: np.ndarray
    position: np.ndarray
    states: np.ndarray

    def __post_init__(self) -> None:
        for name in _PARTS:
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=np.int32))
        position = self.position
        if self.phones.ndim != 1 or position.ndim != 1 or self.states.shape != position.shape:
            raise InputError("an alignment needs phones [N], position [T] and states [T]")
        if self.phones.min(initial=1) < 1 or self.states[position >= 0].min(initial=0) < 0:
            raise InputError("an alignment's phones count from 1, and its states from 0")
        if position.min(initial=-1) < -1 or position.max(initial=-1) >= len(self.phones):
            raise InputError(f"an alignment points outside its {len(self.phones)} phones")

    @property
    def num_frames(self) -> int:
        return len(self.position)

    @property
    def frame_phones(self) -> np.ndarray:
        """[T]: each frame's token id, 0 on a blank."""
        return self.contexts(1)[:, 0]

    def contexts(self, width: int) -> np.ndarray:
        """[T, width]: each frame's phone with its neighbours; 0 at the edges and on a blank."""
        padded = np.zeros(len(self.phones) + 3, dtype=np.int32)
        padded[1 : len(self.phones) + 1] = self.phones
        offsets = np.arange(width) - centre_position(width) + 1
        contexts = padded[self.position[:, None] + offsets]
        contexts[self.position < 0] = 0
        return contexts


def save_alignments(path: PathLike, alignments: Mapping[str, Alignment]) -> None:
    """Store alignments by utterance id in one versioned file."""
    values, nothing = list(alignments.values()), np.zeros(0, dtype=np.int32)
    sizes = np.array([(len(a.phones), a.num_frames) for a in values], dtype=np.int64)
    parts = {p: np.concatenate([nothing, *(getattr(a, p) for a in values)]) for p in _PARTS}
    fields = {"ids": list(alignments), "sizes": sizes.reshape(-1, 2), **parts}
    write_archive(path, "alignments", _FORMAT_VERSION, fields)


def load_alignments(path: PathLike) -> dict[str, Alignment]:
    """Read what `save_alignments` stored."""
    stored = read_archive(path, "alignments", _FORMAT_VERSION)
    ids, sizes, *parts = (stored[name] for name in ("ids", "sizes", *_PARTS))
    try:
        pieces = []
        for part, counts in zip(parts, sizes.T[[0, 1, 1]]):
            if len(counts) != len(ids) or counts.min(initial=0) < 0 or counts.sum() != len(part):
                raise ValueError("its sizes disagree")
            pieces.append(np.split(part, np.cumsum(counts)[:-1]))
        return {
            name: Alignment(phones, position, states)
            for name, phones, position, states in zip(ids, *pieces)
        }
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: damaged alignments: {error}") from error
