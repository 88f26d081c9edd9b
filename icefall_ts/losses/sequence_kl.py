"""Sequence-level teacher-student learning across decision trees."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from icefall_ts.compile.adopt import adopt
from icefall_ts.engine import Graph, Scores, forward_backward
from icefall_ts.engine.postponed import expect
from icefall_ts.engine.scores import NotFiniteError, holds_data
from icefall_ts.errors import InputError
from icefall_ts.losses import functional
from icefall_ts.losses.base import LossBatch, in_range
from icefall_ts.losses.functional import SequenceTargets
from icefall_ts.losses.overflow import in_float16_autocast, made_finite
from icefall_ts.losses.teacher_checks import (
    check_combine,
    check_weights,
    naming_teacher,
    same_frames,
)
from icefall_ts.losses.temperature import TemperedSequenceLoss
from icefall_ts.losses.time_warp import UnverifiedTargets, watch_for_warping
from icefall_ts.losses.timing import Alignments
from icefall_ts.trees.tree import Tree


class SequenceKLLoss(TemperedSequenceLoss):
    """The KL divergence between state-sequence posteriors. `SequenceLoss` lists more options.

    Args:
        teacher_trees: Each teacher's `Tree`, or None if it has no context, or its graph compiler,
            whose token table and topology are then checked too. By default all teachers have the
            student's outputs.
        weights: Of the teachers; equal by default, and normalised to sum to one.
        combine: "sum" or "product" of the teachers' posteriors.
        teacher_weight: The loss is (1 - teacher_weight) · MMI + teacher_weight · KL. At 1 it needs
            no transcripts.
        temperature: Divides `acoustic_scale` and `graph_scale`, for teachers and student alike,
            so that more of the teachers' alternatives count.
        balanced: Multiply the KL by the temperature squared, and compute MMI and the regularisers
            at a temperature of 1, so that their weights mean the same at any temperature. Without
            it the KL shrinks as the temperature grows, and MMI is flattened too.
        xent_targets: The occupancy that the cross-entropy term learns: that of the "numerator" or
            of the "teachers". With "auto" it is the numerator's, unless the call has no texts.
    """

    def __init__(
        self,
        graph_compiler: Any,
        teacher_trees: Sequence[Any] | None = None,
        weights: Sequence[float] | Tensor | None = None,
        combine: str = "sum",
        teacher_weight: float = 1.0,
        temperature: float = 1.0,
        *,
        balanced: bool = False,
        xent_targets: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(graph_compiler, temperature, balanced, **options)
        adopt(graph_compiler)
        _check_trees(teacher_trees)
        check_weights(weights, None if teacher_trees is None else len(teacher_trees))
        check_combine(combine)
        if xent_targets not in ("auto", "numerator", "teachers"):
            raise InputError(
                f'xent_targets must be "auto", "numerator" or "teachers", not {xent_targets!r}'
            )
        self.xent_targets = xent_targets
        self.teacher_trees, self.weights, self.combine = teacher_trees, weights, combine
        self.teacher_weight = in_range("teacher_weight", teacher_weight, 1)

    def forward(
        self,
        dense_fsa_vec: Any,
        texts: Sequence[str] | None = None,
        teachers: Sequence[Any] | None = None,
        alignments: Alignments | None = None,
        xent_scores: Any = None,
        targets: SequenceTargets | None = None,
    ) -> Tensor:
        """Give either `teachers` or `targets`. The rest is as in `LFMMILoss.forward`.

        Args:
            teachers: Each teacher's `Scores` or k2.DenseFsaVec for the same utterances. Where
                lengths differ by up to three frames, all models are trimmed to the shortest.
            targets: What the method `targets` returned for these utterances, or stored ones.
        """
        student = Scores.of(dense_fsa_vec)
        if teachers is not None and targets is None:
            self._check_outputs(teachers)
            targets = self.targets(same_frames(teachers, student), student.num_outputs)
        elif targets is None or teachers is not None:
            raise InputError("SequenceKLLoss needs either teachers=[...] or targets=")
        elif holds_data(targets.offset) and not expect(~targets.offset.isnan().any()):
            raise NotFiniteError("the teachers' scores for these targets held NaN or +inf")
        targets = targets.fitted_to(student)
        batch = self._batch(student.with_lengths(targets.lengths), texts, alignments)
        batch.targets = targets

        shared = self._shares_a_denominator
        softened = batch.scores if shared else batch.outputs.scaled(self.acoustic_scale)
        graph, student_map = self.student_graph()
        den = forward_backward(graph, softened, student_map, self.leaky_hmm, self.backend)
        if isinstance(targets, UnverifiedTargets):
            watch_for_warping(self._compiler, den.occupancy, targets)
        kl = functional.sequence_kl(den, softened, targets)
        batch.terms["kl"] = self._kl_weight(self.teacher_weight), kl
        if self.teacher_weight < 1:
            if not shared:
                graph, _ = self._student_graph(self._scales.graph)
                den = forward_backward(
                    graph, batch.scores, student_map, self.leaky_hmm, self.backend
                )
            mmi = functional.mmi(den, self._numerator(batch), batch.scores)
            batch.terms["mmi"] = 1 - self.teacher_weight, mmi
        return self._finish(batch, xent_scores)

    def targets(self, teachers: Sequence[Any], num_outputs: int | None = None) -> SequenceTargets:
        """The teachers' half of the loss, which can be computed once and kept.

        Args:
            num_outputs: The student's, if it has more than its graph compiler uses.
        """
        self._check_outputs(teachers)
        try:
            compiler, scores = self._compiler, same_frames(teachers)
        except NotFiniteError:
            if not in_float16_autocast():
                raise
            # The loss that is given these targets reports the overflow.
            targets = self.targets(made_finite(list(teachers)), num_outputs)
            return replace(targets, offset=targets.offset * math.nan)
        num_outputs = num_outputs or compiler.num_outputs
        graph, student_map, maps = compiler.denominator, None, None
        sizes = [num_outputs] * len(scores)
        if self.teacher_trees is not None:
            trees = self._trees()
            expansion = compiler.intersect(trees)
            graph, (student_map, *maps) = expansion.graph, expansion.state_maps
            sizes = [compiler.topology.num_outputs(tree, compiler.tokens) for tree in trees]
        for number, (teacher, size) in enumerate(zip(scores, sizes), start=1):
            spare = teacher.num_outputs == num_outputs and size == compiler.num_outputs
            if teacher.num_outputs != size and not spare:
                raise InputError(
                    f"teacher {number} has {teacher.num_outputs} outputs, not {size}. Give its "
                    "tree in teacher_trees; if it has another token table, use WordKLLoss"
                )
        return functional.sequence_targets(
            graph.scaled(self.graph_scale),
            [teacher.scaled(self.acoustic_scale) for teacher in scores],
            num_outputs,
            student_map,
            maps,
            self.weights,
            self.combine,
            self.leaky_hmm,
            self.backend,
        )

    def student_graph(self) -> tuple[Graph, np.ndarray | None]:
        """The student's denominator, with its state map if it needs one.

        The student's own graph is the smallest, and has the same paths as the one over intersect
        states. But a triphone graph weighs each phone one step ahead, which a leak makes visible.
        """
        return self._student_graph(self.graph_scale)

    def _student_graph(self, scale: float) -> tuple[Graph, np.ndarray | None]:
        def looks_ahead(tree: Tree | None) -> bool:
            return getattr(tree, "context_width", 1) == 3

        compiler, trees = self._compiler, self._trees()
        if self.leaky_hmm and any(map(looks_ahead, trees)) and not looks_ahead(compiler.tree):
            expansion = compiler.intersect(trees)
            return expansion.graph.scaled(scale), expansion.state_maps[0]
        return compiler.denominator.scaled(scale), None

    def _check_outputs(self, teachers: Any) -> None:
        """A teacher whose checkpoint names its tree must have been given that tree."""
        given = teachers if isinstance(teachers, Sequence) else ()
        if not any(known := [getattr(each, "outputs_id", None) for each in given]):
            return
        compiler = self._compiler
        trees = self._trees() or [compiler.tree] * len(known)
        for number, (theirs, tree) in enumerate(zip(known, trees), start=1):
            key = "outputs id", getattr(tree, "fingerprint", None)
            name = partial(compiler.topology.outputs_id, tree, compiler.tokens)
            if theirs not in (None, ours := compiler.derived(key, name)):
                raise InputError(
                    f"teacher {number} was trained with the outputs {theirs}, but the graph "
                    f"compiler and teacher_trees give {ours}; give the tree of its training"
                )

    @property
    def _uses_numerators(self) -> bool:
        return self.teacher_weight < 1 or bool(self.xent_weight and self.xent_targets != "teachers")

    def _xent_targets(self, batch: LossBatch) -> Tensor:
        if self.xent_targets == "teachers" or (self.xent_targets == "auto" and batch.texts is None):
            assert batch.targets is not None
            return batch.targets.occupancy
        return super()._xent_targets(batch)

    def _trees(self) -> list[Tree | None]:
        return [self._tree(index, each) for index, each in enumerate(self.teacher_trees or ())]

    def _tree(self, index: int, given: Any) -> Tree | None:
        if not hasattr(given, "compile"):
            return given
        with naming_teacher(index):
            theirs, ours = adopt(given), self._compiler
            if (theirs.tokens, theirs.topology) != (ours.tokens, ours.topology):
                raise InputError(
                    f"its token table ({theirs.lang_dir}) or topology differs from the student's "
                    f"({ours.lang_dir}); such a teacher can teach through WordKLLoss"
                )
        return theirs.tree


def _check_trees(teacher_trees: Any) -> None:
    if teacher_trees is None:
        return
    if (
        isinstance(teacher_trees, str)
        or not isinstance(teacher_trees, Sequence)
        or not teacher_trees
    ):
        raise InputError("teacher_trees must be a list with an entry for each teacher, or None")
    for number, tree in enumerate(teacher_trees, start=1):
        if not (tree is None or isinstance(tree, Tree) or hasattr(tree, "compile")):
            raise InputError(
                f"teacher {number}: teacher_trees takes a Tree, None or a graph compiler, not "
                f"{type(tree).__name__}; Tree.load reads a file"
            )
