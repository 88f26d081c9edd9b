"""Keeps a sound track at the times that its stamps give, which are those of the picture.

A frame's lag is its stamp, less the length of all the sound before it. Where the lag grows, sound
is missing, and where it shrinks, there is too much. Both add up, so small steps count as well.
"""

import itertools
import statistics
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

# All in seconds.
_SHORTEST_GAP = 0.02  # Less is the rounding of stamps.
_SHORTEST_OVERLAP = 0.1  # It is larger, since mending an overlap takes sound away.
_STEP_BACK, _STEP_AHEAD = -0.5, 600.0  # A larger step may be a clock that was reset.
_LONGEST_OVERLAP = 10.0
_OUT_OF_STEP = 5.0  # How far sound and picture may lie apart, where the clock is reset.

_FRAMES_AHEAD = 50


@dataclass(frozen=True)
class Picture:
    """The last stamp of a video's picture, and the steps by which its clock was reset."""

    end: float
    resets: list[float]

    @classmethod
    def of(cls, stamps: Iterable[float], is_broadcast: bool) -> "Picture | None":
        """None for a still. Only a broadcast's clock is ever reset forwards."""
        pairs = list(itertools.pairwise(stamps))
        steps = (later - earlier for earlier, later in pairs)
        resets = [s for s in steps if s < _STEP_BACK or (s > _STEP_AHEAD and is_broadcast)]
        return cls(max(later for _, later in pairs), resets) if pairs else None


class Timeline:
    """Places the frames of one sound track.

    Args:
        start: the stamp at which the file begins.
        picture: called only to judge a large step, since it reads the whole file.

    Attributes:
        overlap, resets: the seconds of sound to be left out, and how often the clock was reset.
    """

    def __init__(self, start: float, picture: Callable[[], Picture | None]) -> None:
        self._start, self._picture = start, picture
        self.overlap, self.resets = 0.0, 0

    def place(self, frames: Iterable[Any]) -> Iterator[tuple[float, Any]]:
        """Each frame, after the seconds that are missing before it, or if negative are too many."""
        lagging = self._with_lags(frames)
        ahead = deque(itertools.islice(lagging, _FRAMES_AHEAD))
        made_up = 0.0
        while ahead:
            lag, frame = ahead[0]
            step = lag - made_up
            if _matters(step):  # It counts only as far as the next frames bear it out.
                lasting = statistics.median_low(each for each, _ in ahead) - made_up
                step = min(max(lasting, min(step, 0)), max(step, 0))
            if not _matters(step):
                step = 0.0
            made_up += step
            if self._is_reset(step, frame):
                self.resets, step = self.resets + 1, 0.0
            self.overlap -= min(step, 0)
            yield step, frame
            ahead.popleft()
            ahead.extend(itertools.islice(lagging, 1))

    def _with_lags(self, frames: Iterable[Any]) -> Iterator[tuple[float, Any]]:
        expected, lag, previous = self._start, 0.0, None
        for frame in frames:
            if frame.time not in (None, previous):  # Otherwise it just follows on.
                lag, previous = frame.time - expected, frame.time
            expected += frame.samples / frame.sample_rate
            yield lag, frame

    def _is_reset(self, step: float, frame: Any) -> bool:
        """A large step is a true gap or overlap only if the picture runs on through it."""
        if _STEP_BACK <= step <= _STEP_AHEAD:
            return False
        if step < -_LONGEST_OVERLAP or (picture := self._picture()) is None:
            return True
        is_shared = any(abs(reset - step) < _OUT_OF_STEP for reset in picture.resets)
        return is_shared or (frame.time or 0) > picture.end + _OUT_OF_STEP


def _matters(step: float) -> bool:
    return not -_SHORTEST_OVERLAP <= step <= _SHORTEST_GAP
