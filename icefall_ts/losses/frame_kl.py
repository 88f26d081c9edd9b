"""Frame-level teacher-student learning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine import Scores
from icefall_ts.engine.device import to_device
from icefall_ts.errors import InputError
from icefall_ts.losses import functional
from icefall_ts.losses.base import LossBatch, in_range
from icefall_ts.losses.teacher_checks import check_weights, same_frames
from icefall_ts.losses.temperature import TemperedLoss
from icefall_ts.losses.timing import Alignments, fit_frames
from icefall_ts.losses.tree_map import TreeMap
from icefall_ts.trees.alignment import Alignment


class FrameKLLoss(TemperedLoss):
    """Cross-entropy to the teachers' mixed frame posteriors. `SequenceLoss` lists more options.

    It differs from the KL divergence by the targets' entropy, which the student cannot change.

    Args:
        graph_compiler: Needed only for hard targets from `texts` or `alignments`.
        tree_maps: For each teacher, a `TreeMap`, or None if it has the student's outputs.
        weights: Of the teachers; equal by default, and normalised to sum to one.
        temperature: Divides the scores of teachers and student in the soft term.
        balanced: Multiply the soft term by the temperature squared, so that `hard_weight` and the
            regularisers mean the same at any temperature.
        hard_weight: The loss is (1 - hard_weight) · soft + hard_weight · hard cross-entropy. At 1
            it needs no teachers.
    """

    def __init__(
        self,
        graph_compiler: Any = None,
        *,
        tree_maps: Sequence[TreeMap | None] | None = None,
        weights: Sequence[float] | Tensor | None = None,
        temperature: float = 1.0,
        balanced: bool = False,
        hard_weight: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(graph_compiler, temperature, balanced, **options)
        check_weights(weights)
        self.tree_maps, self.weights = tree_maps, weights
        self.hard_weight = in_range("hard_weight", hard_weight, 1)

    def forward(
        self,
        dense_fsa_vec: Any,
        texts: Sequence[str] | None = None,
        teachers: Sequence[Any] = (),
        alignments: Alignments | None = None,
        hard_targets: Sequence[Any] | Tensor | None = None,
    ) -> Tensor:
        """The arguments are those of `SequenceKLLoss.forward`.

        Args:
            hard_targets: For each utterance, the student's correct output at each frame. Without
                them, they come from `alignments`, or else from the numerators of `texts`.
        """
        student = Scores.of(dense_fsa_vec)
        if self.hard_weight < 1:
            teachers = same_frames(teachers, student)
            student = student.with_lengths(teachers[0].host_lengths)
        batch = self._batch(student, texts, alignments)
        if self.hard_weight < 1:
            scale = self.acoustic_scale / self.temperature
            softened = [teacher.scaled(scale) for teacher in teachers]
            if self.tree_maps is None and softened[0].num_outputs != student.num_outputs:
                raise InputError(
                    f"teacher 1 has {softened[0].num_outputs} outputs and the student has "
                    f"{student.num_outputs}; give a TreeMap for it in tree_maps"
                )
            targets = functional.frame_targets(softened, self.tree_maps, self.weights)
            soft = functional.frame_cross_entropy(student.scaled(scale), targets)
            batch.terms["soft"] = self._kl_weight(1 - self.hard_weight), soft
        if self.hard_weight:
            hard = functional.frame_cross_entropy(batch.scores, self._hard(batch, hard_targets))
            batch.terms["hard"] = self.hard_weight, hard
        return self._finish(batch)

    @property
    def _uses_numerators(self) -> bool:
        return bool(self.hard_weight or self.xent_weight)

    def _hard(self, batch: LossBatch, given: Sequence[Any] | Tensor | None) -> Tensor:
        scores = batch.scores
        if given is None:
            if self.graph_compiler is None:
                raise InputError("hard_weight needs hard_targets, or a graph_compiler and texts")
            offered = () if batch.alignments is None else batch.alignments
            aligned = [each for each in offered if isinstance(each, Alignment)]
            if len(aligned) != len(scores):
                return self._numerator(batch).occupancy
            given = [self._compiler.outputs(alignment) for alignment in aligned]
        if len(given) != len(scores):
            raise InputError(f"{len(given)} hard targets were given for {len(scores)} utterances")
        outputs = np.zeros(scores.log_probs.shape[:2], dtype=np.int64)
        for utterance, length in enumerate(scores.host_lengths):
            ids = fit_frames(given[utterance], scores, utterance, scores.num_outputs)
            outputs[utterance, :length] = ids
        index = to_device(outputs, scores.log_probs.device)
        return torch.zeros_like(scores.log_probs).scatter_(2, index[..., None], 1.0)
