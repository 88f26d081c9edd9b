"""From audio to normalised filterbanks. Only one utterance is in memory at a time."""

import json
import logging
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import PARTIAL, read_lines, writing_to
from icefall_ts.progress import progress
from icefall_ts.recipe.corpora import SPLITS
from icefall_ts.recipe.corpora.loading import load_samples, load_stored_features
from icefall_ts.recipe.data.augment import Filterbank
from icefall_ts.recipe.data.batches import save_features
from icefall_ts.recipe.settings.data import FeatureSettings
from icefall_ts.recipe.settings.training import AugmentationSettings

logger = logging.getLogger(__name__)

FRONT_END = "front-end.json"
_WINDOW_SECONDS = 0.025
_OUR_KINDS = ("kaldi-fbank", "kaldifeat-fbank")  # lhotse's names for what `filterbanks` computes.
_TOLERANCE = 0.05  # Of the mean difference from stored filterbanks, which lilcom has rounded.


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
    """Write each split's features, and front-end.json."""
    for split in SPLITS:
        if (folder / f"{split}.npz").exists():  # From a run that was interrupted.
            continue
        with writing_to(folder), tempfile.TemporaryFile(prefix=PARTIAL, dir=folder) as scratch:
            raw = _RawFeatures(manifests[split], settings, scratch)
            if split == "train":
                raw.save_front_end(folder / FRONT_END)
            front_end = FrontEnd._read(folder / FRONT_END)
            save_features(folder / f"{split}.npz", raw.normalised(front_end))


class _RawFeatures:
    """The filterbanks of a split in a scratch file, with sums for each group that shares a mean."""

    def __init__(self, manifest: Path, settings: FeatureSettings, scratch: BinaryIO | Any) -> None:
        from lhotse import MonoCut  # Slow to import.

        self._settings, self._scratch = settings, scratch
        self._utterances: list[tuple[str, str, int]] = []  # Name, group and frames.
        self._sums: dict[str, np.ndarray] = {}  # [3, F]: of ones, of values and of squares.
        self._example: Any = None  # A cut with stored features; with audio too, if any has it.
        for _, line in progress(list(read_lines(manifest)), f"filterbanks of {manifest.name}"):
            cut = MonoCut.from_dict(json.loads(line))
            if cut.has_features:
                rows = load_stored_features(cut)
                if self._example is None or not self._example.has_recording:
                    self._example = cut
            else:
                rows = filterbanks(load_samples(cut), cut.sampling_rate, settings.bins)
            self._sample_rate, self._bins = cut.sampling_rate, rows.shape[1]
            groups = {"speaker": cut.supervisions[0].speaker, "utterance": cut.id, "global": ""}
            group, wide = groups[settings.subtract_mean], rows.astype(np.float64)
            sums = np.stack([np.ones_like(wide), wide, wide**2]).sum(1)
            self._sums[group] = self._sums.get(group, 0) + sums
            self._utterances.append((cut.id, group, len(rows)))
            scratch.write(rows.astype(np.float32).tobytes())

    def front_end(self) -> FrontEnd:
        count, total, squares = np.stack(list(self._sums.values()), axis=1)
        variance = max((squares - total**2 / count).sum() / count.sum(), 0.0)
        is_global = self._settings.subtract_mean == "global"
        mean = (total[0] / count[0]).tolist() if is_global else None
        return FrontEnd(self._sample_rate, self._bins, mean, float(variance**0.5) or 1.0)

    def save_front_end(self, path: Path) -> None:
        fields = asdict(self.front_end())
        if self._example is not None and not _are_our_filterbanks(self._example):
            fields["foreign"] = (
                f"the cuts' stored features ({self._example.features_type}) are not lhotse's "
                "default Fbank, so they cannot be computed for new audio; to export a model, train "
                "it with corpus.features=audio"
            )
            logger.warning("%s", fields["foreign"])
        write_json(path, fields)

    def normalised(self, front_end: FrontEnd) -> Iterator[tuple[str, np.ndarray]]:
        self._scratch.seek(0)
        for name, group, length in self._utterances:
            rows = np.frombuffer(self._scratch.read(4 * length * front_end.bins), np.float32)
            count, total, _ = self._sums[group]
            yield name, front_end.normalise(rows.reshape(length, -1), total / count)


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
