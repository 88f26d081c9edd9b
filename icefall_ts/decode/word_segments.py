"""Cuts the paths of a state lattice where words begin.

The graph names a pronunciation only after its last token, and with triphones a token runs ahead of
its frames, so the word boundaries are found by counting phones.

A *node* and a *link* are a state and an arc of the `StateLattice`. An *ending* names a
pronunciation and whether silence follows, as in `Vocabulary`. A *boundary* is a node at which a
word begins, together with that word's ending if it has been passed already. A *segment* is the best
path with one ending from one boundary to the next.

    N  links        K  segments        W  word boundaries
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode.token_passing import StateLattice
from icefall_ts.engine.jit import kernel

_NONE = -1  # An ending that has not been seen yet, or the end of a linked list.
_LATTICE_END = -1  # In place of a boundary.


@dataclass(frozen=True)
class Segments:
    """A graph of words, whose states are the boundaries in topological order.

    Attributes:
        src, dst: [K], in order of `src`. Paths lead from state 0 to `final`, which is W. Segments
            that nothing follows within the beam lead to W + 1.
        ending: [K].
        cost: [K], the summed slack of the segment's links.
        trace: The links of every segment in turn, each segment's from last to first.
        trace_offsets: [K + 1], where each segment's lie in `trace`.
    """

    src: np.ndarray
    dst: np.ndarray
    final: int
    ending: np.ndarray
    cost: np.ndarray
    trace: np.ndarray
    trace_offsets: np.ndarray

    def links_of(self, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The links of these segments in turn, in order of time; and how many each has."""
        begin, end = self.trace_offsets[segments], self.trace_offsets[segments + 1]
        counts = end - begin
        step = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return self.trace[np.repeat(end - 1, counts) - step], counts


class _Links(NamedTuple):
    """A state lattice, as the kernels read it.

    Attributes:
        offsets: The links of node n are offsets[n] to offsets[n + 1], for all but the last node.
        dst, slack, excess: [N], as in `StateLattice`.
        enters: [N], true on the first frame of a phone.
        ending: [N], or _NONE.
    """

    offsets: np.ndarray
    dst: np.ndarray
    slack: np.ndarray
    excess: np.ndarray
    enters: np.ndarray
    ending: np.ndarray


class _Boundary(NamedTuple):
    ending: int
    older: int  # The boundary before it at the same node.


class _Path(NamedTuple):
    """The best path from a boundary to a node, of those with the same first three fields."""

    ending: int
    next_ending: int
    num_phones: int
    cost: float
    last_link: int
    parent: int  # The path without that link.
    older: int  # The path before it at the same node.


def word_segments(states: StateLattice, graph: DecodingGraph) -> Segments:
    """All the segments that lie within the beam of `states`."""
    has_arc = states.arc >= 0
    links = _Links(
        offsets=np.searchsorted(states.src, np.arange(states.dst.max() + 1)),
        dst=states.dst,
        slack=states.slack,
        excess=states.excess,
        enters=has_arc & graph.enters[states.arc],
        ending=np.where(has_arc, graph.endings[states.arc], _NONE).astype(np.int64),
    )
    table, cost, trace = _segments(links, graph.vocabulary.ending_lengths, states.beam)
    src, dst, ending, trace_end = table.T

    # The order in which the boundaries were left is topological.
    left = src[np.append(True, src[1:] != src[:-1])]
    final = len(left)
    number = np.full(max(src.max(), dst.max()) + 2, final + 1)
    number[left], number[_LATTICE_END] = np.arange(final), final
    return Segments(number[src], number[dst], final, ending, cost, trace, np.append(0, trace_end))


