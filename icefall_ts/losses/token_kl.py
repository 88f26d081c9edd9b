"""Teacher-student learning on the distribution of the next token, which ignores timing."""

import math
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine import Scores
from icefall_ts.engine.log_domain import normalised
from icefall_ts.engine.scores import NotFiniteError, holds_data, on_host
from icefall_ts.errors import InputError
from icefall_ts.losses import functional
from icefall_ts.losses.base import LossBatch, in_range
from icefall_ts.losses.next_token import (
    TokenBatch,
    Tokens,
    ctc_log_probability,
    one_each,
    token_lists,
)
from icefall_ts.losses.overflow import in_float16_autocast, made_finite
from icefall_ts.losses.teacher_checks import (
    check_combine,
    check_weights,
    naming_teacher,
    padded_to,
    teacher_weights,
)
from icefall_ts.losses.temperature import TemperedLoss

Transcripts = Sequence[Sequence[int] | None] | None
"""Token ids for each utterance, or None for one with no transcript; or None for them all."""


@runtime_checkable
class TokenPosterior(Protocol):
    """What a teacher of any kind says about one batch, in the student's tokens."""

    def __len__(self) -> int:
        """The number of utterances."""

    def next_token(self, tokens: Tokens) -> Tensor:
        """[B, U + 1, C]: log P(c | y_<k, x) along `tokens`, with the end in the blank's column."""

    def best_tokens(self) -> list[list[int]]:
        """A likely token sequence for each utterance."""


