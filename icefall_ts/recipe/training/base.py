"""What all criteria of the recipe share: their interface, and their frozen teachers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.losses.overflow import OverflowSkippingLoss
from icefall_ts.recipe.data.batches import Batch
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem, load_tree
from icefall_ts.trees import Tree


class Criterion:
    """Gives the loss summed over a batch, and leaves the counts behind it in `loss.metrics`."""

    def __init__(self, loss: OverflowSkippingLoss) -> None:
        self.loss = loss

    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        return self.loss(scores, **self._supervision(batch))

    def with_xent_branch(self, scores: Scores, batch: Batch) -> Tensor:
        """The same for the scores [B, T, 2 C] of a `WithXentBranch`."""
        main, branch = scores.log_probs.chunk(2, dim=2)
        supervision = self._supervision(batch)
        return self.loss(scores.with_log_probs(main), xent_scores=branch, **supervision)

    def _supervision(self, batch: Batch) -> dict[str, Any]:
        """Numerators are constrained to the batch's alignments, where it has them."""
        return {"texts": batch.texts, "alignments": batch.alignments}

    def prepare(self, model: nn.Module) -> None:
        """Set what the model needs before its first update."""


@dataclass
class Teachers:
    """Teachers that hear the same augmented features as the student."""

    systems: Sequence[TrainedSystem]
    hardware: Hardware

    @cached_property
    def trees(self) -> list[Tree | None]:
        return [load_tree(system.tree) for system in self.systems]

    @cached_property
    def models(self) -> list[nn.Module]:
        return [system.load_model(self.hardware.device) for system in self.systems]

    @torch.no_grad()
    def score(self, batch: Batch) -> list[Scores]:
        return [self.hardware.score(model, batch.features, batch.lengths) for model in self.models]


class Taught(Criterion):
    """A criterion with teachers, of which there may be none."""

    def __init__(self, loss: OverflowSkippingLoss, teachers: Teachers) -> None:
        super().__init__(loss)
        self.teachers = teachers
        teachers.models  # noqa: B018  Loading draws random numbers, so it must precede the epochs.