@kernel
def _segments(
    links: _Links, ending_lengths: np.ndarray, beam: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Search onward from each boundary in turn, which finds the later boundaries.

    Returns:
        [K, 4], each segment's two boundaries, its ending and where its trace ends; their costs
        [K]; and the trace.
    """
    last_node = len(links.offsets) - 1
    boundaries, newest_boundary = [_Boundary(_NONE, _NONE)], np.full(last_node + 1, _NONE)
    newest_boundary[0] = 0
    newest_path = np.full(last_node + 1, _NONE)
    # Numba learns a list's type from a first entry, which is cleared or left out in the end.
    paths, whole_words = [_Path(0, 0, 0, 0.0, 0, 0, 0)], [(0, 0)]
    segments, costs, trace = [(0, 0, 0, 0)], [0.0], [0]
    for origin in range(last_node):
        src = newest_boundary[origin]
        while src != _NONE:
            paths.clear()
            whole_words.clear()
            paths.append(_Path(boundaries[src].ending, _NONE, 0, 0.0, _NONE, _NONE, _NONE))
            _search_word(links, ending_lengths, beam, origin, paths, newest_path, whole_words)
            for index, node in whole_words:
                path = paths[index]
                dst = _LATTICE_END
                if node < last_node:
                    dst = newest_boundary[node]
                    while dst != _NONE and boundaries[dst].ending != path.next_ending:
                        dst = boundaries[dst].older
                    if dst == _NONE:
                        boundaries.append(_Boundary(path.next_ending, newest_boundary[node]))
                        dst = newest_boundary[node] = len(boundaries) - 1
                step = path
                while step.parent != _NONE:
                    trace.append(step.last_link)
                    step = paths[step.parent]
                # A search that was cut short may end inside a word, which is then none.
                segments.append((src, dst, max(path.ending, 0), len(trace) - 1))
                costs.append(path.cost)
            src = boundaries[src].older
    return np.array(segments)[1:], np.array(costs)[1:], np.array(trace)[1:]


@kernel
def _search_word(
    links: _Links,
    ending_lengths: np.ndarray,
    beam: float,
    origin: int,
    paths: list[_Path],
    newest_path: np.ndarray,
    whole_words: list[tuple[int, int]],
) -> None:
    """Viterbi search from the empty path `paths[0]` at node `origin` to where its word is over.

    Appends to `paths`, and to `whole_words` each (path, node) that the next word or the end of the
    lattice follows. `newest_path`, by node, is all _NONE before and after.
    """
    offsets, dst, slack, excess, enters, endings = links
    last_node = len(offsets) - 1
    newest_path[origin] = 0
    node = furthest = origin
    while node <= furthest:
        index, newest_path[node] = newest_path[node], _NONE
        while index != _NONE:
            path = paths[index]
            is_over = path.ending != _NONE and path.num_phones == ending_lengths[path.ending]
            must_enter_phone = index == 0 and origin > 0  # That is what made it a boundary.
            is_whole = node == last_node
            for link in range(offsets[node], offsets[min(node + 1, last_node)]):
                if path.cost + excess[link] > beam or (must_enter_phone and not enters[link]):
                    continue
                if is_over and enters[link]:
                    is_whole = True
                    continue
                ending, next_ending = path.ending, path.next_ending
                if endings[link] != _NONE and ending == _NONE:
                    ending = endings[link]
                elif endings[link] != _NONE:
                    next_ending = endings[link]
                num_phones = path.num_phones + 1 if enters[link] else path.num_phones
                cost, newest = path.cost + slack[link], newest_path[dst[link]]

                same = newest
                while same != _NONE and paths[same][:3] != (ending, next_ending, num_phones):
                    same = paths[same].older
                if same == _NONE:
                    paths.append(_Path(ending, next_ending, num_phones, cost, link, index, newest))
                    newest_path[dst[link]] = len(paths) - 1
                    furthest = max(furthest, dst[link])
                elif cost < paths[same].cost:
                    older = paths[same].older
                    paths[same] = _Path(ending, next_ending, num_phones, cost, link, index, older)
            if is_whole:
                whole_words.append((index, node))
            index = path.older
        node += 1