class TokenKLLoss(TemperedLoss):
    """Σ_k KL(teachers' P(· | y_<k, x) ‖ student's), along a token sequence y and to its end.

    No frame is compared with a frame, so the models may differ in kind, frame rate and timing.
    They must share their tokens. It needs no lang directory and no k2.

    Args:
        weights: Of the teachers; equal by default, and normalised to sum to one.
        combine: The target is the "sum" or the "product" of the teachers' distributions.
        temperature: Divides every model's next-token log P in the KL.
        teacher_weight: The loss is (1 - teacher_weight) · -log P(y | x) + teacher_weight · KL. The
            first term is the model's own CTC or transducer loss. At 0 it needs no teachers.
        reduction: "sum", "mean" over the frames used, or "none" for [B].
        balanced: Multiply the KL by the temperature squared, so that `teacher_weight` means the
            same at any temperature.

    Attributes:
        metrics: As in `SequenceLoss`, with `kl_loss`, `own_loss`, and the number of utterances
            that were `untranscribed`. Next-token log P has no frames, so if the student is given
            as that, `frames` and the mean count its tokens and ends.
    """

    def __init__(
        self,
        weights: Sequence[float] | Tensor | None = None,
        combine: str = "sum",
        temperature: float = 1.0,
        teacher_weight: float = 1.0,
        blank: int = 0,
        reduction: str = "sum",
        *,
        balanced: bool = False,
    ) -> None:
        super().__init__(None, temperature, balanced, reduction=reduction)
        check_weights(weights)
        check_combine(combine)
        if not isinstance(blank, int | np.integer) or blank < 0:
            raise InputError(f"blank must be the id of an output, not {blank!r}")
        self.weights, self.combine, self.blank = weights, combine, int(blank)
        self.teacher_weight = in_range("teacher_weight", teacher_weight, 1)

    def forward(
        self,
        student: Any,
        tokens: Transcripts = None,
        teachers: Sequence[Any] | None = None,
        targets: Tensor | None = None,
    ) -> Tensor:
        """Give either `teachers` or `targets`.

        Args:
            student: A CTC model's `Scores` or k2.DenseFsaVec, or any model's next-token log P
                [B, U + 1, C], such as `functional.transducer_next_token` gives.
            tokens: Where there is no transcript, `token_sequences` supplies one.
            teachers: Each is given as the student is, or as a `TokenPosterior`.
            targets: What the method `targets` returned for these `tokens`, or stored ones.
        """
        given = teachers is not None, targets is not None
        if all(given) or (self.teacher_weight and not any(given)):
            raise InputError("TokenKLLoss needs either teachers=[...] or targets=")
        if targets is not None and not torch.is_tensor(targets):
            raise InputError("targets must be a tensor of log P, as the method `targets` gives")
        student = student if torch.is_tensor(student) else Scores.of(student)
        transcripts = _transcripts(tokens, len(student))
        untranscribed = sum(each is None for each in transcripts)
        if untranscribed and (torch.is_tensor(student) or teachers is None):
            raise InputError(
                "an utterance with no transcript needs teachers=[...] and a student's Scores. "
                "Otherwise call token_sequences first, and compute everything along its tokens"
            )
        sequences = self._sequences(teachers, transcripts)

        log_q = self._next_token(student, sequences, "the model")
        y = TokenBatch.of(sequences, log_q, self.blank)
        if torch.is_tensor(student):
            student = Scores(log_q, [len(each) + 1 for each in sequences])
        batch = LossBatch(student, student, [" ".join(map(str, each)) for each in sequences], None)
        batch.terms["own"] = 1 - self.teacher_weight, -y.log_probability(log_q)
        if self.teacher_weight:
            if targets is None:
                targets = self._targets(teachers, sequences)
            else:
                targets = self._next_token(targets.detach(), sequences, "the targets")
            if targets.size(2) != log_q.size(2):
                raise InputError(_other_tokens("the teachers have", targets, "the student", log_q))
            kl = functional.token_kl(log_q, targets, y.counts, self.temperature)
            batch.terms["kl"] = self._kl_weight(self.teacher_weight), kl
        return self._finish(batch, counts={"untranscribed": untranscribed})

    def targets(self, teachers: Sequence[Any], tokens: Transcripts = None) -> Tensor:
        """[B, U + 1, C]: the teachers' combined log P, which can be computed once and kept.

        The temperature has been applied. A row is all -inf if a teacher cannot produce its prefix.
        """
        try:
            return self._targets(teachers, tokens)
        except NotFiniteError:
            if not in_float16_autocast():
                raise
            # The loss that is given these targets reports the overflow.
            return self._targets(made_finite(list(teachers)), tokens) * math.nan

    def token_sequences(
        self, teachers: Sequence[Any], tokens: Transcripts = None
    ) -> list[list[int]]:
        """`tokens`, with a sequence from the teachers for each utterance that has none.

        Each teacher proposes its best path. The proposal with the highest sum or product of all
        the teachers' probabilities is taken.
        """
        try:
            return self._sequences(teachers, tokens)
        except NotFiniteError:
            if not in_float16_autocast():
                raise
            # The loss that is given these teachers reports the overflow.
            return self._sequences(made_finite(list(teachers)), tokens)

    @torch.no_grad()
    def _targets(self, teachers: Any, tokens: Transcripts) -> Tensor:
        models, weights = self._ensemble(teachers)
        sequences = self._sequences(models, tokens)
        outputs: dict[int, Scores] = {}
        for index, model in enumerate(models):
            if weights[index]:
                with naming_teacher(index):
                    outputs[index] = _outputs(model, sequences, "this teacher")
                    own, earliest = outputs[index].log_probs, outputs[min(outputs)].log_probs
                    if own.size(2) != earliest.size(2):
                        raise InputError(_other_tokens("it has", own, "an earlier one", earliest))

        log_ps: dict[int, Tensor] = {}
        for group in _groups(models, outputs):
            stacked = _stacked({index: outputs[index] for index in group})
            with naming_teacher(group[0]):
                log_p = self._from_outputs(models[group[0]], stacked, sequences * len(group))
            log_ps.update(zip(group, log_p.tensor_split(len(group))))
        parts = [log_ps[index].to(log_ps[min(outputs)]) for index in outputs]
        used = [weights[index] for index in outputs]
        return functional.token_targets(parts, used, self.combine, self.temperature)

    @torch.no_grad()
    def _sequences(self, teachers: Any, tokens: Any) -> list[list[int]]:
        tokens = tokens.tolist() if hasattr(tokens, "tolist") else tokens
        if isinstance(tokens, list | tuple) and all(each is not None for each in tokens):
            return token_lists(tokens, len(tokens))
        models, weights = self._ensemble(teachers)
        transcripts = _transcripts(tokens, len(models[0]))
        voters = {index: model for index, model in enumerate(models) if weights[index]}
        proposals = []
        for index, model in voters.items():
            with naming_teacher(index):
                best = _best_tokens(model, self.blank)
            filled = [own if text is None else text for own, text in zip(best, transcripts)]
            if (proposal := token_lists(filled, len(filled))) not in proposals:
                proposals.append(proposal)
        if len(proposals) == 1:
            return proposals[0]

        totals = []
        for proposal in proposals:
            log_ps = torch.stack([self._log_probability(m, proposal) for m in voters.values()])
            weight = log_ps.new_tensor([weights[index] for index in voters])[:, None]
            if self.combine == "sum":
                totals.append((weight.log() + log_ps).logsumexp(dim=0))
            else:
                totals.append((weight * log_ps).sum(dim=0))
        winners = torch.stack(totals).argmax(dim=0).tolist()
        return [proposals[winner][utterance] for utterance, winner in enumerate(winners)]

    def _ensemble(self, teachers: Any) -> tuple[list[Any], list[float]]:
        """The teachers, each a `Scores`, a tensor or a `TokenPosterior`, and their weights."""
        if not isinstance(teachers, Sequence) or not teachers:
            raise InputError("teachers must be a list with the scores of at least one teacher")
        models: list[Any] = []
        for index, teacher in enumerate(teachers):
            with naming_teacher(index):
                as_given = isinstance(teacher, Tensor | TokenPosterior)
                models.append(teacher if as_given else Scores.of(teacher))
                if len(models[-1]) != len(models[0]):
                    raise InputError(
                        f"it has {len(models[-1])} utterances, but teacher 1 has {len(models[0])}"
                    )
        return models, teacher_weights(self.weights, len(models))

    def _next_token(self, model: Any, tokens: list[list[int]], owner: str) -> Tensor:
        """[B, U + 1, C]: the log P of a model of any kind."""
        outputs = _outputs(model, tokens, owner)
        outputs.check_numbers(owner)
        return self._from_outputs(model, outputs, tokens)

    def _from_outputs(self, model: Any, outputs: Scores, tokens: list[list[int]]) -> Tensor:
        """Next-token log P from the `_outputs` of one or more models of the kind of `model`."""
        if isinstance(model, Scores):
            return functional.ctc_next_token(outputs, tokens, self.blank)
        return normalised(outputs.log_probs.masked_fill(~outputs.mask[..., None], 0))

    def _log_probability(self, model: Any, tokens: list[list[int]]) -> Tensor:
        """[B], on the CPU: a teacher's log P(y | x)."""
        if isinstance(model, Scores):
            return ctc_log_probability(model, tokens, self.blank).cpu()
        log_p = self._next_token(model, tokens, "a teacher")
        return TokenBatch.of(tokens, log_p, self.blank).log_probability(log_p).cpu()

    def _cause(self, batch: LossBatch, utterance: int) -> str:
        if not batch.outputs.host_lengths[utterance]:
            return super()._cause(batch, utterance)
        if batch.terms["own"][1][utterance] == math.inf:
            return (
                "the student cannot produce these tokens: it has too few frames, or scores of -inf "
                "or its pruned ranges forbid them"
            )
        return (
            "a teacher cannot produce these tokens, or at some point the teachers allow no next "
            "token that the student does"
        )


