"""OpenFst files with standard or log arcs, in text or as binary vector and const FSTs.

The binary reader is our own because OpenFst's trusts the sizes that a file declares, and ends
the process on some errors.
"""

import struct
from dataclasses import dataclass

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.binary import BinaryReader
from icefall_ts.formats.files import (
    PathLike,
    decode_text,
    numbered_lines,
    read_bytes,
    write_bytes,
    write_text,
)

MAGIC = struct.pack("<i", 2125659606)
_ARC = np.dtype([("ilabel", "<i4"), ("olabel", "<i4"), ("cost", "<f4"), ("dst", "<i4")])
_CONST_STATE = np.dtype([("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("eps", "<u4", 2)])
_HAS_INPUT_SYMBOLS, _HAS_OUTPUT_SYMBOLS, _IS_ALIGNED = 1, 2, 4
_VECTOR_STATE = np.dtype([("final", "<f4"), ("arcs", "<i8")])
_VECTOR_VERSION, _VECTOR_PROPERTIES = 2, 0b11  # Expanded and mutable; all else is unknown.


@dataclass(frozen=True)
class Fst:
    """A transducer as its file gives it. Costs are negative log probabilities.

    Attributes:
        src, dst, ilabel, olabel, cost: [A].
        final_cost: [S], inf where a state is not final.
    """

    src: np.ndarray
    dst: np.ndarray
    ilabel: np.ndarray
    olabel: np.ndarray
    cost: np.ndarray
    final_cost: np.ndarray
    start: int


def read_fst(path: PathLike) -> Fst:
    """Read a binary or text FST with numeric labels."""
    data = read_bytes(path)
    if not data.startswith(MAGIC):
        return _parse_text(decode_text(data, path), path)
    fst = _FstReader(data, path, "FST", len(MAGIC)).fst()
    states = np.append(fst.dst, fst.start)
    if states.min() < 0 or states.max() >= len(fst.final_cost):
        raise InputError(f"{path}: damaged or empty FST: it refers to a state that it lacks")
    costs = np.concatenate([fst.cost, fst.final_cost])
    if fst.ilabel.min(initial=0) < 0 or not costs.min() > -np.inf:
        raise InputError(f"{path}: damaged FST: a label is negative, or a cost NaN or -inf")
    return fst


def write_fst(path: PathLike, fst: Fst) -> None:
    """Write OpenFst text, in which the first line's state is the start."""
    order = np.argsort(fst.src != fst.start, kind="stable")
    columns = (fst.src, fst.dst, fst.ilabel, fst.olabel, fst.cost + 0.0)
    lines = ["\t".join(map(repr, arc)) for arc in zip(*(c[order].tolist() for c in columns))]
    finals = enumerate((fst.final_cost + 0.0).tolist())
    lines += [f"{state}\t{cost!r}" for state, cost in finals if cost < np.inf]
    if fst.start not in fst.src:
        lines.insert(0, f"{fst.start}\t{float(fst.final_cost[fst.start])!r}")
    write_text(path, "".join(line.replace("inf", "Infinity") + "\n" for line in lines))


def write_binary_fst(path: PathLike, fst: Fst) -> None:
    """Write a binary vector FST of standard arcs, as `fstcompile` does."""
    states, arcs = np.empty(len(fst.final_cost), _VECTOR_STATE), np.empty(len(fst.src), _ARC)
    states["final"], states["arcs"] = fst.final_cost, np.bincount(fst.src, minlength=len(states))
    order = np.argsort(fst.src, kind="stable")
    for name in ("ilabel", "olabel", "cost", "dst"):
        arcs[name] = getattr(fst, name)[order]

    # Each state's record comes before those of its arcs. All are made of 32-bit words.
    sizes = np.stack([np.full(len(states), states.itemsize), states["arcs"] * arcs.itemsize], 1)
    of_state = np.tile([True, False], len(states)).repeat(sizes.ravel() // 4)
    body = np.empty(len(of_state), "<u4")
    body[of_state], body[~of_state] = states.view("<u4"), arcs.view("<u4")

    kinds = b"".join(struct.pack("<i", len(kind)) + kind for kind in (b"vector", b"standard"))
    header = _VECTOR_VERSION, 0, _VECTOR_PROPERTIES, fst.start, len(states), len(arcs)
    write_bytes(path, MAGIC + kinds + struct.pack("<iiQqqq", *header) + body.tobytes())


def _parse_text(text: str, path: PathLike) -> Fst:
    rows = [(number, line.split()) for number, line in numbered_lines(text)]
    if not rows:
        raise InputError(f"{path}: holds no states")
    # Four fields are `src dst ilabel olabel`, unless the file shows itself to be an acceptor.
    acceptor = any(len(f) == 3 or (len(f) == 4 and not f[3].isdecimal()) for _, f in rows)
    acceptor = acceptor and all(len(f) != 5 for _, f in rows)
    arcs: list[tuple[float, ...]] = []
    finals: dict[int, float] = {}
    # A state takes memory even if no line describes it, so its id must be in proportion.
    state_limit = 2 * len(rows) + 1_000_000
    for number, fields in rows:
        count = 1 if len(fields) <= 2 else 3 if acceptor else 4
        try:
            ids = [int(field) for field in fields[:count]]
            (cost,) = [float(field) for field in fields[count:]] or [0.0]
            if len(ids) < count or min(ids) < 0 or max(ids) >= 2**31 or not cost > -np.inf:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected `src dst ilabel olabel [cost]` or `state [cost]` "
                f"in numbers, found {' '.join(fields)[:80]!r}"
            ) from None
        if max(ids[:2]) > state_limit:
            raise InputError(f"{path}:{number}: state {max(ids[:2])} in only {len(rows)} lines")
        if count == 1:
            finals[ids[0]] = cost
        else:
            arcs.append((*ids[:3], ids[-1], cost))
    table = np.array(arcs, dtype=np.float64).reshape(-1, 5)
    src, dst, ilabel, olabel = table[:, :4].T.astype(np.int32)
    final_cost = np.full(int(max([table[:, :2].max(initial=0), *finals])) + 1, np.inf)
    final_cost[list(finals)] = list(finals.values())
    return Fst(src, dst, ilabel, olabel, table[:, 4], final_cost, int(rows[0][1][0]))


class _FstReader(BinaryReader):
    def records(self, dtype: np.dtype, count: int, aligned: bool = False) -> np.ndarray:
        self.take(-self.place % 16 if aligned else 0)
        return np.frombuffer(self.take(count * dtype.itemsize), dtype=dtype)

    def skip_symbols(self) -> None:
        self.numbers("i")
        self.string()
        for _ in range(self.numbers("qq")[1]):
            self.string()
            self.numbers("q")

    def fst(self) -> Fst:
        kind, arc_type = self.string(), self.string()
        if kind not in ("vector", "const") or arc_type not in ("standard", "log"):
            raise InputError(
                f"{self.path}: a {kind[:40]!r} FST of {arc_type[:40]!r} arcs; only vector and "
                "const FSTs of standard or log arcs can be read"
            )
        version, flags, _, start, num_states, num_arcs = self.numbers("iiQqqq")
        for flag in (_HAS_INPUT_SYMBOLS, _HAS_OUTPUT_SYMBOLS):
            if flags & flag:
                self.skip_symbols()
        if kind == "const":
            aligned = version == 1 or bool(flags & _IS_ALIGNED)
            states = self.records(_CONST_STATE, num_states, aligned)
            arcs = self.records(_ARC, num_arcs, aligned)
            final, counts = states["final"], states["arcs"]
            if counts.sum(dtype=np.int64) != num_arcs:
                raise InputError(f"{self.path}: damaged FST: its arc counts disagree")
        else:
            final, counts, arcs = self.vector_states(num_states)
        src = np.repeat(np.arange(len(final), dtype=np.int32), counts)
        with np.errstate(invalid="ignore"):  # A damaged file may hold a signalling NaN.
            cost, final = arcs["cost"].astype(np.float64), final.astype(np.float64)
        return Fst(src, arcs["dst"], arcs["ilabel"], arcs["olabel"], cost, final, start)

    def vector_states(self, num_states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        final: list[float] = []
        counts, arcs = [], []
        # A file written to a pipe declares -1 states.
        while len(final) < num_states or (num_states < 0 and self.place < len(self.data)):
            cost, count = self.numbers("fq")
            arcs.append(self.take(count * _ARC.itemsize))
            final.append(cost)
            counts.append(count)
        return np.array(final), np.array(counts, np.int64), np.frombuffer(b"".join(arcs), _ARC)
