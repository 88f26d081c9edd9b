"""Stored features, and the batches made from them."""

import hashlib
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.files import atomic_path, read_lines
from icefall_ts.recipe.data.augment import (
    Distortion,
    Filterbank,
    shortest_length,
    stretch_alignment,
)
from icefall_ts.recipe.data.blending import Blend
from icefall_ts.recipe.settings.training import SUBSAMPLING, AugmentationSettings
from icefall_ts.trees.alignment import Alignment

FEATURE_SHIFT = 0.01
"""Seconds from one frame of features to the next."""

_FEATURES_VERSION = 1
_STORED = np.dtype("<f2")
# Padding to a multiple keeps the shapes few, and the convolutions compile once for each shape.
_LENGTH_STEP = 4  # Output frames.


def save_features(path: Path, features: Iterable[tuple[str, np.ndarray]]) -> None:
    """Store the features [T, F] of each utterance, one at a time, in half precision.

    The rows go to a .f16 file beside `path`. The index at `path` holds their hash, so it changes
    whenever they do.
    """
    ids, lengths, bins, digest = [], [], 0, hashlib.sha256()
    with atomic_path(path.with_suffix(".f16")) as scratch, open(scratch, "wb") as file:
        for name, rows in features:
            ids.append(name)
            lengths.append(len(rows))
            bins, data = rows.shape[1], rows.astype(_STORED).tobytes()
            digest.update(data)
            file.write(data)
    index = {"ids": ids, "lengths": np.array(lengths), "bins": bins, "sha256": digest.hexdigest()}
    write_archive(path, "features", _FEATURES_VERSION, index)


def load_features(path: Path) -> dict[str, np.ndarray]:
    """Read-only float16 [T, F] by utterance. They stay on the disk until they are used."""
    stored = read_archive(path, "features", _FEATURES_VERSION)
    rows, shape = path.with_suffix(".f16"), (int(stored["lengths"].sum()), stored["bins"])
    if not rows.is_file() or rows.stat().st_size != math.prod(shape) * _STORED.itemsize:
        raise InputError(f"{rows}: missing or truncated; {path} lists {shape[0]} frames")
    frames = np.asarray(np.memmap(rows, _STORED, "r", shape=shape))
    return dict(zip(stored["ids"], np.split(frames, np.cumsum(stored["lengths"])[:-1])))


@dataclass(frozen=True, eq=False)
class TokenTargets:
    """A teacher's U best tokens for an utterance, and its log P [U + 1, C] along them."""

    tokens: list[int]
    log_p: np.ndarray


