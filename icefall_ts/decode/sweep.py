"""The forward and backward recursions over an acyclic graph whose arcs have scores.

Word lattices, the lattice criteria and the determinisation of lattices all use them. With S states,
A arcs and arc scores w, the forward score and the expected sum of any arc values v are

    α[d] = log Σ_{a: s → d} exp(α[s] + w[a]),
    m[d] = Σ_{a: s → d} exp(α[s] + w[a] - α[d]) · (m[s] + v[a]).

The backward recursions are the same, with the arcs reversed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from icefall_ts.engine.jit import kernel

_NO_VALUES = np.zeros(0)


class Sums(NamedTuple):
    """Over the partial paths that reach each state.

    Attributes:
        score: [S], their log total or their best score; -inf if there are none.
        mean: [S], the expected sum of their arcs' values; empty if no values were given.
    """

    score: np.ndarray
    mean: np.ndarray


class AcyclicGraph:
    """Arcs [A] in an order in which all those into a state come before all those out of it.

    Args:
        starts, ends: The states in which paths begin and end. Several graphs may lie side by side.
    """

    def __init__(
        self, src: ArrayLike, dst: ArrayLike, num_states: int, starts: ArrayLike, ends: ArrayLike
    ) -> None:
        self.src = np.ascontiguousarray(src, dtype=np.int32)
        self.dst = np.ascontiguousarray(dst, dtype=np.int32)
        self.num_states = num_states
        self.starts = np.asarray(starts, dtype=np.int64)
        self.ends = np.asarray(ends, dtype=np.int64)

    def forward(
        self, scores: np.ndarray, values: np.ndarray | None = None, best: bool = False
    ) -> Sums:
        """α, and m if `values` [A] are given. With `best`, the maximum replaces the sum in α."""
        return self._sums(scores, values, best, backward=False)

    def backward(
        self, scores: np.ndarray, values: np.ndarray | None = None, best: bool = False
    ) -> Sums:
        """The same for the paths from each state to an end."""
        return self._sums(scores, values, best, backward=True)

    def through(self, scores: np.ndarray, best: bool = False) -> np.ndarray:
        """[A]: the log total, or the best score, of the whole paths through each arc."""
        alpha, beta = self.forward(scores, best=best).score, self.backward(scores, best=best).score
        return alpha[self.src] + scores + beta[self.dst]

    def _sums(
        self, scores: np.ndarray, values: np.ndarray | None, best: bool, backward: bool
    ) -> Sums:
        src, dst = (self.dst, self.src) if backward else (self.src, self.dst)
        alpha = np.full(self.num_states, -np.inf)
        alpha[self.ends if backward else self.starts] = 0.0
        mean = _NO_VALUES if values is None else np.zeros(self.num_states)
        scores = np.ascontiguousarray(scores, dtype=np.float64)
        values = _NO_VALUES if values is None else np.ascontiguousarray(values, dtype=np.float64)
        _sweep(src, dst, scores, values, bool(best), backward, alpha, mean)
        return Sums(alpha, mean)


@kernel
def _sweep(
    src: np.ndarray,
    dst: np.ndarray,
    scores: np.ndarray,
    values: np.ndarray,
    best: bool,
    last_arc_first: bool,
    alpha: np.ndarray,
    mean: np.ndarray,
) -> None:
    """Add each arc in turn to `alpha`, and to the running `mean` if there are values."""
    for step in range(len(src)):
        a = len(src) - 1 - step if last_arc_first else step
        s, d = src[a], dst[a]
        by_arc = alpha[s] + scores[a]
        high, low = (by_arc, alpha[d]) if by_arc > alpha[d] else (alpha[d], by_arc)
        if best or low == -np.inf:
            alpha[d] = high
        else:
            alpha[d] = high + np.log1p(np.exp(low - high))
        if len(values) and by_arc > -np.inf:
            share = np.exp(by_arc - alpha[d])
            mean[d] += share * (mean[s] + values[a] - mean[d])
