"""Keeps one path for each word sequence of a graph of segments: the best.

This is weighted determinisation, but the result is made of the members of each subset and not of
the subsets. No score or frame moves from one arc to another, so times stay true.

A *subset* stands for the word sequences that lead to the same boundaries with the same relative
costs. A *member* is one of those boundaries, and becomes a state. Costs are relative to the best
path, so a path is within the beam if its cost is.

    K  segments        W  word boundaries        S, A  states and arcs of the result
"""

import heapq
from typing import NamedTuple

import numpy as np

from icefall_ts.decode.sweep import AcyclicGraph
from icefall_ts.decode.word_segments import Segments
from icefall_ts.engine.jit import kernel

_RESOLUTION = 1e-4  # Subsets whose members' costs agree to within this are one.
_ROUNDING = 1e-9
_NONE = -1  # The end of a linked list.


class SegmentArcs(NamedTuple):
    """Each [A]. Paths lead from state 0 to the highest. A segment may be on several arcs."""

    src: np.ndarray
    dst: np.ndarray
    segment: np.ndarray

    def take(self, arcs: np.ndarray) -> "SegmentArcs":
        return SegmentArcs(self.src[arcs], self.dst[arcs], self.segment[arcs])


class _Member(NamedTuple):
    boundary: int
    residual: float  # Its cost so far, less the least cost of a whole path through its subset.


class _Move(NamedTuple):
    member: int
    segment: int
    older: int  # The move before it with the same word.


def determinise(
    segments: Segments, words: np.ndarray, beam: float, max_subsets: int
) -> tuple[SegmentArcs, float]:
    """The best path of each word sequence within the beam; and the beam that was reached.

    Args:
        words: [K], any integers that tell the segments' words apart.
        max_subsets: Reaching this many narrows the beam.
    """
    final, cost = segments.final, segments.cost
    graph = AcyclicGraph(segments.src, segments.dst, final + 2, starts=0, ends=final)
    cost_to_end = -graph.backward(-cost, best=True).score
    offsets = np.searchsorted(segments.src, np.arange(final + 2))
    _, word = np.unique(words, return_inverse=True)
    table, boundary, beam = _subsets(
        offsets, segments.dst, word, cost, cost_to_end, beam, max_subsets
    )

    # In the order of their boundaries, the members are in topological order.
    src, dst, segment = table.T
    state = np.argsort(np.argsort(boundary, kind="stable"))
    arcs = SegmentArcs(state[src], state[dst], segment).take(np.argsort(state[src], kind="stable"))
    is_final = np.sort(boundary) == final
    arcs = _pruned(arcs, cost, is_final, beam + _ROUNDING)
    offsets = np.searchsorted(arcs.src, np.arange(len(is_final) + 1))
    src, dst, segment = _merge_equal_futures(offsets, arcs.dst, arcs.segment, is_final).T
    return SegmentArcs(src, dst, segment), beam


def _pruned(arcs: SegmentArcs, cost: np.ndarray, is_final: np.ndarray, beam: float) -> SegmentArcs:
    """The arcs that lie on a path within the beam."""
    graph = AcyclicGraph(arcs.src, arcs.dst, len(is_final), starts=0, ends=np.flatnonzero(is_final))
    return arcs.take(graph.through(-cost[arcs.segment], best=True) >= -beam)


