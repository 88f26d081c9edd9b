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

For a long utterance D is kept only in a band of each state's row, as `mbr_band` chooses it. Every
path still gets a valid alignment.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from icefall_ts.decode.confusion import ConfusionNetwork, Span, timed_words
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.mbr_band import band, state_places
from icefall_ts.engine.jit import kernel
from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.scoring.word_edits import check_length

_DELTA = 1e-6
_ROUNDING = 1e-10  # Costs and posteriors this close are equal.
_MAX_ITERATIONS = 100
_MAX_CELLS = 1 << 24  # The largest D that is kept whole.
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
        slot, word: [K], each word that some path puts into a slot, in order of slot and word.
        posterior: [K].
        timing: [K, 2], starts and ends, weighted by posterior.
        places: for each lattice, those of its states if it needs a band, and otherwise None.
    """

    slots: np.ndarray
    slot: np.ndarray
    word: np.ndarray
    posterior: np.ndarray
    timing: np.ndarray
    risk: float
    places: list[np.ndarray | None]

    def likeliest(self) -> np.ndarray:
        """[Q]: the likeliest word of each slot. What it holds now stays unless it is beaten."""
        is_held = self.word == self.slots[self.slot]
        merit = self.posterior + np.where(is_held, _ROUNDING, 0.0)
        order = np.lexsort((-merit, self.slot))
        return self.word[order[np.searchsorted(self.slot, np.arange(len(self.slots)))]]


class _Member(NamedTuple):
    """A lattice of a mixture.

    Attributes:
        words: [A], as numbers.
        share: [A], the part of the forward probability of its `dst` that an arc brings.
    """

    lattice: Lattice
    scores: np.ndarray
    words: np.ndarray
    share: np.ndarray
    weight: float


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
        check_length(max(map(len, self._best_paths), default=0))
        self._members = []
        for lattice, score, weight in members:
            src, dst, alpha = lattice.src, lattice.dst, lattice.forward(score)
            share = np.exp(alpha[src] + score - alpha[dst])
            share /= np.bincount(dst, share)[dst]
            words = self._numbers(lattice.words)
            self._members.append(_Member(lattice, score, words, share, weight / total))

    def decode(self) -> MbrResult:
        """Descend from the least risky of the lattices' best paths."""
        aligned = map(self._align_words, dict.fromkeys(self._best_paths or [()]))
        current = min(aligned, key=lambda statistics: round(statistics.risk, 9))
        for _ in range(_MAX_ITERATIONS):
            likeliest = current.likeliest()
            if (likeliest == current.slots).all():
                break
            # After n of the old words, and so 2 n slots, come this many of the new ones.
            moved = np.append(0, np.cumsum(likeliest > 0))[::2]
            places = [None if old is None else moved[old] for old in current.places]
            current = self._align(likeliest, places)
        return self._result(current)

    def judge(self, words: Sequence[str]) -> MbrResult:
        check_length(len(words))
        return self._result(self._align_words(words))

    def _numbers(self, words: Sequence[str]) -> np.ndarray:
        return np.array([self._ids.setdefault(w, len(self._ids)) for w in words], dtype=np.int64)

    def _align_words(self, words: Sequence[str]) -> _Statistics:
        words = [word for word in words if word]
        places = [
            state_places(member.lattice, member.scores, words)
            if member.lattice.num_states * 2 * len(words) > _MAX_CELLS
            else None
            for member in self._members
        ]
        return self._align(self._numbers(words), places)

    def _align(self, words: np.ndarray, places: list[np.ndarray | None]) -> _Statistics:
        num_words = int(np.count_nonzero(words))
        slots = np.zeros(2 * num_words + 1, np.int64)
        slots[1::2] = words[words > 0]
        # Rows of (slot, word, posterior, weighted start, weighted end). No path at all counts as
        # no words.
        found = [np.zeros((len(slots), 5))]
        found[0][:, 0], found[0][:, 2] = np.arange(len(slots)), 0.0 if self._members else 1.0
        unplaced = 0.0
        for (lattice, _, numbers, share, weight), placed in zip(self._members, places):
            first = np.zeros(lattice.num_states, np.int64)
            end = first + len(slots) + 1
            if placed is not None:
                first, end = band(lattice, placed, num_words)
            times = np.zeros(lattice.num_states) if lattice.times is None else lattice.times
            rows, without_slot = _accumulate(
                lattice.src, lattice.dst, numbers, share, times, weight, slots, first, end
            )
            found.append(rows)
            unplaced += without_slot
        rows = np.concatenate(found)
        keys = rows[:, 0].astype(np.int64) * len(self._ids) + rows[:, 1].astype(np.int64)
        keys, group = np.unique(keys, return_inverse=True)
        sums = np.stack([np.bincount(group, column) for column in rows[:, 2:].T], axis=1)
        slot, word = np.divmod(keys, len(self._ids))
        risk = float(sums[word != slots[slot], 0].sum() + unplaced)
        return _Statistics(slots, slot, word, sums[:, 0], sums[:, 1:], risk, places)

    def _result(self, statistics: _Statistics) -> MbrResult:
        vocabulary, posterior = list(self._ids), np.minimum(statistics.posterior, 1.0).tolist()
        bounds = np.searchsorted(statistics.slot, np.arange(len(statistics.slots) + 1)).tolist()
        numbers = statistics.word.tolist()
        slots, slot_times, words, confidences, word_times = [], [], [], [], []
        span = (0.0, 0.0)
        for q, held in enumerate(statistics.slots.tolist()):
            entries = {numbers[k]: k for k in range(bounds[q], bounds[q + 1]) if posterior[k]}
            row = {word: posterior[k] for word, k in entries.items()}
            if max(row.values()) - row.get(held, 0.0) <= _ROUNDING:
                row[held] = max(row.values())
            ranked = sorted(row, key=lambda w: (-row[w], w != held))
            if spoken := [w for w in ranked if w]:
                start, end = (statistics.timing[entries[spoken[0]]] / row[spoken[0]]).tolist()
                span = (start, end)
                slots.append({vocabulary[w]: row[w] for w in ranked})
                slot_times.append(span)
            if held:
                words.append(vocabulary[held])
                confidences.append(row.get(held, 0.0))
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
    """Fill `row` and `choice` for an arc with `word`, or none, out of a state with D `before`.

    All four begin at the first column of that state. `row` may reach beyond its last.
    """
    without_slot = 1 + _DELTA if word else 0.0
    row[0], choice[0] = before[0] + without_slot, _NO_SLOT
    for q in range(1, len(row)):
        best = np.inf
        if word and q <= len(before):
            best, choice[q] = before[q - 1] + (word != slots[q - 1]), _FILLS
        if q < len(before) and before[q] + without_slot < best - _ROUNDING:
            best, choice[q] = before[q] + without_slot, _NO_SLOT
        may_stay_empty = word or q >= len(before)
        if may_stay_empty and row[q - 1] + (slots[q - 1] != 0) < best - _ROUNDING:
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
    first: np.ndarray,
    end: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The rows that one lattice adds in `Mixture._align`, and the weight of words without a slot.

    State s has the columns from first[s] to before end[s], and column q is cell origin[s] + q.
    """
    origin, num_cells = np.zeros(len(times), np.int64), 0
    for s in range(len(times)):
        origin[s], num_cells = num_cells - first[s], num_cells + end[s] - first[s]
    distance, mass = np.zeros(num_cells), np.zeros(num_cells)
    row, choice = np.zeros(len(slots) + 1), np.zeros(len(slots) + 1, np.int64)

    def extend(a: int) -> None:
        s, d = src[a], dst[a]
        before = distance[origin[s] + first[s] : origin[s] + end[s]]
        _extend(before, word[a], slots[first[s] :], row[first[s] : end[d]], choice[first[s] :])

    for q in range(end[0]):
        distance[q] = q // 2
    for a in range(len(src)):
        extend(a)
        for q in range(first[dst[a]], end[dst[a]]):
            distance[origin[dst[a]] + q] += share[a] * row[q]

    # For a slot and a word in it: the posterior, and the starts and ends weighted by it.
    filled = {(0, 0): (0.0, 0.0, 0.0)}
    empty, unplaced = np.zeros(len(slots)), 0.0
    mass[-1] = weight
    for a in range(len(src) - 1, -1, -1):
        s, d = src[a], dst[a]
        extend(a)
        carried = 0.0
        for q in range(end[d] - 1, first[s] - 1, -1):
            here = carried + (share[a] * mass[origin[d] + q] if q >= first[d] else 0.0)
            carried = 0.0
            if here == 0.0:
                continue
            if choice[q] == _NO_SLOT:
                mass[origin[s] + q] += here
                unplaced += here if word[a] else 0.0
            elif choice[q] == _STAYS_EMPTY:
                empty[q - 1] += here
                carried = here
            else:
                mass[origin[s] + q - 1] += here
                key = (q - 1, word[a])
                total, starts, ends = filled.get(key, (0.0, 0.0, 0.0))
                filled[key] = (total + here, starts + here * times[s], ends + here * times[d])
    carried = 0.0
    for q in range(end[0] - 1, 0, -1):  # The slots before a path's first word stay empty.
        carried += mass[q]
        empty[q - 1] += carried

    rows = np.zeros((len(slots) + len(filled), 5))
    for k in range(len(slots)):
        rows[k, 0], rows[k, 2] = k, empty[k]
    for k, (key, sums) in enumerate(filled.items(), len(slots)):
        rows[k, 0], rows[k, 1] = key
        rows[k, 2], rows[k, 3], rows[k, 4] = sums
    return rows, unplaced
