"""A transducer with a stateless predictor of one token, and one symbol at each frame.

That is the "modified" transducer of k2. B is the batch, T the frames, C the tokens with the blank,
which is 0, and U the tokens of the longest sequence. The network's scores are a whole table for
each frame, [B, T, C · C], laid out as `icefall_ts.compile.transducer` reads it.
"""

import math

import torch
from torch import Tensor, nn

from icefall_ts.engine.log_domain import log_matmul, normalised
from icefall_ts.engine.scores import Scores
from icefall_ts.engine.trellis import forward_scores
from icefall_ts.errors import InputError
from icefall_ts.losses.next_token import TokenBatch, Tokens

MOST_TOKENS = 128
"""Time and memory grow with the square of the number of tokens."""

_BLANK = 0
_FIRST_BLANK_SHARE = 0.6  # About that of speech in phones or letters, at 30 ms a frame.


class Transducer(nn.Module):
    """log p(c | t, last) = log_softmax(W tanh(encoder(x)_t + predictor(last))).

    Args:
        encoder: any of the networks, with `width` outputs.
    """

    def __init__(self, encoder: nn.Module, width: int, num_tokens: int) -> None:
        super().__init__()
        if num_tokens > MOST_TOKENS:
            raise InputError(
                f"a transducer here takes at most {MOST_TOKENS} tokens, not {num_tokens}; give it "
                "phones or letters, or set model.head=linear"
            )
        self.encoder = encoder
        self.predictor = nn.Embedding(num_tokens, width)
        self.output = nn.Linear(width, num_tokens)
        with torch.no_grad():
            self.predictor.weight.mul_(0.3)  # It keeps tanh from starting saturated.
            odds = _FIRST_BLANK_SHARE / (1 - _FIRST_BLANK_SHARE)
            self.output.bias[_BLANK] = math.log(odds * (num_tokens - 1))

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        encoded, lengths = self.encoder(features, lengths)
        with torch.autocast(encoded.device.type, enabled=False):
            joined = torch.tanh(encoded.float()[:, :, None] + self.predictor.weight)
            return self.output(joined).log_softmax(dim=3).flatten(2), lengths


def next_token(table: Scores, tokens: Tokens) -> Tensor:
    """[B, U + 1, C]: log P(c | y_<k, x), with the end in the blank's column, for `TokenKLLoss`.

    With α(t, k) the probability that the first t frames put out k tokens of y,

        P(c | y_<k, x) ∝ Σ_t α(t, k) p(c | t, y_k),    and    P(end | y_<k, x) ∝ α(T, k).
    """
    size, padding = math.isqrt(table.num_outputs), ~table.mask[..., None]
    log_p = table.log_probs.masked_fill(padding, 0)
    y = TokenBatch.of(tokens, log_p[..., :size], _BLANK)
    last = nn.functional.pad(y.following[:, :-1], (1, 0))  # [B, U + 1]

    def at_each_frame(outputs: Tensor) -> Tensor:
        return log_p.gather(2, outputs[:, None].expand(-1, log_p.size(1), -1))

    stay = at_each_frame(last * size + _BLANK)  # [B, T, U + 1]
    is_complete = (y.following == _BLANK)[:, None]
    move = at_each_frame(last * size + y.following).masked_fill(is_complete, -math.inf)
    no_skips = torch.zeros_like(y.past_the_end)
    alpha = forward_scores(stay, move, no_skips, num_starts=1)  # [B, T + 1, U + 1]

    before = alpha[:, :-1].masked_fill(padding, -math.inf)
    continued = _sum_over_frames(before, log_p.unflatten(2, (size, size)), last, y.past_the_end)
    utterances = torch.arange(len(table), device=alpha.device)
    ended = alpha[utterances, table.lengths.to(alpha.device)]
    joint = torch.cat([ended[..., None], continued[..., 1:]], dim=2)
    return y.uniform_past_the_end(normalised(joint).to(log_p.dtype))


def _sum_over_frames(alpha: Tensor, log_p: Tensor, last: Tensor, past_the_end: Tensor) -> Tensor:
    """[B, U + 1, C]: log Σ_t α(t, k) p(c | t, last_k), from α [B, T, U + 1] and p [B, T, C, C].

    The prefixes that share a last token, at most R of them, make one product [R, T] × [T, C].
    """
    batch, size = len(log_p), log_p.size(3)
    seen = nn.functional.one_hot(last, size).cumsum(dim=1).gather(2, last[..., None]).squeeze(2)
    rank = (seen - 1).masked_fill(past_the_end, 0)  # Among the prefixes with its last token.
    utterance, k = (~past_the_end).nonzero(as_tuple=True)
    members = last.new_zeros(batch, size, int(rank.max()) + 1)  # [B, C, R]; the spare ones are 0.
    members[utterance, last[utterance, k], rank[utterance, k]] = k

    utterances = torch.arange(batch, device=last.device)[:, None]
    grouped = alpha.mT[utterances, members.flatten(1)].reshape(batch * size, members.size(2), -1)
    sums = log_matmul(grouped, log_p.transpose(1, 2).flatten(0, 1))
    return sums.unflatten(0, (batch, size))[utterances, last, rank]
