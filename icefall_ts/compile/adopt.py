"""Lets the losses take icefall's own graph compiler, or a subclass of it."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.compile.expand import Expansion
from icefall_ts.engine import Graph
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
        # Stock graphs follow from the lang directory, and ours keep the back-off factored.
        if type(compiler).__module__ == "icefall.mmi_graph_compiler":
            compiler._icefall_ts_twin = MmiTrainingGraphCompiler(compiler.lang_dir, oov=oov)
        else:
            compiler._icefall_ts_twin = _Converter(compiler, oov)
    return compiler._icefall_ts_twin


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
