"""A file within a plain tar file, read where it lies. It is named `PATH.tar:OFFSET+SIZE`."""

import os
import re
import tarfile
from collections.abc import Iterator
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike

_NAME = re.compile(r"(.+\.tar):(\d+)\+(\d+)", re.DOTALL)


class TarMember(NamedTuple):
    tar: str
    offset: int
    size: int

    def __str__(self) -> str:
        return f"{self.tar}:{self.offset}+{self.size}"

    @classmethod
    def named(cls, path: PathLike) -> "TarMember | None":
        """None if it is the name of an ordinary file."""
        found = _NAME.fullmatch(os.fspath(path))
        return cls(found[1], int(found[2]), int(found[3])) if found else None

    def read(self) -> bytes:
        with open(self.tar, "rb") as file:
            file.seek(self.offset)
            return file.read(self.size)


def file_on_disk(path: PathLike) -> str:
    """The path itself, or for a member that of its tar file."""
    member = TarMember.named(path)
    return member.tar if member else os.fspath(path)


def tar_members(path: PathLike) -> Iterator[tuple[str, TarMember]]:
    """Each file, with its own name. Only the headers are read."""
    try:
        with tarfile.open(path, "r:") as tar:
            for entry in tar:
                if entry.isfile():
                    yield entry.name, TarMember(os.fspath(path), entry.offset_data, entry.size)
    except (OSError, tarfile.TarError) as error:
        raise InputError(f"{path}: damaged, truncated or compressed tar file: {error}") from error
