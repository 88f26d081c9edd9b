"""Augmented copies of the training set that teachers label once, for all epochs and seeds.

A copy's folder holds features/shard-N.npz, and in targets/ what `generate_targets` stores for them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.losses import SequenceKLLoss, SequenceTargets
from icefall_ts.recipe.data.augment import shortest_length
from icefall_ts.recipe.data.batches import (
    FEATURE_SHIFT,
    Batch,
    Epoch,
    Split,
    Utterance,
    load_features,
    save_features,
)
from icefall_ts.recipe.data.features import filterbank_for
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem, load_tree, training_compiler
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.recipe.runner.sharing import share_out
from icefall_ts.recipe.runner.stages import STUDENTS
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.settings.training import AugmentationSettings
from icefall_ts.recipe.supervision import released
from icefall_ts.recipe.supervision.base import Planner, Setup, Supervision
from icefall_ts.recipe.supervision.teachers import load_ensemble
from icefall_ts.teachers import collate_targets, generate_targets
from icefall_ts.teachers.cuts import require_lhotse
from icefall_ts.teachers.stored.reading import TargetsById

AS_STORED = AugmentationSettings(
    stretch=0, shift=0, warp=0, gain=0, frequency_masks=0, time_masks_per_second=0
)
"""A copy has been augmented already."""

_IN_A_SHARD = 2500  # Utterances. An interruption loses no more than these.
_BATCH_SECONDS = 120.0


class LabelledCopies(Supervision):
    """The epochs take the copies in turn."""

    is_augmented = True

    @classmethod
    def plan(cls, plan: Planner, name: str) -> dict[str, Any]:
        student = plan.settings.systems[name]
        copies = [
            plan.add(
                STUDENTS,
                folder,
                store_copy,
                labelling=Labelling.of(student),
                seeds=[plan.settings.seed, number],
                device=plan.hardware.device,
                train=plan.train,
                lang=plan.lang,
                topology=plan.settings.system_topology(name),
                tree=plan.trained(name).tree,
                teachers=[plan.trained(teacher) for teacher in student.teachers],
            )
            for number, folder in enumerate(cls.folders(plan.settings, name), start=1)
        ]
        return {"copies": copies}

    @classmethod
    def folders(cls, settings: Settings, name: str) -> list[str]:
        """Students that would store the same share the copies of the first of them.

        Trials count as first, since they are made before their system's settings are known.
        """

        def needs(each: str) -> tuple[object, ...]:
            system = settings.systems[each]
            outputs = system.tree, settings.system_topology(each)
            return bool(system.copies), outputs, system.teachers, Labelling.of(system)

        alike = [each for each in settings.systems if needs(each) == needs(name)]
        first = min(alike, key=lambda each: not settings.is_trial(each))
        return [f"copies/{first}/{number + 1}" for number in range(settings.systems[name].copies)]

    def __init__(self, setup: Setup) -> None:
        self._copies = [open_copy(folder) for folder in setup.copies]
        self._current = self._copies[0]

    def speech(self, utterances: Sequence[Utterance], epoch: int) -> Sequence[Utterance]:
        """An `Epoch` stretches each alignment to its copy's length.

        A copy that has fewer frames than its alignment has states goes without one, and the loss
        reports it if it has no path.
        """
        self._current = self._copies[(epoch - 1) % len(self._copies)]
        features, copies = self._current.features(), []
        for original in utterances:
            copy = replace(original, features=features[original.name])
            if copy.alignment and shortest_length(copy.alignment) > copy.num_frames:
                copy = replace(copy, alignment=None)
            copies.append(copy)
        return copies

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        return {"targets": self._current.targets(batch.utterances, loss)}


@dataclass(frozen=True)
class Labelling:
    """Those settings of a student on which its copies depend."""

    augmentation: AugmentationSettings
    weights: Sequence[float]
    combine: str
    temperature: float
    acoustic_scale: float
    graph_scale: float
    leaky_hmm: float
    precision: str

    @classmethod
    def of(cls, student: SystemSettings) -> "Labelling":
        return cls(
            student.augmentation,
            student.weights,
            student.combine,
            student.temperature,
            student.acoustic_scale,
            student.graph_scale,
            student.training.leaky_hmm,
            student.training.precision,
        )


class Copy:
    """The features and targets of one copy. Both stay on the disk until they are used."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def features(self) -> dict[str, np.ndarray]:
        shards = sorted(self._folder.glob("features/shard-*.npz"))
        return {name: rows for path in shards for name, rows in load_features(path).items()}

    def targets(self, utterances: Sequence[Utterance], loss: SequenceKLLoss) -> SequenceTargets:
        cuts = [self._with_targets(_cut(u.name, u.features)) for u in utterances]
        found = collate_targets(cuts, loss)
        # Nothing warps a copy, so the loss need not watch for that.
        return SequenceTargets(found.occupancy, found.lengths, found.offset)

    @cached_property
    def _with_targets(self) -> TargetsById:
        return TargetsById((self._folder / "targets").resolve())


