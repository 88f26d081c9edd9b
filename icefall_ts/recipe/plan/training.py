"""The tasks of an experiment up to its trained models: what each is given, and where it writes."""

import graphlib
import hashlib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.recipe.data import untranscribed
from icefall_ts.recipe.decoding import searching
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem
from icefall_ts.recipe.plan.data import DataFiles, named_file
from icefall_ts.recipe.runner.tasks import Task
from icefall_ts.recipe.settings.experiment import (
    ON_LATTICES,
    ON_TOKENS,
    DecodingSettings,
    LatticeSettings,
    Settings,
    SystemSettings,
)
from icefall_ts.recipe.training import clustering, copies, derived, pretrained, word_lists
from icefall_ts.recipe.training.train import train_system

PREPARE, FLAT_START, TREES, MMI, STUDENTS, DEV, TEST = range(1, 8)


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


def lattices_folder(name: str, pronunciations: str = "best") -> str:
    """Where a system's unigram lattices of the training set lie."""
    return f"lattices/{name}" if pronunciations == "best" else f"lattices/{name}.all-pronunciations"


def word_lists_folder(teacher: str, student: SystemSettings) -> str:
    """Where a teacher's lists lie. Students with the same size and scales share them."""
    scales = f"{student.acoustic_scale}-{student.graph_scale}"
    return f"word-lists/{teacher}.{student.num_hypotheses}-best-{scales}"


def copy_folders(settings: Settings, name: str) -> list[str]:
    """Where a student's copies lie. Those that would store the same share the first one's."""

    def needs(each: str) -> tuple[object, ...]:
        system = settings.systems[each]
        outputs = system.tree, settings.system_topology(each)
        return bool(system.copies), outputs, system.teachers, copies.Labelling.of(system)

    first = next(each for each in settings.systems if needs(each) == needs(name))
    return [f"copies/{first}/{number + 1}" for number in range(settings.systems[name].copies)]


def targets_folder(teacher: str) -> str:
    """Where a pretrained teacher's targets lie. The hash parts two teachers of one last name."""
    last_name = re.sub(r"[^\w-]", "-", Path(teacher).name)
    return f"targets/{last_name}-{hashlib.sha256(teacher.encode()).hexdigest()[:6]}"


def _name_or_folder(teacher: str) -> Path | str:
    """As a `Path`, a folder's files are watched for changes."""
    if (folder := Path(teacher).expanduser()).is_dir():
        return folder.resolve()
    if not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", teacher):
        raise InputError(f"pretrained: {teacher} is no folder, and no name of a Hugging Face model")
    return teacher


