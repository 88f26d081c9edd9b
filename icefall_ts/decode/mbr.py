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
from icefall_ts.decode.mbr_band import band, state_positions
from icefall_ts.decode.mbr_recursion import ROUNDING, accumulate
from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.scoring.word_edits import check_length

_MAX_ITERATIONS = 100
_MAX_CELLS = 1 << 24  # The largest D that is kept whole.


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
        positions: for each lattice, those of its states if it needs a band, and otherwise None.
    """

    slots: np.ndarray
    slot: np.ndarray
    word: np.ndarray
    posterior: np.ndarray
    timing: np.ndarray
    risk: float
    positions: list[np.ndarray | None]

    def likeliest(self) -> np.ndarray:
        """[Q]: the likeliest word of each slot. Its present word stays unless it is beaten."""
        is_present = self.word == self.slots[self.slot]
        merit = self.posterior + np.where(is_present, ROUNDING, 0.0)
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
            positions = [None if old is None else moved[old] for old in current.positions]
            current = self._align(likeliest, positions)
        return self._result(current)

    def judge(self, words: Sequence[str]) -> MbrResult:
        check_length(len(words))
        return self._result(self._align_words(words))

    def _numbers(self, words: Sequence[str]) -> np.ndarray:
        return np.array([self._ids.setdefault(w, len(self._ids)) for w in words], dtype=np.int64)

    def _align_words(self, words: Sequence[str]) -> _Statistics:
        words = [word for word in words if word]
        positions = [
            state_positions(member.lattice, member.scores, words)
            if member.lattice.num_states * 2 * len(words) > _MAX_CELLS
            else None
            for member in self._members
        ]
        return self._align(self._numbers(words), positions)

    def _align(self, words: np.ndarray, positions: list[np.ndarray | None]) -> _Statistics:
        num_words = int(np.count_nonzero(words))
        slots = np.zeros(2 * num_words + 1, np.int64)
        slots[1::2] = words[words > 0]
        # Each slot gets an entry for ε. No path at all counts as no words.
        num_slots, num_ids = len(slots), len(self._ids)
        keys, sums = [np.arange(num_slots) * num_ids], [np.zeros((num_slots, 3))]
        empty = np.zeros(num_slots) if self._members else np.ones(num_slots)
        without_slot = 0.0
        for member, own_positions in zip(self._members, positions):
            lattice = member.lattice
            first = np.zeros(lattice.num_states, np.int64)
            end = first + num_slots + 1
            if own_positions is not None:
                first, end = band(lattice, own_positions, num_words)
            found = accumulate(
                lattice, member.words, member.share, member.weight, slots, first, end
            )
            keys.append(found.slot * num_ids + found.word)
            sums.append(found.sums)
            empty += found.empty
            without_slot += found.without_slot
        sums[0][:, 0] = empty

        distinct, entry = np.unique(np.concatenate(keys), return_inverse=True)
        posterior, starts, ends = (np.bincount(entry, column) for column in np.concatenate(sums).T)
        slot, word = np.divmod(distinct, num_ids)
        risk = float(posterior[word != slots[slot]].sum() + without_slot)
        timing = np.stack([starts, ends], axis=1)
        return _Statistics(slots, slot, word, posterior, timing, risk, positions)

    def _result(self, statistics: _Statistics) -> MbrResult:
        vocabulary, posterior = list(self._ids), np.minimum(statistics.posterior, 1.0).tolist()
        bounds = np.searchsorted(statistics.slot, np.arange(len(statistics.slots) + 1)).tolist()
        numbers = statistics.word.tolist()
        slots, slot_times, words, confidences, word_times = [], [], [], [], []
        span = (0.0, 0.0)
        for q, present in enumerate(statistics.slots.tolist()):
            entries = {numbers[k]: k for k in range(bounds[q], bounds[q + 1]) if posterior[k]}
            row = {word: posterior[k] for word, k in entries.items()}
            if max(row.values()) - row.get(present, 0.0) <= ROUNDING:
                row[present] = max(row.values())
            ranked = sorted(row, key=lambda w: (-row[w], w != present))
            if spoken := [w for w in ranked if w]:
                start, end = (statistics.timing[entries[spoken[0]]] / row[spoken[0]]).tolist()
                span = (start, end)
                slots.append({vocabulary[w]: row[w] for w in ranked})
                slot_times.append(span)
            if present:
                words.append(vocabulary[present])
                confidences.append(row.get(present, 0.0))
                word_times.append(span)
        return MbrResult(
            tuple(words),
            statistics.risk,
            tuple(confidences),
            tuple(word_times) if self._timed else None,
            ConfusionNetwork(tuple(slots), tuple(slot_times) if self._timed else None),
        )
