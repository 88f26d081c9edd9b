"""Runs an experiment: plans its tasks, does those that are due, and sums up."""

import logging
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError, MissingDependencyError, require
from icefall_ts.formats.files import PathLike, write_text
from icefall_ts.recipe.config import format_settings
from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.decoding.trials import read_choice
from icefall_ts.recipe.plan.data import plan_data
from icefall_ts.recipe.plan.decoding import mbr_folder, plan_decoding
from icefall_ts.recipe.plan.training import Plan
from icefall_ts.recipe.report.results import collect_results, publish_results
from icefall_ts.recipe.runner.keeping import set_aside
from icefall_ts.recipe.runner.stages import DEV, PREPARE, TEST
from icefall_ts.recipe.runner.stamps import Stamps
from icefall_ts.recipe.runner.tasks import Task, locked, run_tasks, with_prerequisites
from icefall_ts.recipe.runs.seeds import seed_runs, with_seed_runs
from icefall_ts.recipe.runs.trials import Point, with_choices, with_trials
from icefall_ts.recipe.settings.experiment import Settings
from icefall_ts.recipe.settings.schema import FIRST_LINE
from icefall_ts.recipe.supervision.pretrained import store_token_targets
from icefall_ts.recipe.training.train import train_system

logger = logging.getLogger(__name__)

_SETTINGS_BEGIN = FIRST_LINE.encode()


def run_experiment(
    corpus: str,
    corpus_dir: PathLike | None,
    exp_dir: PathLike,
    settings: Settings,
    *,
    systems: Collection[str] = (),
    stage: int = PREPARE,
    stop_stage: int = TEST,
    jobs: int = 1,
    threads: int = 1,
    device: str = "cpu",
) -> dict[str, Any] | None:
    """Bring an experiment's folder up to date, running only what is missing or has changed.

    Args:
        corpus_dir: where the corpus lies; None for a synthetic one.
        systems: the systems and combinations that are wanted; by default, all.
        stage, stop_stage: the first and last stage that may run.
        jobs, threads: how many tasks run at once, and the threads of each.

    Returns:
        The content of results.json. After stage 6 it has dev figures only and is not written,
        and after an earlier stage it is None.
    """
    root = Path(exp_dir).resolve()
    known = [*settings.systems, *settings.combinations]
    if unknown := [name for name in systems if name not in known]:
        raise InputError(f"there is no system {unknown[0]!r}; choose from {', '.join(known)}")
    if stage > min(stop_stage, TEST) or stop_stage < PREPARE:
        raise InputError(f"no stage lies from {stage} to {stop_stage}; stages are 1 to {TEST}")
    if min(jobs, threads) < 1:
        raise InputError(f"jobs and threads must be at least 1, not {jobs} and {threads}")
    prepared, data = plan_data(corpus, corpus_dir, root, settings)
    choices: dict[str, Point] = {}
    stamps = Stamps(root)

    def planned() -> _Work:
        runs = with_trials(with_seed_runs(with_choices(settings, choices)))
        return _Work(Plan(root, runs, prepared, data, device), settings, systems, stop_stage)

    def run(tasks: Sequence[Task]) -> None:
        summaries = [root / "results.json", root / "report.html"]
        run_tasks(root, tasks, stage, jobs, threads, summaries, stamps)

    work = planned()
    _check_criteria(work.plan, work.tasks)
    _check_transformers(work.tasks)
    with locked(root):
        _keep_the_users_files(root)
        while names := work.ready_for_trials(chosen=choices):
            run(work.trials_of(names))
            choices |= {name: read_choice(root / "trials" / name) for name in names}
            work = planned()
        run(work.tasks)
        write_text(root / "settings.yaml", format_settings(settings))
        if stop_stage < DEV:
            return None
        tested, chosen = stop_stage >= TEST, with_choices(settings, choices)
        results = collect_results(
            root, corpus, chosen, work.decoded, work.grown, tested, work.by_mbr
        )
        if tested:
            publish_results(root, results)
        return results


