"""A cut's samples and its stored features, with errors that name the file."""

from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.cut_audio import load_samples, source_of
from icefall_ts.recipe.corpora.shar import teach_lhotse

__all__ = ["load_samples", "load_stored_features", "source_of"]


def load_stored_features(cut: Any) -> np.ndarray:
    """[T, F], with at least one frame."""
    teach_lhotse()
    try:
        rows = np.asarray(cut.load_features(), np.float32)
        if rows.shape[1:] != (cut.num_features,) or not len(rows):
            raise ValueError(f"their shape is {list(rows.shape)}")
        if not np.isfinite(rows).all():
            raise ValueError("some are not numbers")
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:300]
        raise InputError(
            f"{source_of(cut)}: the features of {cut.id} cannot be loaded: {reason}; to compute "
            "others, set corpus.features=audio"
        ) from error
    return rows
