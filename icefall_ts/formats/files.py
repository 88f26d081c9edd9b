"""The one layer through which files are read and written.

Text comes in two kinds. What people type, such as transcripts, is cleaned up: `read_text`. A model
file, such as an ARPA file, a lexicon, a symbol table or a lattice, means what it means to the tool
that wrote it, which compares bytes and splits at spaces and tabs: `read_verbatim`, `split_fields`.
"""

import codecs
import errno
import gzip
import io
import os
import unicodedata
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from icefall_ts.errors import InputError

PathLike = str | os.PathLike[str]

PARTIAL = ".partial-"
"""Begins the name of a file that is not yet whole."""

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""How a write fails when the disk, a quota or the size allowed for a file is used up."""

# Compressed data may expand to this many bytes, and beyond that by this factor. Models and
# manifests expand by a factor of 3 to 50, and a decompression bomb by 1,000.
_FREELY_EXPANDED, _MAX_EXPANSION = 256 << 20, 200

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, decompressed if it is gzip."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if not data.startswith(b"\x1f\x8b"):
        return data
    packed, expanded = io.BytesIO(data), io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=packed) as stream:
            while piece := stream.read(1 << 20):
                check_expansion(packed.tell(), expanded.tell() + len(piece), path)
                expanded.write(piece)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: damaged or truncated gzip data: {error}") from error
    return expanded.getvalue()


def check_expansion(packed: int, expanded: int, path: PathLike) -> None:
    """Refuse compressed data that expands, in bytes, as no real file does."""
    if expanded > max(_FREELY_EXPANDED, _MAX_EXPANSION * packed):
        raise InputError(
            f"{path}: expands to more than {_FREELY_EXPANDED >> 20} MiB and {_MAX_EXPANSION} times "
            "its size; if you trust the file, store it without compression"
        )


def normalise(text: str) -> str:
    """Compose accents, so that one word has one spelling."""
    return unicodedata.normalize("NFC", text)


def as_on_disk(path: Path) -> Path:
    """A path that was read from text, with its accents decomposed again where its names are so."""
    if str(path).isascii():
        return path
    found = Path()
    for name in path.parts:
        decomposed = found / unicodedata.normalize("NFD", name)
        is_decomposed = not os.path.exists(found / name) and os.path.exists(decomposed)
        found = decomposed if is_decomposed else found / name
    return found


def decode_text(data: bytes, path: PathLike, compose: bool = True) -> str:
    """UTF-8, or what a byte-order mark declares, with composed accents and plain newlines."""
    # Files joined with `cat` carry a mark at the start of each part.
    text = _decoded(data, path).replace("\n\ufeff", "\n").removeprefix("\ufeff")
    return normalise(text) if compose else text


def _decoded(data: bytes, path: PathLike) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}:{line}: byte 0x{data[error.start]:02x} is not valid {encoding.upper()}; "
            "if the file is in a legacy code page, convert it to UTF-8"
        ) from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path}:{line}: holds a NUL character, so it is binary or UTF-16 without a "
            "byte-order mark; save it as UTF-8"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike) -> str:
    """The text of a file, however it was saved."""
    return decode_text(read_bytes(path), path)


def read_verbatim(path: PathLike) -> str:
    """The text of a model file, however it was saved, with every word as it stands there."""
    text = _decoded(read_bytes(path), path)
    if text.startswith("\ufeff"):
        return text[1:].replace("\n\ufeff", "\n")
    # Where the file has no mark of its own, one at the start of a line belongs to a word. Tools
    # make such words of training text that had a mark.
    return text


def split_fields(line: str) -> list[str]:
    """Split at spaces and tabs only. A no-break or full-width space is part of a field."""
    fields = line.replace("\t", " ").split(" ")
    return [field for field in fields if field] if "" in fields else fields


def verbatim_lines(text: str) -> Iterator[tuple[int, str]]:
    """As `numbered_lines`, but only spaces and tabs are stripped."""
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.strip(" \t")
        if line.strip() or len(split_fields(line)) > 1:
            yield number, line


def is_one_field(text: str) -> bool:
    """Whether `split_fields` would give this back whole, from a line of a file."""
    return split_fields(text) == [text] and "\n" not in text and "\r" not in text


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """(line number, stripped line) for each line that is not blank."""
    for number, line in enumerate(text.split("\n"), start=1):
        if stripped := line.strip():
            yield number, stripped


def read_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """(line number, stripped line) for each line of a file that is not blank."""
    return numbered_lines(read_text(path))


@contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    """Make a failed write name `path`, where it would name no file or only a partial one."""
    try:
        yield
    except OSError as error:
        nameless = error.errno in NO_ROOM and error.filename is None
        if nameless or Path(str(error.filename)).name.startswith(PARTIAL):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same suffix, which replaces `path` only if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}-{target.name}")
    try:
        with writing_to(target):
            yield scratch
            with open(scratch, "rb+") as written:
                os.fsync(written.fileno())
            os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes) -> None:
    """Write a file atomically, compressed if its name ends in .gz."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(gzip.compress(data, mtime=0) if scratch.suffix == ".gz" else data)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically, compressed if the name ends in .gz."""
    write_bytes(path, text.encode())
