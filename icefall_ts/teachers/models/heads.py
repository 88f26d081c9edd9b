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
from icefall_ts.losses.next_token import Tokens, token_lists, transducer_next_token
from icefall_ts.losses.token_kl import TokenPosterior
from icefall_ts.teachers.models.ensemble import TeacherEnsemble

_PARTS = {
    "ctc": ["ctc_output"],
    "transducer": ["decoder", "joiner"],
    "attention": ["attention_decoder"],
}
_LOGITS_AT_ONCE = 2**26
"""A transducer teacher is not pruned, so its joiner takes only a few utterances at a time."""


class TokenTeachers(nn.Module):
    """Runs frozen models of icefall's `zipformer` family, for the `teachers=` of `TokenKLLoss`.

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
        self.encoders = TeacherEnsemble(teachers, _encode, make_model)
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
        for model, head, output in zip(models, self.heads, self.encoders(features, lengths)):
            encoded = output.log_probs.to(next(model.parameters(), output.log_probs))
            if head == "ctc":
                results.append(Scores(model.ctc_output(encoded), output.lengths))
            elif head == "transducer":
                results.append(_Transducer(model, encoded, output.lengths, self.blank))
            else:
                results.append(_Attention(model, encoded, output.lengths, self.blank))
        return results


def _encode(model: Any, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """TorchScript exports, and the recipes before `zipformer`, subsample within `encoder`."""
    if isinstance(model, torch.jit.ScriptModule) or not hasattr(model, "forward_encoder"):
        return model.encoder(features, lengths)
    return model.forward_encoder(features, lengths)


def after_start(tokens: Tokens, start: Sequence[int], device: torch.device) -> Tensor:
    """[B, len(start) + U]: a decoder's input. Its last start symbol also pads it."""
    longest = max(map(len, tokens))
    rows = [[*start, *row] + [start[-1]] * (longest - len(row)) for row in tokens]
    return torch.tensor(rows, device=device)


class _Transducer:
    """A stateless decoder, which sees the last `context_size` tokens, and a joiner."""

    def __init__(self, model: Any, encoded: Tensor, lengths: Tensor, blank: int) -> None:
        self.decoder, self.joiner, self.blank = model.decoder, model.joiner, blank
        self.frames, self.lengths = self.joiner.encoder_proj(encoded), lengths

    def __len__(self) -> int:
        return len(self.lengths)

    @torch.no_grad()
    def next_token(self, tokens: Tokens) -> Tensor:
        tokens = token_lists(tokens, len(self))
        prefixes = self._predict(after_start(tokens, [self.blank], self.frames.device))
        rows = prefixes.size(1)
        step = max(_LOGITS_AT_ONCE // (self.frames[0].numel() * rows), 1)
        parts = []
        for first in range(0, len(self), step):
            some = slice(first, first + step)
            lengths, longest = self.lengths[some], max(map(len, tokens[some]))
            frames = self.frames[some, : max(int(lengths.max()), 1), None]
            logits = self._join(frames, prefixes[some, None, : longest + 1])
            log_p = transducer_next_token(logits, lengths, tokens[some], self.blank)
            uniform = -math.log(log_p.size(2))
            parts.append(nn.functional.pad(log_p, (0, 0, 0, rows - longest - 1), value=uniform))
        return torch.cat(parts)

    @torch.no_grad()
    def best_tokens(self) -> list[list[int]]:
        """Greedy search, with at most one token a frame."""
        device, size = self.frames.device, self.decoder.context_size
        context = torch.full((len(self), size), self.blank, device=device)
        newest = torch.zeros((len(self), 1), dtype=torch.long, device=device)  # Place in context.
        utterances, path = torch.arange(len(self), device=device), []
        for frame in self.frames.unbind(dim=1):
            prefix = self._predict(context)[utterances, newest[:, 0]]
            best = self._join(frame[:, None, None], prefix[:, None, None])[:, 0].argmax(dim=2)
            emits, is_full = best != self.blank, newest == size - 1
            context = torch.where(emits & is_full, context.roll(-1, dims=1), context)
            newest = torch.where(emits & ~is_full, newest + 1, newest)
            context = torch.where(emits, context.scatter(1, newest, best), context)
            path.append(best)
        paths = zip(torch.cat(path, dim=1).tolist(), self.lengths.tolist())
        return [[token for token in row[:length] if token != self.blank] for row, length in paths]

    def _predict(self, history: Tensor) -> Tensor:
        return self.joiner.decoder_proj(self.decoder(history))

    def _join(self, frames: Tensor, prefixes: Tensor) -> Tensor:
        frames, prefixes = torch.broadcast_tensors(frames, prefixes)
        return self.joiner(frames, prefixes, project_input=False)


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
