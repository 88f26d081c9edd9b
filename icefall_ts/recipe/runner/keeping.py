"""What a rerun must not delete, and where that goes in place of being deleted."""

import itertools
import os
import re
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path

from icefall_ts.formats.files import PARTIAL
from icefall_ts.recipe.runner.hashes import STAMP

OUTDATED = "outdated"

_MODELS = ("model.pt", "pretrained.pt", "epoch-*.pt")
_PARTIAL_NAME = re.compile(rf"{re.escape(PARTIAL)}[0-9a-f]+-.+")


def is_partial(path: Path) -> bool:
    """Whether a run that was killed left this file half written."""
    return bool(_PARTIAL_NAME.fullmatch(path.name)) and path.is_file()


def entries(folder: Path) -> list[str]:
    """Every file and link below a task's folder, hidden ones too, but its stamp."""
    paths = (Path(top, name) for top, more, names in os.walk(folder) for name in (*more, *names))
    kept = (path for path in paths if path.is_symlink() or not (path.is_dir() or is_partial(path)))
    return sorted({path.relative_to(folder).as_posix() for path in kept} - {STAMP})


def can_be_deleted(folder: Path, outputs: Mapping[str, int], doubtful: Collection[str]) -> bool:
    """Whether a folder holds no model, and only what its task wrote, at the size that it wrote.

    Args:
        doubtful: the outputs that were there when the task resumed, and so may be anybody's.
    """

    def is_plain_output(name: str) -> bool:
        path = folder / name
        if path.is_symlink() or name in doubtful or any(map(path.match, _MODELS)):
            return False
        return outputs.get(name) == path.stat().st_size

    return all(map(is_plain_output, entries(folder)))


def set_aside(root: Path, path: Path) -> Path:
    """Move a file or folder of the experiment to the first outdated/N that has none of its name."""
    places = (root / OUTDATED / str(n) / path.relative_to(root) for n in itertools.count(1))
    place = next(place for place in places if not os.path.lexists(place))
    place.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink():  # A relative link would lead nowhere from there.
        place.symlink_to(path.resolve())
        path.unlink()
    else:
        shutil.move(path, place)
    return place
