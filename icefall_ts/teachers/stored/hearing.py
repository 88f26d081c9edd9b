"""What teachers hear of a cut: features at their own sample rate, from their own front end."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.errors import InputError
from icefall_ts.teachers.cuts import compute_fbank, load_features
from icefall_ts.teachers.models.front_end import FrontEnd

logger = logging.getLogger(__name__)

_USUAL_RATE = 16000
_LHOTSES_FILTERBANKS = ("kaldi-fbank", "kaldifeat-fbank")


@dataclass(frozen=True)
class Filterbanks:
    """For the `features=` of `generate_targets`: those that icefall computes on the fly.

    A teacher that declares its own sample rate, bins or normalisation gets those.

    Attributes:
        sample_rate: What the teachers were trained on. By default it is that of the cuts, which
            must then all have the same.
    """

    bins: int = 80
    sample_rate: int | None = None

    def __post_init__(self) -> None:
        if self.bins < 1 or (self.sample_rate is not None and self.sample_rate < 1000):
            raise InputError(f"{self} needs at least 1 bin, and a sample rate in Hz")

    def __call__(self, cut: Any) -> np.ndarray:
        return compute_fbank(cut, self.bins, self.sample_rate)


class Hearing:
    """The features of a cut for each kind of front end among the teachers."""

    def __init__(self, features: Callable[[Any], Any], front_ends: list[FrontEnd]) -> None:
        self.features, self.front_ends = features, list(dict.fromkeys(front_ends))
        self._first: Any = None
        for front_end in self.front_ends:
            if front_end.foreign and isinstance(features, Filterbanks):
                raise InputError(
                    f"a teacher was not trained on lhotse's filterbanks ({front_end.foreign}); "
                    "store its own features with the cuts, or compute them by features="
                )

    def __call__(self, cut: Any) -> dict[FrontEnd, Tensor]:
        heard = {}
        for front_end in self.front_ends:
            x = self._features(cut, front_end)
            # An array is copied, since it may be a read-only view of a file.
            heard[front_end] = (x if torch.is_tensor(x) else torch.tensor(x)).float()
        return heard

    def check_rate(self, cut: Any) -> None:
        """A teacher has one sample rate. If nobody says which, all the cuts must share theirs."""
        if isinstance(self.features, Filterbanks):
            follows_the_cuts = self.features.sample_rate is None and cut.has_recording
        else:
            follows_the_cuts = self.features is load_features and cut.has_features
        if not follows_the_cuts or all(each.sample_rate for each in self.front_ends):
            return
        if self._first is None:
            self._first = cut
            if cut.sampling_rate != _USUAL_RATE and isinstance(self.features, Filterbanks):
                logger.warning(
                    "The filterbanks are computed at the cuts' %d Hz. If the teachers were trained "
                    "at another rate, give it by --sample-rate",
                    cut.sampling_rate,
                )
        if cut.sampling_rate != self._first.sampling_rate:
            raise InputError(
                f"cut {self._first.id!r} is at {self._first.sampling_rate} Hz and cut {cut.id!r} "
                f"at {cut.sampling_rate} Hz, but a teacher knows one rate. Give that, by --fbank "
                "BINS --sample-rate HZ or features=Filterbanks(bins, rate), to resample the audio"
            )

    def _features(self, cut: Any, front_end: FrontEnd) -> Any:
        given, rate = self.features, front_end.sample_rate
        if isinstance(given, Filterbanks):
            rows = compute_fbank(cut, front_end.bins or given.bins, rate or given.sample_rate)
            return front_end.normalised(rows)
        rows = given(cut)
        if given is not load_features:
            return rows
        if rows.ndim > 2:
            raise InputError(
                f"cut {cut.id!r} has features of {len(rows)} channels, and a teacher hears one; "
                "call trim_to_supervisions before computing them, or give --fbank"
            )
        if rate not in (None, cut.sampling_rate):
            raise InputError(
                f"cut {cut.id!r} has features of audio at {cut.sampling_rate} Hz, but a teacher "
                f"was trained at {rate} Hz; compute its own from the audio, by --fbank"
            )
        is_raw = cut.features_type in _LHOTSES_FILTERBANKS and rows.shape[1] == front_end.bins
        return front_end.normalised(rows) if is_raw else rows
