"""Plain CTC and its students, as losses on token sequences. They use no graph."""

from collections.abc import Sequence

import torch
from torch import Tensor

from icefall_ts.engine.scores import Scores
from icefall_ts.losses import FrameKLLoss, TokenKLLoss
from icefall_ts.losses.overflow import OverflowSkippingLoss
from icefall_ts.losses.teacher_checks import teacher_weights
from icefall_ts.recipe.settings.experiment import TRANSDUCER, SystemSettings
from icefall_ts.teachers import Retiming


def ctc_loss(settings: SystemSettings) -> OverflowSkippingLoss:
    """The loss of a criterion of `ON_TOKENS`. Each takes (scores, tokens, teachers=[...])."""
    if settings.criterion in ("ctc", TRANSDUCER):
        return TokenKLLoss(teacher_weight=0.0)
    if settings.criterion == "ctc-frame-kl":
        return _FrameKLWithCtc(settings)
    return TokenKLLoss(
        weights=settings.weights or None,
        combine=settings.combine,
        temperature=settings.temperature,
        teacher_weight=settings.teacher_weight,
        balanced=settings.balanced,
    )


class _FrameKLWithCtc(OverflowSkippingLoss):
    """teacher_weight · frame KL + (1 - teacher_weight) · CTC, with no priors or alignments."""

    def __init__(self, settings: SystemSettings) -> None:
        super().__init__()
        self._share, self._is_product = settings.teacher_weight, settings.combine == "product"
        self._weights = settings.weights or None
        self._retime = None if settings.retime == "none" else Retiming(settings.retime)
        self._ctc = TokenKLLoss(teacher_weight=0.0)
        self._frame_kl = FrameKLLoss(
            weights=None if self._is_product else self._weights,
            temperature=settings.temperature,
            balanced=settings.balanced,
        )

    def forward(
        self, scores: Scores, tokens: Sequence[Sequence[int]], teachers: Sequence[Scores]
    ) -> Tensor:
        scores.check_numbers()
        for number, teacher in enumerate(teachers, start=1):
            teacher.check_numbers(f"teacher {number}")
        if self._retime:
            teachers = self._retime(teachers, scores)
        if self._is_product:  # The softmax of the mean scores is the normalised geometric mean.
            weights = teacher_weights(self._weights, len(teachers))
            weighted = [w * teacher.log_probs for w, teacher in zip(weights, teachers)]
            teachers = [teachers[0].with_log_probs(torch.stack(weighted).sum(0))]
        loss = self._share * self._frame_kl(scores, teachers=teachers)
        self.metrics = dict(self._frame_kl.metrics)
        if self._share < 1:
            loss = loss + (1 - self._share) * self._ctc(scores, tokens)
            self.metrics["dropped"] = self._ctc.metrics["dropped"]
        self.metrics["loss"] = loss.item()
        return loss
