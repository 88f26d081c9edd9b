"""Minimum Bayes risk decoding by the edit-distance recursion of Xu et al. (2011).

Write the hypothesis with a gap before, between and after its words: r = (ε, w1, ε, ..., wN, ε).
Let D[s, q] be the expected edit distance between r[:q] and the paths from the start to state s.
An arc with word w out of s extends that row as in the usual edit distance,

    row[q] = min(D[s, q - 1] + (w != r[q - 1]),      w fills slot q - 1
                 row[q - 1] + (r[q - 1] != ε),       slot q - 1 stays empty
                 D[s, q] + 1 + δ)                    w finds no slot

and D of a state is the mean of the rows of the arcs into it, weighted by forward probability.
The tiny δ makes a word prefer a gap to no slot at all.

The minimum is taken after the mean over the paths into s, so those paths must share what comes
next. Every path still gets a valid alignment, so the result is an upper bound on the expected
edit distance. It is equal to it if no word follows a state where paths meet, as in an n-best list.

Sending probability back along the choices gives the posterior of each word in each slot. Putting
the likeliest word into every slot lowers the bound, and that is repeated until nothing changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icefall_ts.decode.confusion import ConfusionNetwork, Span, timed_words
from icefall_ts.decode.lattice import Lattice
from icefall_ts.engine.jit import kernel
from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord

_DELTA = 1e-6
_ROUNDING = 1e-10  # Costs and posteriors this close are equal.
_MAX_ITERATIONS = 100
_FILLS, _STAYS_EMPTY, _NO_SLOT = 0, 1, 2


@dataclass(frozen=True)
class MbrResult:
    """A word sequence, seen from the lattices that it was aligned with.

    Attributes:
        risk: the bound on its expected number of word errors.
        confidences: the posterior of each word in its slot.
        times: the start and end of each word, if the lattices have times.
        network: the slots, without those that hold no word at all.
    """

    words: tuple[str, ...]
    risk: float
    confidences: tuple[float, ...]
    times: tuple[Span, ...] | None
    network: ConfusionNetwork

    def timed_words(self) -> list[TimedWord]:
        """The words with times and confidences, for a CTM file."""
        return timed_words(self.words, self.times, self.confidences)


def mbr_decode(
    lattice: Lattice, lm_scale: float = 1.0, acoustic_scale: float = 1.0, word_penalty: float = 0.0
) -> MbrResult:
    """The words with the fewest expected errors, found by descent from the best path.

    An empty lattice gives no words.
    """
    scores = lattice.scores(lm_scale, acoustic_scale, word_penalty)
    return Mixture([lattice], [scores], [1.0]).decode()


def bayes_risk(
    lattice: Lattice,
    words: Sequence[str] | None = None,
    lm_scale: float = 1.0,
    acoustic_scale: float = 1.0,
    word_penalty: float = 0.0,
) -> MbrResult:
    """The risk and confidences of `words` as they stand; by default, of the best path."""
    if isinstance(words, str):
        raise InputError("expected a list of words, not one string")
    scores = lattice.scores(lm_scale, acoustic_scale, word_penalty)
    mixture = Mixture([lattice], [scores], [1.0])
    if words is not None:
        return mixture.judge(words)
    best = lattice.best_path_under(scores)
    result = mixture.judge(best.words)
    if lattice.times is None:
        return result
    arcs = best.arcs[lattice.has_word[best.arcs]]
    starts, ends = (lattice.times[states[arcs]].tolist() for states in (lattice.src, lattice.dst))
    return replace(result, times=tuple(zip(starts, ends)))


@dataclass(frozen=True)
class _Statistics:
    """What aligning the lattices with one hypothesis gives. Words are numbers, and 0 is ε.

    Attributes:
        slots: [Q], the hypothesis with its gaps.
        posterior: [Q, V].
        timing: [Q, V, 2], starts and ends, weighted by posterior.
    """

    slots: np.ndarray
    posterior: np.ndarray
    timing: np.ndarray
    risk: float


class Mixture:
    """Lattices of one utterance, each normalised and weighted: Wong et al. (2019), equation 3.

    The weight of an empty lattice is shared among the others.
    """

    def __init__(
        self, lattices: Sequence[Lattice], scores: Sequence[np.ndarray], weights: Sequence[float]
    ) -> None:
        members = [m for m in zip(lattices, scores, weights) if not m[0].is_empty and m[2] > 0]
        members.sort(key=lambda member: -member[2])
        total = sum(weight for _, _, weight in members)
        self._ids = {"": 0}
        self._timed = all(lattice.times is not None for lattice, _, _ in members)
        self._best_paths = [lattice.best_path_under(s).words for lattice, s, _ in members]
        self._members = []
        for lattice, score, weight in members:
            src, dst, alpha = lattice.src, lattice.dst, lattice.forward(score)
            share = np.exp(alpha[src] + score - alpha[dst])
            share /= np.bincount(dst, share)[dst]
            times = np.zeros(lattice.num_states) if lattice.times is None else lattice.times
            self._members.append(
                (src, dst, self._numbers(lattice.words), share, times, weight / total)
            )

    def decode(self) -> MbrResult:
        """Descend from the least risky of the lattices' best paths."""
        starts = dict.fromkeys(self._best_paths or [()])
        aligned = (self._align(self._numbers(words)) for words in starts)
        current = min(aligned, key=lambda statistics: round(statistics.risk, 9))
        for _ in range(_MAX_ITERATIONS):
            held = current.posterior[np.arange(len(current.slots)), current.slots]
            improves = current.posterior.max(1) > held + _ROUNDING
            if not improves.any():
                break
            current = self._align(np.where(improves, current.posterior.argmax(1), current.slots))
        return self._result(current)

    def judge(self, words: Sequence[str]) -> MbrResult:
        return self._result(self._align(self._numbers(words)))

    def _numbers(self, words: Sequence[str]) -> np.ndarray:
        return np.array([self._ids.setdefault(w, len(self._ids)) for w in words], dtype=np.int64)

    def _align(self, words: np.ndarray) -> _Statistics:
        slots = np.zeros(2 * np.count_nonzero(words) + 1, np.int64)
        slots[1::2] = words[words > 0]
        posterior = np.zeros((len(slots), len(self._ids)))
        timing = np.zeros((*posterior.shape, 2))
        unplaced = sum(_accumulate(*member, slots, posterior, timing) for member in self._members)
        posterior[:, 0] += not self._members  # No path at all counts as no words.
        wrong = posterior.sum() - posterior[np.arange(len(slots)), slots].sum()
        return _Statistics(slots, posterior, timing, max(float(wrong + unplaced), 0.0))

    def _result(self, statistics: _Statistics) -> MbrResult:
        vocabulary, posterior = list(self._ids), np.minimum(statistics.posterior, 1.0)
        slots, slot_times, words, confidences, word_times = [], [], [], [], []
        span = (0.0, 0.0)
        for q, held in enumerate(statistics.slots.tolist()):
            row = posterior[q]
            row[held] = row.max() if row.max() - row[held] <= _ROUNDING else row[held]
            ranked = sorted(np.flatnonzero(row).tolist(), key=lambda w: (-row[w], w != held))
            if rivals := [w for w in ranked if w]:
                start, end = (statistics.timing[q, rivals[0]] / row[rivals[0]]).tolist()
                span = (start, end)
                slots.append({vocabulary[w]: float(row[w]) for w in ranked})
                slot_times.append(span)
            if held:
                words.append(vocabulary[held])
                confidences.append(float(row[held]))
                word_times.append(span)
        return MbrResult(
            tuple(words),
            statistics.risk,
            tuple(confidences),
            tuple(word_times) if self._timed else None,
            ConfusionNetwork(tuple(slots), tuple(slot_times) if self._timed else None),
        )


