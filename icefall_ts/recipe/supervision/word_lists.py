"""What teachers recognise in the training set, for word KL: n-best lists, or samples."""

import math
from pathlib import Path
from typing import Any

import torch

from icefall_ts.decode import Lattice, LatticeGenerator, nbest_paths, read_lattices, sample_paths
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.arpa import ArpaModel
from icefall_ts.losses import WordKLLoss
from icefall_ts.progress import progress
from icefall_ts.recipe.data.batches import Batch, Split, plain_batches
from icefall_ts.recipe.decoding.searching import search_training_set
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem, load_compiler, load_tree
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.recipe.runner.stages import STUDENTS
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.supervision.base import Planner, Setup, Supervision
from icefall_ts.recipe.supervision.lattices import lattices_folder, plan_lattices

LISTS = "lists.npz"
_KIND, _VERSION = "word_lists", 1


class Hypotheses(Supervision):
    """From each teacher's lattices: its n-best lists, or new samples at every step."""

    @classmethod
    def plan(cls, plan: Planner, name: str) -> dict[str, Any]:
        student = plan.settings.systems[name]
        if student.hypothesis_lm == "unigram":
            return {"lattices": [plan_lattices(plan, t) / "found.npz" for t in student.teachers]}
        searches = [
            plan.add(
                STUDENTS,
                f"hypotheses/{teacher}",
                search_training_set,
                spec=plan.search_spec(STUDENTS, teacher, plan.settings.lattices),
                features=plan.train.features,
            )
            for teacher in student.teachers
        ]
        return {"lattices": [folder / "lattices.npz" for folder in searches]}

    @classmethod
    def folders(cls, settings: Settings, name: str) -> list[str]:
        student = settings.systems[name]
        if student.hypothesis_lm == "unigram":
            return [lattices_folder(teacher) for teacher in student.teachers]
        return [f"hypotheses/{teacher}" for teacher in student.teachers]

    def __init__(self, setup: Setup) -> None:
        student = setup.settings
        self._size, self._scale = student.num_hypotheses, 1 / student.temperature
        self._draws = student.hypotheses == "samples"
        self._teachers: list[dict[str, Any]] = []
        for found in map(read_lattices, setup.lattices):
            self._teachers.append(
                found if self._draws else {name: self._best(found[name]) for name in found}
            )

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        teachers = [[each[u.name] for u in batch.utterances] for each in self._teachers]
        if self._draws:
            teachers = [[self._drawn(lattice) for lattice in each] for each in teachers]
        return {"teachers": teachers}

    def _best(self, lattice: Lattice) -> dict[str, float]:
        paths = nbest_paths(lattice, self._size, self._scale, self._scale)
        return {" ".join(path.words): path.score for path in paths}

    def _drawn(self, lattice: Lattice) -> list[str]:
        seed = int(torch.randint(2**31, ()))  # Torch is seeded for each epoch.
        paths = sample_paths(lattice, self._size, self._scale, self._scale, seed=seed)
        return [" ".join(path.words) for path in paths]


class WordLists(Supervision):
    """Each teacher's n-best lists, rescored under the word LM that the student has too."""

    @classmethod
    def plan(cls, plan: Planner, name: str) -> dict[str, Any]:
        student = plan.settings.systems[name]
        folders = [
            plan.add(
                STUDENTS,
                word_lists_folder(teacher, student),
                store_word_lists,
                system=plan.trained(teacher),
                lattices=plan_lattices(plan, teacher) / "found.npz",
                size=student.num_hypotheses,
                acoustic_scale=student.acoustic_scale,
                graph_scale=student.graph_scale,
                hardware=plan.hardware,
                train=plan.train,
                lang=plan.lang,
                topology=plan.settings.system_topology(teacher),
            )
            for teacher in student.teachers
        ]
        return {"lattices": [folder / LISTS for folder in folders]}

    @classmethod
    def folders(cls, settings: Settings, name: str) -> list[str]:
        student = settings.systems[name]
        lists = [word_lists_folder(teacher, student) for teacher in student.teachers]
        return [*map(lattices_folder, student.teachers), *lists]

    def __init__(self, setup: Setup) -> None:
        self._teachers = [load_word_lists(path) for path in setup.lattices]

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        return {"teachers": [[each[u.name] for u in batch.utterances] for each in self._teachers]}


def word_lists_folder(teacher: str, student: SystemSettings) -> str:
    """Where a teacher's lists lie. Students with the same size and scales share them."""
    scales = f"{student.acoustic_scale}-{student.graph_scale}"
    return f"word-lists/{teacher}.{student.num_hypotheses}-best-{scales}"


def training_unigram(lang: Path, train: Split) -> ArpaModel:
    """The word LM with which the training set's lattices are made."""
    return LatticeGenerator(lang, [utterance.text for utterance in train.load()]).language_model


@torch.no_grad()
def store_word_lists(
    folder: Path,
    system: TrainedSystem,
    lattices: Path,
    size: int,
    acoustic_scale: float,
    graph_scale: float,
    hardware: Hardware,
    train: Split,
    lang: Path,
    topology: str,
) -> None:
    """Write the best sentences of a teacher's unigram lattices, scored as a student's will be."""
    model, found = system.load_model(hardware.device), read_lattices(lattices)
    tree = load_tree(system.tree)
    loss = WordKLLoss(
        load_compiler(lang, device=hardware.device, topology=topology, tree=tree),
        word_lm=training_unigram(lang, train),
        acoustic_scale=acoustic_scale,
        graph_scale=graph_scale,
    )
    lists = {}
    with costed(folder):
        batches = plain_batches(train.load(system.subsampling))
        for batch in progress(batches, f"lists of {folder.name}", unit="batch"):
            best = [nbest_paths(found[utterance.name], size) for utterance in batch.utterances]
            scores = hardware.score(model, batch.features, batch.lengths)
            for utterance, scored in zip(batch.utterances, loss.rescore(scores, best)):
                lists[utterance.name] = {text: x for text, x in scored.items() if x > -math.inf}
    write_archive(folder / LISTS, _KIND, _VERSION, {"lists": lists})


def load_word_lists(path: Path) -> dict[str, dict[str, float]]:
    """For each utterance, the log score of each sentence."""
    return read_archive(path, _KIND, _VERSION)["lists"]
