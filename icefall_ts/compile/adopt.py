"""Lets the losses take icefall's own graph compiler, or a subclass of it."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch

from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.compile.expand import Expansion
from icefall_ts.engine import Graph, Scores, forward_backward
from icefall_ts.errors import InputError
from icefall_ts.trees.tree import Tree


def adopt(compiler: Any) -> MmiTrainingGraphCompiler:
    """Our compiler for the same graphs. It is built once, and kept on `compiler`."""
    if isinstance(compiler, MmiTrainingGraphCompiler):
        return compiler
    if not all(hasattr(compiler, name) for name in ("compile", "lang_dir", "lexicon", "oov_id")):
        raise InputError(
            "graph_compiler must be an MmiTrainingGraphCompiler, ours or icefall's, "
            f"not {type(compiler).__name__}"
        )
    if "_icefall_ts_twin" not in vars(compiler):
        oov = compiler.lexicon.word_table[compiler.oov_id]
        twin = MmiTrainingGraphCompiler(compiler.lang_dir, oov=oov)
        # Stock graphs follow from the lang directory, and ours keep the back-off factored.
        stock = type(compiler).__module__ == "icefall.mmi_graph_compiler"
        if not (stock and _weigh_alike(twin.denominator, Graph.from_k2(compiler.ctc_topo_P))):
            twin = _Converter(compiler, oov)
        compiler._icefall_ts_twin = twin
    return compiler._icefall_ts_twin


def _weigh_alike(ours: Graph, theirs: Graph) -> bool:
    """Whether a few random frames give one log Z, as they do unless a graph has been edited."""
    frames = np.random.default_rng(0).normal(size=(1, 4, max(ours.num_labels, theirs.num_labels)))
    scores = Scores(torch.from_numpy(frames.repeat(2, axis=0)), [4, 4])
    our_log_z, their_log_z = forward_backward([ours, theirs], scores).log_z.tolist()
    return math.isclose(our_log_z, their_log_z, abs_tol=1e-4)


class _Converter(MmiTrainingGraphCompiler):
    """Converts the k2 graphs of a compiler that may build them in its own way."""

    def __init__(self, original: Any, oov: str) -> None:
        super().__init__(original.lang_dir, oov=oov)
        self._original = original

    @cached_property
    def denominator(self) -> Graph:
        return Graph.from_k2(self._original.compile([""], replicate_den=False)[1])

    @cached_property
    def fingerprint(self) -> str:
        return self.denominator.fingerprint

    def numerators(self, texts: Iterable[str], graph_scale: float = 1.0) -> list[Graph]:
        fsas, _ = self._original.compile(list(texts), replicate_den=False)
        return [Graph.from_k2(fsas[index]).scaled(graph_scale) for index in range(fsas.shape[0])]

    def prefetch(self, texts: Iterable[str], graph_scale: float = 1.0) -> None:
        """k2 compiles on the device, and so cannot work beside the model."""

    def intersect(self, teacher_trees: Sequence[Tree | None]) -> Expansion:
        if teacher_trees:
            raise InputError(
                f"{type(self._original).__name__} builds its own graphs, which cannot serve "
                "teachers with their own trees; use icefall_ts.MmiTrainingGraphCompiler"
            )
        return super().intersect([])

    def joint_numerator(
        self, sentences: Sequence[Sequence[int]], graph_scale: float = 1.0
    ) -> tuple[Graph, np.ndarray]:
        words = self._original.lexicon.word_table
        texts = [" ".join(words[word] for word in sentence) for sentence in sentences]
        graphs = self.numerators(texts, graph_scale)
        sizes = [graph.num_states for graph in graphs]
        return Graph.union(graphs), np.repeat([0, *range(len(graphs))], [1, *sizes])
