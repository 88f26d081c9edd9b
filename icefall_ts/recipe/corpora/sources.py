"""From what a corpus lists as a recording, a path or a shell command, to a file."""

import hashlib
import os
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.audio import save_command_output


def scratch_file(scratch: Path, key: str, suffix: str) -> Path:
    """Where to keep what is made for `key`. Stamps skip a hidden file, so it may be deleted."""
    scratch.mkdir(parents=True, exist_ok=True)
    return scratch / f".{hashlib.sha256(os.fsencode(key)).hexdigest()[:32]}{suffix}"


def command_output(command: str, listing: Path, line: int, scratch: Path | None) -> Path:
    """The audio that a command prints. It runs once, however many segments need it.

    Args:
        scratch: where the audio is kept; None if commands are not allowed.
    """
    if scratch is None:
        raise InputError(
            f"{listing}:{line}: holds the command `{command[:200]}`, which is not run unasked; if "
            "you trust this file, add --allow-commands"
        )
    folder = _folder_to_run_in(command, listing)
    path = scratch_file(scratch, f"{folder} {command}", ".wav")
    if not path.exists():
        try:
            save_command_output(command, path, allow_commands=True, folder=folder)
        except InputError as error:
            raise InputError(f"{listing}:{line}: {error}") from error
    return path


def _folder_to_run_in(command: str, listing: Path) -> Path:
    """The nearest folder above `listing` that has a file which the command names."""
    words = (word.strip("'\"|<") for word in command.split())
    relative = [word for word in words if not os.path.isabs(word)]
    for base in listing.resolve().parents:
        if any(os.path.isfile(base / word) for word in relative if "/" in word or "." in word):
            return base
    return Path.cwd()
