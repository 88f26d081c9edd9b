"""The primitives of Kaldi's files, binary or text: tokens, integers and integer vectors."""

import struct
from collections.abc import Sequence

from icefall_ts.errors import InputError
from icefall_ts.formats.binary import BinaryReader
from icefall_ts.formats.files import PathLike, decode_text, read_bytes

_BINARY_MARK = b"\0B"
_SIGNED, _UNSIGNED = b"\x04", b"\xfc"  # The size of an integer, negated if it has no sign.


class KaldiReader(BinaryReader):
    """Reads one object from a file, and checks every size against what is left of it."""

    def __init__(self, path: PathLike) -> None:
        super().__init__(read_bytes(path), path, "Kaldi object")
        self._binary = self.data.startswith(_BINARY_MARK)
        self.place = len(_BINARY_MARK) if self._binary else 0
        lines = [] if self._binary else decode_text(self.data, path).split("\n")
        self._words = [(n, word) for n, line in enumerate(lines, 1) for word in line.split()]

    def error(self, problem: str) -> InputError:
        """An error that says where the reader stands."""
        if self._binary:
            return super().error(problem)
        line = self._words[self.place - 1][0] if self.place else 1
        return InputError(f"{self.path}:{line}: {problem}")

    @property
    def at_end(self) -> bool:
        if self._binary:
            return not self.data[self.place :].strip()
        return self.place == len(self._words)

    def token(self) -> str:
        if self._binary:
            end = self.data.find(b" ", self.place)
            size = (len(self.data) if end < 0 else end) + 1 - self.place
            return self.take(size)[:-1].decode(errors="replace")
        if self.at_end:
            raise self.error("the file ends too soon")
        self.place += 1
        return self._words[self.place - 1][1]

    def expect(self, token: str) -> None:
        if (found := self.token()) != token:
            raise self.error(f"expected {token!r}, found {found[:40]!r}")

    def integer(self) -> int:
        if not self._binary:
            return self._parse(self.token())
        size = self.take(1)
        if size not in (_SIGNED, _UNSIGNED):
            raise self.error("expected a 32-bit integer")
        return int.from_bytes(self.take(4), "little", signed=size == _SIGNED)

    def integers(self) -> tuple[int, ...]:
        if self._binary:
            count = self.integer()
            data = self.take(4 * count)
            return struct.unpack(f"<{count}i", data)
        self.expect("[")
        return tuple(self._parse(word) for word in iter(self.token, "]"))

    def _parse(self, word: str) -> int:
        if not word.removeprefix("-").isdecimal() or len(word) > 10:
            raise self.error(f"expected an integer, found {word[:40]!r}")
        return int(word)


class KaldiWriter:
    """Builds the bytes of one object."""

    def __init__(self, binary: bool) -> None:
        self._binary = binary
        self.data = bytearray(_BINARY_MARK if binary else b"")

    def token(self, token: str) -> None:
        self.data += f"{token} ".encode()

    def newline(self) -> None:
        self.data += b"" if self._binary else b"\n"

    def integer(self, value: int, signed: bool = True) -> None:
        if self._binary:
            self.data += (_SIGNED if signed else _UNSIGNED) + struct.pack("<i", value)
        else:
            self.token(str(value))

    def integers(self, values: Sequence[int]) -> None:
        if self._binary:
            self.data += _SIGNED + struct.pack(f"<{len(values) + 1}i", len(values), *values)
        else:
            self.data += " ".join(["[", *map(str, values), "]\n"]).encode()
