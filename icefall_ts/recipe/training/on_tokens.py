"""The criteria on token sequences: CTC, the transducer, and their students. They use no graph.

Each word has one pronunciation, and no silence comes between words.
"""

import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.engine.scores import Scores
from icefall_ts.losses import TokenKLLoss
from icefall_ts.losses.next_token import Tokens
from icefall_ts.losses.overflow import OverflowSkippingLoss
from icefall_ts.recipe.data import letters
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.models import transducer
from icefall_ts.recipe.settings.experiment import PRETRAINED_KL, SystemSettings
from icefall_ts.recipe.training.base import Taught, Teachers
from icefall_ts.recipe.training.ctc import ctc_loss


def token_criterion(
    compiler: MmiTrainingGraphCompiler, settings: SystemSettings, teachers: Teachers
) -> Taught:
    """The criterion for one of `ON_TOKENS`."""
    loss = ctc_loss(settings)
    if not isinstance(loss, TokenKLLoss):
        return _OnTokens(loss, teachers, compiler)
    loss = _AnyHead(loss, num_tokens=len(compiler.tokens))
    if settings.criterion == PRETRAINED_KL:
        own = _AnyHead(TokenKLLoss(teacher_weight=0.0), num_tokens=len(compiler.tokens))
        return _PartlyTranscribed(_TwoParts(own, loss), teachers, compiler)
    return _OnTokens(loss, teachers, compiler)


class _OnTokens(Taught):
    def __init__(
        self, loss: OverflowSkippingLoss, teachers: Teachers, compiler: MmiTrainingGraphCompiler
    ) -> None:
        super().__init__(loss, teachers)
        self._compiler, self._has_letters = compiler, letters.are_letters(compiler.lang)

    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        tokens = [self._tokens(utterance) for utterance in batch.utterances]
        return self.loss(scores, tokens, teachers=self.teachers.score(batch))

    def _tokens(self, utterance: Utterance) -> list[int]:
        if utterance.targets:
            return utterance.targets.tokens
        if self._has_letters:  # Any word can be spelled, in the lexicon or not.
            return letters.token_ids(utterance.text, self._compiler.tokens)
        return self._compiler.texts_to_ids([utterance.text])[0]


class _PartlyTranscribed(_OnTokens):
    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        tokens = [self._tokens(utterance) for utterance in batch.utterances]
        stored = [torch.tensor(u.targets.log_p) if u.targets else None for u in batch.utterances]
        return self.loss(scores, tokens, stored)


class _AnyHead(OverflowSkippingLoss):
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


class _TwoParts(OverflowSkippingLoss):
    """The model's own loss where there is a transcript, and the taught loss elsewhere."""

    def __init__(self, own: _AnyHead, taught: _AnyHead) -> None:
        super().__init__()
        self._own, self._taught = own, taught

    def forward(self, scores: Scores, tokens: Tokens, stored: Sequence[Tensor | None]) -> Tensor:
        """`stored` holds the teacher's next-token log P [U + 1, C], or None for a transcript."""
        scores.check_numbers()
        transcribed = [row for row, log_p in enumerate(stored) if log_p is None]
        taught = {row: log_p for row, log_p in enumerate(stored) if log_p is not None}
        total, counts = scores.log_probs.new_zeros(()), Counter[str]()

        def part(loss: _AnyHead, rows: list[int], teachers: list[Tensor]) -> Tensor:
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
