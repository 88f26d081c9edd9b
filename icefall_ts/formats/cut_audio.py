"""The one loader of a lhotse cut's audio.

lhotse still cuts, mixes and changes the speed. It is only given other sources to read from.
"""

import copy
import os
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from icefall_ts.errors import InputError, MissingDependencyError
from icefall_ts.formats.audio import AudioInfo, audio_info, read_span, resample
from icefall_ts.formats.tar_members import file_on_disk


def load_samples(cut: Any, sample_rate: int | None = None, any_source: bool = False) -> np.ndarray:
    """[N]: the audio of a cut. Of several channels, it takes the one that its supervisions name.

    Args:
        sample_rate: by default the cut's own.
        any_source: let lhotse read what is not a file that we can: audio in memory, at an
            address, from a command, or in a rare format.
    """
    if not cut.has_recording:
        raise InputError(f"cut {cut.id!r} has no recording")
    mono = one_channel(cut)
    try:
        channels = _with_our_sources(mono, any_source).load_audio()
    except Exception as error:  # lhotse fails in many ways, and adds lines to every message.
        reason = str(error).strip().partition("\n")[0]
        if not isinstance(error, InputError):
            reason = f"{source_of(mono)}: damaged audio, or not what its manifest says: {reason}"
        raise InputError(f"{reason} (the utterance {cut.id})") from error
    if len(channels) > 1:  # A mix of cuts that have several.
        raise InputError(_several_channels(cut, len(channels)))
    samples = resample(channels[0], cut.sampling_rate, sample_rate or cut.sampling_rate)
    return samples.astype(np.float32, copy=False)


def one_channel(cut: Any) -> Any:
    """The cut itself, or of a lhotse MultiCut the channel on which all its supervisions lie."""
    if not isinstance(getattr(cut, "channel", None), list):
        return cut
    spoken = {int(n) for each in cut.supervisions for n in np.atleast_1d(each.channel)}
    channels = cut.channel if len(cut.channel) == 1 else sorted(spoken)
    if len(channels) != 1 or channels[0] not in cut.channel:
        raise InputError(_several_channels(cut, len(cut.channel)))
    from lhotse import MonoCut  # Slow to import.

    features = cut.features if len(cut.channel) == 1 else None
    return MonoCut(
        cut.id, cut.start, cut.duration, channels[0], cut.supervisions, features, cut.recording
    )


def _several_channels(cut: Any, count: int) -> str:
    return (
        f"cut {cut.id!r} has {count} channels, and a model hears one. Give each supervision its "
        "own by trim_to_supervisions(keep_overlapping=False), or choose one by with_channels"
    )


def source_of(cut: Any) -> str:
    """The file that a cut's features or audio come from; of a mix, the first."""
    from lhotse.cut import MixedCut, PaddingCut  # Slow to import.

    if isinstance(cut, MixedCut):
        return next(filter(None, (source_of(track.cut) for track in cut.tracks)), "")
    if isinstance(cut, PaddingCut):
        return ""
    if cut.has_features and cut.features.storage_path:
        path = cut.features.storage_path
        return os.path.join(path, cut.features.storage_key) if os.path.isdir(path) else path
    if not cut.has_recording:
        return "features in memory"
    sources = cut.recording.sources
    source = next((each for each in sources if cut.channel in each.channels), sources[0]).source
    return source if isinstance(source, str) else "audio in memory"


def _with_our_sources(cut: Any, any_source: bool) -> Any:
    from lhotse.cut import MixedCut, PaddingCut

    if isinstance(cut, PaddingCut):
        return cut
    if isinstance(cut, MixedCut):
        tracks = [replace(t, cut=_with_our_sources(t.cut, any_source)) for t in cut.tracks]
        return replace(cut, tracks=tracks)
    wanted = set(np.atleast_1d(cut.channel))
    sources = [each for each in cut.recording.sources if wanted.intersection(each.channels)]
    if any_source and not all(map(_is_ours_to_read, sources)):
        return cut
    recording = copy.copy(cut.recording)
    # Behind a transform, the manifest's rate is not the file's.
    rate = None if recording.transforms else recording.sampling_rate
    recording.sources = [
        _Channel(source.source, index, [channel], rate)
        for source in recording.sources
        for index, channel in enumerate(source.channels)
    ]
    return replace(cut, recording=recording)


def _is_ours_to_read(source: Any) -> bool:
    if source.type != "file":
        return False
    try:
        _info(source.source)
    except (InputError, MissingDependencyError):
        return not os.path.exists(file_on_disk(source.source))  # Then our error says so.
    return True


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
    file = file_on_disk(path)
    return _info_as_of(path, os.stat(file).st_mtime_ns if os.path.exists(file) else None)


@lru_cache(maxsize=4096)
def _info_as_of(path: str, modified: int | None) -> AudioInfo:
    return audio_info(path)
