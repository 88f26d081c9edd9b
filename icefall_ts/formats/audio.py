"""The one loader of audio: a file's true length, a span of it, or all of it block by block.

A format is told by the file's content. Samples are float32, with full scale at 1. Channels count
from 0, and the channel None is the mean of all. A path may name a `TarMember`. Every fault is an
`InputError` that names the file.
"""

import logging
import math
import os
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from icefall_ts.errors import InputError, MissingDependencyError
from icefall_ts.formats.audio_decoders import BLOCK, DecodingError, Ffmpeg, Libsndfile
from icefall_ts.formats.audio_headers import View, is_truncated_wav
from icefall_ts.formats.files import PathLike, atomic_path, writing_to
from icefall_ts.formats.tar_members import TarMember, file_on_disk

logger = logging.getLogger(__name__)

AUDIO_SUFFIXES = (".flac", ".wav", ".opus", ".sph", ".ogg", ".mp3", ".aiff", ".aif", ".m4a")
"""For finding audio in a folder. Reading does not depend on them."""

_READABLE = "WAV, FLAC, Ogg, Opus, MP3, AIFF and uncompressed SPHERE can be read"
_TRUNCATED = "%s: is shorter than its header says; what it holds is read"
_KILLED_BY_SIGPIPE = 141
# Times full scale. A float file may hold the values of 32-bit integers, but no sound is louder.
_ODDLY_LOUD, _LOUDEST = 100.0, 2.0**32
_CANCELLED = 0.25  # The power of the channels' mean, over that of unrelated channels.


@dataclass(frozen=True)
class AudioInfo:
    """`samples` is the number in each channel, also where the header leaves it out."""

    sample_rate: int
    channels: int
    samples: int

    @property
    def duration(self) -> float:
        return self.samples / self.sample_rate


def audio_info(path: PathLike) -> AudioInfo:
    """From the header if it has an exact length, and otherwise by decoding the file."""
    with _opened(path, warn=True) as decoder:
        samples = decoder.length
        if samples is None:
            samples = sum(map(len, decoder.blocks()))
        return AudioInfo(decoder.sample_rate, decoder.channels, samples)


def read_span(
    path: PathLike, first: int = 0, count: int | None = None, channel: int | None = 0
) -> np.ndarray:
    """[N]: `count` samples from the sample `first` on, at the file's own rate.

    Args:
        count: None for all the rest. It is an error if the file has fewer.
    """
    if first < 0 or (count or 0) < 0:
        raise InputError(f"{path}: cannot read {count} samples from sample {first} on")
    with _opened(path) as decoder:
        _check_channel(path, decoder, channel)
        if decoder.length is not None and first >= decoder.length:
            samples = _joined([])
        elif isinstance(decoder, Libsndfile) and decoder.can_seek:
            samples = _joined(_mono(path, decoder.blocks(first, count), channel))
        else:
            status = os.stat(file_on_disk(path))
            whole = _decoded(os.path.abspath(path), channel, status.st_mtime_ns, status.st_size)
            samples = np.array(whole[first:][:count])
    if count is not None and len(samples) < count:
        end = (first + count) / decoder.sample_rate
        raise InputError(f"{path}: damaged or truncated audio: it ends before {end:.3f} s")
    return samples


def read_blocks(
    path: PathLike, sample_rate: int | None = None, channel: int | None = None
) -> Iterator[np.ndarray]:
    """A whole file as blocks [N] of some seconds, so that memory does not grow with its length.

    Args:
        path: it may be a pipe, such as /dev/stdin.
        sample_rate: by default the file's own.
    """
    with _opened(path, warn=True) as decoder:
        _check_channel(path, decoder, channel)
        blocks = _all_blocks(path, decoder, channel)
        yield from resample_blocks(blocks, decoder.sample_rate, sample_rate or decoder.sample_rate)


def read_audio(
    path: PathLike, sample_rate: int | None = None, channel: int | None = None
) -> np.ndarray:
    """[N]: one channel of a file, or the mean of all, resampled."""
    return _joined(read_blocks(path, sample_rate, channel))


def resample(samples: np.ndarray, old_rate: int, new_rate: int) -> np.ndarray:
    """[ceil(N new_rate / old_rate)], by a polyphase filter."""
    if old_rate == new_rate or not len(samples):
        return samples
    from scipy.signal import resample_poly  # Slow to import.

    return resample_poly(samples, new_rate, old_rate)


def resample_blocks(
    blocks: Iterable[np.ndarray], old_rate: int, new_rate: int
) -> Iterator[np.ndarray]:
    """The samples that `resample` would give for all the blocks joined."""
    if old_rate == new_rate:
        yield from blocks
        return
    # The two rates' samples coincide once in each period, so cuts are made there.
    period = old_rate // math.gcd(old_rate, new_rate)
    filter_reach = 10 * max(old_rate / new_rate, 1) + 1
    margin = period * math.ceil(filter_reach / period)
    for samples, own in overlapping(blocks, period * math.ceil(BLOCK / period), margin):
        first, last = (math.ceil(end * new_rate / old_rate) for end in (own.start, own.stop))
        yield resample(samples, old_rate, new_rate)[first:last]


def overlapping(
    blocks: Iterable[np.ndarray], size: int, margin: int
) -> Iterator[tuple[np.ndarray, slice]]:
    """Cuts a stream anew, into parts of `size` samples with `margin` more on either side.

    Yields:
        A part with its margins, and where in that the part lies. The last part may be longer.
    """
    held, first = _joined([]), 0
    for block in blocks:
        held = np.concatenate([held, block])
        while len(held) > first + size + margin:
            last = first + size
            yield held[: last + margin], slice(first, last)
            first = min(margin, last)
            held = held[last - first :]
    if len(held):
        yield held, slice(first, len(held))


