"""Archives of Kaldi lattices: compact or plain, in text or binary.

A weight is a graph cost and an acoustic cost, both negated logs. Frames are transition ids: a
string of them on a compact arc, one as the input label of a plain arc. As for graphs, the file's
label is ours plus one. Compact lattices are written, which every Kaldi tool takes.
"""

import re
import struct
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.binary import BinaryReader
from icefall_ts.formats.files import PathLike, decode_text, split_fields
from icefall_ts.formats.lattice_arcs import NO_FRAMES, LatticeArcs, parse_id
from icefall_ts.formats.openfst import MAGIC

_KEY = re.compile(rb"\s*(?:([^\s\0]+) (?:\0B)?)?" + re.escape(MAGIC))
# For each type of arc: whether it is compact, and the layout of its two costs.
_ARC_TYPES = {
    "compactlattice44": (True, "ff"),
    "compactlattice84": (True, "dd"),
    "lattice4": (False, "ff"),
    "lattice8": (False, "dd"),
}
_HAS_SYMBOLS = 3
_EXPANDED_AND_MUTABLE = 3

# Acoustic score, LM score, and the labels of the frames.
_Weight = tuple[float, float, np.ndarray]


def is_binary(data: bytes) -> bool:
    return _KEY.match(data) is not None


def parse_binary(data: bytes, path: PathLike) -> Iterator[LatticeArcs]:
    """The lattices of a binary archive. A lone lattice without a key has an empty name."""
    reader = _LatticeReader(data, path, "Kaldi lattice")
    end = len(data.rstrip())
    while reader.place < end:
        yield reader.lattice()


def parse_text(text: str, path: PathLike) -> Iterator[LatticeArcs]:
    """The lattices of a text archive: a key, then arcs and final states, then a blank line."""
    blocks: list[tuple[LatticeArcs, list[tuple[int, list[str]]]]] = []
    after_blank = True
    for number, line in enumerate(text.split("\n"), start=1):
        fields = split_fields(line) if line.strip() else []
        if fields and after_blank:
            is_arc = len(fields) > 1 and fields[0].isdecimal() and fields[1][-1] in "0123456789,"
            if is_arc and blocks:
                raise InputError(
                    f"{path}:{number}: expected an utterance id after a blank line, which ends a "
                    f"lattice, found {line[:80]!r}"
                )
            # Some tools let an id hold a space, but two make it a line of some other file.
            if len(fields) > 2 and not is_arc:
                raise InputError(
                    f"{path}:{number}: expected the id of a Kaldi lattice, an SLF header, or an "
                    f"n-best line `id acoustic-score lm-score word ...`, found {line[:80]!r}"
                )
            lattice = LatticeArcs("" if is_arc else line.strip(), f"{path}:{number}", alignments=[])
            blocks.append((lattice, [(number, fields)] if is_arc else []))
        elif fields:
            blocks[-1][1].append((number, fields))
        after_blank = not fields
    for lattice, rows in blocks:
        for number, fields in rows:
            try:
                _parse_row(lattice, fields)
            except (ValueError, OverflowError):
                raise InputError(
                    f"{path}:{number}: expected a line of a Kaldi lattice, `src dst word "
                    "graph,acoustic,frames` or `state graph,acoustic,frames`, found "
                    f"{' '.join(fields)[:80]!r}"
                ) from None
        lattice.start = int(rows[0][1][0]) if rows else 0
    # After int2sym, 0 may be a word like any other.
    numeric = all(word.isdecimal() or not word for each, _ in blocks for word in each.words)
    for lattice, _ in blocks:
        lattice.words = ["" if w == ("0" if numeric else "<eps>") else w for w in lattice.words]
        yield lattice


def format_text(lattices: Iterable[LatticeArcs], no_word: str = "0") -> str:
    lines = []
    for lattice in lattices:
        lines.append(f"{lattice.name} ")
        for src, dst, word, graph, acoustic, frames in _costs(lattice):
            labels = "_".join(map(str, frames.tolist()))
            lines.append(f"{src}\t{dst}\t{word or no_word}\t{graph!r},{acoustic!r},{labels}")
        lines += [*map(str, lattice.finals), ""]
    return "".join(line + "\n" for line in lines)


