"""Resumable tasks: each fills one folder, and runs again only when what it was given changes.

A task is a function of its folder and of keyword arguments. Every `Path` among the arguments is
an input, and the rest are settings. The folder's stamp.json holds those settings and a hash of
each input, and gains the list of outputs once the task has finished. So a folder is

- current, if its stamp matches and all of its outputs are there;
- resumed, if its stamp matches but is unfinished: the task finds the whole files it left;
- emptied and made again otherwise. If it holds a trained model or a file of the user's, that
  content goes to outdated/ in the experiment.

Inputs count by content, so a task that reruns to the same result disturbs nothing after it.
"""

import hashlib
import itertools
import logging
import os
import shutil
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import PARTIAL
from icefall_ts.progress import progress
from icefall_ts.recipe.runner.workers import workers

logger = logging.getLogger(__name__)

STAMP, OUTDATED = "stamp.json", "outdated"

_MODELS = ("model.pt", "pretrained.pt", "epoch-*.pt")


@dataclass(frozen=True, eq=False)
class Task:
    """`function(folder, **arguments)`, as a part of the numbered `stage`.

    Attributes:
        ignores: dotted names within the arguments. A change to one does not outdate the task.
    """

    stage: int
    folder: Path
    function: Callable[..., None]
    arguments: Mapping[str, Any]
    ignores: Collection[str] = ()

    def reads(self, other: "Task") -> bool:
        """Whether an input of this task is an output of `other`."""
        return other.folder in self._places

    @cached_property
    def _places(self) -> set[Path]:
        """The inputs, and the folders above them."""
        inputs: list[Path] = []
        _as_json(self.arguments, inputs.append)
        return {place for path in inputs for place in (path, *path.parents)}


def with_prerequisites(goals: Iterable[Task], tasks: Sequence[Task]) -> list[Task]:
    """Those of `tasks` that are goals or that a goal depends on, in their order."""
    needed, unvisited = set(), list(goals)
    while unvisited:
        if (task := unvisited.pop()) not in needed:
            needed.add(task)
            unvisited += filter(task.reads, tasks)
    return [task for task in tasks if task in needed]


def hash_file(path: Path) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def content_hash(path: Path) -> str:
    """What a stamp holds for a file or a folder of the experiment."""
    return _hash_all(f"{file.relative_to(path)} {hash_file(file)}" for file in _files(path))


def _date_hash(path: Path) -> str:
    return _hash_all(f"{f} {f.stat().st_size} {f.stat().st_mtime_ns}" for f in _files(path))


def _hash_all(entries: Iterable[str]) -> str:
    return hashlib.sha256(os.fsencode("".join(entries))).hexdigest()[:32]


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Keep other runs out of `root`. The system frees the lock however this process ends."""
    root.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(root / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"{root}: another run is using this folder; wait for it, or choose another --exp-dir"
        ) from None
    try:
        yield
    finally:
        lock.release()


def run_tasks(
    root: Path,
    tasks: Sequence[Task],
    first_stage: int = 0,
    jobs: int = 1,
    threads: int = 1,
    outdates: Sequence[Path] = (),
) -> list[Task]:
    """Bring `tasks` up to date, `jobs` at a time, and return those that had to run.

    Of the tasks whose inputs are ready, the earliest in the list goes first. Tasks of stages
    before `first_stage` are not run: they must be current already. The files in `outdates`
    sum up the folders, so they are removed before any of those changes.
    """
    for partial in list(root.rglob(f"{PARTIAL}*")):  # From a run that was killed.
        partial.unlink()
    stamps = _Stamps(root)
    waiting = {task: set(filter(task.reads, tasks)) for task in tasks}
    running: dict[Future[float], Task] = {}
    finished: set[Task] = set()
    ran = []
    with workers(jobs, threads) as submit, progress(None, "all tasks", total=len(tasks)) as bar:
        while waiting or running:
            task = next((task for task, needs in waiting.items() if needs <= finished), None)
            if task is None or len(running) == jobs:
                future = wait(running, return_when=FIRST_COMPLETED).done.pop()
                task, seconds = running.pop(future), future.result()
                stamps.finish(task, seconds)
                ran.append(task)
                bar.write(f"stage {task.stage}: {stamps.name(task)} done in {seconds:.1f} s")
            else:
                del waiting[task]
                if not stamps.is_current(task):
                    if task.stage < first_stage:
                        raise InputError(
                            f"{task.folder} is missing, or was made from other settings or "
                            f"inputs; start from --stage {task.stage}"
                        )
                    for summary in outdates:
                        summary.unlink(missing_ok=True)
                    stamps.begin(task)
                    running[submit(_perform, task)] = task
                    continue
            finished.add(task)
            bar.update()
    return ran


def _perform(task: Task) -> float:
    start = time.perf_counter()
    task.function(task.folder, **task.arguments)
    return time.perf_counter() - start


def _as_json(value: Any, describe_path: Callable[[Path], Any]) -> Any:
    if isinstance(value, Path):
        return describe_path(value)
    if is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value) if _is_stamped(f, value)}
    if isinstance(value, Mapping):
        return {name: _as_json(item, describe_path) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item, describe_path) for item in value]
    return value


def _without(given: Any, names: Collection[str]) -> Any:
    """Nested dictionaries without some dotted names."""
    if not isinstance(given, dict) or not names:
        return given
    return {
        key: _without(value, [n.partition(".")[2] for n in names if n.startswith(f"{key}.")])
        for key, value in given.items()
        if key not in names
    }


def _differences(stored: Any, wanted: Any, name: str = "") -> Iterator[str]:
    """The dotted names of the arguments that differ."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in {**stored, **wanted}:
            inner = f"{name}.{key}" if name else str(key)
            yield from _differences(stored.get(key, ...), wanted.get(key, ...), inner)
    elif stored != wanted:
        yield name or "its stamp"


