"""Resumable tasks: each fills one folder, and runs again only when what it was given changes.

A task is a function of its folder and of keyword arguments. Every `Path` among the arguments is
an input, and the rest are settings. The folder's stamp.json holds those settings and a hash of
each input, and gains the list of outputs once the task has finished. So a folder is

- current, if its stamp matches and all of its outputs are there;
- resumed, if its stamp matches but is unfinished: the task finds the whole files it left;
- made again otherwise. If it holds a trained model, or any file that may be the user's, the old
  folder goes to outdated/ in the experiment.

Inputs count by content, so a task that reruns to the same result disturbs nothing after it.
"""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock

from icefall_ts.errors import InputError
from icefall_ts.progress import progress
from icefall_ts.recipe.runner.keeping import is_partial
from icefall_ts.recipe.runner.stamps import Stamps, as_json
from icefall_ts.recipe.runner.workers import allowing, workers


@dataclass(frozen=True, eq=False)
class Task:
    """`function(folder, **arguments)`, as a part of the numbered `stage`.

    Attributes:
        ignores: dotted names within the arguments. A change to one does not outdate the task.
        essence: for outputs that name the places of other files: a hash of one without those
            names, and "" for any other. While that stays the same, the tasks after it stay current.
    """

    stage: int
    folder: Path
    function: Callable[..., None]
    arguments: Mapping[str, Any]
    ignores: Collection[str] = ()
    essence: Callable[[Path], str] | None = None

    def reads(self, other: "Task") -> bool:
        """Whether an input of this task is an output of `other`."""
        return other.folder in self._places

    @cached_property
    def inputs(self) -> list[Path]:
        found: list[Path] = []
        as_json(self.arguments, found.append)
        return found

    @cached_property
    def _places(self) -> set[Path]:
        """The inputs, and the folders above them."""
        return {place for path in self.inputs for place in (path, *path.parents)}


def with_prerequisites(goals: Iterable[Task], tasks: Sequence[Task]) -> list[Task]:
    """Those of `tasks` that are goals or that a goal depends on, in their order."""
    needed, unvisited = set(), list(goals)
    while unvisited:
        if (task := unvisited.pop()) not in needed:
            needed.add(task)
            unvisited += filter(task.reads, tasks)
    return [task for task in tasks if task in needed]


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
    stamps: Stamps | None = None,
) -> list[Task]:
    """Bring `tasks` up to date, `jobs` at a time, and return those that had to run.

    Of the tasks whose inputs are ready, the earliest in the list goes first. Tasks of stages
    before `first_stage` are not run: they must be current already. The files in `outdates`
    sum up the folders, so they are removed before any of those changes. Several calls of one run
    share their `stamps`.
    """
    inside = [path for task in tasks for path in task.folder.rglob(".*")]
    for partial in filter(is_partial, [*root.glob(".*"), *inside]):
        partial.unlink()
    stamps = stamps or Stamps(root)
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
                    # Tasks of one kind, such as the copies of a student, divide the jobs.
                    ready = [each for each, needs in waiting.items() if needs <= finished]
                    kinds = [each.function for each in (task, *ready, *running.values())]
                    share = max(jobs // kinds.count(task.function), 1)
                    running[submit(_perform, task, share)] = task
                    continue
            finished.add(task)
            bar.update()
    return ran


def _perform(task: Task, jobs: int) -> float:
    start = time.perf_counter()
    with allowing(jobs):
        task.function(task.folder, **task.arguments)
    return time.perf_counter() - start
