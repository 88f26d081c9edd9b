"""What an exported teacher says about the features that it was trained on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json

_OTHER_FRONT_ENDS = ("normalize_type", "lfr_window_size", "neg_mean")  # NeMo's and FunASR's.


@dataclass(frozen=True)
class FrontEnd:
    """Each part is None if the teacher does not declare it.

    Attributes:
        scale: The filterbanks lose their mean and are divided by this, as in our recipe.
        mean: Of each bin. With a scale and no mean, each utterance loses its own.
        foreign: What shows that its features are not lhotse's filterbanks.
    """

    sample_rate: int | None = None
    bins: int | None = None
    scale: float | None = None
    mean: tuple[float, ...] | None = None
    foreign: str | None = None

    def normalised(self, filterbanks: np.ndarray) -> np.ndarray:
        if self.scale is None:
            return filterbanks
        mean = filterbanks.mean(axis=0) if self.mean is None else np.array(self.mean, np.float32)
        return (filterbanks - mean) / np.float32(self.scale)


def declared_front_end(model: Any, path: Path | None) -> FrontEnd:
    """From ONNX metadata, or from the front-end.json beside the jit.pt of `icefall-ts export`."""
    metadata = getattr(model, "onnx_metadata", {})
    try:
        if path is not None and path.name == "jit.pt" and path.with_name("front-end.json").exists():
            return _parsed(read_json(path.with_name("front-end.json")))
        known = ("sample_rate", "bins", "scale", "mean")
        fields = {key: json.loads(metadata[key]) for key in known if metadata.get(key)}
        if key := next((key for key in _OTHER_FRONT_ENDS if metadata.get(key)), None):
            fields["foreign"] = f"{key} in its metadata"
        return _parsed(fields)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot read the front end that it declares: {error}") from error


def _parsed(fields: Mapping[str, Any]) -> FrontEnd:
    rate, bins, scale, mean = (fields.get(key) for key in ("sample_rate", "bins", "scale", "mean"))
    if not all(value is None or value > 0 for value in (rate, bins, scale)):
        raise ValueError("its sample_rate, bins and scale must be above zero")
    if mean is not None:
        mean = tuple(np.array(mean, float).reshape(bins or -1).tolist())
    return FrontEnd(rate and int(rate), bins and int(bins), scale, mean, fields.get("foreign"))
