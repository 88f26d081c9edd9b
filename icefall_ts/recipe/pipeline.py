"""Runs an experiment: plans its tasks, does those that are due, and sums up."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError, MissingDependencyError, require
from icefall_ts.formats.files import PathLike, write_text
from icefall_ts.recipe.config import format_settings
from icefall_ts.recipe.plan.data import plan_data
from icefall_ts.recipe.plan.decoding import mbr_folder, plan_decoding
from icefall_ts.recipe.plan.training import DEV, PREPARE, TEST, Plan
from icefall_ts.recipe.report.results import collect_results, publish_results
from icefall_ts.recipe.runner.tasks import Task, locked, run_tasks, with_prerequisites
from icefall_ts.recipe.settings.experiment import STOCK_MMI, Settings
from icefall_ts.recipe.settings.seeds import seed_runs, with_seed_runs
from icefall_ts.recipe.training.pretrained import store_token_targets
from icefall_ts.recipe.training.stock import import_icefall
from icefall_ts.recipe.training.train import train_system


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
    plan = Plan(root, with_seed_runs(settings), prepared, data, device)
    plan_decoding(plan)
    plan.settle_stages()
    hidden = {name for name, system in settings.systems.items() if not system.listed} - {*systems}
    goals = [plan.tasks[f"decode/{name}/test"] for name in systems or known if name not in hidden]
    everything = list(plan.tasks.values())
    needed = with_prerequisites(goals, everything)
    decoded = [n for n in known if plan.tasks[f"decode/{n}/dev"] in needed and n not in hidden]
    runs = [run for name in decoded for run in seed_runs(settings, name)]
    by_mbr = _wants_mbr_figures(settings, decoded)
    folders = [*runs, *(mbr_folder(plan.settings, run) for run in runs if by_mbr)]
    goals += [plan.tasks[f"decode/{folder}/test"] for folder in folders]
    tasks = [task for task in with_prerequisites(goals, everything) if task.stage <= stop_stage]
    tasks.sort(key=lambda task: _urgency(task, everything))
    grown = [group for group in settings.trees if plan.tasks[f"trees/{group}"] in tasks]
    _check_icefall(plan, tasks)
    _check_transformers(tasks)

    with locked(root):
        summaries = [root / "results.json", root / "report.html"]
        run_tasks(root, tasks, stage, jobs, threads, outdates=summaries)
        write_text(root / "settings.yaml", format_settings(settings))
        if stop_stage < DEV:
            return None
        tested = stop_stage >= TEST
        results = collect_results(root, corpus, settings, decoded, grown, tested, by_mbr)
        if tested:
            publish_results(root, results)
        return results


def _wants_mbr_figures(settings: Settings, decoded: Collection[str]) -> bool:
    if settings.mbr_figures != "auto":
        return settings.mbr_figures == "always"
    methods = {each.method for name, each in settings.combinations.items() if name in decoded}
    return bool(methods & {"mbr", "cnc"})


def _check_icefall(plan: Plan, tasks: Collection[Task]) -> None:
    """Stop now, not after hours of other work, if a system that is yet to train needs icefall."""
    for name, system in plan.settings.systems.items():
        is_due = plan.tasks[f"models/{name}"] in tasks and not plan.trained(name).model.exists()
        if system.criterion == STOCK_MMI and is_due:
            try:
                import_icefall()
            except MissingDependencyError as error:
                raise MissingDependencyError(
                    f"the system {name} trains by {STOCK_MMI}: {error} To go on without it, add "
                    f"--set systems.{name}=null"
                ) from error


def _check_transformers(tasks: Collection[Task]) -> None:
    """The same for a pretrained teacher that is yet to run."""
    if any(task.function is store_token_targets and not task.folder.exists() for task in tasks):
        require("transformers", "Install it with: pip install 'icefall_ts[pretrained]'")


def _urgency(task: Task, everything: Collection[Task]) -> tuple[bool, int]:
    """Sorts training before decoding, and first what a longer chain of training waits for."""
    waiting = sum(other.reads(task) for other in everything if other.function is train_system)
    return task.stage >= DEV, -waiting - len(task.arguments.get("teachers", ()))
