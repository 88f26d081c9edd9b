"""What a corpus's prepare function returns, and helpers for writing one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import soundfile

from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import Pronunciation

if TYPE_CHECKING:
    from lhotse import MonoCut

SPLITS = ("train", "dev", "test")
_AUDIO_SUFFIXES = (".flac", ".wav", ".opus")


@dataclass(frozen=True)
class Corpus:
    """All that the pipeline needs to know about a corpus.

    Attributes:
        cuts: for each of `SPLITS`, lhotse cuts with one supervision that has text and a speaker.
        language_model: an ARPA file, for decoding.
    """

    cuts: dict[str, list["MonoCut"]]
    lexicon: list[Pronunciation]
    language_model: Path


def find_audio(stem: Path) -> Path:
    """The audio file that is `stem` with a suffix."""
    for suffix in _AUDIO_SUFFIXES:
        if (path := stem.with_name(stem.name + suffix)).is_file():
            return path
    raise InputError(f"{stem}: found no audio; tried {', '.join(_AUDIO_SUFFIXES)}")


def whole_file_cut(name: str, audio: Path, words: Sequence[str], speaker: str) -> Any:
    """The cut of an utterance that has a file to itself."""
    from lhotse import AudioSource, MonoCut, Recording, SupervisionSegment  # Slow to import.

    try:
        info = soundfile.info(str(audio))
    except RuntimeError as error:
        raise InputError(f"{audio}: unreadable audio: {error}") from error
    if info.channels != 1 or not info.frames:
        raise InputError(
            f"{audio}: expected one channel of speech, found {info.channels} with "
            f"{info.frames} samples"
        )
    source = AudioSource("file", [0], str(audio))
    recording = Recording(name, [source], info.samplerate, info.frames, info.duration)
    text = " ".join(words)
    supervision = SupervisionSegment(name, name, 0.0, info.duration, text=text, speaker=speaker)
    return MonoCut(name, 0.0, info.duration, 0, [supervision], recording=recording)


def evenly_spaced(items: Sequence[Any], count: int) -> list[Any]:
    """`count` items from all over a sequence; all of them if `count` is 0 or too large."""
    if not 0 < count < len(items):
        return list(items)
    return [items[(2 * index + 1) * len(items) // (2 * count)] for index in range(count)]
