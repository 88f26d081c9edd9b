"""Numerator and denominator graphs, behind the interface of icefall's compiler."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch

from icefall_ts.compile.ahead import Ahead
from icefall_ts.compile.expand import Expansion, expand, expand_for_one
from icefall_ts.compile.lang import Lang
from icefall_ts.compile.spelling import NumeratorComposer
from icefall_ts.compile.topology import Topology
from icefall_ts.compile.unknown_words import VocabularyWatch, spelling_model
from icefall_ts.engine import EPSILON, Graph, Scores, viterbi
from icefall_ts.engine.gpu.tables import pack_ahead
from icefall_ts.errors import InputError, require_k2
from icefall_ts.formats.files import PathLike, split_fields
from icefall_ts.formats.lexicon import read_lexicon
from icefall_ts.trees.alignment import Alignment
from icefall_ts.trees.tree import Tree

T = TypeVar("T")

_CACHED_ARCS = 2_000_000
"""Numerators are kept for the next epoch up to this many arcs in all, about 150 MB."""


class MmiTrainingGraphCompiler:
    """Builds the graphs of lattice-free training from an icefall lang directory.

    Args:
        lang_dir: Holds tokens.txt, words.txt, L.pt and the token LM P.fst.txt.
        uniq_filename: The lexicon with one pronunciation a word, read only by `texts_to_ids`.
        device: Where `compile` puts k2 graphs. The losses follow the device of the scores.
        oov: The word that stands in for those that words.txt lacks.
        sos_id, eos_id: Kept for recipes with an attention decoder.
        topology: "ctc", "chain" or "three-state".
        tree: Ties the states in context. Without one, each token and state has an output.
        spell_unknown: Spell the words that words.txt lacks with the directory's bpe.model, as
            icefall's CTC and transducer recipes do, and not as `oov`.
    """

    def __init__(
        self,
        lang_dir: PathLike,
        uniq_filename: str = "uniq_lexicon.txt",
        device: str | torch.device = "cpu",
        oov: str = "<UNK>",
        sos_id: int = 1,
        eos_id: int = 1,
        topology: str = "ctc",
        tree: Tree | None = None,
        spell_unknown: bool = False,
    ) -> None:
        self.lang = Lang(lang_dir)
        self.lang_dir, self.tokens = self.lang.path, self.lang.tokens
        self.uniq_filename, self.device = uniq_filename, torch.device(device)
        if oov not in self.lang.words:
            raise InputError(
                f"{self.lang_dir / 'words.txt'}: lacks {oov!r}; name another with oov="
            )
        self.oov_id, self.sos_id, self.eos_id = self.lang.words[oov], sos_id, eos_id
        self.topology, self.tree = Topology.named(topology), tree
        self._fitted_tree = self.topology.fit(tree, self.tokens)
        self.num_outputs = self.topology.num_outputs(tree, self.tokens)
        self._derived: dict[Hashable, Any] = {}
        self._numerators: OrderedDict[Hashable, Graph] = OrderedDict()
        self._numerator_arcs = 0
        self._ahead = Ahead()
        self._pieces = spelling_model(self.lang) if spell_unknown else None
        self._first_token_word = max(self.lang.words.values()) + 1
        self._watch = VocabularyWatch(self.lang, oov, spell_unknown)
        self._composer(1.0)  # Reads L and P, so that a bad directory fails now.

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, computed once: recipes make a new loss for every batch, but not a compiler."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    @cached_property
    def denominator(self) -> Graph:
        """All token sequences under P, labelled with this model's outputs."""
        return expand_for_one(self.lang.token_lm, self.topology, self._fitted_tree)[0]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the tokens, token LM, topology and tree."""
        parts = self.lang.token_lm.fingerprint, self.topology.name, self._fitted_tree.fingerprint
        return hashlib.sha256(" ".join(parts).encode()).hexdigest()

    @cached_property
    def outputs_id(self) -> str:
        """Names the model's tokens, topology and tree, as stored scores and graphs do."""
        return self.topology.outputs_id(self.tree, self.tokens)

    def intersect(self, teacher_trees: Sequence[Tree | None]) -> Expansion:
        """The denominator over the intersect states of this model (map 0) and the teachers."""

        def build() -> Expansion:
            for number, tree in enumerate(teacher_trees, start=1):
                try:
                    self.topology.fit(tree, self.tokens)
                except InputError as error:
                    raise InputError(
                        f"teacher {number}: {error}. A teacher with another token table or "
                        "topology can still teach through WordKLLoss"
                    ) from error
            trees = [self._fitted_tree, *teacher_trees]
            return expand(self.lang.token_lm, self.tokens, self.topology, trees)

        names = [getattr(tree, "fingerprint", repr(tree)) for tree in teacher_trees]
        return self.derived(("intersect", *names), build)

    def word_ids(self, text: str, spell: bool = True) -> tuple[int, ...]:
        """The ids of a transcript's words, with `oov` for the unknown ones.

        With `spell_unknown`, each token of an unknown word is a word beyond those of words.txt,
        unless `spell` is false.
        """
        if not isinstance(text, str):
            raise InputError(f"a transcript must be a string of words, not {type(text).__name__}")
        table, ids, unknown, count = self.lang.words, [], [], 0
        for field in split_fields(text):
            # Nearly every word is spelled just as in the table, and needs no search for its like.
            exact = dict.get(table, field)
            if exact is not None:
                ids.append(exact)
                count += 1
                continue
            for word in table.words_of(field):
                count += 1
                if word in table:
                    ids.append(table[word])
                    continue
                unknown.append(word)
                if self._pieces is None or not spell:
                    ids.append(self.oov_id)
                else:
                    ids += [self._first_token_word + token for token in self._pieces.encode(word)]
        self._watch.see(count, unknown)
        return tuple(filter(None, ids))

    def numerators(self, texts: Iterable[str], graph_scale: float = 1.0) -> list[Graph]:
        """For each transcript, the denominator's paths that spell it, weighted also by L."""
        ready = self._ahead.take(graph_scale)
        return [
            (isinstance(text, str) and ready.get(text))
            or self._numerator(self.word_ids(text), graph_scale)
            for text in texts
        ]

    def prefetch(self, texts: Iterable[str], graph_scale: float = 1.0) -> None:
        """Begin the next call of `numerators` on another thread, and pack its graphs for a GPU."""
        known = [text for text in texts if isinstance(text, str)]

        def build() -> dict[str, Graph]:
            graphs = {text: self._numerator(self.word_ids(text), graph_scale) for text in known}
            pack_ahead(graphs.values())
            return graphs

        self._ahead.begin(build, graph_scale)

    def joint_numerator(
        self, sentences: Sequence[Sequence[int]], graph_scale: float = 1.0
    ) -> tuple[Graph, np.ndarray]:
        """One graph for distinct word-id sequences, and [S] the one that ends in each state."""
        tokens = self._composer(graph_scale).arcs(sentences)
        return expand_for_one(tokens, self.topology, self._fitted_tree, tokens.endings)

    def token_numerator(self, tokens: Sequence[int] | np.ndarray) -> Graph:
        """Every timing of one token sequence, with no weights."""
        states, final = np.arange(len(tokens)), np.append(np.full(len(tokens), -np.inf), 0)
        line = Graph(states, states + 1, np.asarray(tokens), np.zeros(len(tokens)), final)
        return expand_for_one(line, self.topology, self._fitted_tree)[0]

    def align(
        self, scores: Scores, texts: Sequence[str], graph_scale: float = 1.0
    ) -> list[Alignment | None]:
        """The Viterbi alignment of each utterance, or None where its numerator has no path."""
        token_graphs = [self._composer(graph_scale)([self.word_ids(text)])[0] for text in texts]
        expansions = [
            expand(g, self.tokens, self.topology, [self._fitted_tree]) for g in token_graphs
        ]
        paths = viterbi([each.graph.relabelled(each.state_maps[0]) for each in expansions], scores)
        return [
            _alignment(each, path.arcs) if path else None for each, path in zip(expansions, paths)
        ]

    def outputs(self, alignment: Alignment) -> np.ndarray:
        """[T]: this model's output at each frame of an alignment."""
        return self.topology.aligned(self._fitted_tree, alignment)

    @cached_property
    def output_phones(self) -> np.ndarray:
        """[tokens, outputs]: whether the output can belong to the token. Token 0 is the blank."""
        expansion = self.intersect([])
        belongs = np.zeros((len(self.tokens), self.num_outputs), dtype=bool)
        belongs[expansion.phones, expansion.state_maps[0]] = True
        return belongs

    def why_no_path(self, text: str, frames: int) -> str | None:
        """Why no scores of so many frames can spell `text`, or None if some can."""
        (graph,) = self.numerators([text])
        if not np.isfinite(graph.final).any():
            unknown = [w for w in self.lang.words.words_of(text) if w not in self.lang.words]
            cause = "it needs a token sequence that P never saw, or a word that L lacks"
            return cause + (f" (unknown words: {' '.join(unknown[:5])})" if unknown else "")
        indifferent = Scores(torch.zeros(1, frames, self.num_outputs), [frames])
        if viterbi(graph, indifferent)[0] is None:
            return f"{frames} frames are too few for its {len(text.split())} words"
        return None

    def _composer(self, graph_scale: float) -> NumeratorComposer:
        def build() -> NumeratorComposer:
            if self._pieces is None:
                return NumeratorComposer(self.lang, graph_scale)
            return NumeratorComposer(
                self.lang.with_tokens_as_words(self._first_token_word), graph_scale
            )

        return self.derived(("composer", graph_scale), build)

    def _numerator(self, words: tuple[int, ...], graph_scale: float) -> Graph:
        graph = self._numerators.get((words, graph_scale))
        if graph is None:
            graph, _ = self.joint_numerator([words], graph_scale)
            self._numerators[words, graph_scale] = graph
            self._numerator_arcs += graph.num_arcs + 50  # The object itself costs about that.
            while self._numerator_arcs > _CACHED_ARCS:
                self._numerator_arcs -= self._numerators.popitem(last=False)[1].num_arcs + 50
        return graph

    # The rest is icefall's interface.

    @cached_property
    def ctc_topo_P(self) -> Any:
        """The denominator as a k2.Fsa, whatever the topology, with tokens as its aux_labels."""
        expansion = self.intersect([])
        # Each label rides through the conversion with a last bit: does the arc enter a phone?
        marked = 2 * expansion.graph.label + expansion.enters
        fsa = replace(expansion.graph, label=np.maximum(marked, EPSILON)).to_k2()
        arcs = fsa.as_dict()["arcs"].clone()
        labels, enters = np.divmod(arcs[:, 2].numpy(), 2)
        tokens = np.append(expansion.phones, -1)[labels] * enters  # k2's last arcs keep their -1.
        arcs[:, 2] = torch.from_numpy(np.append(expansion.state_maps[0], -1)[labels])
        k2 = require_k2()
        return k2.arc_sort(k2.Fsa(arcs, torch.from_numpy(tokens).int())).to(self.device)

    def __getstate__(self) -> dict[str, Any]:
        """k2's graphs cannot be copied or pickled."""
        return {name: value for name, value in vars(self).items() if name != "ctc_topo_P"}

    def compile(self, texts: Iterable[str], replicate_den: bool = True) -> tuple[Any, Any]:
        """(numerators, denominator) as k2 FsaVecs; the second repeated if `replicate_den`."""
        k2 = require_k2()
        numerators = [graph.to_k2() for graph in self.numerators(texts)]
        denominators = [self.ctc_topo_P] * (len(numerators) if replicate_den else 1)
        return k2.create_fsa_vec(numerators).to(self.device), k2.create_fsa_vec(denominators)

    def texts_to_ids(self, texts: Iterable[str]) -> list[list[int]]:
        """The token ids of each transcript by the lexicon `uniq_filename`."""
        return [
            [token for word in self.word_ids(text) for token in self._spellings.get(word, ())]
            for text in texts
        ]

    @cached_property
    def _spellings(self) -> dict[int, list[int]]:
        path = self.lang_dir / self.uniq_filename
        token_ids = {token: index for index, token in enumerate(self.tokens)}
        spellings: dict[int, list[int]] = {}
        for entry in read_lexicon(path, literal=True):
            if entry.word not in self.lang.words or not token_ids.keys() >= set(entry.tokens):
                raise InputError(f"{path}: {entry.word!r} does not fit words.txt and tokens.txt")
            if self.lang.words[entry.word] in spellings:
                raise InputError(f"{path}: {entry.word!r} has more than one pronunciation")
            spellings[self.lang.words[entry.word]] = [token_ids[token] for token in entry.tokens]
        if self._pieces is not None:
            spellings |= {self._first_token_word + token: [token] for token in token_ids.values()}
        # icefall leaves these out, since a BPE lexicon lacks them.
        return spellings | {self.lang.words.get(w, 0): [] for w in ("!SIL", "<SPOKEN_NOISE>")}


def _alignment(expansion: Expansion, arcs: np.ndarray) -> Alignment:
    arcs = arcs[expansion.graph.label[arcs] != EPSILON]
    labels, enters = expansion.graph.label[arcs], expansion.enters[arcs]
    phones = expansion.phones[labels]
    position = np.where(phones > 0, np.cumsum(enters) - 1, -1)
    return Alignment(phones[enters], position, expansion.states[labels])