def _transcripts(tokens: Transcripts, batch: int) -> list[Any]:
    return [None] * batch if tokens is None else one_each(tokens, batch)


def _outputs(model: Any, tokens: list[list[int]], owner: str) -> Scores:
    """A CTC model's frames, or another's next-token rows. Only their shape has been checked."""
    if len(model) != len(tokens):
        raise InputError(f"{owner} has {len(model)} utterances, but tokens has {len(tokens)}")
    if isinstance(model, Scores):
        return model
    log_p = model if torch.is_tensor(model) else model.next_token(tokens)
    rows = [len(sequence) + 1 for sequence in tokens]
    needed = max(rows, default=1)
    if log_p.dim() != 3 or log_p.size(1) < needed:
        raise InputError(
            f"the next-token log P of {owner} is {list(log_p.shape)}, but {needed - 1} tokens "
            f"and the end need [{len(rows)}, {needed}, outputs]"
        )
    return Scores(padded_to(log_p, needed), rows)


def _groups(models: Sequence[Any], outputs: dict[int, Scores]) -> list[list[int]]:
    """The teachers that can share their launches. On a CPU each goes alone, which saves a copy."""
    groups: dict[Any, list[int]] = {}
    for index, scores in outputs.items():
        kind = isinstance(models[index], Scores), scores.log_probs.device, scores.log_probs.dtype
        groups.setdefault(index if on_host(scores.log_probs) else kind, []).append(index)
    return list(groups.values())


def _stacked(teachers: dict[int, Scores]) -> Scores:
    """The teachers one after another along the batch, checked for NaN and +inf."""
    stacked, *others = teachers.values()
    if others:
        frames = max(each.log_probs.size(1) for each in teachers.values())
        log_probs = torch.cat([padded_to(each.log_probs, frames) for each in teachers.values()])
        stacked = Scores(log_probs, np.concatenate([t.host_lengths for t in teachers.values()]))
    try:
        stacked.check_numbers()
    except NotFiniteError:
        for index, teacher in teachers.items():
            with naming_teacher(index):
                teacher.check_numbers("this teacher")
        raise
    return stacked


def _best_tokens(teacher: Any, blank: int) -> list[list[int]]:
    if torch.is_tensor(teacher):
        raise InputError(
            "its next-token log P already follows a token sequence, so that must be given as the "
            "tokens; only Scores or a TokenPosterior can supply a missing transcript"
        )
    if not isinstance(teacher, Scores):
        return teacher.best_tokens()
    if not holds_data(teacher.log_probs):
        return [[] for _ in range(len(teacher))]
    teacher.check_numbers("this teacher")
    path = teacher.log_probs.argmax(dim=2).masked_fill(~teacher.mask, blank).cpu()
    merged = (outputs.unique_consecutive().tolist() for outputs in path)
    return [[token for token in outputs if token != blank] for outputs in merged]


def _other_tokens(subject: str, theirs: Tensor, other: str, ours: Tensor) -> str:
    return (
        f"{subject} {theirs.size(2)} outputs and {other} has {ours.size(2)}. Token KL needs one "
        "table of tokens; a teacher with another can teach through WordKLLoss"
    )
