"""Takes silence out of a recording, and puts the times of words back.

Silence harms a recogniser twice. It lowers the features' mean, which changes every frame, and a
network that never met it hears words in it. So it is cut out of the samples, in three passes:

1. Digital silence: samples that do not change.
2. Inserted silence, such as an editor's dither: steady, and unlike the recording's own background.
3. Long pauses, which keep the half second next to any sound, as an utterance in training does.

The first two cut at the very sample where the silence begins, and join what is left. The network
then gets the recording as it would have been without it.

A level is the power of 10 ms in dB below full scale. It is taken in two bands: of the samples, and
of their differences, which stress high frequencies. Speech is never steady in both for long,
however quietly it was recorded.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from icefall_ts.formats.audio import overlapping

Span = tuple[int, int]  # The first sample or frame, and the one after the last.

# In frames of 10 ms:
_AT_ONCE, _CONTEXT = 6000, 600
_SHORTEST_DIGITAL = 3
_SHORTEST_INSERTED = 10
_LONG = 100
_KEPT_OF_A_PAUSE = 50
_NEIGHBOURHOOD = 300  # On either side, in which the background is found.
_MEDIAN = 9  # A click of under half as many frames leaves silence steady.
_EDGE = 3  # On either side, in which the first sample of silence is sought.

# In dB:
_FLOOR = -100.0
_LOUDEST_SILENCE = -40.0
_LOUDEST_SHORT_SILENCE = {_SHORTEST_INSERTED: -85.0, 45: -77.0}  # By the frames that it lasts.
_LOUDEST_LONE_PAUSE = -60.0  # A louder pause needs sound nearby that is `_SPEECH` above it.
_SPEECH = 15.0
_PAUSE_DEPTH, _DEEPEST_PAUSE = 30.0, 55.0  # How far a room's own pauses lie below speech.
_RANGE_OF_INSERTED, _RANGE_OF_PAUSE = (4.5, 3.0), (9.0, 6.0)  # By band; rumble sways the first.
_QUIETER, _LOUDER = 6.0, 4.0  # By so much silence is unlike the background.


class SilenceRemover:
    """Serves one recording."""

    def __init__(self, sample_rate: int) -> None:
        finders = digital_silence, inserted_silence, long_pauses
        self._passes = [_Pass(find, sample_rate // 100) for find in finders]

    def remove(self, blocks: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        for each in self._passes:
            blocks = each.remove(blocks)
        return blocks

    def restore(self, span: Span) -> Span:
        """Where in the recording a span lies of the samples that `remove` gave."""
        for each in reversed(self._passes):
            span = each.restore(span)
        return span


class _Pass:
    """Removes the spans that `find(samples, samples in a frame)` gives."""

    def __init__(self, find: Callable[[np.ndarray, int], Iterable[Span]], frame: int) -> None:
        self._find, self._frame = find, frame
        self._joins = [0]  # Each place of a cut, among the samples that are kept.
        self._removed = [0]  # The samples that were cut there and before.

    def remove(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        kept = 0
        for samples, own in overlapping(blocks, _AT_ONCE * self._frame, _CONTEXT * self._frame):
            is_silent = np.zeros(len(samples), bool)
            for first, last in self._find(samples, self._frame):
                is_silent[first:last] = True
            before = self._removed[-1]
            for first, last in _runs(is_silent[own]):
                self._joins.append(kept + first - (self._removed[-1] - before))
                self._removed.append(self._removed[-1] + last - first)
            sound = samples[own][~is_silent[own]]
            kept += len(sound)
            yield sound

    def restore(self, span: Span) -> Span:
        """A word is not stretched over a long silence: it stays on the side that has most of it."""
        first, last = span
        inside = range(bisect_right(self._joins, first), bisect_left(self._joins, last))
        cut = {self._joins[index] for index in inside}
        ends = [first, *sorted(join for join in cut if self._gap(join) > _KEPT_OF_A_PAUSE), last]
        first, last = max(pairwise(ends), key=lambda part: part[1] - part[0])
        return first + self._removed_up_to(first), last + self._removed_up_to(max(last - 1, first))

    def _removed_up_to(self, sample: int) -> int:
        return self._removed[max(bisect_right(self._joins, sample) - 1, 0)]

    def _gap(self, join: int) -> float:
        """In frames."""
        return (self._removed_up_to(join) - self._removed_up_to(join - 1)) / self._frame


def digital_silence(samples: np.ndarray, frame: int) -> Iterator[Span]:
    for first, last in _runs(samples[1:] == samples[:-1], _SHORTEST_DIGITAL * frame):
        yield first, last + 1


def inserted_silence(samples: np.ndarray, frame: int) -> Iterator[Span]:
    levels = _levels(samples, frame)
    stretches = _steady(levels, _SHORTEST_INSERTED, _RANGE_OF_INSERTED)
    candidates = [stretch for stretch in stretches if _stands_apart(levels, stretch)]
    is_other = np.ones(len(levels), bool)
    for first, last in candidates:
        is_other[max(first - 1, 0) : last + 1] = False  # The frame at each edge is mixed.
    for first, last in candidates:
        near = slice(max(first - _NEIGHBOURHOOD, 0), last + _NEIGHBOURHOOD)
        level, around = np.median(levels[first:last], axis=0), levels[near][is_other[near]]
        if last - first == len(levels) or _is_unlike(level, last - first, around):
            inner = (first + _EDGE) * frame, (last - _EDGE) * frame
            mirrored = len(samples) - inner[1], len(samples) - inner[0]
            before = 0 if first == 0 else _edge(samples, inner, frame)
            after = 0 if last == len(levels) else _edge(samples[::-1], mirrored, frame)
            yield before, len(samples) - after


def long_pauses(samples: np.ndarray, frame: int) -> Iterator[Span]:
    levels = _levels(samples, frame)
    for first, last in _steady(levels, min(_LONG, len(levels)), _RANGE_OF_PAUSE):
        level = np.median(levels[first:last, 0])
        if level > max(_LOUDEST_LONE_PAUSE, levels[:, 0].max() - _SPEECH):
            continue  # It may be speech under noise.
        start = 0 if first == 0 else (first + _KEPT_OF_A_PAUSE) * frame
        end = len(samples) if last == len(levels) else (last - _KEPT_OF_A_PAUSE) * frame
        yield start, end


def _levels(samples: np.ndarray, frame: int) -> np.ndarray:
    """[frames, 2], each the median of its neighbours."""
    frames = samples[: len(samples) // frame * frame].reshape(-1, frame)
    powers = np.stack([frames.var(1), np.diff(frames).var(1)], axis=1)
    levels = 10 * np.log10(np.maximum(powers, 10 ** (_FLOOR / 10)))
    return median_filter(levels, size=(_MEDIAN, 1), mode="reflect")


def _steady(levels: np.ndarray, length: int, allowed_range: tuple[float, float]) -> list[Span]:
    """The quiet stretches in which any `length` frames stay within a range."""
    if not 0 < length <= len(levels):
        return []
    starts = slice(length // 2, length // 2 + len(levels) - length + 1)
    highest = maximum_filter1d(levels, length, axis=0)[starts]
    lowest = minimum_filter1d(levels, length, axis=0)[starts]
    is_steady = (highest - lowest <= allowed_range).all(1) & (highest[:, 0] < _LOUDEST_SILENCE)
    return [(first, last + length - 1) for first, last in _runs(is_steady)]


def _stands_apart(levels: np.ndarray, stretch: Span) -> bool:
    """Whether it is long and even, or a dip with no slope down to it, such as sound dies along."""
    first, last = stretch
    if last - first >= _LONG:
        low, high = np.percentile(levels[first:last], [2, 98], axis=0)
        return bool((high - low <= _RANGE_OF_INSERTED).all())
    before = levels[max(first - _SHORTEST_INSERTED, 0) : max(first - 1, 0)]
    after = levels[last + 1 : last + _SHORTEST_INSERTED]
    lowest_beside = np.concatenate([before, after])[:, 0].min(initial=np.inf)
    return bool(lowest_beside > levels[first:last, 0].max() + _QUIETER)


def _is_unlike(level: np.ndarray, frames: int, around: np.ndarray) -> bool:
    """Whether silence of a level [2] differs from the background of the sound [N, 2] around it."""
    if not len(around):
        return True
    background, loudest = around.min(0), around[:, 0].max()
    if background[0] > loudest - _PAUSE_DEPTH and level[0] > loudest - _DEEPEST_PAUSE:
        return False  # That sound has no pause, so this may be the background itself.
    above = level - background
    if frames >= _LONG:
        return bool(above.min() < -_QUIETER or above.max() > _LOUDER)
    # It is as short as a consonant or a breath, so it must be quieter than those ever are.
    limits = _LOUDEST_SHORT_SILENCE.items()
    is_faint = any(frames >= shortest and level[0] < limit for shortest, limit in limits)
    return is_faint and bool(above[0] < -_QUIETER)


def _edge(samples: np.ndarray, inner: Span, frame: int) -> int:
    """The likeliest first sample of the silence that holds `inner`, which begins shortly before.

    In each band, the silence and the sound before it are taken for Gaussian noise.
    """
    first, known = max(inner[0] - 2 * _EDGE * frame, 0), inner[0]
    near = samples[first : min(inner[1], known + _SHORTEST_INSERTED * frame)].astype(np.float64)
    near -= near[known - first :].mean()
    gain = np.zeros(known - first)  # In log likelihood, if a sample is sound and not silence.
    for band in (near, np.diff(near, append=near[-1])):
        squares = band**2 + 10 ** (_FLOOR / 10)
        sound, silence = squares[: 2 * frame].mean(), squares[known - first :].mean()
        gain += np.log(silence / sound) + squares[: known - first] * (1 / silence - 1 / sound)
    return first + int(np.concatenate([[0.0], gain.cumsum()]).argmax())


def _runs(is_set: np.ndarray, shortest: int = 1) -> list[Span]:
    ends = np.flatnonzero(np.diff(is_set, prepend=False, append=False)).reshape(-1, 2)
    return [(first, last) for first, last in ends[ends[:, 1] - ends[:, 0] >= shortest].tolist()]
