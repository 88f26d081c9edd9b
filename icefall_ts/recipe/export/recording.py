"""The filterbanks of an audio file without its silence, kept on disk so that memory stays flat."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from icefall_ts.formats.audio import overlapping, read_blocks
from icefall_ts.formats.files import PathLike
from icefall_ts.progress import progress_if_slow
from icefall_ts.recipe.data.features import FrontEnd, filterbanks
from icefall_ts.recipe.export.silence import SilenceRemover

_FRAME_SECONDS = 0.01
_FRAMES_AT_ONCE = 3000
_MARGIN = 3  # In frames; more than a window reaches.


class Recording:
    """Reads a file to its end, and adds its filterbanks to `scratch`.

    Args:
        keep_silence: take the file as it is, as an experiment does.

    Attributes:
        frames, total: the number of filterbanks, and their sum [F].
    """

    def __init__(
        self,
        path: PathLike,
        channel: int | None,
        front_end: FrontEnd,
        scratch: IO[bytes],
        keep_silence: bool,
    ) -> None:
        self.path, self.name = path, Path(path).name
        self.frames, self.total = 0, np.zeros(front_end.bins)
        self._rate, self._bins = front_end.sample_rate, front_end.bins
        self._scratch, self._origin = scratch, scratch.seek(0, os.SEEK_END)
        self._silence = SilenceRemover(self._rate)
        samples = read_blocks(path, self._rate, channel)
        sound = samples if keep_silence else self._silence.remove(samples)
        blocks = filterbank_blocks(sound, self._rate, self._bins)
        for rows in progress_if_slow(blocks, f"reading {self.name}", unit="block"):
            scratch.write(rows.astype(np.float32).tobytes())
            self.frames += len(rows)
            self.total += rows.sum(0, dtype=np.float64)

    def rows(self, first: int, count: int) -> np.ndarray:
        """[count, F] from the frame `first` on, or as many as there are."""
        row_size = self._bins * np.dtype(np.float32).itemsize
        self._scratch.seek(self._origin + first * row_size)
        data = self._scratch.read(min(count, self.frames - first) * row_size)
        return np.frombuffer(data, np.float32).reshape(-1, self._bins)

    def times(self, start: float, end: float) -> tuple[float, float]:
        """Seconds in the file, of a word whose times count 100 filterbanks as a second."""
        samples_a_second = _frame_shift(self._rate) / _FRAME_SECONDS
        span = round(start * samples_a_second), round(end * samples_a_second)
        first, last = self._silence.restore(span)
        return first / self._rate, last / self._rate


def filterbank_blocks(blocks: Iterable[np.ndarray], rate: int, bins: int) -> Iterator[np.ndarray]:
    """The rows that `filterbanks` would give for all the blocks of samples joined."""
    shift = _frame_shift(rate)
    for samples, own in overlapping(blocks, _FRAMES_AT_ONCE * shift, _MARGIN * shift):
        last = None if own.stop == len(samples) else own.stop // shift
        yield filterbanks(samples, rate, bins)[own.start // shift : last]


def _frame_shift(rate: int) -> int:
    """In samples. At 22,050 Hz it is a little under 10 ms, which adds up over hours."""
    return math.floor(_FRAME_SECONDS * rate)