@dataclass(frozen=True, eq=False, slots=True)
class Utterance:
    """Features [S T, F] with what is known of them, for a model that subsamples by S."""

    name: str
    features: np.ndarray
    text: str = ""
    alignment: Alignment | None = None
    targets: TokenTargets | None = None  # In place of the text, if it has no transcript.
    subsampling: int = SUBSAMPLING

    @property
    def num_frames(self) -> int:
        """T, at the model's output."""
        return -(-len(self.features) // self.subsampling)


@dataclass(frozen=True)
class Split:
    """The files of the training, dev or test set."""

    features: Path
    text: Path

    def texts(self) -> dict[str, str]:
        """The transcripts, each as one string: lists of words would take ten times the memory."""
        rows = (line.split() for _, line in read_lines(self.text))
        return {name: " ".join(words) for name, *words in rows}

    def load(self, subsampling: int = SUBSAMPLING) -> list[Utterance]:
        """The utterances that have a transcript."""
        texts = self.texts()
        return [
            Utterance(name, rows, texts[name], subsampling=subsampling)
            for name, rows in load_features(self.features).items()
            if name in texts
        ]


@dataclass(frozen=True, eq=False)
class Batch:
    """Utterances with their zero-padded features [B, S T, F] and the lengths [B] of those."""

    utterances: Sequence[Utterance]
    features: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, utterances: Sequence[Utterance]) -> "Batch":
        lengths = [len(utterance.features) for utterance in utterances]
        step = _LENGTH_STEP * utterances[0].subsampling
        padded = -(-max(lengths) // step) * step
        features = np.zeros((len(lengths), padded, utterances[0].features.shape[1]), np.float32)
        for rows, utterance in zip(features, utterances):
            rows[: len(utterance.features)] = utterance.features
        return cls(utterances, torch.from_numpy(features), torch.tensor(lengths))

    @property
    def texts(self) -> list[str]:
        return [utterance.text for utterance in self.utterances]

    @property
    def alignments(self) -> list[Alignment | None] | None:
        """None if no utterance has one. An utterance without one is left free by itself."""
        found = [utterance.alignment for utterance in self.utterances]
        return found if any(each is not None for each in found) else None


def plain_batches(utterances: Sequence[Utterance], seconds: float = 120.0) -> Iterator[Batch]:
    """The utterances as they are, from short to long."""
    for group in _group(utterances, [utterance.num_frames for utterance in utterances], seconds):
        yield Batch.of([utterances[index] for index in group])


class Epoch:
    """One shuffled pass over freshly augmented utterances. `rng` alone decides what is drawn.

    Ranks with like generators make the same batches, and each takes its share of every one. A
    rank that gets none of a batch is given None.

    All that is random is drawn here, in order. Forked `workers` only read the features and apply
    what was drawn, some batches ahead, so their number changes nothing.
    """

    def __init__(
        self,
        utterances: Sequence[Utterance],
        seconds: float,
        augmentation: AugmentationSettings,
        rng: np.random.Generator,
        rank: int = 0,
        world_size: int = 1,
        workers: int = 0,
        filterbank: Filterbank | None = None,
    ) -> None:
        self._workers = workers if sys.platform == "linux" else 0  # Elsewhere, forking is unsafe.
        self._utterances, self._augmentation, self._rng = utterances, augmentation, rng
        stretches = 1 + augmentation.stretch * rng.uniform(-1, 1, len(utterances))
        self._corpus = [utterance.features for utterance in utterances]
        self._filterbank, self._speeds = filterbank or Filterbank(), np.ones(len(utterances))
        if augmentation.speed:
            self._speeds += augmentation.speed * rng.uniform(-1, 1, len(utterances))
        self._lengths = [
            max(round(u.num_frames * stretch), shortest_length(u.alignment) if u.alignment else 1)
            for u, stretch in zip(utterances, (stretches / self._speeds).tolist())
        ]
        groups = _group(utterances, self._lengths, seconds)
        groups = [groups[index] for index in rng.permutation(len(groups))]
        self.frames = [sum(self._lengths[index] for index in group) for group in groups]
        """The output frames of each batch, over all ranks."""
        self._groups = [group[rank::world_size] for group in groups]
        if world_size > 1:
            self._rng = np.random.default_rng([int(rng.integers(2**62)), rank])

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Batch | None]:
        draws = ([self._draw(index) for index in group] for group in self._groups)
        loader = DataLoader(
            _Augmenter(self._utterances, self._corpus, self._filterbank),
            batch_size=None,
            sampler=draws,
            num_workers=self._workers,
            collate_fn=lambda utterances: utterances,  # Tensors would need shared memory.
            multiprocessing_context="fork" if self._workers else None,
            generator=torch.Generator(),  # Or it would take a draw from dropout's generator.
        )
        for utterances in loader:
            yield Batch.of(utterances) if utterances else None

    def _draw(self, index: int) -> "_Draw":
        source = self._utterances[index]
        frames, bins = self._lengths[index] * source.subsampling, source.features.shape[1]
        distortion = Distortion.draw(frames, bins, self._augmentation, self._rng)
        if self._augmentation.speed:
            source_bins = self._filterbank.source_bins(bins, self._speeds[index])
            distortion = replace(distortion, source_bins=source_bins)
        return index, Blend.draw(index, self._corpus, self._augmentation, self._rng), distortion


_Draw = tuple[int, Blend | None, Distortion]


@dataclass(frozen=True, eq=False)
class _Augmenter(Dataset[list[Utterance]]):
    """The utterances of a batch, from their indexes and what was drawn for them."""

    utterances: Sequence[Utterance]
    corpus: Sequence[np.ndarray]
    filterbank: Filterbank

    def __getitem__(self, draws: Sequence[_Draw]) -> list[Utterance]:
        augmented = []
        for index, blend, distortion in draws:
            source = self.utterances[index]
            length = distortion.num_frames // source.subsampling
            if blend:  # Nothing is known of its words.
                blended = blend.apply(self.corpus, self.filterbank.scale)
                source = Utterance(source.name, blended, subsampling=source.subsampling)
            alignment = source.alignment and stretch_alignment(source.alignment, length)
            features = distortion.apply(source.features)
            augmented.append(replace(source, features=features, alignment=alignment))
        return augmented


def _group(
    utterances: Sequence[Utterance], lengths: Sequence[int], seconds: float
) -> list[list[int]]:
    """Indexes of utterances of like length, in groups that pad to at most `seconds`."""
    groups: list[list[int]] = [[]]
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        shift = FEATURE_SHIFT * utterances[index].subsampling
        if groups[-1] and (len(groups[-1]) + 1) * lengths[index] * shift > seconds:
            groups.append([])
        groups[-1].append(index)
    return groups
