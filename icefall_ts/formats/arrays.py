"""NumPy's .npy and .npz files, read without pickles and without trusting the sizes they declare."""

import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, check_expansion


def parse_array(data: bytes) -> np.ndarray:
    """A read-only view of the array in a .npy file. Call it under `blaming_the_file`."""
    file = io.BytesIO(data)
    shape, by_column, dtype = _read_header(file, len(data))
    return np.frombuffer(data, dtype, offset=file.tell()).reshape(
        shape, order="F" if by_column else "C"
    )


def _read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    first_layout = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_layout else npy.read_array_header_2_0
    shape, by_column, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    if math.prod(shape) * dtype.itemsize != size - file.tell():
        raise ValueError(f"it declares {dtype} {list(shape)}, but has {size} bytes")
    return shape, by_column, dtype


class VectorReader:
    """An array [length] in a zip file, read from front to back. Use it under `blaming_the_file`."""

    def __init__(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
        self._stream = _open_member(archive, member)
        (self.length,), _, self._dtype = _read_header(self._stream, member.file_size)

    def take(self, count: int) -> np.ndarray:
        return np.frombuffer(self._stream.read(count * self._dtype.itemsize), self._dtype, count)


@dataclass(frozen=True)
class VectorParts:
    """An array [length] to be written, whose `parts` need not be in memory together."""

    dtype: np.dtype
    length: int
    parts: Iterable[np.ndarray]

    def write(self, file: IO[bytes]) -> None:
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": (self.length,)}
        np.lib.format.write_array_header_1_0(file, header)
        for part in self.parts:
            file.write(part.astype(self.dtype, copy=False).tobytes())


def check_members(members: Sequence[zipfile.ZipInfo], size: int, path: PathLike) -> None:
    """Refuse members of a zip file of `size` bytes that together expand beyond the limit."""
    packed = min(sum(member.compress_size for member in members), size)
    check_expansion(packed, sum(member.file_size for member in members), path)


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """No more of a member than it declares. Call it under `blaming_the_file`."""
    with _open_member(archive, member) as stream:
        return stream.read(member.file_size)


def _open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is not compressed as NumPy compresses")  # These expand all at once.
    return archive.open(member)


def format_array(array: np.ndarray) -> bytes:
    """The content of a .npy file."""
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


@contextmanager
def blaming_the_file(path: PathLike, fault: str) -> Iterator[None]:
    """Turn all the ways in which zipfile and NumPy fail on a damaged file into our own error."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        OSError,
        OverflowError,
        RuntimeError,
        SyntaxError,
        tokenize.TokenError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{path}: {fault}: {error}") from error