def format_binary(lattices: Iterable[LatticeArcs]) -> bytes:
    """Arcs must be in order of `src`, and only the last state final, without a weight."""
    parts = []
    for lattice in lattices:
        states: list[list[bytes]] = [[] for _ in range(max(lattice.finals, default=-1) + 1)]
        try:
            for src, dst, word, graph, acoustic, frames in _costs(lattice):
                label = parse_id(word or "0")
                arc = struct.pack("<iiffi", label, label, graph, acoustic, len(frames))
                states[src].append(arc + frames.astype("<i4").tobytes() + struct.pack("<i", dst))
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"utterance {lattice.name!r}: a binary Kaldi lattice needs integer word ids (give "
                f"a words.txt) and scores in single precision: {error}"
            ) from None
        parts += [lattice.name.encode(), b" ", MAGIC]
        parts += [struct.pack("<i", len(name)) + name for name in (b"vector", b"compactlattice44")]
        start = 0 if states else -1
        parts.append(struct.pack("<iiQqqq", 2, 0, _EXPANDED_AND_MUTABLE, start, len(states), 0))
        for state, arcs in enumerate(states):
            cost = 0.0 if state in lattice.finals else np.inf
            parts += [struct.pack("<ffiq", cost, cost, 0, len(arcs)), *arcs]
    return b"".join(parts)


def _costs(lattice: LatticeArcs) -> Iterator[tuple[int, int, str, float, float, np.ndarray]]:
    """Each arc as Kaldi has it: src, dst, word, graph cost, acoustic cost, frames."""
    for a, word in enumerate(lattice.words):
        frames = NO_FRAMES if lattice.alignments is None else np.asarray(lattice.alignments[a]) + 1
        yield (
            lattice.src[a],
            lattice.dst[a],
            word,
            0 - lattice.lm[a],
            0 - lattice.acoustic[a],
            frames,
        )


def _parse_row(lattice: LatticeArcs, fields: list[str]) -> None:
    weight: _Weight = (0.0, 0.0, NO_FRAMES)
    if len(fields) > 1 and len(fields) != 3 and "," in fields[-1]:
        graph, acoustic, *rest = fields[-1].split(",")
        (frames,) = rest or [""]
        labels = np.array(frames.split("_"), dtype=np.int64) if frames else NO_FRAMES
        weight, fields = (-float(acoustic), -float(graph), _frames(labels)), fields[:-1]
    if len(fields) == 1:
        _add_final(lattice, parse_id(fields[0]), weight)
        return
    if len(fields) == 4:
        weight = (*weight[:2], _frames([parse_id(fields[2])]))
    elif len(fields) != 3:
        raise ValueError
    _add_arc(lattice, parse_id(fields[0]), parse_id(fields[1]), fields[-1], weight)


def _frames(labels: np.ndarray | Sequence[int]) -> np.ndarray:
    """Our labels from the file's, in which 0 takes no frame."""
    array = np.asarray(labels)
    return (array[array > 0] - 1).astype(np.int32) if len(array) else NO_FRAMES


def _add_arc(lattice: LatticeArcs, src: int, dst: int, word: str, weight: _Weight) -> None:
    lattice.add(src, dst, word, *weight[:2])
    if lattice.alignments is not None:
        lattice.alignments.append(weight[2])


def _add_final(lattice: LatticeArcs, state: int, weight: _Weight) -> None:
    if len(weight[2]):  # Frames need an arc, which leads to a state that no file can name.
        _add_arc(lattice, state, 2**31, "", weight)
        lattice.finals[2**31] = (0.0, 0.0)
    elif weight[:2] != (-np.inf, -np.inf):
        lattice.finals[state] = weight[:2]


class _LatticeReader(BinaryReader):
    def weight(self, compact: bool, costs: str) -> _Weight:
        graph, acoustic, *count = self.numbers(costs + "i" * compact)
        labels = np.frombuffer(self.take(4 * count[0]), "<i4") if compact else NO_FRAMES
        return -acoustic, -graph, _frames(labels)

    def lattice(self) -> LatticeArcs:
        if not (key := _KEY.match(self.data, self.place)):
            raise self.error("expected an utterance id and a binary Kaldi lattice")
        name = decode_text(key[1] or b"", self.path)
        lattice = LatticeArcs(name, f"{self.path}: byte {self.place}", alignments=[])
        self.place = key.end()
        kind, arc_type = self.string(), self.string()
        _, flags, _, lattice.start, num_states, _ = self.numbers("iiQqqq")
        if kind != "vector" or arc_type not in _ARC_TYPES or flags & _HAS_SYMBOLS:
            raise self.error(
                f"a {kind[:20]!r} FST of {arc_type[:20]!r} arcs is not a Kaldi lattice, or has "
                "symbol tables"
            )
        if not -1 <= lattice.start < num_states:
            raise self.error(f"the start is state {lattice.start} of {num_states}")
        compact, costs = _ARC_TYPES[arc_type]
        for state in range(num_states):
            _add_final(lattice, state, self.weight(compact, costs))
            (num_arcs,) = self.numbers("q")
            for _ in range(num_arcs):
                label, word = self.numbers("ii")
                weight = self.weight(compact, costs)
                (dst,) = self.numbers("i")
                if not 0 <= dst < num_states or word < 0:
                    raise self.error(f"an arc has word {word} and leads to state {dst}")
                weight = weight if compact else (*weight[:2], _frames([label]))
                _add_arc(lattice, state, dst, str(word or ""), weight)
        return lattice
