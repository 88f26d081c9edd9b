"""The decoding graph: topology, trees, lexicon and language model in one acceptor."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from icefall_ts.compile.expand import Expansion, expand
from icefall_ts.compile.topology import Topology
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.compile.word_graph import WordGraph, stored_graph
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.structure import continuations
from icefall_ts.errors import InputError, require_k2
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.arpa import ArpaModel
from icefall_ts.formats.files import PathLike
from icefall_ts.trees.tree import Tree

Trees = Tree | Sequence[Tree | None] | None
"""One model's tree, or a list with each model's. None is a model without context."""

_FORMAT_VERSION = 1
_ARRAYS = ("endings", "enters", "state_maps", "phones", "states")


@dataclass(frozen=True, eq=False, repr=False)
class DecodingGraph:
    """What `BeamSearch` searches. Its labels are the intersect states of its trees.

    Attributes:
        endings: [A], as in `WordGraph`.
        enters: [A], true on the arcs that take the first frame of a phone.
        state_maps: [M, L], each model's output for each label.
        phones, states: [L], the token (0 for the blank) and the HMM state of each label.
        num_outputs: of each model.
        outputs_ids: each model's `Topology.outputs_id`; empty if the file does not say.
    """

    graph: Graph
    endings: np.ndarray
    enters: np.ndarray
    state_maps: np.ndarray
    phones: np.ndarray
    states: np.ndarray
    num_outputs: tuple[int, ...]
    topology: str
    vocabulary: Vocabulary
    outputs_ids: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.vocabulary.check_endings(self.endings, self.graph)
        limits = [len(self.vocabulary.tokens), Topology.named(self.topology).num_states]
        table = np.vstack([self.phones, self.states, self.state_maps])
        if (
            (self.enters.shape, self.enters.dtype) != (self.endings.shape, bool)
            or table.shape != (2 + len(self.num_outputs), len(self.phones))
            or table.dtype.kind != "i"
            or table.shape[1] < self.graph.num_labels
            or ((table < 0) | ([*limits, *self.num_outputs] <= table.T).T).any()
        ):
            raise InputError("the tables of a decoding graph do not fit its arcs and labels")

    @classmethod
    def compile(
        cls,
        lang_dir: PathLike,
        arpa: PathLike | ArpaModel,
        topology: str = "ctc",
        trees: Trees = None,
        exclude: Collection[str] = (),
    ) -> "DecodingGraph":
        """`WordGraph.compile`, then `build`."""
        Topology.named(topology)  # A misspelt name should fail before the slow part.
        return cls.build(WordGraph.compile(lang_dir, arpa, exclude), topology, trees)

    @classmethod
    def build(cls, words: WordGraph, topology: str = "ctc", trees: Trees = None) -> "DecodingGraph":
        """Add context and topology. With several trees, the graph decodes their models jointly."""
        each = list(trees) if isinstance(trees, Sequence) else [trees]
        if not each:
            raise InputError("a decoding graph needs a tree, or None for a model without context")
        hmm, tokens = Topology.named(topology), words.vocabulary.tokens
        full = expand(words.graph, tokens, hmm, each)
        endings = np.append(words.endings, -1).astype(np.int32)[full.origin]
        graph, kept = _shortened(full, endings)
        sizes = tuple(hmm.num_outputs(tree, tokens) for tree in each)
        return cls(
            graph,
            endings=endings[kept],
            enters=full.enters[kept],
            state_maps=full.state_maps,
            phones=full.phones,
            states=full.states,
            num_outputs=sizes,
            topology=hmm.name,
            vocabulary=words.vocabulary,
            outputs_ids=tuple(hmm.outputs_id(tree, tokens) for tree in each),
        )

    def check_outputs(self, outputs_ids: Sequence[str | None], names: Sequence[object]) -> None:
        """Raise if a system is known to have another tree than its place in the graph."""
        wanted = self.outputs_ids * len(names) if len(self.outputs_ids) == 1 else self.outputs_ids
        for name, theirs, ours in zip(names, outputs_ids, wanted):
            if theirs not in (None, ours):
                raise InputError(
                    f"{name} has the outputs {theirs}, but the graph was built for {ours}. Build "
                    "it with that model's tokens, topology and tree, and keep systems and trees "
                    "in one order"
                )

    def save(self, path: PathLike) -> None:
        """Store the graph in a versioned file."""
        names = (*_ARRAYS, "num_outputs", "topology", "outputs_ids")
        own = {name: getattr(self, name) for name in names}
        fields = {**self.graph.__getstate__(), **self.vocabulary.to_fields(), **own}
        write_archive(path, "decoding_graph", _FORMAT_VERSION, fields)

    @classmethod
    def load(cls, path: PathLike) -> "DecodingGraph":
        """Read what `save` stored."""
        stored = read_archive(path, "decoding_graph", _FORMAT_VERSION)
        try:
            return cls(
                graph=stored_graph(stored),
                num_outputs=tuple(stored["num_outputs"]),
                topology=stored["topology"],
                vocabulary=Vocabulary.of(stored),
                outputs_ids=tuple(stored.get("outputs_ids", ())),
                **{name: stored[name] for name in _ARRAYS},
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged decoding graph: {error}") from error

    def to_k2(self) -> Any:
        """An HLG for icefall's `get_lattice`, with word ids as ragged `aux_labels`.

        Its labels are the model's outputs. With several trees they are intersect states, to be
        scored by `combine_frames`. k2 has no arcs without a frame, so it has many more arcs.
        """
        k2, graph = require_k2(), self.graph
        words = np.append(self.vocabulary.ending_words, 0)[self.endings]
        labels = self.state_maps[0] if len(self.state_maps) == 1 else np.arange(len(self.phones))
        timed = graph.label != EPSILON
        kept = np.append(graph.start, np.setdiff1d(graph.dst[timed], [graph.start]))
        number = np.zeros(graph.num_states, np.int64)
        number[kept] = np.arange(len(kept))

        origin, state, word, so_far = _epsilon_paths(graph, kept, words)
        path, arc = continuations(state, graph.src, timed, graph.num_states)
        (ends,) = np.nonzero(graph.final[state] > -np.inf)
        src, word = (np.append(part[path], part[ends]) for part in (origin, word))
        dst = np.append(number[graph.dst[arc]], np.full(len(ends), len(kept)))
        label = np.append(labels[graph.label[arc]], np.full(len(ends), -1))
        score = np.append(so_far[path] + graph.weight[arc], so_far[ends] + graph.final[state[ends]])
        rows = np.stack([src, dst, label, score.astype(np.float32).view(np.int32)], axis=1)
        order = np.argsort(src, kind="stable")

        fsa = k2.Fsa(torch.from_numpy(rows[order].astype(np.int32)))
        said = np.stack([word, np.minimum(label, 0)], axis=1)[order].astype(np.int32)
        fsa.aux_labels = k2.RaggedTensor(torch.from_numpy(said)).remove_values_eq(0)
        fsa.lm_scores = fsa.scores.clone()
        return k2.arc_sort(fsa)

    def aligned_labels(
        self, alignments: Sequence[np.ndarray] | None, num_arcs: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The arc and the label [N] of every frame of a lattice's alignments."""
        if alignments is None and num_arcs:
            raise InputError("the lattice has no alignments; keep lattices in a .npz file")
        labels = np.concatenate([np.zeros(0, np.int64), *(alignments or ())])
        if labels.min(initial=0) < 0 or labels.max(initial=0) >= len(self.phones):
            raise InputError("the lattice has labels that the graph lacks; another graph made it")
        sizes = np.array([len(frames) for frames in alignments or ()], dtype=np.int64)
        return np.repeat(np.arange(num_arcs), sizes), labels

    def phone_starts(self, labels: np.ndarray, arcs: np.ndarray) -> np.ndarray:
        """[N]: which frames of `aligned_labels` begin a phone, or a run of blanks."""
        first, later = Topology.named(self.topology).steps[0]
        changes = (np.diff(labels, prepend=-1) != 0) | (first != later)
        return ((self.states[labels] == first) & changes) | (np.diff(arcs, prepend=-1) != 0)

    def __repr__(self) -> str:
        return (
            f"DecodingGraph({self.topology}, {self.graph.num_states} states, "
            f"{self.graph.num_arcs} arcs, outputs {list(self.num_outputs)})"
        )


