"""Patches a whole recipe: all of its scripts, or none."""

import difflib
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PARTIAL, PathLike, atomic_path, read_bytes
from icefall_ts.plugin.patch import common, mmi, tokens
from icefall_ts.plugin.patch.source import Source

TRAIN = "train.py"


@dataclass(frozen=True)
class RecipePatch:
    """
    Attributes:
        scripts: by its name, the old and the new content of each script that changes.
    """

    folder: Path
    scripts: dict[str, tuple[bytes, bytes]]

    def diff(self) -> str:
        lines: list[str] = []
        for name, contents in self.scripts.items():
            old, new = (content.decode().splitlines(keepends=True) for content in contents)
            lines += difflib.unified_diff(old, new, f"a/{name}", f"b/{name}")
        no_end = "\n\\ No newline at end of file\n"
        return "".join(line if line.endswith("\n") else line + no_end for line in lines)

    def write_in_place(self) -> None:
        """A script that is a link becomes a file, so that the link's target stays as it is."""
        if self.folder.is_symlink() and self.scripts:
            raise InputError(
                f"{self.folder}: is a link to the recipe {self.folder.resolve()}; patch that one, "
                "or make a copy with -o"
            )
        self._write_scripts(self.folder)

    def write_copy(self, target: PathLike) -> list[str]:
        """Copy the recipe with its links followed, and return the names of what was left out.

        Those are broken links, and folders without code, such as experiments. An earlier copy is
        accepted if it would not change. No other file is ever overwritten.
        """
        target = Path(target)
        if target.resolve() == self.folder.resolve():
            raise InputError(f"{target}: is the recipe itself; to change that, give --in-place")
        files = _files(self.folder, target.resolve())
        for name, path in files.items():
            content = self.scripts[name][1] if name in self.scripts else path.read_bytes()
            there = target / name
            if there.is_symlink() or (there.exists() and there.read_bytes() != content):
                raise InputError(f"{there}: exists, and differs from the copy; choose another -o")
        for name, path in files.items():
            if name not in self.scripts:
                with atomic_path(target / name) as scratch:
                    shutil.copy(path, scratch)
                    scratch.chmod(scratch.stat().st_mode | 0o200)
        self._write_scripts(target)
        copied = {name.partition("/")[0] for name in files} | {"__pycache__"}
        others = (path for path in self.folder.iterdir() if path.resolve() != target.resolve())
        return sorted({path.name for path in others} - copied)

    def _write_scripts(self, folder: Path) -> None:
        """Each is written beside its place first, so that a full disk changes none of them."""
        scratches = {name: folder / f"{PARTIAL}{os.getpid()}-{name}" for name in self.scripts}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name, scratch in scratches.items():
                scratch.write_bytes(self.scripts[name][1])
                scratch.chmod((self.folder / name).stat().st_mode | 0o200)
            for name, scratch in scratches.items():
                scratch.replace(folder / name)
        finally:
            for scratch in scratches.values():
                scratch.unlink(missing_ok=True)


def patch_recipe(recipe_dir: PathLike) -> RecipePatch:
    """Work out the patch of an icefall recipe, or raise with the reason. Nothing is written."""
    folder = Path(recipe_dir)
    if not (folder / TRAIN).is_file():
        raise InputError(
            f"{folder}: holds no {TRAIN}; give a recipe's folder, such as "
            "egs/librispeech/ASR/zipformer_mmi"
        )
    scripts = {}
    for name, patch in _patches(read_source(folder / TRAIN)).items():
        if (folder / name).is_file():
            source = read_source(folder / name)
            if not common.is_patched(source):
                patch(source)
                scripts[name] = (folder / name).read_bytes(), source.edited()
    return RecipePatch(folder, scripts)


def read_source(path: Path) -> Source:
    return Source(str(path), read_bytes(path))


def _patches(train: Source) -> dict[str, Callable[[Source], None]]:
    if mmi.trains_by_mmi(train):
        return {
            TRAIN: mmi.patch_train,
            "decode.py": mmi.patch_decode,
            "export.py": mmi.patch_export,
        }
    return {TRAIN: tokens.patch_train}


def _files(folder: Path, copy: Path) -> dict[str, Path]:
    """The recipe's files by their relative names. A folder counts only if it holds code."""
    found = {}
    for path in sorted(folder.iterdir()):
        if path.is_file():
            found[path.name] = path
        elif path.is_dir() and any(path.glob("*.py")) and not _is_skipped(path, folder, copy):
            found |= {f"{path.name}/{name}": each for name, each in _files(path, copy).items()}
    return found


def _is_skipped(path: Path, parent: Path, copy: Path) -> bool:
    is_a_loop = parent.resolve().is_relative_to(path.resolve())
    return is_a_loop or path.resolve() == copy or any(path.glob("epoch-*.pt"))
