"""The training criteria, each as a function from a batch and its scores to a loss."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.engine.scores import Scores
from icefall_ts.losses import LFMMILoss, SequenceKLLoss
from icefall_ts.recipe.data import Batch, Utterance
from icefall_ts.recipe.model import Hardware
from icefall_ts.recipe.settings import SystemSettings
from icefall_ts.recipe.system import TrainedSystem, load_tree


class Criterion(Protocol):
    """Gives the loss summed over a batch, and leaves the counts behind it in `loss.metrics`."""

    loss: Any

    def __call__(self, scores: Scores, batch: Batch) -> Tensor: ...

    def prepare(self, model: torch.nn.Module) -> None:
        """Set what the model needs before its first update."""


def make_criterion(
    compiler: MmiTrainingGraphCompiler,
    settings: SystemSettings,
    teachers: Sequence[TrainedSystem],
    hardware: Hardware,
    utterances: Sequence[Utterance],
    lattices: Sequence[Path],
) -> Criterion:
    training = settings.training
    options = {
        "leaky_hmm": training.leaky_hmm,
        "xent_weight": training.xent_weight,
        "l2_weight": training.l2_weight,
        "tolerance": training.tolerance,
    }
    if settings.criterion == "mmi":
        return Mmi(compiler, **options)
    distillation = {"combine": settings.combine, "teacher_weight": settings.teacher_weight}
    return SequenceKl(compiler, teachers, hardware, **distillation, **options)


class Mmi(Criterion):
    """LF-MMI. Numerators are held to the batch's alignments, where it has them."""

    def __init__(self, compiler: MmiTrainingGraphCompiler, **options: Any) -> None:
        self.loss = LFMMILoss(compiler, **options)

    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        return self.loss(scores, batch.texts, alignments=batch.alignments)


class SequenceKl(Criterion):
    """Sequence KL from teachers that hear the same augmented features as the student."""

    def __init__(
        self,
        compiler: MmiTrainingGraphCompiler,
        teachers: Sequence[TrainedSystem],
        hardware: Hardware,
        **options: Any,
    ) -> None:
        self.loss = SequenceKLLoss(compiler, [load_tree(t.tree) for t in teachers], **options)
        self._teachers = [teacher.load_model(hardware.device) for teacher in teachers]
        self._hardware = hardware

    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        with torch.no_grad():
            taught = [
                self._hardware.score(m, batch.features, batch.lengths) for m in self._teachers
            ]
        return self.loss(scores, batch.texts, teachers=taught, alignments=batch.alignments)