def _is_stamped(field: Field[Any], owner: Any) -> bool:
    if field.metadata.get("stamped_if_set"):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        return bool(getattr(owner, field.name) != default)
    return field.compare


def _files(path: Path) -> list[Path]:
    """The file `path`, or the files under it, without stamps and hidden files."""
    if not path.is_dir():
        return [path] if path.exists() else []  # A task may have inputs that it can do without.
    found = (Path(top, name) for top, _, names in os.walk(path, followlinks=True) for name in names)
    return sorted(file for file in found if file.name != STAMP and not file.name.startswith("."))


class _Stamps:
    """Reads and writes the stamps of one run."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._hashes: dict[Path, str] = {}

    def name(self, task: Task) -> str:
        return task.folder.relative_to(self._root).as_posix()

    def is_current(self, task: Task) -> bool:
        stamp = self._matching(task)
        outputs, present = stamp.get("outputs"), self._outputs(task) if stamp else {}
        return isinstance(outputs, dict) and all(present.get(k) == v for k, v in outputs.items())

    def begin(self, task: Task) -> None:
        stamp_path = task.folder / STAMP
        stamp = self._matching(task)
        if stamp and "outputs" not in stamp:
            return
        contents = [path for path in task.folder.glob("*") if path != stamp_path]
        if contents and not stamp_path.exists():
            raise InputError(
                f"{task.folder}: holds files that no run of icefall-ts stamped; move them, or "
                "choose another --exp-dir"
            )
        if self._holds_anything_dear(task):
            self._set_aside(task)
            contents = []
        # A stamp that matches nothing stands while the folder is half emptied.
        write_json(stamp_path, {})
        for path in contents:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        write_json(stamp_path, self._wanted(task))

    def finish(self, task: Task, seconds: float) -> None:
        outcome = {"seconds": round(seconds, 2), "outputs": self._outputs(task)}
        write_json(task.folder / STAMP, self._wanted(task) | outcome)

    def _holds_anything_dear(self, task: Task) -> bool:
        """A trained model, or a file that the finished task did not write."""
        files = (file for file in _files(task.folder) if not file.is_symlink())
        if any(file.match(pattern) for file in files for pattern in _MODELS):
            return True
        made = self._stored(task).get("outputs")
        return isinstance(made, dict) and bool(self._outputs(task).keys() - made.keys())

    def _set_aside(self, task: Task) -> None:
        changes = list(_differences(self._stored(task).get("given"), self._wanted(task)["given"]))
        places = (self._root / OUTDATED / str(n) / self.name(task) for n in itertools.count(1))
        place = next(place for place in places if not place.exists())
        place.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(task.folder, place)
        cause = f"{', '.join(changes[:5])} changed" if changes else "some of its files changed"
        logger.warning(
            "%s is made again, since %s; the old one is in %s", task.folder, cause, place
        )

    def _wanted(self, task: Task) -> dict[str, Any]:
        arguments = {k: v for k, v in task.arguments.items() if k not in task.ignores}
        given = _without(_as_json(arguments, self._hash), task.ignores)
        return {"task": task.function.__name__, "given": given}

    def _matching(self, task: Task) -> dict[str, Any]:
        """The stored stamp if it was made from the present settings and inputs, or else {}."""
        stamp, wanted = self._stored(task), self._wanted(task)
        return stamp if all(stamp.get(k) == v for k, v in wanted.items()) else {}

    def _stored(self, task: Task) -> dict[str, Any]:
        with suppress(InputError):  # A missing or damaged stamp matches nothing.
            stamp = dict(read_json(task.folder / STAMP))
            return stamp | {"given": _without(stamp.get("given"), task.ignores)}
        return {}

    def _outputs(self, task: Task) -> dict[str, int]:
        """The size of each output. Checkpoints and logs are left out: users delete them."""
        return {
            file.relative_to(task.folder).as_posix(): file.stat().st_size
            for file in _files(task.folder)
            if not file.match("epoch-*.pt") and not file.match("tensorboard/*")
        }

    def _hash(self, path: Path) -> str:
        """Of the content; outside the experiment, where corpora lie, of sizes and dates."""
        if path not in self._hashes:
            is_ours = path.is_relative_to(self._root)
            self._hashes[path] = content_hash(path) if is_ours else _date_hash(path)
        return self._hashes[path]