@kernel
def _subsets(
    offsets: np.ndarray,
    dst: np.ndarray,
    word: np.ndarray,
    cost: np.ndarray,
    cost_to_end: np.ndarray,
    beam: float,
    max_subsets: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Expand subsets, the one with the best path through it first.

    Args:
        offsets: [W + 2]; the segments out of boundary w are offsets[w] to offsets[w + 1].
        dst, word, cost: [K].
        cost_to_end: [W + 2], the least from each boundary.

    Returns:
        [A, 3], each arc's two members and its segment; the boundary [S] of each member; and the
        beam, which is narrower than given if `max_subsets` was reached.
    """
    members = [_Member(0, 0.0)]
    # By subset: where its members begin, the least cost of a path through it, and if it is done.
    first_member, best_cost, expanded = [0, 1], [0.0], [False]
    subset_by_hash, agenda = {0: 0}, [(0.0, 0)]
    # Numba learns a list's type from a first entry, which is cleared or left out in the end.
    arcs, moves, next_words, reached = [(0, 0, 0)], [_Move(0, 0, 0)], [0], [0]
    newest_move = np.full(len(word), _NONE)  # By word.
    # By boundary, for one word: what the best path through it adds to the subset's, and its move.
    extra, best_move = np.full(len(cost_to_end), np.inf), np.zeros(len(cost_to_end), np.int64)
    while agenda:
        subset_cost, subset = heapq.heappop(agenda)
        if expanded[subset]:
            continue
        if len(expanded) > max_subsets and subset_cost > 0:
            beam = subset_cost
            break
        expanded[subset] = True

        # Group the segments that leave the subset by their words.
        moves.clear()
        next_words.clear()
        for member in range(first_member[subset], first_member[subset + 1]):
            boundary = members[member].boundary
            for segment in range(offsets[boundary], offsets[boundary + 1]):
                if newest_move[word[segment]] == _NONE:
                    next_words.append(word[segment])
                moves.append(_Move(member, segment, newest_move[word[segment]]))
                newest_move[word[segment]] = len(moves) - 1

        for next_word in next_words:
            # Find the best move with this word to each boundary.
            reached.clear()
            least = np.inf
            index, newest_move[next_word] = newest_move[next_word], _NONE
            while index != _NONE:
                move = moves[index]
                boundary = dst[move.segment]
                added = members[move.member].residual + cost[move.segment] + cost_to_end[boundary]
                if added < extra[boundary]:
                    if extra[boundary] == np.inf:
                        reached.append(boundary)
                    extra[boundary], best_move[boundary] = added, index
                    least = min(least, added)
                index = move.older

            if subset_cost + least <= beam:
                # Who belongs to a subset must not depend on the way to it, or few would merge.
                members_hash = 0
                for boundary in reached:
                    if extra[boundary] - least <= beam:
                        rounded = int((extra[boundary] - least) / _RESOLUTION + 0.5)
                        members_hash += _hash_pair(boundary, rounded)
                target = subset_by_hash.setdefault(members_hash, len(expanded))
                if target == len(expanded):
                    for boundary in reached:
                        if extra[boundary] - least <= beam:
                            residual = extra[boundary] - least - cost_to_end[boundary]
                            members.append(_Member(boundary, residual))
                    first_member.append(len(members))
                    best_cost.append(np.inf)
                    expanded.append(False)
                if subset_cost + least < best_cost[target]:
                    best_cost[target] = subset_cost + least
                    heapq.heappush(agenda, (best_cost[target], target))
                for member in range(first_member[target], first_member[target + 1]):
                    boundary = members[member].boundary
                    if subset_cost + extra[boundary] <= beam:
                        move = moves[best_move[boundary]]
                        arcs.append((move.member, member, move.segment))
            for boundary in reached:
                extra[boundary] = np.inf
    boundaries = np.empty(len(members), np.int64)
    for member in range(len(members)):
        boundaries[member] = members[member].boundary
    return np.array(arcs)[1:], boundaries, beam


@kernel
def _merge_equal_futures(
    offsets: np.ndarray, dst: np.ndarray, segment: np.ndarray, is_final: np.ndarray
) -> np.ndarray:
    """Merge states whose arcs take the same segments to the same states, from the end backwards.

    Args:
        offsets: [S + 1]; the arcs out of state s are offsets[s] to offsets[s + 1].
        is_final: [S]. These become the one state S.

    Returns:
        [A, 3], the two states and the segment of each arc that is left.
    """
    num_states = len(is_final)
    merged = np.full(num_states, num_states)
    state_by_future, arcs = {0: 0}, [(0, 0, 0)]  # The first entries only give Numba the types.
    for state in range(num_states - 1, -1, -1):
        if is_final[state]:
            continue
        future_hash = 1
        for a in range(offsets[state], offsets[state + 1]):
            future_hash += _hash_pair(segment[a], merged[dst[a]])
        merged[state] = state_by_future.setdefault(future_hash, state)
        if merged[state] == state:
            for a in range(offsets[state], offsets[state + 1]):
                arcs.append((state, merged[dst[a]], segment[a]))
    return np.array(arcs)[1:]


@kernel
def _hash_pair(first: int, second: int) -> int:
    """64 scattered bits. The sum over a set of pairs is a hash of the set."""
    value = 0
    for part in (first + 1, second):
        value += part
        for _ in range(2):
            value = (value ^ (value >> 31 & 0x1FFFFFFFF)) * 0x2545F4914F6CDD1D
        value ^= value >> 32 & 0xFFFFFFFF
    return value
