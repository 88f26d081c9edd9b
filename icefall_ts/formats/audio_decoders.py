"""The two decoders behind `formats.audio`: libsndfile, and FFmpeg through the optional PyAV.

Each gives float32 blocks [N, channels], and raises `DecodingError` with the library's reason.
"""

import itertools
import logging
import os
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, BinaryIO

import numpy as np
import soundfile

from icefall_ts.errors import require
from icefall_ts.formats.audio_headers import View, completed
from icefall_ts.formats.time_stamps import Picture, Timeline

logger = logging.getLogger(__name__)

BLOCK = 1 << 18
"""The most samples in a block, of all channels together."""

_UNKNOWN_LENGTH = (1 << 63) - 1

# Only containers that hold their own sound: playlists would open other files, and addresses.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,mxf,nistsphere,"
    "ogg,w64,wav,wv"
)
_BROADCASTS = ("mpegts", "mpeg")


class DecodingError(Exception):
    """A library cannot decode a file."""


class _ForwardFile(soundfile.SoundFile):
    def seekable(self) -> bool:
        """soundfile would seek after every read, which fails at the end of a streamed FLAC file,
        and makes an MP3 decoder forget its state. `seek` itself still works."""
        return False


class Libsndfile:
    """WAV, FLAC, Ogg, Opus, MP3, AIFF, uncompressed SPHERE, and some rarer formats.

    Attributes:
        length: the samples of a channel, if the header can be trusted for that.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        with self._open() as sound:
            self.sample_rate: int = sound.samplerate
            self.channels: int = sound.channels
            is_known = sound.format != "MP3" and sound.frames != _UNKNOWN_LENGTH
            self.length: int | None = sound.frames if is_known else None
            self.can_seek: bool = soundfile.SoundFile.seekable(sound)

    def blocks(self, first: int = 0, count: int | None = None) -> Iterator[np.ndarray]:
        left = _UNKNOWN_LENGTH if count is None else count
        with self._open() as sound:
            try:
                if first:
                    sound.seek(first)
                size = BLOCK // self.channels
                while len(block := sound.read(min(size, left), "float32", always_2d=True)):
                    left -= len(block)
                    yield block
            except RuntimeError as error:
                raise DecodingError(_reason(error)) from error

    def _open(self) -> _ForwardFile:
        source: Any = completed(self._file)
        if source is None and isinstance(self._file, View):
            source = View(b"", self._file, 0)
        try:
            return _ForwardFile(source or os.fsencode(os.path.abspath(self._file.name)))
        except RuntimeError as error:
            raise DecodingError(_reason(error)) from error
        except TypeError as error:  # soundfile asks for the sample rate of a .raw file.
            raise DecodingError("raw samples have no header") from error


def _reason(error: RuntimeError) -> str:
    return getattr(error, "error_string", str(error)).removeprefix("Error : ").rstrip(".")


class Ffmpeg:
    """M4A and the first sound track of a video. Gaps in the track are filled with zeros, and
    overlaps cut, so that times are those of the picture."""

    length: int | None = None
    can_seek = False  # Not to the sample.

    def __init__(self, file: BinaryIO) -> None:
        self._av = require("av", "Install it with: pip install 'icefall_ts[av]'")
        self._file = file
        with self._opened() as container, closing(self._decoded(container)) as frames:
            frame = next(frames, None)
        if frame is None:
            raise DecodingError("its sound track is empty")
        # A container may declare half the rate that its AAC decodes to.
        self.sample_rate: int = frame.sample_rate
        self.channels: int = len(frame.layout.channels)
        self._layout = frame.layout

    def blocks(self) -> Iterator[np.ndarray]:
        pending, size = [], 0
        try:
            for part in self._parts():
                pending.append(part)
                size += part.size
                if size >= BLOCK:
                    yield np.concatenate(pending)
                    pending, size = [], 0
        except self._av.FFmpegError as error:
            raise DecodingError(error.strerror) from error
        if pending:
            yield np.concatenate(pending)

    def _parts(self) -> Iterator[np.ndarray]:
        def kind(timed: tuple[float, Any]) -> tuple[str, str, int]:
            return timed[1].format.name, timed[1].layout.name, timed[1].sample_rate

        surplus = 0
        # A broadcast may change its rate or its channels on the way.
        for _, frames in itertools.groupby(self._frames(), kind):
            converter = self._av.AudioResampler("flt", self._layout, self.sample_rate)
            for gap, frame in itertools.chain(frames, [(0.0, None)]):  # None empties the converter.
                missing = round(gap * self.sample_rate) - surplus
                surplus = max(-missing, 0)
                for start in range(0, missing, self.sample_rate):
                    shape = min(missing - start, self.sample_rate), self.channels
                    yield np.zeros(shape, np.float32)
                for converted in converter.resample(frame):
                    samples = converted.to_ndarray().reshape(-1, self.channels)
                    yield samples[surplus:]
                    surplus = max(surplus - len(samples), 0)

    def _frames(self) -> Iterator[tuple[float, Any]]:
        """As `Timeline.place` gives them."""
        with self._opened() as container:
            start = (container.start_time or 0) / self._av.time_base
            timeline = Timeline(start, cache(self._picture))
            for gap, frame in timeline.place(self._decoded(container)):
                frame.pts = None
                yield gap, frame
        if timeline.overlap:
            logger.warning(
                "%s: %.2f s of sound overlap the rest by their time stamps, and are left out",
                *(self._file.name, timeline.overlap),
            )
        if timeline.resets:
            logger.warning(
                "%s: its clock is reset %d time(s); times count on as if it were not",
                *(self._file.name, timeline.resets),
            )

    def _picture(self) -> Picture | None:
        place = self._file.tell()  # The sound is being read from there.
        try:
            with self._opened() as container:
                if not container.streams.video:
                    return None
                packets = container.demux(container.streams.video[0])
                stamps = (float(p.dts * p.time_base) for p in packets if p.dts is not None)
                return Picture.of(stamps, container.format.name in _BROADCASTS)
        finally:
            self._file.seek(place)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        self._file.seek(0)
        options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
        try:
            with self._av.open(
                self._file, "r", container_options=options, metadata_errors="ignore"
            ) as container:
                if not container.streams.audio:
                    raise DecodingError("it has no sound track")
                yield container
        except (self._av.FFmpegError, OSError) as error:
            raise DecodingError(error.strerror) from error

    def _decoded(self, container: Any) -> Generator[Any, None, None]:
        """A recorded broadcast may have damaged packets, which players leave out too."""
        damaged = 0
        for packet in container.demux(container.streams.audio[0]):
            try:
                yield from packet.decode()
            except self._av.FFmpegError:
                damaged += 1
        if damaged:
            logger.warning("%s: %d damaged packet(s) are left out", self._file.name, damaged)
