"""What a corpus's prepare function returns, and helpers for writing one."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import soundfile

from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.formats.segments import Segment
from icefall_ts.scoring.wer import listing

if TYPE_CHECKING:
    from lhotse import MonoCut

logger = logging.getLogger(__name__)

SPLITS = ("train", "dev", "test")
AUDIO_SUFFIXES = (".flac", ".wav", ".opus", ".sph")
_OVERHANG = 0.5  # Seconds by which a segment may outlast its recording, and just be shortened.
_MAX_LOST_SHARE = 0.1


@dataclass(frozen=True)
class Corpus:
    """All that the pipeline needs to know about a corpus.

    Attributes:
        cuts: for each of `SPLITS`, lhotse cuts with one supervision that has text and a speaker.
        lexicon, language_model: its own pronunciations and ARPA file, if it has them.
    """

    cuts: dict[str, list["MonoCut"]]
    lexicon: Sequence[Pronunciation] = ()
    language_model: Path | None = None


class FileIndex:
    """The files below a folder that have one of some suffixes, by their name without it."""

    def __init__(self, folder: Path, suffixes: Sequence[str]) -> None:
        self._folder, self._suffixes = folder, suffixes
        self.paths: dict[str, list[Path]] = {}
        for top, _, names in os.walk(folder, followlinks=True):
            for name in names:
                for suffix in suffixes:
                    if name.lower().endswith(suffix):
                        stem = name[: len(name) - len(suffix)]
                        self.paths.setdefault(stem, []).append(Path(top, name))

    def only(self, stem: str) -> Path:
        found = sorted(self.paths.get(stem, []))
        if not found:
            tried = ", ".join(stem + suffix for suffix in self._suffixes)
            raise InputError(f"{self._folder}: holds none of {tried}")
        if not all(path.samefile(found[0]) for path in found):
            raise InputError(f"{stem} may be {' or '.join(map(str, found))}; keep only one")
        return found[0]


def find_audio(stem: Path) -> Path:
    """The audio file that is `stem` with a suffix."""
    for suffix in AUDIO_SUFFIXES:
        if (path := stem.with_name(stem.name + suffix)).is_file():
            return path
    raise InputError(f"{stem}: found no audio; tried {', '.join(AUDIO_SUFFIXES)}")


def whole_file_cut(name: str, audio: Path, words: Sequence[str], speaker: str) -> Any:
    """The cut of an utterance that has a file to itself."""
    recording = _recording(name, audio)
    if recording.num_channels != 1:
        raise InputError(f"{audio}: expected one channel of speech, found {recording.num_channels}")
    return _cut(Segment(name, name, 0.0, math.inf, speaker, tuple(words)), recording)


def segment_cuts(
    segments: Sequence[Segment], audio: Mapping[str, Path], place: Path | str, partial: bool = False
) -> list[Any]:
    """The cuts of segments of long recordings. Those that have no audio are named, and left out.

    Args:
        place: where the segments come from, for messages.
        partial: whether it is no error if many have no audio.
    """
    names = dict.fromkeys(segment.recording for segment in segments)
    recordings = {name: _recording(name, audio[name]) for name in names}
    if several := [str(audio[name]) for name in names if recordings[name].num_channels > 1]:
        logger.warning(
            "%d recording(s), such as %s, have several channels; the first is used",
            *(len(several), several[0]),
        )
    cuts, lost = [], []
    for segment in segments:
        recording = recordings[segment.recording]
        too_long = recording.duration + _OVERHANG < segment.end < math.inf
        if too_long or min(segment.end, recording.duration) - segment.start < 0.001:
            lost.append(segment)
        else:
            cuts.append(_cut(segment, recording))
    if lost:
        message = f"{place}: {listing([s.name for s in lost])} are empty or outlast their audio"
        if len(lost) > _MAX_LOST_SHARE * len(segments) and not partial:
            raise InputError(f"{message}; {audio[lost[0].recording]} may be truncated")
        logger.warning("%s, and are left out", message)
    return cuts


def _recording(name: str, audio: Path) -> Any:
    from lhotse import AudioSource, Recording  # Slow to import.

    try:
        info = soundfile.info(str(audio))
    except RuntimeError as error:
        raise InputError(f"{audio}: unreadable audio: {error}") from error
    if not info.frames:
        raise InputError(f"{audio}: holds no samples")
    source = AudioSource("file", list(range(info.channels)), str(audio))
    return Recording(name, [source], info.samplerate, info.frames, info.duration)


def _cut(segment: Segment, recording: Any) -> Any:
    from lhotse import MonoCut, SupervisionSegment

    rate, name, text = recording.sampling_rate, segment.name, " ".join(segment.words)
    first, last = round(segment.start * rate), round(min(segment.end, recording.duration) * rate)
    duration = (last - first) / rate
    said = SupervisionSegment(name, recording.id, 0.0, duration, text=text, speaker=segment.speaker)
    return MonoCut(name, first / rate, duration, 0, [said], recording=recording)


def evenly_spaced(items: Sequence[Any], count: int) -> list[Any]:
    """`count` items from all over a sequence; all of them if `count` is 0 or too large."""
    if not 0 < count < len(items):
        return list(items)
    return [items[(2 * index + 1) * len(items) // (2 * count)] for index in range(count)]
