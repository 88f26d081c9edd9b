"""The tasks of an experiment up to its trained models: what each is given, and where it writes."""

import graphlib
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from icefall_ts.recipe.checks.unread import unread_by_system
from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.decoding import searching
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem
from icefall_ts.recipe.plan.data import DataFiles, named_file
from icefall_ts.recipe.runner.stages import FLAT_START, MMI, STUDENTS, TREES
from icefall_ts.recipe.runner.tasks import Task
from icefall_ts.recipe.settings.experiment import DecodingSettings, LatticeSettings, Settings
from icefall_ts.recipe.supervision.lattices import plan_lattices
from icefall_ts.recipe.training import clustering
from icefall_ts.recipe.training.train import train_system

_WHERE_IT_RUNS = ("hardware", "device", "spec.hardware", "speech.hardware")


def graph_folder(settings: Settings, name: str) -> str:
    """Where the decoding graph of a system or of a joint search lies.

    Those with the same topology, trees and head share the graph of the first of them.
    """

    def needs(each: str) -> tuple[str, list[str], str]:
        members = settings.combinations[each].systems if each in settings.combinations else [each]
        trees = [settings.systems[member].tree for member in members]
        return settings.system_topology(members[0]), trees, settings.systems[members[0]].model.head

    joint = [
        n for n, each in settings.combinations.items() if each.method in ("joint", "log-linear")
    ]
    wanted = needs(name)
    return "graphs/" + next(n for n in (*settings.systems, *joint) if needs(n) == wanted)


def statistics_folder(settings: Settings, group: str) -> str:
    """Where the statistics lie that an entry of `trees` is grown from."""
    tree = settings.trees[group]
    return f"statistics/{settings.tree_topology(group)}-{tree.context}-{tree.statistics}"


