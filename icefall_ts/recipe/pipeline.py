"""The experiment as a list of tasks: what each one is given, and where it puts its results."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, write_text
from icefall_ts.recipe import clustering, decoding
from icefall_ts.recipe.config import format_settings
from icefall_ts.recipe.model import Hardware
from icefall_ts.recipe.plan_data import plan_data
from icefall_ts.recipe.results import collect_results, publish_results
from icefall_ts.recipe.settings import MONOPHONE, Settings
from icefall_ts.recipe.system import TrainedSystem
from icefall_ts.recipe.tasks import Task, locked, run_tasks, with_prerequisites
from icefall_ts.recipe.train import train_system

PREPARE, FLAT_START, TREES, MMI, STUDENTS, DEV, TEST = range(1, 8)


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
    plan = _Plan(corpus, corpus_dir, root, settings, device)
    goals = [plan.tasks[f"decode/{name}/test"] for name in systems or known]
    tasks = with_prerequisites(goals, list(plan.tasks.values()))
    tasks = sorted((task for task in tasks if task.stage <= stop_stage), key=plan.urgency)
    decoded = [name for name in known if plan.tasks[f"decode/{name}/dev"] in tasks]

    with locked(root):
        summaries = [root / "results.json", root / "report.html"]
        run_tasks(root, tasks, stage, jobs, threads, outdates=summaries)
        write_text(root / "settings.yaml", format_settings(settings))
        if stop_stage < DEV:
            return None
        tested = stop_stage >= TEST
        results = collect_results(root, corpus, settings, decoded, tested)
        if tested:
            publish_results(root, results)
        return results


class _Plan:
    """All tasks of an experiment, by the name of their folder."""

    def __init__(
        self, corpus: str, corpus_dir: PathLike | None, root: Path, settings: Settings, device: str
    ) -> None:
        self.tasks: dict[str, Task] = {}
        self._root, self._settings, self._device = root, settings, device
        prepared, data = plan_data(corpus, corpus_dir, root, settings)
        self.tasks |= {task.folder.relative_to(root).as_posix(): task for task in prepared}
        self._splits = data.splits
        self._units = {"lang": data.lang, "topology": settings.topology}
        self._alignments = root / "alignments/train.npz"
        self._trees: dict[str, Path | None] = {MONOPHONE: None}
        self._add(DEV, "word-graph", decoding.compile_words, lang=data.lang, lm=data.lm)
        self._add_trees()
        for name in settings.systems:
            self._add_training(name)
            self._add_search(name, [name])
        for name, combination in settings.combinations.items():
            add = self._add_search if combination.method == "joint" else self._add_mbr
            add(name, combination.systems)

    def urgency(self, task: Task) -> tuple[bool, int]:
        """Sorts training before decoding, and first what a longer chain of training waits for."""
        trainings = (t for t in self.tasks.values() if t.function is train_system)
        waiting = sum(training.reads(task) for training in trainings)
        return task.stage >= DEV, -waiting - len(task.arguments.get("teachers", ()))

    def _add(self, stage: int, name: str, function: Callable[..., None], /, **given: Any) -> None:
        self.tasks[name] = Task(stage, self._root / name, function, given)

    def _tree(self, system: str) -> Path | None:
        return self._trees[self._settings.systems[system].tree]

    def _trained(self, system: str) -> TrainedSystem:
        network = self._settings.systems[system].model.network
        return TrainedSystem(self._root / f"models/{system}/model.pt", self._tree(system), network)

    def _add_trees(self) -> None:
        self._add(
            FLAT_START,
            "alignments",
            clustering.align,
            system=self._trained(self._settings.aligner),
            hardware=Hardware(self._device),
            train=self._splits["train"],
            **self._units,
        )
        for name, tree in self._settings.trees.items():
            self._trees |= {n: self._root / f"trees/{name}/{n}.npz" for n in tree.names(name)}
            self._add(
                TREES,
                f"trees/{name}",
                clustering.build_trees,
                settings=tree,
                seed=self._settings.seed,
                features=self._splits["train"].features,
                alignments=self._alignments,
                **self._units,
            )

    def _add_training(self, name: str) -> None:
        system, tree = self._settings.systems[name], self._tree(name)
        self._add(
            STUDENTS if system.teachers else MMI if tree else FLAT_START,
            f"models/{name}",
            train_system,
            settings=replace(system, tree="", teachers=()),  # The files count, not their names.
            seed=self._settings.seed,
            hardware=Hardware.choose(self._device, system.training.precision),
            train=self._splits["train"],
            dev=self._splits["dev"],
            tree=tree,
            alignments=self._alignments if tree else None,
            teachers=[self._trained(teacher) for teacher in system.teachers],
            **self._units,
        )

    def _add_search(self, name: str, systems: Sequence[str]) -> None:
        self._add(
            DEV,
            f"graphs/{name}",
            decoding.compile_graph,
            words=self._root / "word-graph/graph.npz",
            topology=self._settings.topology,
            trees=[self._tree(system) for system in systems],
        )
        for stage, split in ((DEV, "dev"), (TEST, "test")):
            self._add(
                stage,
                f"decode/{name}/{split}",
                decoding.search,
                systems=[self._trained(system) for system in systems],
                graph=self._root / f"graphs/{name}/graph.npz",
                features=self._splits[split].features,
                hardware=Hardware(self._device),
                **self._tuning(name, split),
            )

    def _add_mbr(self, name: str, systems: Sequence[str]) -> None:
        decodes = [self._root / "decode" / system for system in systems]
        for stage, split in ((DEV, "dev"), (TEST, "test")):
            self._add(
                stage,
                f"decode/{name}/{split}",
                decoding.combine_lattices,
                lattices=[decode / split / "lattices.npz" for decode in decodes],
                member_scales=[decode / "dev/scales.json" for decode in decodes],
                **self._tuning(name, split),
            )

    def _tuning(self, name: str, split: str) -> dict[str, Any]:
        """Decoding dev sees its transcripts. Decoding test sees only the scales that dev chose."""
        if split == "dev":
            return {"settings": self._settings.decoding, "tune_on": self._splits["dev"].text}
        scales = self._root / f"decode/{name}/dev/scales.json"
        return {"settings": self._settings.decoding, "scales": scales}
