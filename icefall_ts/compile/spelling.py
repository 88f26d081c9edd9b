"""The token sequences of given word sequences, weighted by the lexicon and the token LM."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from icefall_ts.compile.lang import Lang
from icefall_ts.compile.products import ArcTable, collect, empty_numbering, empty_rows, index_of
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.jit import kernel


class _Grouped(NamedTuple):
    """Arcs in groups, and within each in order of `label`. Group g begins at `offsets[g]`."""

    offsets: np.ndarray
    label: np.ndarray
    dst: np.ndarray
    token: np.ndarray
    weight: np.ndarray
    final: np.ndarray
    start: int


def _grouped(graph: Graph, group: np.ndarray, label: np.ndarray) -> _Grouped:
    order = np.lexsort((label, group))
    offsets = np.append(0, np.bincount(group, minlength=graph.num_states).cumsum())
    label, dst, token = (each[order].astype(np.int64) for each in (label, graph.dst, graph.label))
    return _Grouped(offsets, label, dst, token, graph.weight[order], graph.final, graph.start)


class NumeratorComposer:
    """Composes word sequences with L and P, as icefall's numerators do."""

    def __init__(self, lang: Lang, graph_scale: float = 1.0) -> None:
        fst = lang.transducer
        tokens = np.where(fst.ilabel == 0, EPSILON, fst.ilabel)
        lexicon = Graph(fst.src, fst.dst, tokens, -fst.cost, -fst.final_cost, fst.start)
        lm = lang.token_lm.scaled(graph_scale)
        # An arc of L is found by its source, or if it puts out a word, in a later group by that.
        group = np.where(fst.olabel == 0, fst.src, lexicon.num_states + fst.olabel.astype(np.int64))
        self._lexicon = _grouped(lexicon.scaled(graph_scale), group, fst.src)
        self._lm = _grouped(lm, lm.src, lm.label)

    def __call__(self, sentences: Sequence[Sequence[int]]) -> tuple[Graph, np.ndarray]:
        """A token graph without epsilon arcs, and for each state the sentence that ends in it.

        The sentences are distinct, and those that begin with the same words share states.
        """
        arcs = self.arcs(sentences)
        return Graph(arcs.src, arcs.dst, arcs.label, arcs.weight, arcs.final), arcs.endings

    def arcs(self, sentences: Sequence[Sequence[int]]) -> ArcTable:
        """The same, unchecked."""
        words = np.array([word for sentence in sentences for word in sentence], np.int64)
        return _compose(self._lexicon, self._lm, words, np.array([*map(len, sentences)], np.int64))


@kernel
def _prefix_tree(words: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """[4, nodes]: the word into each node, its first child, its next sibling, and its sentence.

    The last three are -1 where there is none.
    """
    tree = np.full((4, len(words) + 1), -1)
    word_of, child, sibling, ending = tree
    size, first = 1, 0
    for sentence, length in enumerate(lengths):
        node = 0
        for word in words[first : first + length]:
            earlier, found = -1, child[node]
            while found >= 0 and word_of[found] != word:
                earlier, found = found, sibling[found]
            if found < 0:
                found, word_of[size], size = size, word, size + 1
                if earlier < 0:
                    child[node] = found
                else:
                    sibling[earlier] = found
            node = found
        ending[node], first = sentence, first + length
    return tree


@partial(kernel, inline="always")
def _find(offsets: np.ndarray, labels: np.ndarray, group: int, label: int) -> tuple[int, int]:
    """The bounds of a group's arcs with this label."""
    first = last = end = 0
    if group < len(offsets) - 1:
        first, end = offsets[group], offsets[group + 1]
        last = end
    while first < last:
        middle = (first + last) >> 1
        first, last = (middle + 1, last) if labels[middle] < label else (first, middle)
    while last < end and labels[last] == label:
        last += 1
    return first, last


@kernel
def _compose(lexicon: _Grouped, lm: _Grouped, words: np.ndarray, lengths: np.ndarray) -> ArcTable:
    """A state is (node of the prefix tree, state of L, state of P), packed into one integer."""
    word_of, child, sibling, ending = _prefix_tree(words, lengths)
    lexicon_offsets, lexicon_labels, lm_offsets, lm_labels = (*lexicon[:2], *lm[:2])
    lexicon_size, lm_size = len(lexicon.final), len(lm.final)
    state_ids, states = empty_numbering()
    index_of(state_ids, states, lexicon.start * lm_size + lm.start)
    rows, finals = empty_rows()
    pending, backed_off = [(0, 0, 0.0)], [(0, 0.0)]
    here = 0
    while here < len(states):
        rest, history = divmod(states[here], lm_size)
        # Everywhere that epsilon arcs lead, in P and in L; both lists grow as they are read.
        backed_off.clear()
        backed_off.append((history, 0.0))
        index = 0
        while index < len(backed_off):
            state, so_far = backed_off[index]
            a, index = lm_offsets[state], index + 1
            while a < lm_offsets[state + 1] and lm_labels[a] == EPSILON:
                backed_off.append((lm.dst[a], so_far + lm.weight[a]))
                a += 1
        pending.clear()
        pending.append((rest // lexicon_size, rest % lexicon_size, 0.0))
        first_row, final, sentence = len(rows), -math.inf, 0
        while pending:
            node, state, so_far = pending.pop()
            if ending[node] >= 0 and lexicon.final[state] > -math.inf:
                sentence = ending[node]
                for shorter, back_off in backed_off:
                    ended = so_far + lexicon.final[state] + back_off + lm.final[shorter]
                    final = np.logaddexp(final, ended)
            after = node  # First the arcs that put out no word, and then each next word's.
            while after >= 0:
                group = state if after == node else lexicon_size + word_of[after]
                for a in range(*_find(lexicon_offsets, lexicon_labels, group, state)):
                    token, weight = lexicon.token[a], so_far + lexicon.weight[a]
                    if token == EPSILON:
                        pending.append((after, lexicon.dst[a], weight))
                        continue
                    lexicon_part = (after * lexicon_size + lexicon.dst[a]) * lm_size
                    for shorter, back_off in backed_off:
                        for b in range(*_find(lm_offsets, lm_labels, shorter, token)):
                            there = index_of(state_ids, states, lexicon_part + lm.dst[b])
                            total = weight + back_off + lm.weight[b]
                            # An n-gram and its back-off often lead to one state: merge them.
                            if len(rows) > first_row and rows[-1][1:3] == (there, token):
                                total = np.logaddexp(total, rows.pop()[5])
                            rows.append((here, there, token, -1, 0, total))
                after = child[node] if after == node else sibling[after]
        finals.append((here, sentence, final))
        here += 1
    return collect(rows, finals, len(states))


Speller = NumeratorComposer  # Its released name.
