"""From audio to normalised filterbanks. Only one utterance is in memory at a time."""

import hashlib
import json
import logging
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import atomic_path, read_lines
from icefall_ts.formats.shards import fill_shards, shard_stem
from icefall_ts.progress import progress
from icefall_ts.recipe.corpora import SPLITS
from icefall_ts.recipe.corpora.loading import load_samples, load_stored_features
from icefall_ts.recipe.data.augment import Filterbank
from icefall_ts.recipe.data.batches import save_features
from icefall_ts.recipe.runner.sharing import share_out
from icefall_ts.recipe.settings.data import FeatureSettings
from icefall_ts.recipe.settings.training import AugmentationSettings

logger = logging.getLogger(__name__)

FRONT_END = "front-end.json"
_WINDOW_SECONDS = 0.025
_OUR_KINDS = ("kaldi-fbank", "kaldifeat-fbank")  # lhotse's names for what `filterbanks` computes.
_TOLERANCE = 0.05  # Of the mean difference from stored filterbanks, which lilcom has rounded.

_SHARD_KIND, _SHARD_VERSION = "filterbanks", 1
_SHARD_CUTS = 500
_SHARDS_WORTH_A_PROCESS = 3  # Fewer are done before it has started.
_RAW = np.dtype("<f4")


@dataclass(frozen=True)
class FrontEnd:
    """What new audio needs to get features like those of training.

    Attributes:
        mean: [F], subtracted from all filterbanks; None if each speaker or utterance has its own.
        scale: the standard deviation of the training set, once its means are gone.
    """

    sample_rate: int
    bins: int
    mean: list[float] | None
    scale: float

    def normalise(self, rows: np.ndarray, own_mean: np.ndarray) -> np.ndarray:
        centred = rows - (own_mean if self.mean is None else np.array(self.mean))
        return (centred.astype(np.float32) / np.float64(self.scale)).astype(np.float16)

    def save(self, path: Path) -> None:
        write_json(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "FrontEnd":
        """Raise if the training features were of a kind that cannot be made for new audio."""
        if reason := read_json(path).get("foreign"):
            raise InputError(f"{path}: {reason}")
        return cls._read(path)

    @classmethod
    def _read(cls, path: Path) -> "FrontEnd":
        stored = read_json(path)
        try:
            rate, bins, mean = int(stored["sample_rate"]), int(stored["bins"]), stored["mean"]
            mean = None if mean is None else np.array(mean, float).reshape(bins).tolist()
            loaded = cls(rate, bins, mean, float(stored["scale"]))
            if not (1000 <= rate <= 400_000 and 0 < bins <= 1000 and loaded.scale > 0):
                raise ValueError("its sample rate, bins or scale is out of range")
        except InputError:
            raise
        except (OverflowError, TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged front end: {error}") from error
        return loaded


def filterbanks(samples: np.ndarray, sample_rate: int, bins: int) -> np.ndarray:
    """Log mel filterbanks [T, F], 100 a second. Less audio than one window is padded."""
    lacking = max(round(_WINDOW_SECONDS * sample_rate) - samples.size, 0)
    samples = np.pad(samples.ravel().astype(np.float32, copy=False), (0, lacking))
    return _extractor(sample_rate, bins).extract(samples[None], sample_rate)


@cache
def _extractor(sample_rate: int, bins: int) -> Any:
    from lhotse import Fbank, FbankConfig  # Slow to import.

    return Fbank(FbankConfig(sampling_rate=sample_rate, num_mel_bins=bins))


def compute_features(
    folder: Path, manifests: Mapping[str, Path], settings: FeatureSettings
) -> None:
    """Write each split's features, and front-end.json.

    The slow part, the filterbanks, is done in shards, which the run's processes share and a rerun
    keeps. Normalising needs the sums of them all, and joins them into one file.
    """
    for split in SPLITS:
        shards = folder / f"{split}-shards"
        if not (folder / f"{split}.npz").exists():  # Or an interrupted run has made it.
            count = sum(1 for _ in _shards_of(manifests[split], settings.bins))
            fill = partial(_fill_shards, shards, manifests[split], settings.bins, count)
            share_out(fill, count // _SHARDS_WORTH_A_PROCESS)
            raw = _RawFeatures([shard_stem(shards, index) for index in range(count)], settings)
            if split == "train":
                _save_front_end(folder / FRONT_END, raw.front_end(), manifests[split])
            front_end = FrontEnd._read(folder / FRONT_END)
            save_features(folder / f"{split}.npz", raw.normalised(front_end))
        if shards.exists():
            shutil.rmtree(shards)


def _shards_of(manifest: Path, bins: int) -> Iterator[tuple[str, list[str]]]:
    """The lines of each shard, after their hash. Those hold the hash of their audio."""
    lines = (line for _, line in read_lines(manifest))
    while shard := list(islice(lines, _SHARD_CUTS)):
        yield hashlib.sha256(f"{bins} {shard}".encode()).hexdigest(), shard


def _fill_shards(
    folder: Path, manifest: Path, bins: int, count: int, rank: int, world_size: int
) -> None:
    title = f"filterbanks of {manifest.name}"
    shards = progress(
        _shards_of(manifest, bins), title, total=count, unit="shard", disable=rank > 0
    )
    fill_shards(folder, _SHARD_KIND, shards, partial(_write_shard, bins=bins), rank, world_size)


def _write_shard(lines: Sequence[str], stem: Path, bins: int) -> dict[str, Any]:
    """The rows go to STEM.f32, and each utterance's sums of values and squares to STEM.npz."""
    cuts, lengths, sums = [_cut_of(line) for line in lines], [], []
    with atomic_path(stem.with_suffix(".f32")) as scratch, open(scratch, "wb") as file:
        for cut in cuts:
            if cut.has_features:
                rows = load_stored_features(cut)
            else:
                rows = filterbanks(load_samples(cut), cut.sampling_rate, bins)
            wide = rows.astype(np.float64)
            lengths.append(len(rows))
            sums.append(np.stack([wide, wide**2]).sum(1))
            file.write(rows.astype(_RAW).tobytes())
    index = {
        "ids": [cut.id for cut in cuts],
        "speakers": [cut.supervisions[0].speaker for cut in cuts],
        "sample_rate": cuts[0].sampling_rate,
        "lengths": np.array(lengths),
        "sums": np.stack(sums),
    }
    write_archive(stem.with_suffix(".npz"), _SHARD_KIND, _SHARD_VERSION, index)
    return {}


def _cut_of(line: str) -> Any:
    from lhotse import MonoCut  # Slow to import.

    return MonoCut.from_dict(json.loads(line))


class _RawFeatures:
    """The shards of a split, with sums for each group of utterances that shares a mean.

    Sums are added in the order of the utterances, so the shards' size changes no bit.
    """

    def __init__(self, stems: Sequence[Path], settings: FeatureSettings) -> None:
        self._stems, self._subtract_mean = stems, settings.subtract_mean
        self._groups: dict[str, int] = {}
        for stem in stems:
            index = self._index(stem)
            for group in index["groups"]:
                self._groups.setdefault(group, len(self._groups))
        self._sample_rate, self._bins = index["sample_rate"], index["sums"].shape[2]
        self._counts = np.zeros((len(self._groups), 1))
        self._totals, self._squares = np.zeros((2, len(self._groups), self._bins))
        for index in map(self._index, stems):
            groups = [self._groups[group] for group in index["groups"]]
            np.add.at(self._counts[:, 0], groups, index["lengths"])
            np.add.at(self._totals, groups, index["sums"][:, 0])
            np.add.at(self._squares, groups, index["sums"][:, 1])

    def _index(self, stem: Path) -> dict[str, Any]:
        index = read_archive(stem.with_suffix(".npz"), _SHARD_KIND, _SHARD_VERSION)
        ids = index["ids"]
        groups = {"speaker": index["speakers"], "utterance": ids, "global": [""] * len(ids)}
        index["groups"] = groups[self._subtract_mean]
        return index

    def front_end(self) -> FrontEnd:
        deviations = self._totals**2  # In place from here on: there may be millions of groups.
        deviations /= self._counts
        np.subtract(self._squares, deviations, out=deviations)
        variance = max(deviations.sum() / (self._counts.sum() * self._bins), 0.0)
        is_global = self._subtract_mean == "global"
        mean = (self._totals[0] / self._counts[0]).tolist() if is_global else None
        return FrontEnd(self._sample_rate, self._bins, mean, float(variance**0.5) or 1.0)

    def normalised(self, front_end: FrontEnd) -> Iterator[tuple[str, np.ndarray]]:
        for stem in progress(self._stems, "normalising", unit="shard"):
            index = self._index(stem)
            with open(stem.with_suffix(".f32"), "rb") as file:
                for name, group, length in zip(index["ids"], index["groups"], index["lengths"]):
                    rows = np.fromfile(file, _RAW, length * self._bins).reshape(length, self._bins)
                    own = self._groups[group]
                    yield name, front_end.normalise(rows, self._totals[own] / self._counts[own])


def _save_front_end(path: Path, front_end: FrontEnd, manifest: Path) -> None:
    fields, example = asdict(front_end), _example_of_stored_features(manifest)
    if example is not None and not _are_our_filterbanks(example):
        fields["foreign"] = (
            f"the cuts' stored features ({example.features_type}) are not lhotse's default Fbank, "
            "so they cannot be computed for new audio; to export a model, train it with "
            "corpus.features=audio"
        )
        logger.warning("%s", fields["foreign"])
    write_json(path, fields)


def _example_of_stored_features(manifest: Path) -> Any:
    """A cut that has them, and audio too if any has. Either all cuts have them, or none."""
    for _, line in read_lines(manifest):
        entry = json.loads(line)
        if "features" not in entry or "recording" in entry:
            break
    return _cut_of(line) if "features" in entry else None


def _are_our_filterbanks(cut: Any) -> bool:
    """By computing them from the cut's audio, or without that by the name of their kind."""
    if cut.features_type not in _OUR_KINDS or not cut.has_recording:
        return cut.features_type in _OUR_KINDS
    try:
        samples = load_samples(cut.drop_features())
    except InputError:  # Training does not need it.
        return True
    stored = load_stored_features(cut)
    ours = filterbanks(samples, cut.sampling_rate, stored.shape[1])
    if cut.start != cut.features.start:  # Their frames may lie a part of a frame from ours.
        return bool(np.abs(ours.mean(0) - stored.mean(0)).mean() < 4 * _TOLERANCE)
    frames = min(len(ours), len(stored))
    return bool(np.abs(ours[:frames] - stored[:frames]).mean() < _TOLERANCE)


def filterbank_for(features: Path, augmentation: AugmentationSettings) -> Filterbank | None:
    """What stored features stand for, if the augmentation needs to know."""
    if not augmentation.speed and not (augmentation.mix and augmentation.mix_domain == "power"):
        return None
    path = features.with_name(FRONT_END)
    if read_json(path).get("foreign"):
        raise InputError(
            f"{path}: augmentation.speed and mixing in the power domain need lhotse's default "
            "Fbank, which the cuts' stored features are not; set corpus.features=audio"
        )
    front_end = FrontEnd.load(path)
    return Filterbank(front_end.sample_rate, front_end.scale)
