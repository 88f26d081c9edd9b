"""Reading lhotse's cuts, with errors that name the file or the cut. lhotse is imported on use."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from icefall_ts.errors import InputError, require
from icefall_ts.formats.files import PathLike

_USUAL_FRAME_SHIFT = 0.01


def require_lhotse() -> Any:
    return require("lhotse", "Install it with `pip install 'icefall_ts[recipe]'`.")


def read_cuts(path: PathLike) -> Iterator[Any]:
    """The cuts of a manifest or of a Shar folder, one at a time, so that any number fit."""
    lhotse, count = require_lhotse(), 0
    resolved = Path(path).resolve()  # lhotse would also open addresses, and run `pipe:` commands.
    is_shar = resolved.is_dir() and any(resolved.glob("cuts.*.jsonl*"))
    if not (resolved.is_file() or is_shar):
        raise InputError(f"{path}: no such file, nor a Shar folder with cuts.000000.jsonl.gz")
    try:
        if is_shar:
            cuts = lhotse.CutSet.from_shar(in_dir=resolved)
        else:
            cuts = lhotse.serialization.load_manifest_lazy_or_eager(resolved)
        for cut in () if cuts is None else cuts:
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
        raise InputError(
            f"cut {cut.id!r} has no features; run compute_and_store_features first, "
            "or compute them from its audio, by features= (--fbank)"
        )
    try:
        return cut.load_features()
    except Exception as error:
        raise InputError(f"cut {cut.id!r}: its features cannot be loaded: {error}") from error


class Utterance(NamedTuple):
    """Samples [N], with a name for messages and the language if it is known."""

    name: str
    samples: np.ndarray
    sample_rate: int
    language: str | None


def load_samples(cut: Any, sample_rate: int | None = None) -> np.ndarray:
    """[N]: a cut's audio, from wherever lhotse could take it."""
    from icefall_ts.formats import cut_audio  # It needs soundfile, which lhotse brings.

    return cut_audio.load_samples(cut, sample_rate, any_source=True)


def utterance_of(cut: Any) -> Utterance:
    languages = {each.language for each in cut.supervisions}
    language = languages.pop() if len(languages) == 1 else None
    return Utterance(f"cut {cut.id!r}", load_samples(cut), cut.sampling_rate, language)


def compute_fbank(cut: Any, bins: int, sample_rate: int | None = None) -> np.ndarray:
    """[T, bins]: the filterbanks that icefall's recipes compute on the fly."""
    rate = sample_rate or cut.sampling_rate
    return _extractor(bins, rate).extract(load_samples(cut, rate)[None], rate)


@functools.cache
def _extractor(bins: int, sample_rate: int) -> Any:
    lhotse = require_lhotse()
    return lhotse.Fbank(lhotse.FbankConfig(sampling_rate=sample_rate, num_mel_bins=bins))


def frame_shift(cut: Any) -> float:
    """The seconds of a frame of a cut's features."""
    return cut.frame_shift or _USUAL_FRAME_SHIFT


def supervised_frames(cut: Any, frames: int, shift: float) -> list[tuple[int, int]]:
    """The first frame and the number of frames of each supervision, rounded as lhotse does."""

    def in_frames(seconds: float) -> int:
        return int(seconds / shift + 0.5 + 1e-6)

    spans = []
    for supervision in cut.supervisions:
        start = min(in_frames(max(supervision.start, 0)), frames)
        count = in_frames(supervision.duration + min(supervision.start, 0))
        spans.append((start, max(0, min(count, frames - start))))
    return spans


def tracks(cut: Any) -> list[tuple[float, Any]]:
    """The cuts with data that a cut is mixed from, or itself, each with its delay in seconds."""
    found, stack = [], [(0.0, cut)]
    while stack:
        delay, part = stack.pop()
        if type(part).__name__ == "MixedCut":
            stack += [(delay + track.offset, track.cut) for track in reversed(part.tracks)]
        elif type(part).__name__ != "PaddingCut":
            found.append((delay, part))
    return found
