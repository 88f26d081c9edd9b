"""What a corpus's prepare function returns, and helpers for writing one."""

import logging
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from icefall_ts.errors import InputError
from icefall_ts.formats.audio import AUDIO_SUFFIXES as READABLE_SUFFIXES
from icefall_ts.formats.audio import audio_info
from icefall_ts.formats.files import normalise
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.formats.segments import Segment
from icefall_ts.recipe.corpora.left_out import name_left_out
from icefall_ts.recipe.runner.hashes import is_experiment
from icefall_ts.recipe.settings.data import CorpusSettings
from icefall_ts.scoring.wer import listing

if TYPE_CHECKING:
    from lhotse import MonoCut

logger = logging.getLogger(__name__)

SPLITS = ("train", "dev", "test")
AUDIO_SUFFIXES = (".flac", ".wav", ".opus", ".sph")
OTHER_SUFFIXES = (
    *(suffix for suffix in READABLE_SUFFIXES if suffix not in AUDIO_SUFFIXES),
    *(".mp4", ".mkv", ".webm", ".mov", ".avi"),
)
"""Looked for only where there is no file of `AUDIO_SUFFIXES`, which may have been made from it."""

OVERHANG = 0.5  # Seconds by which a segment may outlast its recording, and just be shortened.
SHORTEST = 0.001  # Seconds below which a segment is empty.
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
    """The visible files below a folder that have one of some suffixes, by name without it."""

    def __init__(self, folder: Path, suffixes: Sequence[str]) -> None:
        self._folder, self._suffixes = folder, suffixes
        self.paths: dict[str, list[Path]] = {}
        for top, inner, names in os.walk(folder, followlinks=True):
            inner[:] = [name for name in inner if not is_experiment(Path(top, name))]
            for name in (name for name in names if not name.startswith(".")):
                for suffix in suffixes:
                    if name.lower().endswith(suffix):
                        stem = normalise(name[: len(name) - len(suffix)])
                        self.paths.setdefault(stem, []).append(Path(top, name))

    def only(self, stem: str) -> Path:
        found = sorted(self.paths.get(stem, []))
        if not found:
            tried = ", ".join(stem + suffix for suffix in self._suffixes)
            raise InputError(f"{self._folder}: holds none of {tried}")
        if not all(path.samefile(found[0]) for path in found):
            raise InputError(f"{stem} may be {' or '.join(map(str, found))}; keep only one")
        return found[0]


def index_audio(folder: Path) -> FileIndex:
    """The audio and video files below a folder."""
    index = FileIndex(folder, AUDIO_SUFFIXES)
    index.paths = FileIndex(folder, OTHER_SUFFIXES).paths | index.paths
    return index


def find_audio(stem: Path) -> Path:
    """The audio file that is `stem` with a suffix."""
    suffixes = (*AUDIO_SUFFIXES, *OTHER_SUFFIXES)
    for suffix in suffixes:
        if (path := stem.with_name(stem.name + suffix)).is_file():
            return path
    raise InputError(f"{stem}: found no audio; tried {', '.join(suffixes)}")


def whole_file_cut(name: str, audio: Path, words: Sequence[str], speaker: str) -> Any:
    """The cut of an utterance that has a file to itself."""
    recording = recording_of(name, audio)
    if not recording.num_samples:
        raise InputError(f"{audio}: holds no samples")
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
    recordings = {name: recording_of(name, audio[name]) for name in names}
    if several := [str(audio[name]) for name in names if recordings[name].num_channels > 1]:
        logger.warning(
            "%d recording(s), such as %s, have several channels; the first is used",
            *(len(several), several[0]),
        )
    cuts, lost = [], []
    for segment in segments:
        recording = recordings[segment.recording]
        too_long = recording.duration + OVERHANG < segment.end < math.inf
        if too_long or min(segment.end, recording.duration) - segment.start < SHORTEST:
            lost.append(segment)
        else:
            cuts.append(_cut(segment, recording))
    if lost:
        advice = f"{audio[lost[0].recording]} may be truncated"
        leave_out([segment.name for segment in lost], len(segments), place, advice, partial)
    return cuts


