"""N-best lists and samples from a lattice, and a lattice from an n-best list."""

import heapq
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from icefall_ts.decode.lattice import Hypothesis, Lattice
from icefall_ts.errors import InputError

# The states that a word prefix reaches, each with its least regret and the arcs that lead there
# as a linked list: (last arc, earlier arcs), or None.
_Reached = dict[int, tuple[float, Any]]


def nbest_paths(
    lattice: Lattice,
    n: int,
    lm_scale: float = 1.0,
    acoustic_scale: float = 1.0,
    word_penalty: float = 0.0,
) -> list[Hypothesis]:
    """The best path of each of the `n` best distinct word sequences, best first.

    This is A* over word prefixes, which determinises only as much of the lattice as the answer
    needs (Mohri and Riley, 2002). The regret of an arc is what a path loses by taking it and not
    the best way on; it is exactly zero along that way, so ties cost no extra work.
    """
    if n < 1:
        raise InputError(f"an n-best list needs n of at least 1, not {n}")
    if lattice.is_empty:
        return []
    scores = lattice.scores(lm_scale, acoustic_scale, word_penalty)
    onward = lattice.backward(scores, best=True)
    regret = (onward[lattice.src] - (scores + onward[lattice.dst])).tolist()
    offsets, dst, last = lattice.offsets.tolist(), lattice.dst.tolist(), lattice.num_states - 1

    def extend(reached: _Reached) -> dict[str, _Reached]:
        """What each next word reaches. Arcs without a word add to `reached` itself."""
        after = {"": reached}
        waiting = sorted(reached)
        while waiting:
            state = heapq.heappop(waiting)
            so_far, arcs = reached[state]
            for a in range(offsets[state], offsets[state + 1]):
                target = after.setdefault(lattice.words[a], {})
                known = target.get(dst[a])
                if known is None and target is reached:
                    heapq.heappush(waiting, dst[a])
                if known is None or so_far + regret[a] < known[0]:
                    target[dst[a]] = (so_far + regret[a], (a, arcs))
        after[""] = {last: reached[last]} if last in reached else {}
        return after

    found: list[Hypothesis] = []
    newest_first = itertools.count(-1, -1)
    queue: list[tuple[float, int, bool, _Reached]] = [(0.0, 0, False, {0: (0.0, None)})]
    while queue and len(found) < n:
        _, _, complete, reached = heapq.heappop(queue)
        if complete:
            found.append(lattice.path(_unlink(reached[last][1]), scores))
            continue
        for word, target in reversed(extend(reached).items()):
            if target:
                least = min(so_far for so_far, _ in target.values())
                heapq.heappush(queue, (least, next(newest_first), not word, target))
    return found


def sample_paths(
    lattice: Lattice,
    n: int,
    lm_scale: float = 1.0,
    acoustic_scale: float = 1.0,
    word_penalty: float = 0.0,
    seed: int | np.random.Generator = 0,
) -> list[Hypothesis]:
    """`n` paths drawn independently by their posteriors; none from an empty lattice."""
    if n < 1 or (isinstance(seed, int) and seed < 0):
        raise InputError(f"sampling needs n of at least 1 and a seed of 0 or more, not {n}, {seed}")
    if lattice.is_empty:
        return []
    scores = lattice.scores(lm_scale, acoustic_scale, word_penalty)
    onward = lattice.backward(scores)
    # The arcs of a state share one stretch of this line, in proportion to their probabilities.
    line = np.append(0.0, np.exp(scores + onward[lattice.dst] - onward[lattice.src]).cumsum())
    random = np.random.default_rng(seed)
    state, steps = np.zeros(n, np.int64), []
    while (walking := state < lattice.num_states - 1).any():
        first, end = lattice.offsets[state[walking]], lattice.offsets[state[walking] + 1]
        drawn = np.searchsorted(line, random.uniform(line[first], line[end]), side="right") - 1
        arcs = np.full(n, -1)
        arcs[walking] = np.clip(drawn, first, end - 1)
        state[walking] = lattice.dst[arcs[walking]]
        steps.append(arcs)
    return [lattice.path(arcs[arcs >= 0], scores) for arcs in np.stack(steps, axis=1)]


def nbest_lattice(
    hypotheses: Sequence[Sequence[str]],
    acoustic: Sequence[float],
    lm: Sequence[float] | None = None,
) -> Lattice:
    """A lattice with one separate path for each word sequence, so that any recogniser can join in.

    Args:
        acoustic, lm: natural-log scores. A recogniser with a single score gives it as `acoustic`.
    """
    lm = [0.0] * len(acoustic) if lm is None else lm
    if not len(hypotheses) == len(acoustic) == len(lm):
        raise InputError("an n-best list needs one acoustic and one lm score for each hypothesis")
    if any(isinstance(words, str) for words in hypotheses):
        raise InputError("a hypothesis of an n-best list is a list of words, not one string")
    paths = [list(words) or [""] for words in hypotheses]
    lengths = np.array([len(path) for path in paths], dtype=np.int64)
    ends, num_arcs = lengths.cumsum(), int(lengths.sum())
    src, dst = np.arange(num_arcs), np.arange(num_arcs) + 1
    src[ends - lengths], dst[ends - 1] = 0, num_arcs
    scores = np.zeros((2, num_arcs))
    scores[:, ends - lengths] = acoustic, lm
    words = [word for path in paths for word in path]
    return Lattice.from_arcs(
        src, dst, words, scores[0], scores[1], {num_arcs: 0.0} if words else {}
    )


def _unlink(linked: Any) -> list[int]:
    arcs = []
    while linked is not None:
        arc, linked = linked
        arcs.append(arc)
    return arcs[::-1]