def _shortened(full: Expansion, endings: np.ndarray) -> tuple[Graph, np.ndarray]:
    """Merge each state whose only way in is an idle epsilon arc into that arc's source.

    That is most states after an HMM, so the search has far fewer tokens to make. Also returns
    which arcs remain.
    """
    graph = full.graph
    ways_in = np.bincount(np.append(graph.dst, graph.start), minlength=graph.num_states)
    idle = (graph.label == EPSILON) & (endings < 0) & (graph.weight == 0)
    idle &= ways_in[graph.dst] == 1
    home = np.arange(graph.num_states, dtype=np.int32)
    home[graph.dst[idle]] = graph.src[idle]
    while (home[home] != home).any():
        home = home[home]
    number = (np.cumsum(home == np.arange(len(home)), dtype=np.int32) - 1)[home]
    final, (ends,) = np.full(number.max() + 1, -np.inf), np.nonzero(graph.final > -np.inf)
    np.maximum.at(final, number[ends], graph.final[ends])
    src, dst = number[graph.src[~idle]], number[graph.dst[~idle]]
    merged = Graph(src, dst, graph.label[~idle], graph.weight[~idle], final, number[graph.start])
    return merged, ~idle


def _epsilon_paths(graph: Graph, starts: np.ndarray, words: np.ndarray) -> list[np.ndarray]:
    """Every epsilon path from `starts`: (index of its start, end state, word or 0, weight).

    Every word takes a frame, so no such path passes two.
    """
    paths = [(np.arange(len(starts)), starts, np.zeros_like(starts), np.zeros(len(starts)))]
    while len(paths[-1][0]):
        origin, state, word, so_far = paths[-1]
        path, arc = continuations(state, graph.src, graph.label == EPSILON, graph.num_states)
        weight = so_far[path] + graph.weight[arc]
        paths.append((origin[path], graph.dst[arc], word[path] + words[arc], weight))
    return [np.concatenate(column) for column in zip(*paths)]
