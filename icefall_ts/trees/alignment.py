"""Which phone and HMM state each frame of an utterance belongs to."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.arrays import VectorParts, blaming_the_file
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


class _PackedAlignment(Alignment):
    """An alignment that stays compressed, so that those of 10,000 hours fit in memory."""

    _packed: bytes

    def __init__(self, phones: np.ndarray, position: np.ndarray, states: np.ndarray) -> None:
        checked = Alignment(phones, position, states)
        steps = checked.position.copy()
        steps[1:] -= checked.position[:-1]
        values = np.concatenate([[len(steps)], steps, checked.states, checked.phones], dtype="<i4")
        by_significance = values.view(np.uint8).reshape(-1, 4).T  # All but the first row are flat.
        packer = zlib.compressobj(level=1, wbits=-10, memLevel=4, strategy=zlib.Z_RLE)
        packed = packer.compress(by_significance.tobytes()) + packer.flush()
        object.__setattr__(self, "_packed", packed)

    @property
    def phones(self) -> np.ndarray:  # type: ignore[override]
        return _unpack(self._packed)[0]

    @property
    def position(self) -> np.ndarray:  # type: ignore[override]
        return _unpack(self._packed)[1]

    @property
    def states(self) -> np.ndarray:  # type: ignore[override]
        return _unpack(self._packed)[2]


@lru_cache(maxsize=256)
def _unpack(packed: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    by_significance = np.frombuffer(zlib.decompress(packed, wbits=-10), np.uint8).reshape(4, -1)
    values = by_significance.T.copy().view("<i4")[:, 0]
    frames, values = values[0], values[1:]
    values[:frames] = values[:frames].cumsum()
    values.flags.writeable = False
    return values[2 * frames :], values[:frames], values[frames : 2 * frames]


def save_alignments(path: PathLike, alignments: Mapping[str, Alignment]) -> None:
    """Store alignments by utterance id in one versioned file."""
    sizes = np.array([(len(a.phones), a.num_frames) for a in alignments.values()], dtype=np.int64)
    fields: dict[str, Any] = {"ids": list(alignments), "sizes": sizes.reshape(-1, 2)}
    num_phones, num_frames = fields["sizes"].sum(0).tolist()
    for name, length in zip(_PARTS, (num_phones, num_frames, num_frames)):
        parts = map(attrgetter(name), alignments.values())
        fields[name] = VectorParts(np.dtype(np.int32), length, parts)
    write_archive(path, ALIGNMENTS, _FORMAT_VERSION, fields)


def load_alignments(path: PathLike) -> dict[str, Alignment]:
    """Read what `save_alignments` stored. Their arrays are read-only."""
    stored = read_archive(path, ALIGNMENTS, _FORMAT_VERSION, streamed=_PARTS)
    ids, sizes, phones, position, states = (stored[name] for name in ("ids", "sizes", *_PARTS))
    with blaming_the_file(path, "damaged alignments"):
        try:
            totals = sizes.sum(0)[[0, 1, 1]].tolist()
            lengths = [phones.length, position.length, states.length]
            if sizes.min(initial=0) < 0 or totals != lengths or len(sizes) != len(ids):
                raise ValueError("its sizes disagree")
            return {
                name: _PackedAlignment(phones.take(n), position.take(frames), states.take(frames))
                for name, (n, frames) in zip(ids, map(np.ndarray.tolist, sizes))
            }
        except (AttributeError, InputError) as error:
            raise InputError(f"{path}: damaged alignments: {error}") from error
