"""A cut's samples, by our own loader of audio, and its stored features.

lhotse still cuts, mixes and changes the speed. It is only given other sources to read from.
"""

import copy
import os
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.audio import AudioInfo, audio_info, read_span, resample


def load_samples(cut: Any) -> np.ndarray:
    """[N]: the audio of a cut whose sources are files."""
    try:
        return _with_our_sources(cut).load_audio()[0]
    except Exception as error:  # lhotse fails in many ways, and adds lines to every message.
        reason = str(error).strip().partition("\n")[0]
        if not isinstance(error, InputError):
            reason = f"{source_of(cut)}: damaged audio, or not what its manifest says: {reason}"
        raise InputError(f"{reason} (the utterance {cut.id})") from error


def load_stored_features(cut: Any) -> np.ndarray:
    """[T, F], with at least one frame."""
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


def source_of(cut: Any) -> str:
    """The file that a cut's features or audio come from; of a mix, the first."""
    from lhotse.cut import MixedCut, PaddingCut  # Slow to import.

    if isinstance(cut, MixedCut):
        return next(filter(None, (source_of(track.cut) for track in cut.tracks)), "")
    if isinstance(cut, PaddingCut):
        return ""
    if cut.has_features:
        path = cut.features.storage_path
        return os.path.join(path, cut.features.storage_key) if os.path.isdir(path) else path
    sources = cut.recording.sources
    return next((each for each in sources if cut.channel in each.channels), sources[0]).source


def _with_our_sources(cut: Any) -> Any:
    from lhotse.cut import MixedCut, PaddingCut

    if isinstance(cut, PaddingCut):
        return cut
    if isinstance(cut, MixedCut):
        tracks = [replace(track, cut=_with_our_sources(track.cut)) for track in cut.tracks]
        return replace(cut, tracks=tracks)
    recording = copy.copy(cut.recording)
    # Behind a transform, the manifest's rate is not the file's.
    rate = None if recording.transforms else recording.sampling_rate
    recording.sources = [
        _Channel(source.source, index, [channel], rate)
        for source in recording.sources
        for index, channel in enumerate(source.channels)
    ]
    return replace(cut, recording=recording)


@dataclass
class _Channel:
    """One channel of a file, in the place of a lhotse AudioSource.

    Attributes:
        index, channels: its number in the file, and in the recording.
        sample_rate: what to resample to; None for the file's own.
    """

    source: str
    index: int
    channels: list[int]
    sample_rate: int | None
    has_video = False

    def load_audio(self, offset: float, duration: float | None, **_: Any) -> np.ndarray:
        """[1, N]. If the file ends a little early, lhotse pads it."""
        from lhotse.utils import compute_num_samples

        info = _info(self.source)
        first = compute_num_samples(offset, info.sample_rate)
        count = max(info.samples - first, 0)
        if duration is not None:
            count = min(count, compute_num_samples(duration, info.sample_rate))
        samples = read_span(self.source, first, count, self.index)
        return resample(samples, info.sample_rate, self.sample_rate or info.sample_rate)[None]


def _info(path: str) -> AudioInfo:
    """Remembered, since a file whose header has no length must be decoded to find it."""
    return _info_as_of(path, os.stat(path).st_mtime_ns if os.path.exists(path) else None)


@lru_cache(maxsize=4096)
def _info_as_of(path: str, modified: int | None) -> AudioInfo:
    return audio_info(path)
