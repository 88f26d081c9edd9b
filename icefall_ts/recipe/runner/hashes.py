"""The hashes by which a stamp knows the inputs of its task."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

STAMP = "stamp.json"

_BY_PRODUCTS = (".log", ".out", ".err", ".yaml", ".sh", ".py", ".pyc")
"""Where a corpus's folder is the working directory too, such files are no part of the corpus."""


def hash_file(path: Path) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def content_hash(path: Path, of_file: Callable[[Path], str] = hash_file) -> str:
    """What a stamp holds for a file or a folder of the experiment."""
    return _hash_all(f"{file.relative_to(path)} {of_file(file)}" for file in files_of(path))


def date_hash(path: Path, root: Path) -> str:
    """Of names, sizes and dates, for what lies outside the experiment `root`."""
    files = sorted(_beside_experiments(path, root)) if root.is_relative_to(path) else files_of(path)
    return _hash_all(f"{f} {f.stat().st_size} {f.stat().st_mtime_ns}" for f in files)


def files_of(path: Path) -> list[Path]:
    """The file `path`, or the files under it, without stamps and hidden files."""
    if not path.is_dir():
        return [path] if path.exists() else []  # A task may have inputs that it can do without.
    found = (Path(top, name) for top, _, names in os.walk(path, followlinks=True) for name in names)
    return sorted(file for file in found if file.name != STAMP and not file.name.startswith("."))


def is_experiment(folder: Path) -> bool:
    return (folder / "corpus" / STAMP).exists()


def _beside_experiments(folder: Path, root: Path) -> Iterator[Path]:
    def is_data(path: Path) -> bool:
        return not path.name.startswith(".") and path.suffix not in _BY_PRODUCTS and path != root

    for top, folders, names in os.walk(folder, followlinks=True):
        inner = (Path(top, name) for name in folders)
        folders[:] = [path.name for path in inner if is_data(path) and not is_experiment(path)]
        files = (Path(top, name) for name in names)
        yield from (path for path in files if is_data(path) and path.exists())


def _hash_all(entries: Iterable[str]) -> str:
    return hashlib.sha256(os.fsencode("".join(entries))).hexdigest()[:32]
