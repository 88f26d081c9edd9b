"""A task's stamp.json, which says what its folder was made from.

| Key        | Holds                                                                           |
|------------|---------------------------------------------------------------------------------|
| `given`    | The settings, and a hash of each input. Outside the experiment that is of dates |
| `contents` | For each such hash of dates, that of the content, so a copied file still counts |
| `outputs`  | The size of each, once the task has finished                                    |
| `cause`    | The settings whose change made it run again, to tell the tasks that follow it   |
| `found`    | The files that were there when it resumed                                       |
| `former`   | The `Task.essence` of an output, and the hash that other stamps know it by      |
"""

import logging
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import MISSING, Field, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.recipe.runner import keeping
from icefall_ts.recipe.runner.hashes import STAMP, content_hash, date_hash, files_of, hash_file

if TYPE_CHECKING:
    from icefall_ts.recipe.runner.tasks import Task

logger = logging.getLogger(__name__)

_Stamp = dict[str, Any]
_MOST_CAUSES = 5
_OF_A_MODEL = ("model.pt", "history.json")


class Stamps:
    """Reads and writes the stamps of one run. It hashes each input once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._hashes: dict[Path, str] = {}
        self._contents: dict[Path, str] = {}
        self._former: dict[Path, str] = {}

    def name(self, task: "Task") -> str:
        return task.folder.relative_to(self.root).as_posix()

    def is_current(self, task: "Task") -> bool:
        stamp = self._stored(task)
        outputs = stamp.get("outputs")
        if not isinstance(outputs, dict) or not self._matches(task, stamp):
            return False
        present = _outputs(task.folder)
        needed = outputs.keys() & _OF_A_MODEL if "model.pt" in outputs else outputs
        if any(present.get(name) != outputs[name] for name in needed):
            return False
        if {self._hash(path) for path in self._outside(task)} - stamp.get("contents", {}).keys():
            write_json(task.folder / STAMP, stamp | self._wanted(task))  # They have new dates.
        self._note_former(task, stamp)
        return True

    def begin(self, task: "Task") -> None:
        """Leave the folder as it is if the task can resume, and otherwise empty."""
        folder, stamp, found = task.folder, self._stored(task), keeping.entries(task.folder)
        if "outputs" not in stamp and self._matches(task, stamp):
            write_json(folder / STAMP, stamp | {"found": found})
            return
        if found and not (folder / STAMP).exists():
            raise InputError(
                f"{folder}: holds files that no run of icefall-ts stamped; move them, or "
                "choose another --exp-dir"
            )
        cause, former = self._cause(task, stamp), self._essences(task, stamp)
        outputs = stamp.get("outputs") or {}
        if not keeping.can_be_deleted(folder, outputs, stamp.get("found", ())):
            place = keeping.set_aside(self.root, folder)
            since = ", ".join(cause).replace(_in_dots(self.name(task)), "settings.")
            logger.warning(
                "%s is made again, since %s; the old one is in %s",
                folder,
                since or "some of its files changed",
                place,
            )
        carried = {key: value for key, value in (("cause", cause), ("former", former)) if value}
        # A stamp that matches nothing stands while the folder is half emptied.
        write_json(folder / STAMP, carried | {"outputs": outputs})
        for path in set(folder.iterdir()) - {folder / STAMP}:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
        write_json(folder / STAMP, self._wanted(task) | carried)

    def finish(self, task: "Task", seconds: float) -> None:
        stamp, outputs = self._stored(task), _outputs(task.folder)
        if task.essence and "former" in stamp:
            stamp["former"] = {
                name: [essence, former]
                for name, (essence, former) in stamp["former"].items()
                if name in outputs and task.essence(task.folder / name) == essence
            }
        write_json(task.folder / STAMP, stamp | {"seconds": round(seconds, 2), "outputs": outputs})
        self._note_former(task, stamp)

    def _matches(self, task: "Task", stamp: _Stamp) -> bool:
        """Whether a stamp was made from the present settings and inputs."""
        if stamp.get("task") != task.function.__name__:
            return False
        return bool(stamp["given"] == self._given(task, stamp))

    def _wanted(self, task: "Task") -> _Stamp:
        wanted = {"task": task.function.__name__, "given": self._given(task, {})}
        contents = {self._hash(path): self._content(path) for path in self._outside(task)}
        return wanted | {"contents": contents} if contents else wanted

    def _outside(self, task: "Task") -> list[Path]:
        """The outside inputs that count by content. A corpus is too large, and has an `essence`."""
        return [] if task.essence else [x for x in task.inputs if not x.is_relative_to(self.root)]

    def _given(self, task: "Task", stamp: _Stamp) -> Any:
        """An outside file that has the content of one in `stamp` takes that one's hash."""
        known = stamp.get("contents", {})

        def hash_of(path: Path) -> str:
            own = self._hash(path)
            if not known or own in known or path.is_relative_to(self.root):
                return own
            return next((dates for dates in known if known[dates] == self._content(path)), own)

        arguments = {k: v for k, v in task.arguments.items() if k not in task.ignores}
        return _without(as_json(arguments, hash_of), task.ignores)

    def _stored(self, task: "Task") -> _Stamp:
        stamp = _read(task.folder)
        return stamp | {"given": _without(stamp.get("given"), task.ignores)} if stamp else {}

    def _cause(self, task: "Task", stamp: _Stamp) -> list[str]:
        """What changed. For an input that another task made again, it is what changed for that."""
        if not stamp.get("given"):
            return list(stamp.get("cause", []))
        causes, paths = [], as_json(task.arguments, lambda path: path)
        for keys, old, new in _differences(stamp["given"], self._given(task, stamp)):
            argument = paths
            for key in keys:
                argument = argument.get(key) if isinstance(argument, dict) else None
            inputs: list[Path] = []
            as_json(argument, inputs.append)
            name = _in_dots(self.name(task)) + ".".join(keys).removeprefix("settings.")
            if not inputs:
                causes.append(f"{name} changed from {_shown(old)} to {_shown(new)}")
                continue
            changed = [path for path in inputs if self._hash(path) not in str(old)] or inputs
            earlier = [cause for path in changed for cause in self._cause_of_input(path)]
            causes += earlier or [f"{name} changed"]
        return list(dict.fromkeys(causes))[:_MOST_CAUSES]

    def _cause_of_input(self, path: Path) -> list[str]:
        if not path.is_relative_to(self.root):
            return [f"{path} changed"]
        folder = next((each for each in (path, *path.parents) if (each / STAMP).exists()), path)
        return list(_read(folder).get("cause", []))

    def _essences(self, task: "Task", stamp: _Stamp) -> dict[str, list[str]]:
        """Taken before a folder is emptied, to tell which of its new outputs are the old ones."""
        former = dict(stamp.get("former", {}))
        if task.essence is None:
            return former
        for name, size in _outputs(task.folder).items():
            if name not in former and size == (stamp.get("outputs") or {}).get(name):
                with suppress(InputError):  # Damaged.
                    if essence := task.essence(task.folder / name):
                        former[name] = [essence, hash_file(task.folder / name)]
        return former

    def _note_former(self, task: "Task", stamp: _Stamp) -> None:
        for name, (_, former) in stamp.get("former", {}).items():
            self._former[task.folder / name] = former

    def _hash(self, path: Path) -> str:
        if path not in self._hashes and path.is_relative_to(self.root):
            self._hashes[path] = content_hash(path, lambda f: self._former.get(f) or hash_file(f))
        elif path not in self._hashes:
            self._hashes[path] = date_hash(path, self.root)
        return self._hashes[path]

    def _content(self, path: Path) -> str:
        if path not in self._contents:
            self._contents[path] = content_hash(path)
        return self._contents[path]


