"""Completes the headers of audio files that libsndfile would refuse, or read only in part.

A program that writes to a pipe, or is stopped while it records, cannot go back and fill in the
length. The file on disk is never changed: libsndfile is given a view of it.
"""

import io
import os
import re
import struct
from typing import Any, BinaryIO

_UNKNOWN = 0xFFFFFFFF  # As the size of a WAV chunk.
_PLACEHOLDER = 0x7FFF0000  # Writers to a pipe declare this size, or a larger one.
_TRAILER = 4096  # Up to so many stray bytes after the declared samples are not taken for sound.
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_BIT_RATE_RANGE = 20  # The highest bit rate that an MP3 stream may use, over the lowest.


class View(io.RawIOBase):
    """`header`, and then a file from byte `start` on.

    Args:
        slack: bytes by which it overstates its size. Reading from the start never gets to them.
        end: the byte of the file before which it ends, if not with the file.
    """

    name = ""

    def __init__(
        self, header: bytes, file: Any, start: int, slack: int = 0, end: int | None = None
    ) -> None:
        self._header, self._file, self._start, self._slack = header, file, start, slack
        self._size = len(header) + (file.seek(0, os.SEEK_END) if end is None else end) - start
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_CUR: self._position, os.SEEK_END: self._size + self._slack}
        self._position = max(origins.get(whence, 0) + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position > self._size:
            data = bytes(max(min(len(buffer), self._size + self._slack - self._position), 0))
        else:
            data = self._header[self._position : self._position + len(buffer)]
            self._file.seek(self._start + max(self._position - len(self._header), 0))
            data += self._file.read(min(len(buffer), self._size - self._position) - len(data))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def completed(file: BinaryIO) -> View | None:
    """A view of the file with a whole header, or None if its own will do."""
    file.seek(0)
    head = file.read(1024)
    if head.startswith((b"RIFF", b"RF64")) and head[8:12] == b"WAVE":
        return _completed_wav(file, head)
    if head.startswith(b"NIST_1A\n") and b"end_head" in head and b"channel_count" not in head:
        header = head.replace(b"end_head", b"channel_count -i 1\nend_head")
        return View(header[: len(head)], file, len(head))
    return _completed_mp3(file)


def is_truncated_wav(file: BinaryIO) -> bool:
    """Whether it is a WAV file whose header has a real length, which its samples fall short of."""
    file.seek(0)
    chunks = _wav_chunks(file) if file.read(4) == b"RIFF" else {}
    start, declared = chunks.get(b"data", (0, 0))
    return file.seek(0, os.SEEK_END) - start < declared < _PLACEHOLDER


def _wav_chunks(file: BinaryIO) -> dict[bytes, tuple[int, int]]:
    """The start and declared size of each chunk's content, up to that of the samples."""
    chunks, position = {}, 12
    for _ in range(100):
        file.seek(position)
        if len(head := file.read(8)) < 8:
            break
        name, size = struct.unpack("<4sI", head)
        chunks[name] = position + 8, size
        if name == b"data":
            break
        position += 8 + size + size % 2
    return chunks


def _completed_wav(file: BinaryIO, head: bytes) -> View | None:
    chunks = _wav_chunks(file)
    if not {b"fmt ", b"data"} <= chunks.keys():
        return None
    start, declared = chunks[b"data"]
    if head[12:16] == b"ds64":  # RF64 keeps its sizes there.
        declared = int.from_bytes(head[28:36], "little")
    size = file.seek(0, os.SEEK_END) - start
    if size - declared <= (_TRAILER if declared else 0) or _is_metadata(file, start + declared):
        return None

    file.seek(chunks[b"fmt "][0])
    encoding = file.read(min(chunks[b"fmt "][1], 1024))
    described = struct.pack("<4sI", b"fmt ", len(encoding)) + encoding + bytes(len(encoding) % 2)
    if size < _UNKNOWN:
        opening = struct.pack("<4sI4s", b"RIFF", _UNKNOWN, b"WAVE")
    else:
        opening = struct.pack("<4sI4s", b"RF64", _UNKNOWN, b"WAVE")
        opening += struct.pack("<4sIQQQI", b"ds64", 28, size + len(described) + 48, size, 0, 0)
    return View(
        opening + described + struct.pack("<4sI", b"data", min(size, _UNKNOWN)), file, start
    )


def _is_metadata(file: BinaryIO, position: int) -> bool:
    """Whether a tag or a chunk begins there, or after one byte of padding."""
    left = file.seek(0, os.SEEK_END) - position
    file.seek(position)
    following = file.read(9)
    for head in (following[:8], following[1:]):
        is_named = len(head) == 8 and re.match(rb"[\w ]{4}", head)
        if head.startswith(_TAGS) or (is_named and int.from_bytes(head[4:], "little") <= left):
            return True
    return False


def _completed_mp3(file: BinaryIO) -> View | None:
    """Without a Xing tag, libsndfile guesses the length from the first frame's bit rate and the
    file's size, and stops there. A size that is too large makes it go on to the end."""
    file.seek(0)
    tag, start = file.read(10), 0
    if tag.startswith(b"ID3"):
        for byte in tag[6:]:  # Its size has seven bits to a byte.
            start = start << 7 | byte
        start += 10
    file.seek(start)
    frame = file.read(64)
    is_mpeg = len(frame) == 64 and frame[0] == 0xFF and frame[1] >= 0xE0
    if not is_mpeg or b"Xing" in frame or b"Info" in frame:
        return None
    return View(b"", file, start, slack=_BIT_RATE_RANGE * file.seek(0, os.SEEK_END))