class Plan:
    """The tasks, by the name of their folder. Each method adds those that its answer needs."""

    def __init__(
        self, root: Path, settings: Settings, prepared: Iterable[Task], data: DataFiles, device: str
    ) -> None:
        self.tasks = {task.folder.relative_to(root).as_posix(): task for task in prepared}
        self.root, self.settings, self.data, self.hardware = root, settings, data, Hardware(device)
        self.train, self.lang = data.splits["train"], data.lang
        self.corpus = data.manifests["train"].parent
        for group in settings.trees:
            self._add_trees(group)
        for name in settings.systems:
            self._add_model(name)

    def add(
        self,
        stage: int,
        name: str,
        function: Callable[..., None],
        ignores: Collection[str] = (),
        /,
        **given: Any,
    ) -> Path:
        """Plan a task, unless an earlier stage has it already, and return its folder.

        Args:
            ignores: as in `Task`. No task is outdated by its hardware.
        """
        if name not in self.tasks or stage < self.tasks[name].stage:
            ignores = (*_WHERE_IT_RUNS, *ignores)
            self.tasks[name] = Task(stage, self.root / name, function, given, ignores)
        return self.root / name

    def settle_stages(self) -> None:
        """Put off each task to the stage of its inputs, as a directed tree waits for models."""
        needs = {
            name: [other for other, source in self.tasks.items() if task.reads(source)]
            for name, task in self.tasks.items()
        }
        for name in graphlib.TopologicalSorter(needs).static_order():
            stage = max(self.tasks[each].stage for each in (name, *needs[name]))
            self.tasks[name] = replace(self.tasks[name], stage=stage)

    def trained(self, name: str) -> TrainedSystem:
        system = self.settings.systems[name]
        group = self.settings.group_of(system.tree)
        tree = self.root / f"trees/{group}/{system.tree}.npz" if group else None
        model = self.root / f"models/{name}/model.pt"
        return TrainedSystem(model, tree, system.model.network, system.model.subsampling)

    def search_spec(
        self, stage: int, name: str, beams: LatticeSettings, weights: Sequence[float] = (1.0,)
    ) -> searching.SearchSpec:
        """The search of a system, or the joint search of a combination."""
        settings, data = self.settings, self.data
        members = settings.combinations[name].systems if name in settings.combinations else [name]
        systems = [self.trained(member) for member in members]
        words = self.add(
            stage, "word-graph", searching.compile_words, lang=data.decoding_lang, lm=data.lm
        )
        folder, lg = graph_folder(settings, name), words / "graph.npz"
        if settings.systems[members[0]].model.is_transducer:
            graph = self.add(stage, folder, searching.compile_transducer_graph, words=lg)
        else:
            topology, trees = settings.system_topology(members[0]), [s.tree for s in systems]
            graph = self.add(
                stage, folder, searching.compile_graph, words=lg, topology=topology, trees=trees
            )
        scales = [w * settings.systems[m].decoding.acoustic_scale for w, m in zip(weights, members)]
        spec = searching.SearchSpec(
            systems, scales, graph / "graph.npz", beams, self.hardware, data.rescoring_lm
        )
        combination = settings.combinations.get(name)
        if combination and combination.mixing == "linear":
            shares = [weight / sum(weights) for weight in weights]
            scale = settings.systems[members[0]].decoding.acoustic_scale
            spec = replace(spec, weights=shares, mixing="linear", mixture_scale=scale)
        if combination and combination.retime:
            are_posteriors = all(
                criterion_of(settings.systems[m]).gives_posteriors for m in members
            )
            return replace(spec, retime=True, retiming_lang=None if are_posteriors else data.lang)
        return spec

    def _aligner(self, topology: str) -> TrainedSystem:
        return self.trained(self.settings.aligner_of(topology) or self.settings.aligner)

    def alignments(self, topology: str) -> Path:
        folder = self.add(
            FLAT_START,
            "alignments" if topology == self.settings.topology else f"alignments-{topology}",
            clustering.align,
            system=self._aligner(topology),
            hardware=self.hardware,
            train=self.train,
            lang=self.lang,
            topology=topology,
        )
        return folder / "train.npz"

    def _add_trees(self, group: str) -> None:
        tree, topology = self.settings.trees[group], self.settings.tree_topology(group)
        given: dict[str, Any]
        if tree.method == "intersect":
            members = [self.trained(system).tree for system in tree.systems]
            given = {"members": members, "lang": self.lang, "topology": topology}
            self.add(TREES, f"trees/{group}", clustering.intersect, **given)
            return
        speech = clustering.AlignedSpeech(
            self.train,
            self.alignments(topology),
            self.lang,
            topology,
            tree.context,
            self._aligner(topology) if tree.statistics == "soft" else None,
            self.hardware,
            self._aligner(topology).subsampling,
        )
        statistics = statistics_folder(self.settings, group)
        self.add(TREES, statistics, clustering.gather_statistics, speech=speech)
        self.add(
            TREES,
            f"trees/{group}",
            clustering.build_trees,
            settings=replace(tree, questions="", systems=()),  # The files count, not their names.
            seed=self.settings.seed,
            statistics=self.root / statistics / "stats.npz",
            questions=named_file(f"trees.{group}.questions", tree.questions)
            if tree.questions
            else None,
            speech=speech if tree.systems else None,
            lattices=[plan_lattices(self, system) / "found.npz" for system in tree.systems],
        )

    def _add_model(self, name: str) -> None:
        settings = self.settings
        system, topology = settings.systems[name], settings.system_topology(name)
        criterion = criterion_of(system)
        if not criterion.is_trained:
            criterion.plan_model(self, name)
            return
        files: dict[str, Any] = {"lattices": []}
        for source in criterion.supervision(system):
            files |= source.plan(self, name)
        stage = FLAT_START if name == settings.aligner_of(topology) else MMI
        if system.teachers or system.pretrained:
            stage = STUDENTS
        # The stamp holds the hashes of the tree and of other models, so it needs no names of them.
        # How a model is decoded does not change it.
        own = replace(system, tree="", topology="auto", teachers=(), init="", listed=True)
        unread = [f"settings.{setting}" for setting in unread_by_system(system)]
        self.add(
            stage,
            f"models/{name}",
            train_system,
            # Copies follow from the other arguments, so labelling them again retrains nothing.
            ["copies", *unread],
            settings=replace(own, decoding=DecodingSettings()),
            seed=settings.seed,
            hardware=Hardware.choose(self.hardware.device, system.training.precision),
            train=self.train,
            dev=self.data.splits["dev"],
            lang=self.lang,
            topology=topology,
            tree=self.trained(name).tree,
            alignments=self.alignments(topology) if criterion.needs_alignments(system) else None,
            teachers=[self.trained(teacher) for teacher in system.teachers],
            init=self.trained(system.init).model if system.init else None,
            **files,
        )