def save_command_output(
    command: str, path: PathLike, *, allow_commands: bool = False, folder: PathLike | None = None
) -> AudioInfo:
    """Run a shell command that prints audio, and keep that as a file for the functions above.

    Args:
        command: with or without Kaldi's final `|`.
        path: written only if the command succeeds, and prints audio.
        allow_commands: a command can do anything, so pass True only at the user's own wish.
        folder: where it runs; by default, the working directory.
    """
    command = command.strip().removesuffix("|").strip()
    named = f"the command `{command[:200]}`"
    if not allow_commands:
        raise InputError(f"{named} is not run, since commands have not been allowed")
    bash = shutil.which("bash")  # Only it can tell of a failure before the last step of a pipeline.
    shell = [bash, "-o", "pipefail", "-c"] if bash else ["sh", "-c"]
    with atomic_path(path) as scratch:
        with open(scratch, "wb") as output:
            done = subprocess.run(
                [*shell, command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.PIPE,
                cwd=folder,
            )
        if done.returncode not in (0, _KILLED_BY_SIGPIPE):  # A step may stop reading early.
            said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
            raise InputError(
                f"{named} failed with status {done.returncode}: {said or 'no message'}"
            )
        try:
            return audio_info(scratch)
        except InputError as error:
            raise InputError(str(error).replace(str(scratch), f"the output of {named}")) from error


@contextmanager
def _opened(path: PathLike, warn: bool = False) -> Iterator[Libsndfile | Ffmpeg]:
    with ExitStack() as stack:
        try:
            file: Any = stack.enter_context(open(file_on_disk(path), "rb"))
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        if stat.S_ISFIFO(os.fstat(file.fileno()).st_mode):  # Decoders need to seek.
            pipe, file = file, stack.enter_context(tempfile.NamedTemporaryFile())
            with writing_to(file.name):
                shutil.copyfileobj(pipe, file)
                file.flush()
        if member := TarMember.named(path):
            file = View(b"", file, member.offset, end=member.offset + member.size)
            file.name = os.fspath(path)
        file.seek(0)
        if not file.read(1):
            raise InputError(f"{path}: unreadable audio: the file is empty")
        decoder = _decoder(path, file)
        if not 1000 <= decoder.sample_rate <= 1_000_000:
            raise InputError(
                f"{path}: damaged audio: its rate of {decoder.sample_rate} Hz makes no sense"
            )
        if warn and is_truncated_wav(file):
            logger.warning(_TRUNCATED, path)
        try:
            yield decoder
        except DecodingError as error:
            raise InputError(f"{path}: damaged or truncated audio: {error}") from error


def _decoder(path: PathLike, file: Any) -> Libsndfile | Ffmpeg:
    try:
        return Libsndfile(file)
    except DecodingError as error:
        reason = str(error)
    try:
        return Ffmpeg(file)
    except MissingDependencyError:
        remedy = f"{_READABLE}; for M4A and video: pip install 'icefall_ts[av]'"
    except DecodingError as error:
        reason, remedy = str(error), f"{_READABLE}, and so can M4A and video"
    file.seek(0)
    if b"embedded-shorten" in file.read(1024):
        reason, remedy = "it is compressed SPHERE", "convert it with `sph2pipe -f wav`"
    raise InputError(f"{path}: unreadable audio: {reason}; {remedy}")


@lru_cache(maxsize=2)
def _decoded(path: str, channel: int | None, modified: int, size: int) -> np.ndarray:
    """A channel of a file that cannot seek, kept on disk so that its spans cost one decoding."""
    with writing_to(tempfile.gettempdir()), tempfile.TemporaryFile() as scratch:
        for block in read_blocks(path, None, channel):
            scratch.write(block.tobytes())
        scratch.flush()
        return np.memmap(scratch, np.float32, "r") if scratch.tell() else _joined([])


def _all_blocks(
    path: PathLike, decoder: Libsndfile | Ffmpeg, channel: int | None
) -> Iterator[np.ndarray]:
    count = 0
    for samples in _mono(path, decoder.blocks(), channel):
        count += len(samples)
        yield samples
    if count < (decoder.length or 0):
        logger.warning(_TRUNCATED, path)


def _check_channel(path: PathLike, decoder: Libsndfile | Ffmpeg, channel: int | None) -> None:
    if channel is not None and not 0 <= channel < decoder.channels:
        raise InputError(f"{path}: has channels 0 to {decoder.channels - 1}, not {channel}")


def _mono(
    path: PathLike, blocks: Iterable[np.ndarray], channel: int | None
) -> Iterator[np.ndarray]:
    """Blocks [N] of blocks [N, channels]. Each oddity is named once."""
    warn = cache(lambda oddity: logger.warning("%s: %s", path, oddity))
    for block in blocks:
        heard = block if channel is None else block[:, channel : channel + 1]
        peak = np.abs(heard).max(initial=0)
        if not np.isfinite(peak):
            raise InputError(f"{path}: damaged audio: some samples are not numbers")
        if peak > _LOUDEST:
            raise InputError(f"{path}: damaged audio: a sample is {peak:.0e} times full scale")
        if peak > _ODDLY_LOUD and channel is None:
            warn("its samples go far beyond full scale, which is 1 in a float file")
        samples = heard.mean(1)
        if heard.shape[1] > 1 and len(heard):
            powers = np.ascontiguousarray(heard.T).var(1)
            if samples.var() < _CANCELLED * powers.mean() / len(powers):
                warn("its channels cancel, as if one were reversed; there the loudest is taken")
                samples = heard[:, powers.argmax()].copy()
        yield samples


def _joined(blocks: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.float32), *blocks])