def as_json(value: Any, describe_path: Callable[[Path], Any]) -> Any:
    """A task's arguments as a stamp holds them."""
    if isinstance(value, Path):
        return describe_path(value)
    if is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value) if _is_stamped(f, value)}
    if isinstance(value, Mapping):
        return {name: as_json(item, describe_path) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item, describe_path) for item in value]
    return value


def _is_stamped(field: Field[Any], owner: Any) -> bool:
    if field.metadata.get("stamped_if_set"):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        return bool(getattr(owner, field.name) != default)
    return field.compare


def _read(folder: Path) -> _Stamp:
    with suppress(InputError):  # A missing or damaged stamp matches nothing.
        return dict(read_json(folder / STAMP))
    return {}


def _outputs(folder: Path) -> dict[str, int]:
    """The size of each output. Checkpoints and logs are left out: users delete them."""
    return {
        file.relative_to(folder).as_posix(): file.stat().st_size
        for file in files_of(folder)
        if not file.match("epoch-*.pt") and not file.match("tensorboard/*") and file.exists()
    }


def _without(given: Any, names: Collection[str]) -> Any:
    """Nested dictionaries without some dotted names."""
    if not isinstance(given, dict) or not names:
        return given
    return {
        key: _without(value, [n.partition(".")[2] for n in names if n.startswith(f"{key}.")])
        for key, value in given.items()
        if key not in names
    }


def _differences(
    old: Any, new: Any, keys: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    """The keys to each argument that differs, and its two values. One that is left out is `...`."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key, ...), new.get(key, ...), (*keys, key))
    elif old != new:
        yield keys, old, new


def _in_dots(folder: str) -> str:
    """What goes before a setting of this task, as in features.bins."""
    return folder.replace("models/", "systems/").replace("/", ".") + "."


def _shown(value: Any) -> str:
    return "its default" if value is ... else str(value)
