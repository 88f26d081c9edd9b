"""Reading lhotse's cuts, with errors that name the file or the cut. lhotse is imported on use."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.errors import InputError, require
from icefall_ts.formats.files import PathLike


def require_lhotse() -> Any:
    return require("lhotse", "Install it with `pip install 'icefall_ts[recipe]'`.")


def read_cuts(path: PathLike) -> Iterator[Any]:
    """The cuts of a manifest, one at a time, so that it may be larger than memory."""
    lhotse, count = require_lhotse(), 0
    if not Path(path).is_file():  # lhotse would also open addresses, and run `pipe:` commands.
        raise InputError(f"{path}: no such file")
    try:
        for cut in lhotse.serialization.load_manifest_lazy_or_eager(Path(path).resolve()) or ():
            if not isinstance(cut, lhotse.cut.Cut):
                raise TypeError(f"it is a {type(cut).__name__}")
            count += 1
            yield cut
    except Exception as error:  # lhotse checks its input by assertions and by failing.
        raise InputError(f"{path}: entry {count + 1} is not a lhotse cut: {error}") from error
    if not count:
        raise InputError(f"{path}: holds no cuts")


def load_features(cut: Any) -> np.ndarray:
    """[T, D]: a cut's stored features."""
    if not cut.has_features:
        raise InputError(f"cut {cut.id!r} has no features; run compute_and_store_features first")
    try:
        return cut.load_features()
    except Exception as error:
        raise InputError(f"cut {cut.id!r}: its features cannot be loaded: {error}") from error