@kernel
def _extend(
    before: np.ndarray, word: int, slots: np.ndarray, row: np.ndarray, choice: np.ndarray
) -> None:
    """Fill `row` and `choice` [Q + 1] for an arc with `word` out of a state with D `before`."""
    row[0], choice[0] = before[0] + 1 + _DELTA, _NO_SLOT
    for q in range(1, len(row)):
        best, choice[q] = before[q - 1] + (word != slots[q - 1]), _FILLS
        if before[q] + 1 + _DELTA < best - _ROUNDING:
            best, choice[q] = before[q] + 1 + _DELTA, _NO_SLOT
        if row[q - 1] + (slots[q - 1] != 0) < best - _ROUNDING:
            best, choice[q] = row[q - 1] + (slots[q - 1] != 0), _STAYS_EMPTY
        row[q] = best


@kernel
def _accumulate(
    src: np.ndarray,
    dst: np.ndarray,
    word: np.ndarray,
    share: np.ndarray,
    times: np.ndarray,
    weight: float,
    slots: np.ndarray,
    posterior: np.ndarray,
    timing: np.ndarray,
) -> float:
    """Add one lattice to `posterior` and `timing`; return the weight of words without a slot.

    `share` [A] is the part of the forward probability of its `dst` that an arc brings.
    """
    size = len(slots) + 1
    distance, mass = np.zeros((len(times), size)), np.zeros((len(times), size))
    row, choice = np.zeros(size), np.zeros(size, np.int64)
    for q in range(size):
        distance[0, q] = q // 2
    for a in range(len(src)):
        if word[a]:
            _extend(distance[src[a]], word[a], slots, row, choice)
        extended = row if word[a] else distance[src[a]]
        for q in range(size):
            distance[dst[a], q] += share[a] * extended[q]

    unplaced = 0.0
    mass[-1, -1] = weight
    for a in range(len(src) - 1, -1, -1):
        s, d, w = src[a], dst[a], word[a]
        if w:
            _extend(distance[s], w, slots, row, choice)
        carried = 0.0
        for q in range(size - 1, -1, -1):
            here, carried = share[a] * mass[d, q] + carried, 0.0
            if here == 0.0:
                continue
            if not w or choice[q] == _NO_SLOT:
                mass[s, q] += here
                unplaced += here if w else 0.0
            elif choice[q] == _STAYS_EMPTY:
                posterior[q - 1, 0] += here
                carried = here
            else:
                mass[s, q - 1] += here
                posterior[q - 1, w] += here
                timing[q - 1, w, 0] += here * times[s]
                timing[q - 1, w, 1] += here * times[d]
    carried = 0.0
    for q in range(size - 1, 0, -1):  # The slots before a path's first word stay empty.
        carried += mass[0, q]
        posterior[q - 1, 0] += carried
    return unplaced