class Plan:
    """The tasks, by the name of their folder. Each method adds those that its answer needs."""

    def __init__(
        self, root: Path, settings: Settings, prepared: Iterable[Task], data: DataFiles, device: str
    ) -> None:
        self.tasks = {task.folder.relative_to(root).as_posix(): task for task in prepared}
        self.root, self.settings, self.data, self.hardware = root, settings, data, Hardware(device)
        for group in settings.trees:
            self._add_trees(group)
        for name in settings.systems:
            self._add_model(name)

    def add(self, stage: int, name: str, function: Callable[..., None], /, **given: Any) -> Path:
        """Plan a task, unless an earlier stage has it already, and return its folder."""
        if name not in self.tasks or stage < self.tasks[name].stage:
            self.tasks[name] = Task(stage, self.root / name, function, given)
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
        return TrainedSystem(self.root / f"models/{name}/model.pt", tree, system.model.network)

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
            are_posteriors = all(settings.systems[m].criterion in ON_TOKENS for m in members)
            return replace(spec, retime=True, retiming_lang=None if are_posteriors else data.lang)
        return spec

    def _aligner(self, topology: str) -> TrainedSystem:
        return self.trained(self.settings.aligner_of(topology) or self.settings.aligner)

    def _alignments(self, topology: str) -> Path:
        folder = self.add(
            FLAT_START,
            "alignments" if topology == self.settings.topology else f"alignments-{topology}",
            clustering.align,
            system=self._aligner(topology),
            hardware=self.hardware,
            train=self.data.splits["train"],
            lang=self.data.lang,
            topology=topology,
        )
        return folder / "train.npz"

    def _lattices(self, name: str, pronunciations: str = "best") -> Path:
        """The folder of a system's unigram lattices of the training set."""
        if_set = {} if pronunciations == "best" else {"pronunciations": pronunciations}
        return self.add(
            MMI,
            lattices_folder(name, pronunciations),
            searching.generate_lattices,
            system=self.trained(name),
            acoustic_scale=self.settings.systems[name].decoding.acoustic_scale,
            hardware=self.hardware,
            beams=self.settings.lattices,
            train=self.data.splits["train"],
            lang=self.data.lang,
            topology=self.settings.system_topology(name),
            **if_set,
        )

    def _word_lists(self, teacher: str, student: SystemSettings) -> Path:
        folder = self.add(
            STUDENTS,
            word_lists_folder(teacher, student),
            word_lists.store_word_lists,
            system=self.trained(teacher),
            lattices=self._lattices(teacher) / "found.npz",
            size=student.num_hypotheses,
            acoustic_scale=student.acoustic_scale,
            graph_scale=student.graph_scale,
            hardware=self.hardware,
            train=self.data.splits["train"],
            lang=self.data.lang,
            topology=self.settings.system_topology(teacher),
        )
        return folder / word_lists.LISTS

    def _hypotheses(self, name: str) -> Path:
        """A teacher's lattices of the training set, with the language models of decoding."""
        folder = self.add(
            STUDENTS,
            f"hypotheses/{name}",
            searching.search_training_set,
            spec=self.search_spec(STUDENTS, name, self.settings.lattices),
            features=self.data.splits["train"].features,
        )
        return folder / "lattices.npz"

    def _copies(self, name: str) -> dict[str, list[copies.Copy]]:
        """The labelled copies of the training set, for a student that has any."""
        system = self.settings.systems[name]
        folders = [
            self.add(
                STUDENTS,
                folder,
                copies.store_copy,
                labelling=copies.Labelling.of(system),
                seeds=[self.settings.seed, number],
                device=self.hardware.device,
                train=self.data.splits["train"],
                lang=self.data.lang,
                topology=self.settings.system_topology(name),
                tree=self.trained(name).tree,
                teachers=[self.trained(teacher) for teacher in system.teachers],
            )
            for number, folder in enumerate(copy_folders(self.settings, name), start=1)
        ]
        return {"copies": [copies.Copy.at(folder) for folder in folders]} if folders else {}

    def _untranscribed(self, name: str) -> dict[str, Path]:
        """What a system learns from on the training speech that has no transcripts."""
        system, corpus = self.settings.systems[name], self.data.manifests["train"].parent
        if system.held_back:
            return {"held_back": corpus / untranscribed.HELD_BACK}
        if not system.pretrained:
            return {}
        targets = self.add(
            MMI,
            targets_folder(system.pretrained),
            pretrained.store_token_targets,
            teacher=_name_or_folder(system.pretrained),
            manifest=corpus / untranscribed.MANIFEST,
            tokens=self.data.lang / "tokens.txt",
            hardware=Hardware.choose(self.hardware.device, self.settings.training.precision),
        )
        return {"targets": targets}

    def _add_trees(self, group: str) -> None:
        tree, topology = self.settings.trees[group], self.settings.tree_topology(group)
        given: dict[str, Any]
        if tree.method == "intersect":
            members = [self.trained(system).tree for system in tree.systems]
            given = {"members": members, "lang": self.data.lang, "topology": topology}
            self.add(TREES, f"trees/{group}", clustering.intersect, **given)
            return
        speech = clustering.AlignedSpeech(
            self.data.splits["train"],
            self._alignments(topology),
            self.data.lang,
            topology,
            tree.context,
            self._aligner(topology) if tree.statistics == "soft" else None,
            self.hardware,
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
            lattices=[self._lattices(system) / "found.npz" for system in tree.systems],
        )

    def _add_model(self, name: str) -> None:
        settings, folder = self.settings, f"models/{name}"
        system, topology = settings.systems[name], settings.system_topology(name)
        if system.criterion == "none":
            last = settings.systems[system.init].training.epochs
            when = {"epoch": last + 1 - system.checkpoint if system.checkpoint else None}
            if system.snapshot:
                when = {"epoch": last, "snapshot": system.snapshot}
            self.add(MMI, folder, derived.take_checkpoint, source=self.trained(system.init), **when)
            return
        data = {
            "train": self.data.splits["train"],
            "alignments": self._alignments(topology) if system.needs_alignments else None,
            "lang": self.data.lang,
            "topology": topology,
        }
        if system.criterion == "maximum-likelihood":
            given = {"source": self.trained(system.init), "settings": system.model}
            self.add(MMI, folder, derived.fit_tandem, hardware=self.hardware, **given | data)
            return
        lattices = []
        if system.criterion in ON_LATTICES:
            lattices = [self._lattices(system.init, system.pronunciations) / "complete.npz"]
        elif system.reads_word_lists:
            lattices = [self._word_lists(teacher, system) for teacher in system.teachers]
        elif system.hypothesis_lm == "unigram":
            lattices = [self._lattices(teacher) / "found.npz" for teacher in system.teachers]
        elif system.criterion == "word-kl":
            lattices = [self._hypotheses(teacher) for teacher in system.teachers]
        # The files count, not their names; and how a model is decoded does not change it.
        own = replace(system, tree="", topology="auto", teachers=(), init="", listed=True)
        aligns = name == settings.aligner_of(topology)
        self.add(
            STUDENTS if system.teachers or system.pretrained else FLAT_START if aligns else MMI,
            folder,
            train_system,
            settings=replace(own, decoding=DecodingSettings()),
            seed=settings.seed,
            hardware=Hardware.choose(self.hardware.device, system.training.precision),
            dev=self.data.splits["dev"],
            tree=self.trained(name).tree,
            teachers=[self.trained(teacher) for teacher in system.teachers],
            init=self.trained(system.init).model if system.init else None,
            lattices=lattices,
            **self._untranscribed(name),
            **self._copies(name),
            **data,
        )
