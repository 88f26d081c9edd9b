"""The one layer through which files are read and written.

Text comes in two kinds. What people type, such as transcripts, is cleaned up: `read_text`. A model
file, such as an ARPA file, a lexicon, a symbol table or a lattice, means what it means to the tool
that wrote it, which compares bytes and splits at spaces and tabs: `read_verbatim`, `split_fields`.
"""

import codecs
import errno
import gzip
import io
import itertools
import os
import unicodedata
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from icefall_ts.errors import InputError

PathLike = str | os.PathLike[str]

PARTIAL = ".partial-"
"""Begins the name of a file that is not yet whole."""

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""How a write fails when the disk, a quota or the size allowed for a file is used up."""

# Compressed data may expand to this many bytes, and beyond that by this factor. Models and
# manifests expand by a factor of 3 to 50, and a decompression bomb by 1,000.
_FREELY_EXPANDED, _MAX_EXPANSION = 256 << 20, 200
_BLOCK = 1 << 20
_AS_GZIP, _GZIP_HEADER = 31, 10  # How zlib is asked for that format, and the bytes of its header.

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, decompressed if it is gzip."""
    content = io.BytesIO()
    content.writelines(_blocks(path))
    return content.getvalue()


def _blocks(path: PathLike) -> Iterator[bytes]:
    """What `read_bytes` gives, a part at a time."""
    try:
        with open(path, "rb") as file:
            start = file.read(_BLOCK)
            if start.startswith(b"\x1f\x8b"):
                is_pipe = not file.seekable()
                yield from _expanded(io.BytesIO(start + file.read()) if is_pipe else file, path)
            else:
                yield start
                yield from iter(lambda: file.read(_BLOCK), b"")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _expanded(packed: BinaryIO, path: PathLike) -> Iterator[bytes]:
    packed.seek(0)
    try:
        with gzip.GzipFile(fileobj=packed) as stream:
            while block := stream.read(_BLOCK):
                check_expansion(packed.tell(), stream.tell(), path)
                yield block
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: damaged or truncated gzip data: {error}") from error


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
    text = _without_marks(_decoded(data, _encoding(data), path))
    return normalise(text) if compose else text


def _without_marks(text: str) -> str:
    """Files joined with `cat` carry a byte-order mark at the start of each part."""
    return text.replace("\n\ufeff", "\n").removeprefix("\ufeff")


def _encoding(data: bytes) -> str:
    return next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")


def _decoded(data: bytes, encoding: str, path: PathLike, first_line: int = 1) -> str:
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + first_line
        raise InputError(
            f"{path}:{line}: byte 0x{data[error.start]:02x} is not valid {encoding.upper()}; "
            "if the file is in a legacy code page, convert it to UTF-8"
        ) from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + first_line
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
    data = read_bytes(path)
    text = _decoded(data, _encoding(data), path)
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


def numbered_lines(text: str, first: int = 1) -> Iterator[tuple[int, str]]:
    """(line number, stripped line) for each line that is not blank."""
    for number, line in enumerate(text.split("\n"), start=first):
        if stripped := line.strip():
            yield number, stripped


def read_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """The `numbered_lines` of a file's text. Of UTF-8, only a block at a time is in memory."""
    blocks = _blocks(path)
    start = next(blocks, b"")
    if _encoding(start) != "utf-8":
        return numbered_lines(decode_text(start + b"".join(blocks), path))
    return _utf8_lines(itertools.chain([start], blocks), path)


def _utf8_lines(blocks: Iterable[bytes], path: PathLike) -> Iterator[tuple[int, str]]:
    first = 1
    for data in _ending_with_lines(blocks):
        text = normalise(_without_marks(_decoded(data, "utf-8", path, first)))
        yield from numbered_lines(text, first)
        first += text.count("\n")


def _ending_with_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes, cut only after a newline."""
    unfinished: list[bytes] = []
    for block in blocks:
        lines, newline, rest = block.rpartition(b"\n")
        if newline:
            yield b"".join([*unfinished, lines, newline])
            unfinished = []
        unfinished.append(rest)
    yield b"".join(unfinished)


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


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    """As `write_text`, for lines that need not be in memory together. Each gets its newline."""
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        packer = zlib.compressobj(9, wbits=_AS_GZIP) if scratch.suffix == ".gz" else None
        if packer:  # With the header of `write_bytes`, both give a file the same hash.
            packer.compress(b"")  # That is its own header.
            file.write(gzip.compress(b"", mtime=0)[:_GZIP_HEADER])
        for line in lines:
            data = f"{line}\n".encode()
            file.write(packer.compress(data) if packer else data)
        if packer:
            file.write(packer.flush())
