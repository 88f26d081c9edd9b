"""Augmented copies of the training set that teachers label once, for all epochs and seeds."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.losses import SequenceKLLoss, SequenceTargets
from icefall_ts.progress import progress
from icefall_ts.recipe.data.augment import shortest_length
from icefall_ts.recipe.data.batches import (
    Batch,
    Epoch,
    FrameTargets,
    Split,
    Utterance,
    load_features,
    plain_batches,
    save_features,
)
from icefall_ts.recipe.data.features import filterbank_for
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem, load_tree, training_compiler
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.settings.training import AugmentationSettings
from icefall_ts.recipe.training.base import Criterion, Teachers
from icefall_ts.teachers.stored.store import FINE_LEVELS, list_store, pack, quantise, writing_store

AS_STORED = AugmentationSettings(
    stretch=0, shift=0, warp=0, gain=0, frequency_masks=0, time_masks_per_second=0
)
"""A copy has been augmented already."""

_KIND, _VERSION = "kl_offsets", 1
_BATCH_SECONDS = 120.0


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


@dataclass(frozen=True)
class Copy:
    """The files of one copy. The first two are indexes, which hold the hash of their rows.

    The rows of the occupancy are in occupancy.store. Earlier copies have occupancy.f16.
    """

    features: Path
    occupancy: Path
    offsets: Path

    @classmethod
    def at(cls, folder: Path) -> "Copy":
        return cls(folder / "features.npz", folder / "occupancy.npz", folder / "offsets.npz")

    def load(self) -> list[Utterance]:
        """Each utterance with its targets, which stay on the disk until they are used."""
        stored, store = (
            read_archive(self.offsets, _KIND, _VERSION),
            self.occupancy.with_suffix(".store"),
        )
        occupancy: dict[str, Any]
        if self.occupancy.with_suffix(".f16").exists() and not store.exists():
            occupancy = load_features(self.occupancy)
        else:
            occupancy = dict(zip(stored["ids"], matrices := list_store(store)))
            if len(matrices) != len(stored["ids"]):
                raise InputError(f"{store}: truncated; {self.offsets} lists more utterances")
        offsets = dict(zip(stored["ids"], stored["offsets"].tolist(), strict=True))
        return [
            Utterance(name, rows, frame_targets=FrameTargets(occupancy[name], offsets[name]))
            for name, rows in load_features(self.features).items()
        ]

    def transcribed(self, originals: Sequence[Utterance]) -> list[Utterance]:
        """The copies of `originals`, with their texts and alignments too.

        An `Epoch` stretches each alignment to its copy's length. A copy that has fewer frames
        than its alignment has states goes without one, and the loss reports it if it has no path.
        """
        sources = {utterance.name: utterance for utterance in originals}
        utterances = []
        for utterance in self.load():
            if source := sources.get(utterance.name):
                alignment = source.alignment
                if alignment and shortest_length(alignment) > utterance.num_frames:
                    alignment = None
                utterances.append(replace(utterance, text=source.text, alignment=alignment))
        return utterances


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
    hardware = Hardware.choose(device, labelling.precision)
    if hardware.precision == "float16":  # It could overflow, with no later batch to make up for it.
        hardware = replace(hardware, precision="float32")
    ensemble, copy = Teachers(teachers, hardware), Copy.at(folder)
    loss = SequenceKLLoss(
        training_compiler(lang, device, topology, load_tree(tree)),
        ensemble.trees,
        labelling.weights or None,
        labelling.combine,
        temperature=labelling.temperature,
        acoustic_scale=labelling.acoustic_scale,
        graph_scale=labelling.graph_scale,
        leaky_hmm=labelling.leaky_hmm,
    )
    offsets: dict[str, float] = {}

    def occupancies() -> Iterator[tuple[str, np.ndarray]]:
        """The teachers hear the features as they were stored, rounded as for the student."""
        speech = [Utterance(name, rows) for name, rows in load_features(copy.features).items()]
        title = f"labelling {folder.parent.name}/{folder.name}"
        for batch in progress(plain_batches(speech, _BATCH_SECONDS), title, unit="batch"):
            targets = loss.targets(ensemble.score(batch))
            occupancy = targets.occupancy.cpu().numpy()
            for utterance, rows, offset in zip(
                batch.utterances, occupancy, targets.offset.tolist()
            ):
                offsets[utterance.name] = offset
                yield utterance.name, rows[: utterance.num_frames]

    with costed(folder):
        augmentation, rng = labelling.augmentation, np.random.default_rng(seeds)
        filterbank = filterbank_for(train.features, augmentation)
        epoch = Epoch(train.load(), _BATCH_SECONDS, augmentation, rng, filterbank=filterbank)
        augmented = (utterance for batch in epoch if batch for utterance in batch.utterances)
        save_features(copy.features, ((u.name, u.features) for u in augmented))
        _save_occupancy(copy.occupancy, occupancies())
    fields = {"ids": list(offsets), "offsets": np.array(list(offsets.values()))}
    write_archive(copy.offsets, _KIND, _VERSION, fields)


def _save_occupancy(path: Path, occupancies: Iterable[tuple[str, np.ndarray]]) -> None:
    """The index at `path` is that of the rows in half precision, whatever form they are stored in.

    A student's stamp holds its hash, so making a deleted copy again retrains nothing.
    """
    ids, lengths, outputs, digest = [], [], 0, hashlib.sha256()
    with writing_store(path.with_suffix(".store")) as add:
        for name, rows in occupancies:
            ids.append(name)
            lengths.append(len(rows))
            outputs = rows.shape[1]
            digest.update(rows.astype("<f2").tobytes())
            add(pack(quantise(rows, FINE_LEVELS), FINE_LEVELS))
    index = {"ids": ids, "lengths": np.array(lengths), "bins": outputs}
    write_archive(path, "features", 1, index | {"sha256": digest.hexdigest()})


class OnCopies(Criterion):
    """Sequence KL from the targets that come with the utterances of a `Copy`."""

    def __init__(self, loss: SequenceKLLoss) -> None:
        super().__init__(loss)
        self._needs_texts = loss.teacher_weight < 1

    def _supervision(self, batch: Batch) -> dict[str, Any]:
        stored = [u.frame_targets for u in batch.utterances if u.frame_targets is not None]
        rows = [torch.tensor(np.asarray(each.occupancy)) for each in stored]
        occupancy = pad_sequence(rows, batch_first=True).float()
        # Half precision leaves each frame's sum a little off one.
        occupancy /= occupancy.sum(dim=2, keepdim=True).clamp(min=0.5)
        lengths = torch.tensor([len(each) for each in rows])
        offsets = torch.tensor([each.offset for each in stored], dtype=torch.float64)
        transcripts = super()._supervision(batch) if self._needs_texts else {}
        return transcripts | {"targets": SequenceTargets(occupancy, lengths, offsets)}
