"""Losses on token sequences that the recipe puts together from the library's. They use no graph."""

import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.losses import FrameKLLoss, TokenKLLoss
from icefall_ts.losses.next_token import Tokens
from icefall_ts.losses.overflow import OverflowSkippingLoss
from icefall_ts.losses.teacher_checks import teacher_weights
from icefall_ts.recipe.models import transducer
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.teachers import Retiming


class FrameKLWithCtc(OverflowSkippingLoss):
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


class AnyHead(OverflowSkippingLoss):
    """A `TokenKLLoss` whose student and teachers may be transducers. It counts frames for all."""

    def __init__(self, loss: TokenKLLoss, num_tokens: int) -> None:
        super().__init__()
        self._loss, self._num_tokens = loss, num_tokens

    def forward(
        self, scores: Scores, tokens: Tokens, teachers: Sequence[Scores | Tensor] = ()
    ) -> Tensor:
        student = self._posterior(scores, tokens, "the model")
        others = [self._posterior(t, tokens, f"teacher {n}") for n, t in enumerate(teachers, 1)]
        loss = self._loss(student, tokens, teachers=others or None)
        self.metrics = dict(self._loss.metrics)
        if torch.is_tensor(student):
            lengths = zip(scores.host_lengths.tolist(), tokens)
            self.metrics["frames"] = sum(frames for frames, y in lengths if frames >= len(y))
        return loss

    def _posterior(self, model: Scores | Tensor, tokens: Tokens, owner: str) -> Scores | Tensor:
        if isinstance(model, Tensor):
            return model
        model.check_numbers(owner)
        is_table = model.num_outputs == self._num_tokens**2
        return transducer.next_token(model, tokens) if is_table else model


class TwoParts(OverflowSkippingLoss):
    """The model's own loss where there is a transcript, and the taught loss elsewhere."""

    def __init__(self, own: OverflowSkippingLoss, taught: OverflowSkippingLoss) -> None:
        super().__init__()
        self._own, self._taught = own, taught

    def forward(self, scores: Scores, tokens: Tokens, stored: Sequence[Tensor | None]) -> Tensor:
        """`stored` holds the teacher's next-token log P [U + 1, C], or None for a transcript."""
        scores.check_numbers()
        transcribed = [row for row, log_p in enumerate(stored) if log_p is None]
        taught = {row: log_p for row, log_p in enumerate(stored) if log_p is not None}
        total, counts = scores.log_probs.new_zeros(()), Counter[str]()

        def part(loss: OverflowSkippingLoss, rows: list[int], teachers: list[Tensor]) -> Tensor:
            chosen = Scores(scores.log_probs[rows], scores.host_lengths[rows])
            value = loss(chosen, [tokens[row] for row in rows], teachers)
            counts.update(loss.metrics)
            return value

        if transcribed:
            total = total + part(self._own, transcribed, [])
        if taught:
            uniform = -math.log(next(iter(taught.values())).size(1))
            padded = nn.utils.rnn.pad_sequence(list(taught.values()), True, uniform)
            total = total + part(self._taught, list(taught), [padded.to(scores.log_probs)])
        self.metrics = dict(counts, untranscribed=len(taught))
        return total
