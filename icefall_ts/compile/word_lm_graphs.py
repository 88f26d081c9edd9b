"""Training graphs that are weighted by a word LM and the lexicon, and not by the token LM.

A sentence ω has the total weight P(ω) p(O | ω) in each of them, where p(O | ω) sums over its
pronunciations, optional silences and alignments: the terms of Wong and Gales (2016), equation 10.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.compile.expand import expand_for_one
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import BEGIN, END, ArpaModel, History

Sentence = tuple[int, ...]
"""Ids of words.txt."""

_WordArc = tuple[int, int, int, float]  # src, dst, word id, log probability
_CACHED_NGRAMS = 500_000


@dataclass
class _Node:
    """A prefix of some sentences. `arcs` maps each next word to (log probability, node)."""

    history: History
    arcs: dict[int, tuple[float, int]] = field(default_factory=dict)
    final: float = -math.inf
    sentence: int = 0


class WordLmGraphs:
    """Builds them for one model's topology and tree.

    Args:
        graph_scale: Multiplies the log probabilities of words, pronunciations and silence.
    """

    def __init__(
        self, compiler: MmiTrainingGraphCompiler, model: ArpaModel, graph_scale: float = 1.0
    ) -> None:
        self._model, self._graph_scale = model, graph_scale
        self._topology = compiler.topology
        self._tree = compiler.topology.fit(compiler.tree, compiler.tokens)
        self._vocabulary = vocabulary = Vocabulary.from_lang(compiler.lang_dir)
        self._ngrams: dict[tuple[History, int], tuple[float, History]] = {}

        sayable = (word for word in vocabulary.variants if word not in (BEGIN, END))
        self._lm_ids = {vocabulary.word_ids[w]: model.ids[w] for w in sayable if w in model.ids}
        if not self._lm_ids:
            raise InputError(
                f"no word of the word LM is in the lexicon of {compiler.lang_dir}; compare the "
                f"spelling and case of {list(model.words[-3:])}"
            )
        for unknown in ("<unk>", "<UNK>"):
            if unknown in model.ids:
                self._lm_ids.setdefault(compiler.oov_id, model.ids[unknown])

        # The pronunciations [P], in order of word id.
        entries = sorted(
            (vocabulary.word_ids[word], tokens, weight)
            for word, tokens, weight in vocabulary.pronunciations[1:]
        )
        self._words = np.array([word for word, _, _ in entries])
        self._weights = np.array([weight for _, _, weight in entries])
        self._lengths = np.array([len(tokens) for _, tokens, _ in entries])
        self._offsets = np.cumsum(self._lengths) - self._lengths
        self._tokens = np.array([token for _, tokens, _ in entries for token in tokens])

    def allows(self, sentence: Sentence) -> bool:
        """Whether the LM has all the words."""
        return all(word in self._lm_ids for word in sentence)

    def each(self, sentences: Sequence[Sentence]) -> tuple[Graph, np.ndarray]:
        """One graph for distinct sentences, and [S] the one that ends in each state.

        Sentences share their beginnings. One that the LM does not allow has no path.
        """
        nodes = self._prefix_tree(sentences)
        arcs = [
            (src, dst, word, weight)
            for src, node in enumerate(nodes)
            for word, (weight, dst) in node.arcs.items()
        ]
        return self._expand(arcs, [n.final for n in nodes], 0, [n.sentence for n in nodes])

    def union(self, sentences: Sequence[Sentence]) -> Graph:
        """The same paths in a far smaller graph, in which sentences share their ends as well."""
        nodes = self._prefix_tree(sentences)
        state_of, states = [0] * len(nodes), dict[tuple[float, frozenset], int]()
        for index in reversed(range(len(nodes))):  # A node comes after its parent.
            node = nodes[index]
            onward = frozenset((state_of[dst], word, w) for word, (w, dst) in node.arcs.items())
            state_of[index] = states.setdefault((node.final, onward), len(states))
        arcs = [
            (src, dst, word, weight)
            for (_, onward), src in states.items()
            for dst, word, weight in sorted(onward)
        ]
        return self._expand(arcs, [final for final, _ in states], state_of[0])[0]

    @cached_property
    def denominator(self) -> Graph:
        """All sentences of a unigram."""
        if self._model.order != 1:
            raise InputError(
                f"only a unigram can be summed over whole, not a {self._model.order}-gram; give a "
                'unigram, or use normalise="lists"'
            )
        arcs = [(0, 0, word, self._step((), lm_id)[0]) for word, lm_id in self._lm_ids.items()]
        return self._expand(arcs, [self._step((), self._model.ids[END])[0]], 0)[0]

    def _step(self, history: History, lm_id: int) -> tuple[float, History]:
        if (history, lm_id) not in self._ngrams:
            if len(self._ngrams) == _CACHED_NGRAMS:
                self._ngrams.clear()
            self._ngrams[history, lm_id] = self._model.step(history, lm_id)
        return self._ngrams[history, lm_id]

    def _prefix_tree(self, sentences: Sequence[Sentence]) -> list[_Node]:
        nodes = [_Node(self._model.start)]
        for index, sentence in enumerate(sentences):
            if not self.allows(sentence):
                continue
            node = nodes[0]
            for word in sentence:
                if word not in node.arcs:
                    weight, history = self._step(node.history, self._lm_ids[word])
                    node.arcs[word] = weight, len(nodes)
                    nodes.append(_Node(history))
                node = nodes[node.arcs[word][1]]
            node.final, node.sentence = self._step(node.history, self._model.ids[END])[0], index
        return nodes

    def _expand(
        self,
        arcs: Sequence[_WordArc],
        final: Sequence[float],
        start: int,
        endings: Sequence[int] = (),
    ) -> tuple[Graph, np.ndarray]:
        """From a graph of words to one of HMM states, with the endings of its states."""
        tokens = self._spell(arcs, final, start).scaled(self._graph_scale)
        padded = np.zeros(tokens.num_states, np.int32)
        padded[: len(endings)] = endings
        return expand_for_one(tokens, self._topology, self._tree, padded)

    def _spell(self, arcs: Sequence[_WordArc], final: Sequence[float], start: int) -> Graph:
        """The token graph of a word graph with N states.

        Words leave from state s and arrive in state N + s, from where the optional silence leads
        to s. Words that leave one state share their first tokens, so weights lie on the last.
        """
        size, table = len(final), np.array(arcs, dtype=np.float64).reshape(-1, 4)
        word_src, word_dst, word = table[:, :3].astype(np.int64).T
        first, end = (np.searchsorted(self._words, word, side) for side in ("left", "right"))
        # One row for each pronunciation of each arc.
        arc = np.repeat(np.arange(len(word)), end - first)
        entry = first[arc] + np.arange(len(arc)) - np.searchsorted(arc, arc)
        state = word_src[arc]

        states, (no_pause, pause) = np.arange(size), self._vocabulary.pause_weights
        parts = [(size + states, states, np.full(size, EPSILON), np.full(size, no_pause))]
        if silence := self._vocabulary.silence:
            parts.append((size + states, states, np.full(size, silence), np.full(size, pause)))
        num_states, num_tokens, spelt = 2 * size, len(self._vocabulary.tokens), 0
        while len(arc):
            token = self._tokens[self._offsets[entry] + spelt]
            spelt += 1
            last = self._lengths[entry] == spelt
            weight = table[arc[last], 3] + self._weights[entry[last]]
            parts.append((state[last], size + word_dst[arc[last]], token[last], weight))
            shared, place = np.unique((state * num_tokens + token)[~last], return_inverse=True)
            new = num_states + np.arange(len(shared))
            parts.append((shared // num_tokens, new, shared % num_tokens, np.zeros(len(shared))))
            arc, entry, state = arc[~last], entry[~last], new[place]
            num_states += len(shared)
        src, dst, label, weight = map(np.concatenate, zip(*parts))
        finals = np.append(final, np.full(num_states - size, -np.inf))
        return Graph(src, dst, label, weight, finals, size + start)