def open_copy(folder: Path) -> Copy | released.Copy:
    return released.Copy(folder) if released.is_copy(folder) else Copy(folder)


def _cut(name: str, features: np.ndarray) -> Any:
    return require_lhotse().MonoCut(name, 0.0, round(len(features) * FEATURE_SHIFT, 2), channel=0)


def store_copy(
    folder: Path,
    labelling: Labelling,
    seeds: Sequence[int],
    device: str,
    train: Split,
    lang: Path,
    topology: str,
    tree: Path | None,
    teachers: Sequence[TrainedSystem],
) -> None:
    """Write a `Copy`: the training set, augmented as `seeds` decide, and the teachers' targets."""
    shards, subsampling = math.ceil(len(train.load()) / _IN_A_SHARD), teachers[0].subsampling
    with costed(folder, resumes=True):
        augment = partial(
            _augment, folder, labelling.augmentation, seeds, train, subsampling, shards
        )
        share_out(augment, shards)
        label = partial(_label, folder, labelling, device, lang, topology, tree, teachers)
        share_out(label, shards)


def _augment(
    folder: Path,
    augmentation: AugmentationSettings,
    seeds: Sequence[int],
    train: Split,
    subsampling: int,
    shards: int,
    rank: int,
    world_size: int,
) -> None:
    """Each shard is drawn from all over the training set, so it has other voices to mix in."""
    utterances, filterbank = train.load(subsampling), filterbank_for(train.features, augmentation)
    for shard in range(rank, shards, world_size):
        path = folder / f"features/shard-{shard:06d}.npz"
        if not path.exists():
            own, rng = utterances[shard::shards], np.random.default_rng([*seeds, shard])
            epoch = Epoch(own, _BATCH_SECONDS, augmentation, rng, filterbank=filterbank)
            augmented = (utterance for batch in epoch if batch for utterance in batch.utterances)
            save_features(path, ((u.name, u.features) for u in augmented))


def _label(
    folder: Path,
    labelling: Labelling,
    device: str,
    lang: Path,
    topology: str,
    tree: Path | None,
    teachers: Sequence[TrainedSystem],
    rank: int,
    world_size: int,
) -> None:
    """The teachers hear the features as they were stored, rounded as for the student."""
    hardware = Hardware.choose(device, labelling.precision)
    if hardware.precision == "float16":  # It could overflow, with no later batch to make up for it.
        hardware = replace(hardware, precision="float32")
    loss = SequenceKLLoss(
        training_compiler(lang, device, topology, load_tree(tree)),
        [load_tree(teacher.tree) for teacher in teachers],
        labelling.weights or None,
        labelling.combine,
        temperature=labelling.temperature,
        acoustic_scale=labelling.acoustic_scale,
        graph_scale=labelling.graph_scale,
        leaky_hmm=labelling.leaky_hmm,
    )
    features = Copy(folder).features()

    def cuts() -> Iterator[Any]:
        return (_cut(name, rows) for name, rows in features.items())

    generate_targets(
        cuts(),
        load_ensemble(teachers, hardware),
        loss,
        folder / "targets",
        keep_mass=1,
        shard_size=_IN_A_SHARD,
        max_duration=_BATCH_SECONDS,
        features=lambda cut: features[cut.id],
        padding=0.0,
        share=(rank, world_size),
    )
