"""Reading another tool's binary file, with every size checked against what is left of it."""

import struct
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike


class BinaryReader:
    """A place in the bytes of a file. `kind` names what it holds, for messages."""

    def __init__(self, data: bytes, path: PathLike, kind: str, place: int = 0) -> None:
        self.data, self.path, self.kind, self.place = data, path, kind, place

    def error(self, problem: str) -> InputError:
        """An error that says where the reader stands."""
        return InputError(f"{self.path}: byte {self.place}: {problem}")

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self.data) - self.place:
            raise self.error(
                f"truncated or damaged {self.kind}: {size} bytes should follow, but the file has "
                f"{len(self.data)} in all"
            )
        self.place += size
        return self.data[self.place - size : self.place]

    def numbers(self, layout: str) -> tuple[Any, ...]:
        """Little-endian numbers, in the notation of `struct`."""
        return struct.unpack(f"<{layout}", self.take(struct.calcsize(f"<{layout}")))

    def string(self) -> str:
        """A text after its 32-bit length."""
        return self.take(*self.numbers("i")).decode(errors="replace")
