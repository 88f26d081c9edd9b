"""NumPy's .npy and .npz files, read without pickles and without trusting the sizes they declare."""

import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike


def parse_array(data: bytes) -> np.ndarray:
    """A read-only view of the array in a .npy file. Call it under `blaming_the_file`."""
    file, npy = io.BytesIO(data), np.lib.format
    first_layout = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_layout else npy.read_array_header_2_0
    shape, by_column, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    if math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise ValueError(f"it declares {dtype} {list(shape)}, but has {len(data)} bytes")
    return np.frombuffer(data, dtype, offset=file.tell()).reshape(
        shape, order="F" if by_column else "C"
    )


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
