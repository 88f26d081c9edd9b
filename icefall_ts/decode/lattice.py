"""The word lattice: an acyclic graph of competing word sequences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from icefall_ts.decode.sweep import AcyclicGraph
from icefall_ts.engine import structure
from icefall_ts.errors import InputError


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One path of a lattice.

    Attributes:
        words: its words, without the arcs that have none.
        score: its scaled log score; -inf for the best path of an empty lattice.
        acoustic, lm: its unscaled log scores.
        arcs: [N], the arcs that it takes, in order.
    """

    words: tuple[str, ...]
    score: float
    acoustic: float
    lm: float
    arcs: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """An immutable word lattice. `from_arcs` builds one from arcs in any order.

    States are in topological order and arcs in order of `src`. Every arc lies on a path from
    state 0 to the last state. An empty lattice has no arcs, and so no path; a lattice that
    says "no words" has a path of arcs without words.

    Methods weigh an arc by acoustic_scale * acoustic + lm_scale * lm, less word_penalty if it
    has a word. The best path depends only on the ratios of the three. Posteriors depend on
    their size too: leave lm_scale at 1 and lower acoustic_scale.

    Attributes:
        src, dst: [A].
        words: [A], "" on an arc without a word.
        acoustic, lm: [A], unscaled natural-log scores; higher is better.
        times: [S], the time of each state in seconds, if known.
        alignments: for each arc, the graph label of each of its frames, if known.
    """

    src: np.ndarray
    dst: np.ndarray
    words: tuple[str, ...]
    acoustic: np.ndarray
    lm: np.ndarray
    times: np.ndarray | None = None
    alignments: tuple[np.ndarray, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("src", "dst", "acoustic", "lm", "times"):
            if (value := getattr(self, name)) is not None:
                dtype = np.int32 if name in ("src", "dst") else np.float64
                object.__setattr__(self, name, np.ascontiguousarray(value, dtype=dtype))
        object.__setattr__(self, "words", tuple(self.words))
        if self.alignments is not None:
            object.__setattr__(self, "alignments", tuple(self.alignments))
        _check_arcs(self.src, self.dst, self.words, self.acoustic, self.lm, self.alignments)
        if not (np.isfinite(self.acoustic).all() and np.isfinite(self.lm).all()):
            raise InputError("the scores of a lattice must be finite")
        if self.num_arcs and not _is_sorted_and_trim(self.src, self.dst):
            raise InputError(
                "a Lattice needs sorted states and arcs, all on a path from the first state to "
                "the last; Lattice.from_arcs sorts and trims"
            )
        if self.times is not None and (
            self.times.shape != (self.num_states,) or not np.isfinite(self.times).all()
        ):
            raise InputError(f"a lattice of {self.num_states} states needs a finite time for each")

    @classmethod
    def empty(cls) -> "Lattice":
        """The lattice without a path, which is what a failed search leaves."""
        nothing = np.zeros(0)
        return cls(nothing, nothing, (), nothing, nothing)

    @classmethod
    def from_arcs(
        cls,
        src: ArrayLike,
        dst: ArrayLike,
        words: Sequence[str],
        acoustic: ArrayLike,
        lm: ArrayLike,
        finals: Mapping[int, float | tuple[float, float]],
        start: int = 0,
        times: ArrayLike | None = None,
        alignments: Sequence[np.ndarray] | None = None,
    ) -> "Lattice":
        """Sort any acyclic arcs, and drop those on no path or with a score of -inf.

        Args:
            src, dst, words, acoustic, lm, alignments: [A].
            finals: for each state where a path may end, its LM score or (acoustic, LM) scores.
            times: indexed by the state numbers given here.
        """
        src, dst = np.asarray(src, dtype=np.int64), np.asarray(dst, dtype=np.int64)
        acoustic, lm = np.asarray(acoustic, dtype=np.float64), np.asarray(lm, dtype=np.float64)
        _check_arcs(src, dst, words, acoustic, lm, alignments)
        num_given = len(src)

        # Final weights become arcs into one new state, which gets the highest number.
        ends = np.array(list(finals), dtype=np.int64)
        weights = [w if isinstance(w, tuple) else (0.0, w) for w in finals.values()]
        scores = np.concatenate([np.stack([acoustic, lm], 1), np.reshape(weights, (-1, 2))])
        if not (scores < np.inf).all():
            raise InputError("a score of the lattice is NaN or +inf")
        names, index = np.unique(np.concatenate([[start], dst, src, ends]), return_inverse=True)
        first, last = index[0], len(names)
        tail = index[1 + num_given :].astype(np.int32)
        head = np.append(index[1 : 1 + num_given], np.full(len(ends), last)).astype(np.int32)

        rank = np.arange(last + 1)
        if (tail >= head).any():
            rank = structure.depths(tail, head, last + 1)
            if rank.min() < 0:
                raise InputError(
                    f"the lattice is cyclic: state {names[rank.argmin()]} lies on or after a cycle"
                )
        arcs = _useful_arcs(tail, head, np.flatnonzero(scores.min(1) > -np.inf), first, last)
        if not len(arcs):
            return cls.empty()
        if len(arcs) > 1 and arcs[-2] < num_given and not scores[arcs[-1]].any():
            arcs = arcs[:-1]  # One final state without a weight needs no arc after it.

        states = np.union1d(tail[arcs], head[arcs])
        states = states[np.argsort(rank[states], kind="stable")]
        number = np.zeros(last + 1, np.int32)
        number[states] = np.arange(len(states))
        if times is not None:
            times = np.asarray(times, dtype=np.float64)
            if times.ndim != 1 or names[0] < 0 or names[-1] >= len(times):
                raise InputError(f"times must cover states {names[0]} to {names[-1]}")
            times = times[names]
            times = np.append(times, times[states[:-1]].max())[states]
        arcs = arcs[np.argsort(number[tail[arcs]], kind="stable")]
        order, no_frames = arcs.tolist(), np.zeros(0, np.int32)
        return cls(
            number[tail[arcs]],
            number[head[arcs]],
            tuple(words[a] if a < num_given else "" for a in order),
            scores[arcs, 0],
            scores[arcs, 1],
            times,
            None
            if alignments is None
            else tuple(alignments[a] if a < num_given else no_frames for a in order),
        )

    @property
    def num_arcs(self) -> int:
        return len(self.src)

    @property
    def num_states(self) -> int:
        return int(self.dst[-1]) + 1 if self.num_arcs else 0

    @property
    def is_empty(self) -> bool:
        """Whether the lattice has no path at all."""
        return not self.num_arcs

    @cached_property
    def has_word(self) -> np.ndarray:
        """[A], bool."""
        return np.fromiter(map(bool, self.words), dtype=bool, count=self.num_arcs)

    @cached_property
    def offsets(self) -> np.ndarray:
        """[S + 1]: the arcs that leave state s are offsets[s] to offsets[s + 1]."""
        return np.searchsorted(self.src, np.arange(self.num_states + 1))

    def scores(
        self, lm_scale: float = 1.0, acoustic_scale: float = 1.0, word_penalty: float = 0.0
    ) -> np.ndarray:
        """[A]: the scaled log score of each arc."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = acoustic_scale * self.acoustic + lm_scale * self.lm
            total -= np.where(self.has_word, word_penalty, 0.0)
            if not np.isfinite(np.abs(total).sum()):
                raise InputError(
                    f"lm_scale {lm_scale}, acoustic_scale {acoustic_scale} and word_penalty "
                    f"{word_penalty} give scores that are not finite"
                )
        return total

    def forward(self, scores: np.ndarray, best: bool = False) -> np.ndarray:
        """[S]: the log total, or the best, of the paths into each state under `scores` [A]."""
        return self._graph.forward(self._one_per_arc(scores), best=best).score

    def backward(self, scores: np.ndarray, best: bool = False) -> np.ndarray:
        """[S]: the log total, or the best, of the paths from each state to the end."""
        return self._graph.backward(self._one_per_arc(scores), best=best).score

    def path(self, arcs: ArrayLike, scores: np.ndarray) -> Hypothesis:
        """The hypothesis that takes `arcs`, scored by `scores` [A]."""
        arcs = np.asarray(arcs, dtype=np.int64)
        words = tuple(word for a in arcs.tolist() if (word := self.words[a]))
        score, acoustic, lm = (float(part[arcs].sum()) for part in (scores, self.acoustic, self.lm))
        return Hypothesis(words, score if len(arcs) else -np.inf, acoustic, lm, arcs)

    def best_path(
        self, lm_scale: float = 1.0, acoustic_scale: float = 1.0, word_penalty: float = 0.0
    ) -> Hypothesis:
        """The path with the highest score. An empty lattice gives no words and a score of -inf."""
        return self.best_path_under(self.scores(lm_scale, acoustic_scale, word_penalty))

    def best_path_under(self, scores: np.ndarray) -> Hypothesis:
        """The best path under any arc scores [A]."""
        onward = scores + self.backward(scores, best=True)[self.dst]
        arcs, state = [], 0
        while state < self.num_states - 1:
            first, end = self.offsets[state : state + 2]
            arcs.append(first + onward[first:end].argmax())
            state = self.dst[arcs[-1]]
        return self.path(arcs, scores)

    def log_total(
        self, lm_scale: float = 1.0, acoustic_scale: float = 1.0, word_penalty: float = 0.0
    ) -> float:
        """The log of the summed weight of all paths."""
        scores = self.scores(lm_scale, acoustic_scale, word_penalty)
        return float(self.forward(scores)[-1]) if self.num_arcs else -np.inf

    def posteriors(
        self, lm_scale: float = 1.0, acoustic_scale: float = 1.0, word_penalty: float = 0.0
    ) -> np.ndarray:
        """[A]: the probability that a path takes each arc."""
        return np.exp(self._through(self.scores(lm_scale, acoustic_scale, word_penalty), False))

    def prune(
        self,
        beam: float,
        lm_scale: float = 1.0,
        acoustic_scale: float = 1.0,
        word_penalty: float = 0.0,
    ) -> "Lattice":
        """Keep the arcs of the paths that score within `beam` of the best."""
        if not beam >= 0:
            raise InputError(f"the beam must be zero or more, not {beam}")
        if self.is_empty:
            return self
        scores = self.scores(lm_scale, acoustic_scale, word_penalty)
        keep = self._through(scores, True) >= -beam - 1e-9
        keep[self.best_path_under(scores).arcs] = True  # Whatever the rounding.
        return Lattice.from_arcs(
            self.src,
            self.dst,
            self.words,
            self.acoustic,
            lm=np.where(keep, self.lm, -np.inf),
            finals={self.num_states - 1: 0.0},
            times=self.times,
            alignments=self.alignments,
        )

    @cached_property
    def _graph(self) -> AcyclicGraph:
        starts, ends = ([], []) if self.is_empty else ([0], [self.num_states - 1])
        return AcyclicGraph(self.src, self.dst, self.num_states, starts, ends)

    def _through(self, scores: np.ndarray, best: bool) -> np.ndarray:
        """[A]: the log score of the paths through each arc, less that of all paths."""
        alpha, beta = self.forward(scores, best), self.backward(scores, best)
        return alpha[self.src] + scores + beta[self.dst] - alpha[-1:]

    def _one_per_arc(self, scores: np.ndarray) -> np.ndarray:
        if np.shape(scores) != (self.num_arcs,):
            raise InputError(f"expected {self.num_arcs} arc scores, not shape {np.shape(scores)}")
        return np.ascontiguousarray(scores, dtype=np.float64)

    def __repr__(self) -> str:
        return f"Lattice({self.num_states} states, {self.num_arcs} arcs)"


class Scales(NamedTuple):
    """The arguments by which the methods of a `Lattice` weigh its arcs."""

    lm_scale: float = 1.0
    acoustic_scale: float = 1.0
    word_penalty: float = 0.0

    def of(self, lattice: Lattice) -> np.ndarray:
        """[A]: the scaled log score of each arc."""
        return lattice.scores(self.lm_scale, self.acoustic_scale, self.word_penalty)


def _check_arcs(
    src: np.ndarray,
    dst: np.ndarray,
    words: Sequence[str],
    acoustic: np.ndarray,
    lm: np.ndarray,
    alignments: Sequence[np.ndarray] | None,
) -> None:
    if {part.shape for part in (src, dst, acoustic, lm)} != {(len(words),)}:
        raise InputError("a lattice needs one src, dst, word, acoustic and lm score for each arc")
    if alignments is not None and len(alignments) != len(words):
        raise InputError(f"{len(alignments)} alignments for a lattice of {len(words)} arcs")


def _is_sorted_and_trim(src: np.ndarray, dst: np.ndarray) -> bool:
    steps, last = np.diff(src), int(src[-1]) + 1
    if src[0] != 0 or ((steps < 0) | (steps > 1)).any() or (src >= dst).any() or dst.max() > last:
        return False
    return bool(np.bincount(dst)[1:].all())


def _useful_arcs(
    src: np.ndarray, dst: np.ndarray, arcs: np.ndarray, first: int, last: int
) -> np.ndarray:
    """Those of `arcs` that lie on a path of `arcs` from state `first` to the highest, `last`."""
    src, dst, states = src[arcs], dst[arcs], np.arange(last + 1)
    reached = structure.reachable(src, dst, states == first)
    return arcs[reached[src] & structure.reachable(dst, src, states == last)[dst]]