def leave_out(
    lost: Sequence[str], total: int, place: Path | str, advice: str, partial: bool = False
) -> None:
    """Name the segments that have no audio. Many of them are an error, unless `partial`."""
    reason = "are empty or outlast their audio"
    if len(lost) > _MAX_LOST_SHARE * total and not partial:
        raise InputError(f"{place}: {listing(lost)} {reason}; {advice}")
    name_left_out(place, "utterance", lost, reason)


def name_unlisted_audio(folder: Path, cuts: Iterable[Any], listed_in: str) -> None:
    """Name the audio below `folder` that none of the cuts of whole files is made from."""
    unlisted = index_audio(folder).paths.keys() - {cut.id for cut in cuts}
    name_left_out(folder, "audio file", sorted(unlisted), f"are not in {listed_in}")


def recording_of(name: str, audio: Path) -> Any:
    """The lhotse recording of a file, with its true length."""
    from lhotse import AudioSource, Recording  # Slow to import.

    info = audio_info(audio)
    source = AudioSource("file", list(range(info.channels)), str(audio))
    return Recording(name, [source], info.sample_rate, info.samples, info.duration)


def _cut(segment: Segment, recording: Any) -> Any:
    from lhotse import MonoCut, SupervisionSegment

    rate, name, text = recording.sampling_rate, segment.name, " ".join(segment.words)
    first, last = round(segment.start * rate), round(min(segment.end, recording.duration) * rate)
    duration = (last - first) / rate
    said = SupervisionSegment(name, recording.id, 0.0, duration, text=text, speaker=segment.speaker)
    return MonoCut(name, first / rate, duration, 0, [said], recording=recording)


def splits_to_read(settings: CorpusSettings) -> tuple[str, ...]:
    """Without dev, if that is to be held out of the training set."""
    return ("train", "test") if settings.dev_set == settings.set_name("train") else SPLITS


def missing_set(
    fault: str, split: str, present: Sequence[str], settings: CorpusSettings
) -> InputError:
    """The error for a set that is not there, with the setting that mends it."""
    remedy = f"name the {split} set with --set corpus.{split}_set=NAME"
    if present:
        remedy += f" (there are: {', '.join(present[:20])})"
    if split == "dev":
        remedy += (
            f", or hold {settings.dev_speakers} speakers (corpus.dev_speakers) out of training "
            f"with --set corpus.dev_set={settings.set_name('train')}"
        )
    return InputError(f"{fault}; {remedy}")


def hold_out_speakers(
    cuts: Sequence[Any], settings: CorpusSettings, place: Path
) -> tuple[list[Any], list[Any]]:
    """The training and dev sets. Dev's speakers are taken evenly from the sorted names.

    Untranscribed speech cannot be scored, so it all stays in the training set.
    """

    def can_score(cut: Any) -> bool:
        return bool(cut.supervisions[0].text) or not settings.untranscribed

    speakers = sorted({cut.supervisions[0].speaker for cut in filter(can_score, cuts)})
    if settings.dev_speakers >= len(speakers):
        raise InputError(
            f"{place}: corpus.dev_speakers is {settings.dev_speakers}, which leaves none of the "
            f"{len(speakers)} training speakers"
        )
    held_out = set(evenly_spaced(speakers, settings.dev_speakers))

    def is_dev(cut: Any) -> bool:
        return cut.supervisions[0].speaker in held_out and can_score(cut)

    return [cut for cut in cuts if not is_dev(cut)], [cut for cut in cuts if is_dev(cut)]


def evenly_spaced(items: Sequence[Any], count: int) -> list[Any]:
    """`count` items from all over a sequence; all of them if `count` is 0 or too large."""
    if not 0 < count < len(items):
        return list(items)
    return [items[(2 * index + 1) * len(items) // (2 * count)] for index in range(count)]