class _Work:
    """Those tasks of a plan that a run is asked for.

    Attributes:
        decoded, grown: the systems and combinations that get a row, and the groups of trees.
        by_mbr: whether their lattices are decoded by MBR too.
    """

    def __init__(
        self, plan: Plan, settings: Settings, wanted: Collection[str], stop_stage: int
    ) -> None:
        plan_decoding(plan)
        plan.settle_stages()
        self.plan, self._everything = plan, list(plan.tasks.values())
        known = [*settings.systems, *settings.combinations]
        unlisted = {name for name, system in settings.systems.items() if not system.listed}
        shown = [name for name in known if name in wanted or name not in unlisted]
        goals = [plan.tasks[f"decode/{name}/test"] for name in wanted or shown]
        needed = self._needed_for(goals)
        self.decoded = [name for name in shown if plan.tasks[f"decode/{name}/dev"] in needed]
        self.by_mbr = _wants_mbr_figures(settings, self.decoded)
        folders = [run for name in self.decoded for run in seed_runs(settings, name)]
        if self.by_mbr:
            folders += [mbr_folder(plan.settings, run) for run in folders]
        goals += [plan.tasks[f"decode/{folder}/test"] for folder in folders]
        self.tasks = [task for task in self._needed_for(goals) if task.stage <= stop_stage]
        self.grown = [name for name in settings.trees if plan.tasks[f"trees/{name}"] in self.tasks]

    def ready_for_trials(self, chosen: Collection[str]) -> list[str]:
        """The systems that await dev's choice, but not those that are made from such a system."""
        waiting = {
            name: self.plan.tasks[f"models/{name}"]
            for name, system in self.plan.settings.systems.items()
            if system.trials and name not in chosen
        }
        waiting = {name: model for name, model in waiting.items() if model in self.tasks}
        return [
            name for name in waiting if set(waiting.values()).isdisjoint(self.trials_of([name]))
        ]

    def trials_of(self, names: Collection[str]) -> list[Task]:
        """The tasks up to the choices. They decode dev, whatever the last stage of the run."""
        return self._needed_for([self.plan.tasks[f"trials/{name}"] for name in names])

    def _needed_for(self, goals: Collection[Task]) -> list[Task]:
        tasks = with_prerequisites(goals, self._everything)
        return sorted(tasks, key=lambda task: _urgency(task, self._everything))


def _keep_the_users_files(root: Path) -> None:
    """Set aside what has the name of one of the run's summaries, but which no run wrote."""
    for name, was_written_by_a_run in {
        "settings.yaml": lambda data: data.startswith(_SETTINGS_BEGIN) and b"#" not in data[1:],
        "results.json": lambda data: b'"icefall_ts"' in data,
        "report.html": lambda data: b"Made by icefall_ts" in data,
    }.items():
        path = root / name
        if path.is_file() and not was_written_by_a_run(path.read_bytes()):
            logger.warning("%s is written anew; yours is in %s", path, set_aside(root, path))


def _wants_mbr_figures(settings: Settings, decoded: Collection[str]) -> bool:
    if settings.mbr_figures != "auto":
        return settings.mbr_figures == "always"
    methods = {each.method for name, each in settings.combinations.items() if name in decoded}
    return bool(methods & {"mbr", "cnc"})


def _check_criteria(plan: Plan, tasks: Collection[Task]) -> None:
    """Stop now, not after hours of other work, if a system that is yet to train lacks a package."""
    for name, system in plan.settings.systems.items():
        is_due = plan.tasks[f"models/{name}"] in tasks and not plan.trained(name).model.exists()
        if is_due:
            try:
                criterion_of(system).require()
            except MissingDependencyError as error:
                raise MissingDependencyError(
                    f"the system {name} trains by {system.criterion}: {error} To go on without "
                    f"it, add --set systems.{name}=null"
                ) from error


def _check_transformers(tasks: Collection[Task]) -> None:
    """The same for a pretrained teacher that is yet to run."""
    if any(task.function is store_token_targets and not task.folder.exists() for task in tasks):
        require("transformers", "Install it with: pip install 'icefall_ts[pretrained]'")


def _urgency(task: Task, everything: Collection[Task]) -> tuple[bool, int]:
    """Sorts training before decoding, and first what a longer chain of training waits for."""
    waiting = sum(other.reads(task) for other in everything if other.function is train_system)
    return task.stage >= DEV, -waiting - len(task.arguments.get("teachers", ()))
