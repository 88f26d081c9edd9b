"""Cuts as padded batches of features, for a model that runs outside its recipe's loader."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.teachers.cuts import compute_fbank, load_features

_LOG_EPSILON = float(np.log(1e-10))


def feature_batches(
    cuts: Sequence[Any], bins: int, max_duration: float, source: PathLike
) -> Iterator[tuple[list[Any], list[np.ndarray], Tensor]]:
    """The cuts of each batch, their features, and those padded. The longest come first."""
    for name, count in Counter(cut.id for cut in cuts).most_common(1):
        if count > 1:
            raise InputError(f"{source}: the cut id {name!r} is used twice")
    waiting = sorted(cuts, key=lambda cut: -cut.duration)
    while waiting:
        size = max(int(max_duration / waiting[0].duration), 1)
        batch, waiting = waiting[:size], waiting[size:]
        features = [_features(cut, bins) for cut in batch]
        padded = pad_sequence([torch.tensor(rows) for rows in features], True, _LOG_EPSILON)
        yield batch, features, padded.float()


def transcript_of(cut: Any) -> str | None:
    texts = [each.text for each in sorted(cut.supervisions, key=lambda each: each.start)]
    return " ".join(texts) if texts and None not in texts else None


def _features(cut: Any, bins: int) -> np.ndarray:
    features = load_features(cut) if cut.has_features else compute_fbank(cut, bins)
    if features.shape[1] != bins:
        raise InputError(
            f"cut {cut.id!r} has {features.shape[1]} features a frame; the model takes {bins}"
        )
    return features
