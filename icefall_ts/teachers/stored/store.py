"""The one store of targets: matrices of probabilities, packed one after another in a file.

A probability p is kept as round(levels √p). That spends bits where a KL and its gradient need them,
and the error of a whole row is about 0.6 / levels, however flat it is. A packed matrix is a header
and one zlib stream of three parts: a bit for each entry, which is set if it is not 0; the low bytes
of those entries; and their high bytes. Entries go column by column, since an output is likely for
several frames on end.
"""

import os
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import check_version
from icefall_ts.formats.files import atomic_path

USUAL_LEVELS, FINE_LEVELS, FINEST_LEVELS = 800, 2048, 65535

_MAGIC, _VERSION = b"ITSP", 1
_HEADER = struct.Struct("<4sHHIII")  # Magic, version, levels, rows, columns, bytes that follow.


def quantise(probabilities: np.ndarray, levels: int) -> np.ndarray:
    return np.rint(np.sqrt(probabilities.clip(0, 1)) * levels).astype("<u2")


def pack(codes: np.ndarray, levels: int) -> bytes:
    """[rows, columns], from `quantise`."""
    by_column = codes.T.ravel()
    present = by_column > 0
    entries = by_column[present].view(np.uint8)
    stream = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = np.packbits(present), entries[::2], entries[1::2]
    # A flush lets each part have a Huffman code of its own.
    body = b"".join(stream.compress(p.tobytes()) + stream.flush(zlib.Z_BLOCK) for p in parts)
    body += stream.flush()
    return _HEADER.pack(_MAGIC, _VERSION, levels, *codes.shape, len(body)) + body


def unpack(data: bytes, rows: int, most_columns: int) -> np.ndarray:
    """float32 [rows, columns], in which each row sums to 1 or is all 0. Damage is a ValueError."""
    stored_rows, columns, size = _header(data, "stored targets")
    if stored_rows != rows or columns > most_columns or len(data) != _HEADER.size + size:
        raise ValueError(
            f"{len(data)} bytes hold [{stored_rows}, {columns}], not [{rows}, {most_columns}]"
        )
    bitmap, stream = -(-rows * columns // 8), zlib.decompressobj()
    try:
        expanded = stream.decompress(data[_HEADER.size :], bitmap + 2 * rows * columns + 1)
    except zlib.error as error:
        raise ValueError(str(error)) from error
    parts = np.frombuffer(expanded, np.uint8)
    present = np.unpackbits(parts[:bitmap], count=rows * columns).view(bool)
    if not stream.eof or len(parts) != bitmap + 2 * np.count_nonzero(present):
        raise ValueError("they are cut short")
    low, high = parts[bitmap:].reshape(2, -1)
    values = np.zeros(rows * columns, np.float32)
    values[present] = low + np.float32(256) * high
    squares = np.square(values, out=values).reshape(columns, rows).T
    return np.divide(squares, squares.sum(axis=1, keepdims=True).clip(min=1), order="C")


def _header(data: bytes, place: Any) -> tuple[int, int, int]:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise ValueError("they do not begin where they should")
    _, version, _, rows, columns, size = _HEADER.unpack_from(data)
    check_version(version, _VERSION, place)
    return rows, columns, size


@contextmanager
def writing_store(path: Path) -> Iterator[Callable[[bytes], tuple[int, int]]]:
    """Gives a function that adds a packed matrix, and returns its offset and size."""
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        yield lambda packed: (file.tell(), file.write(packed))


def read_packed(path: Path | str, offset: int, size: int) -> bytes:
    with open(path, "rb") as file:
        if not 0 <= offset <= offset + size <= os.fstat(file.fileno()).st_size:
            raise ValueError(f"{path} ends before byte {offset + size}")
        file.seek(offset)
        return file.read(size)


@dataclass(frozen=True)
class StoredMatrix:
    """A matrix that stays in its file until `np.asarray` asks for it."""

    path: Path
    offset: int
    size: int
    shape: tuple[int, int]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        with _blaming(self.path):
            matrix = unpack(read_packed(self.path, self.offset, self.size), *self.shape)
        return matrix.astype(dtype or np.float32, copy=False)


def list_store(path: Path) -> list[StoredMatrix]:
    """All the matrices of a file, from their headers alone."""
    matrices, offset = [], 0
    with _blaming(path), open(path, "rb") as file:
        while header := file.read(_HEADER.size):
            rows, columns, size = _header(header, path)
            matrices.append(StoredMatrix(path, offset, len(header) + size, (rows, columns)))
            offset = file.seek(size, os.SEEK_CUR)
        if offset != path.stat().st_size:
            raise ValueError("the last one is cut short")
    return matrices


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: its targets are missing or damaged: {error}") from error
