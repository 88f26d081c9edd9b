"""The token sequences of given word sequences, weighted by the lexicon and the token LM."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icefall_ts.compile.lang import Lang
from icefall_ts.compile.products import ArcTable, collect, empty_rows, number
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.jit import kernel


class _Sorted(NamedTuple):
    """Arcs in order of `key`, which is the source state × 2³² + the label to look up."""

    key: np.ndarray
    dst: np.ndarray
    token: np.ndarray
    weight: np.ndarray
    final: np.ndarray
    start: int


def _sorted(graph: Graph, lookup: np.ndarray) -> _Sorted:
    key = (graph.src.astype(np.int64) << 32) + lookup
    order = np.argsort(key, kind="stable")
    dst, token = graph.dst[order].astype(np.int64), graph.label[order].astype(np.int64)
    return _Sorted(key[order], dst, token, graph.weight[order], graph.final, graph.start)


class NumeratorComposer:
    """Composes word sequences with L and P, as icefall's numerators do."""

    def __init__(self, lang: Lang, graph_scale: float = 1.0) -> None:
        fst = lang.transducer
        tokens = np.where(fst.ilabel == 0, EPSILON, fst.ilabel)
        lexicon = Graph(fst.src, fst.dst, tokens, -fst.cost, -fst.final_cost, fst.start)
        lm = lang.token_lm.scaled(graph_scale)
        self._lexicon = _sorted(lexicon.scaled(graph_scale), fst.olabel)
        self._lm = _sorted(lm, np.maximum(lm.label, 0))

    def __call__(self, sentences: Sequence[Sequence[int]]) -> tuple[Graph, np.ndarray]:
        """A token graph without epsilon arcs, and for each state the sentence that ends in it.

        The sentences are distinct, and those that begin with the same words share states.
        """
        children: list[dict[int, int]] = [{}]
        ends = {}
        for index, sentence in enumerate(sentences):
            node = 0
            for word in sentence:
                node = children[node].setdefault(word, len(children))
                if node == len(children):
                    children.append({})
            ends[node] = index
        # Word 0 stands for an arc of L that puts out no word, and so stays at its node.
        steps = [[(0, node), *each.items()] for node, each in enumerate(children)]
        offsets = np.cumsum([0] + [len(each) for each in steps])
        table = np.array([(word, child) for each in steps for word, child in each])
        ending = np.array([ends.get(node, -1) for node in range(len(children))])
        arcs = _compose(self._lexicon, self._lm, offsets, table, ending)
        return Graph(arcs.src, arcs.dst, arcs.label, arcs.weight, arcs.final), arcs.endings


@kernel
def _find(graph: _Sorted, state: int, label: int) -> range:
    key = (state << 32) + label
    first, last = 0, len(graph.key)
    while first < last:
        middle = (first + last) // 2
        first, last = (middle + 1, last) if graph.key[middle] < key else (first, middle)
    while last < len(graph.key) and graph.key[last] == key:
        last += 1
    return range(first, last)


@kernel
def _compose(
    lexicon: _Sorted, lm: _Sorted, offsets: np.ndarray, steps: np.ndarray, ending: np.ndarray
) -> ArcTable:
    """A state is (node of the prefix tree, state of L, state of P), packed into one integer."""
    lexicon_size, lm_size = len(lexicon.final), len(lm.final)
    states = [lexicon.start * lm_size + lm.start]
    state_ids = {states[0]: 0}
    rows, finals = empty_rows()
    pending, backed_off = [(0, 0, 0.0)], [(0, 0.0)]
    here = 0
    while here < len(states):
        rest, history = divmod(states[here], lm_size)
        # Everywhere that epsilon arcs lead, in P and in L; both lists grow as they are read.
        backed_off.clear()
        backed_off.append((history, 0.0))
        lm_final, index = -math.inf, 0
        while index < len(backed_off):
            state, so_far = backed_off[index]
            lm_final, index = np.logaddexp(lm_final, so_far + lm.final[state]), index + 1
            for a in _find(lm, state, 0):
                backed_off.append((lm.dst[a], so_far + lm.weight[a]))
        pending.clear()
        pending.append((rest // lexicon_size, rest % lexicon_size, 0.0))
        first_row, final, sentence = len(rows), -math.inf, 0
        while pending:
            node, state, so_far = pending.pop()
            if ending[node] >= 0 and lexicon.final[state] > -math.inf:
                final = np.logaddexp(final, so_far + lexicon.final[state] + lm_final)
                sentence = ending[node]
            for step in range(offsets[node], offsets[node + 1]):
                for a in _find(lexicon, state, steps[step, 0]):
                    token, weight = lexicon.token[a], so_far + lexicon.weight[a]
                    if token == EPSILON:
                        pending.append((steps[step, 1], lexicon.dst[a], weight))
                        continue
                    lexicon_part = (steps[step, 1] * lexicon_size + lexicon.dst[a]) * lm_size
                    for shorter, back_off in backed_off:
                        for b in _find(lm, shorter, token):
                            there = number(state_ids, states, lexicon_part + lm.dst[b])
                            total = weight + back_off + lm.weight[b]
                            # An n-gram and its back-off often lead to one state: merge them.
                            if len(rows) > first_row and rows[-1][1:3] == (there, token):
                                total = np.logaddexp(total, rows.pop()[5])
                            rows.append((here, there, token, -1, 0, total))
        finals.append((here, sentence, final))
        here += 1
    return collect(rows, finals, len(states))


Speller = NumeratorComposer  # Its released name.
