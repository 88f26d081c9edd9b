"""icefall's CTC, transducer and attention models as teachers for token KL.

A transducer or an attention decoder has no frame scores. Its encoder runs once on a batch, and
its decoder then answers for whichever token sequences `TokenKLLoss` asks about.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.losses.next_token import Tokens, token_lists
from icefall_ts.losses.token_kl import TokenPosterior
from icefall_ts.teachers.models.adapters import after_start, encode
from icefall_ts.teachers.models.ensemble import TeacherEnsemble
from icefall_ts.teachers.models.transducer import Transducer

_PARTS = {
    "ctc": ["ctc_output"],
    "transducer": ["decoder", "joiner"],
    "attention": ["attention_decoder"],
}


class TokenTeachers(nn.Module):
    """Runs frozen models of icefall's that have an `encoder`, for the `teachers=` of `TokenKLLoss`.

    Args:
        teachers, make_model: As in `TeacherEnsemble`.
        head: "ctc", "transducer" or "attention"; one for all or one each.
        blank: The blank's id, whose column takes an attention decoder's end symbol.
    """

    def __init__(
        self,
        teachers: Sequence[nn.Module | PathLike],
        head: str | Sequence[str] = "ctc",
        make_model: Callable[[], nn.Module]
        | Sequence[Callable[[], nn.Module] | None]
        | None = None,
        blank: int = 0,
    ) -> None:
        super().__init__()
        self.encoders = TeacherEnsemble(teachers, encode, make_model)
        self.heads = [head] * len(teachers) if isinstance(head, str) else list(head)
        self.blank = blank
        if len(self.heads) != len(teachers) or not set(self.heads) <= _PARTS.keys():
            raise InputError(
                f"head must be one of {list(_PARTS)}, for all {len(teachers)} teachers or for "
                f"each, not {head!r}"
            )
        for name, model, kind in zip(self.encoders.names, self.encoders.models, self.heads):
            for part in _PARTS[kind]:
                if getattr(model, part, None) is None:
                    raise InputError(f"{name} has no `{part}`, which its {kind} head needs")

    @torch.no_grad()
    def forward(self, features: Any, lengths: Any) -> list[Scores | TokenPosterior]:
        """What each teacher says about a batch. The arguments are those of `TeacherEnsemble`."""
        results: list[Scores | TokenPosterior] = []
        models: Any = self.encoders.models
        outputs = self.encoders(features, lengths)
        for name, model, head, output in zip(self.encoders.names, models, self.heads, outputs):
            encoded = output.log_probs.to(next(model.parameters(), output.log_probs))
            if head == "ctc":
                results.append(Scores(model.ctc_output(encoded), output.lengths))
            elif head == "transducer":
                try:
                    results.append(Transducer(model, encoded, output.lengths, self.blank))
                except InputError as error:
                    raise InputError(f"{name}: {error}") from error
            else:
                results.append(_Attention(model, encoded, output.lengths, self.blank))
        return results


class _Attention:
    """The attention decoder of `zipformer`."""

    def __init__(self, model: Any, encoded: Tensor, lengths: Tensor, blank: int) -> None:
        self.head, self.blank = model.attention_decoder, blank
        self.memory, self.lengths = encoded[:, : int(lengths.max())], lengths.to(encoded.device)

    def __len__(self) -> int:
        return len(self.lengths)

    @torch.no_grad()
    def next_token(self, tokens: Tokens) -> Tensor:
        tokens = token_lists(tokens, len(self))
        history = after_start(tokens, [self.head.sos_id], self.memory.device)
        counts = history.new_tensor([len(row) + 1 for row in tokens])
        logits = self.head.decoder(history, counts, self.memory, self.lengths).float()
        logits[..., self.blank] = logits[..., self.head.eos_id].clone()
        if self.head.eos_id != self.blank:
            logits[..., self.head.eos_id] = -math.inf
        return logits.log_softmax(dim=2)

    def best_tokens(self) -> list[list[int]]:
        """Greedy search, for at most as many tokens as there are frames."""
        tokens: list[list[int]] = [[] for _ in range(len(self))]
        limits = self.lengths.tolist()
        while any(len(row) < limit for row, limit in zip(tokens, limits)):
            for b, best in enumerate(self.next_token(tokens)[:, -1].argmax(dim=1).tolist()):
                if len(tokens[b]) < limits[b]:
                    if best == self.blank:
                        limits[b] = len(tokens[b])
                    else:
                        tokens[b].append(best)
        return tokens
