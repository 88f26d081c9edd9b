"""A model's distribution of the next token, after each prefix of a token sequence y.

B is the batch, T the frames, C the outputs, and U the tokens of the longest sequence. Row k of a
result [B, U + 1, C] is log P(c | the first k tokens, x), and its blank's column is the probability
that the sequence ends there. So a row sums to one, and the sum along y, with its end, is log P(y).

A row is all -inf if the model cannot produce its prefix. Rows past a sequence's end are uniform.
NaN or +inf in a model's scores is an error. Under float16 autocast it makes the whole result NaN,
which `TokenKLLoss` then treats as an overflow.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.log_domain import (
    log_matmul,
    log_softmax_and_columns,
    log_sum,
    log_sum_by_group,
    normalised,
)
from icefall_ts.engine.scores import NotFiniteError, Scores, holds_data
from icefall_ts.engine.trellis import forward_scores
from icefall_ts.errors import InputError
from icefall_ts.losses.overflow import in_float16_autocast
from icefall_ts.losses.teacher_checks import padded_to

Tokens = Sequence[Sequence[int]]
"""Token ids for each utterance, without blanks, and without symbols for the start and the end."""


@dataclass(frozen=True)
class TokenBatch:
    """Token sequences that were checked against a model's outputs.

    Attributes:
        following: [B, U + 1]: the token after each prefix, and the blank from the end onwards.
        counts: [B]: the tokens of each sequence.
        past_the_end: [B, U + 1]: true on the rows that are padding.
    """

    following: Tensor
    counts: Tensor
    past_the_end: Tensor

    @classmethod
    def of(cls, tokens: Tokens, outputs: Tensor, blank: int) -> "TokenBatch":
        """For a model whose `outputs` are [B, ..., C], and on their device."""
        batch, size = len(outputs), outputs.size(-1)
        if not 0 <= blank < size:
            raise InputError(f"blank must be one of the model's {size} outputs, not {blank}")
        sequences = token_lists(tokens, batch)
        following = np.full((batch, max(map(len, sequences), default=0) + 1), blank, np.int64)
        for utterance, sequence in enumerate(sequences):
            for token in sequence:
                if token == blank or not 0 <= token < size:
                    raise InputError(
                        f"utterance {utterance} has the token {token}, but the model's tokens are "
                        f"0 to {size - 1} without the blank, {blank}; give ids from the model's "
                        "own table, with no padding"
                    )
            following[utterance, : len(sequence)] = sequence
        counts = np.array([len(sequence) for sequence in sequences], np.int64)
        past_the_end = np.arange(following.shape[1]) > counts[:, None]
        return cls(
            following=torch.as_tensor(following).to(outputs.device),
            counts=torch.as_tensor(counts).to(outputs.device),
            past_the_end=torch.as_tensor(past_the_end).to(outputs.device),
        )

    def uniform_past_the_end(self, next_token: Tensor) -> Tensor:
        return next_token.masked_fill(self.past_the_end[..., None], -math.log(next_token.size(2)))

    def log_probability(self, next_token: Tensor) -> Tensor:
        """[B], float64: log P(y | x), by the chain rule."""
        along = next_token.gather(2, self.following[..., None]).squeeze(2)
        return along.double().masked_fill(self.past_the_end, 0).sum(dim=1)


def one_each(tokens: Any, batch: int) -> list[Any]:
    """The entries of a list, an array or a k2.RaggedTensor that has one for each utterance."""
    entries = tokens.tolist() if hasattr(tokens, "tolist") else tokens
    if not isinstance(entries, list | tuple) or len(entries) != batch:
        raise InputError(f"tokens must be a list of {batch} lists of token ids, one an utterance")
    return list(entries)


def token_lists(tokens: Any, batch: int) -> list[list[int]]:
    """`tokens` as plain lists of whole numbers."""
    sequences = []
    for utterance, given in enumerate(one_each(tokens, batch)):
        try:
            if isinstance(given, str):
                raise TypeError
            ids = given.tolist() if hasattr(given, "tolist") else given
            sequences.append([operator.index(token) for token in ids])
        except TypeError:
            raise InputError(
                f"utterance {utterance} needs a list of token ids, such as `sp.encode` gives, "
                f"not {given!r:.60}"
            ) from None
    return sequences


def ctc_next_token(scores: Scores, tokens: Tokens, blank: int = 0) -> Tensor:
    """[B, U + 1, C]: a CTC model's log P(c | y_<k, x), with the end in the blank's column.

    With φ_t the probability that frames 1 to t spell y_<k, and p_t the softmax of frame t,

        P(c | y_<k, x) ∝ Σ_t φ_(t-1) p_t(c),    and    P(end | y_<k, x) ∝ φ_T.

    A token that repeats the last one takes only the part of φ that ends in a blank.

    Args:
        scores: A `Scores` or a k2.DenseFsaVec.
    """
    scores = Scores.of(scores)
    y = TokenBatch.of(tokens, scores.log_probs, blank)
    if _overflowed(scores, "the model"):
        return _all_nan(scores.log_probs, y)
    log_p, silent, emitted, alpha = _ctc_forward(scores, y, blank)

    phi = alpha[..., 0::2].contiguous()  # [B, T + 1, U + 1]
    before = phi[:, :-1].masked_fill(silent[..., None], -math.inf)
    prefix_then_token = log_matmul(before.mT, log_p)
    blank_then_repeat = emitted[:, :-1, :1].double() + emitted[:, 1:, 1::2]
    repeated = log_sum(before[:, :-1, 1:] + blank_then_repeat, dim=1)  # [B, U]
    last_frame = scores.lengths.to(phi.device)[:, None, None].expand(-1, 1, phi.size(2))
    ended = phi.gather(1, last_frame).squeeze(1)

    # The empty prefix has no last token. Its place is given to the blank, which is set after it.
    last_token = torch.nn.functional.pad(y.following[:, :-1], (1, 0), value=blank)
    joint = _with_column(prefix_then_token, last_token, torch.nn.functional.pad(repeated, (1, 0)))
    joint = _with_column(joint, torch.full_like(last_token, blank), ended)
    return y.uniform_past_the_end(normalised(joint).to(log_p.dtype))


def ctc_log_probability(scores: Scores, tokens: Tokens, blank: int = 0) -> Tensor:
    """[B], float64: log P(y | x) alone, which needs no product with every output."""
    y = TokenBatch.of(tokens, scores.log_probs, blank)
    *_, alpha = _ctc_forward(scores, y, blank)
    utterances = torch.arange(len(scores), device=alpha.device)
    return alpha[utterances, scores.lengths.to(alpha.device), 2 * y.counts]


def _ctc_forward(
    scores: Scores, y: TokenBatch, blank: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """CTC's trellis. State 2k is the blank after k tokens, and state 2k + 1 the next token.

    Returns:
        log_p: [B, T, C], each frame's log-softmax.
        silent: [B, T]: padding, and all of an utterance in which a frame forbids every output.
        emitted: [B, T, 2U + 1], the log p of each state's output, or -inf on silent frames.
        alpha: [B, T + 1, 2U + 1], before the frame's emission. So α(t, 2k) is φ_t of k tokens.
    """
    if scores.log_probs.size(1) < 2:  # Sums over frames, and over pairs of them, need a term.
        scores = scores.with_log_probs(padded_to(scores.log_probs, 2))
    real, forbids_all = scores.mask, scores.log_probs.detach().amax(dim=2) == -math.inf
    silent = ~real | (forbids_all & real).any(dim=1, keepdim=True)

    outputs = torch.stack([torch.full_like(y.following, blank), y.following], dim=2)
    outputs = outputs.flatten(1)[:, :-1]
    skips = outputs != outputs.roll(2, dims=1)  # States 0 and 1 have nothing to skip from.
    past_the_end = torch.stack([y.past_the_end] * 2, dim=2).flatten(1)[:, 1:]

    columns = outputs[:, None].expand(-1, silent.size(1), -1)
    log_p, emitted = log_softmax_and_columns(scores.log_probs, silent, columns)
    emitted = emitted.masked_fill(silent[..., None] | past_the_end[:, None], -math.inf)
    return log_p, silent, emitted, forward_scores(emitted, emitted, skips, num_starts=2)


def transducer_next_token(
    logits: Tensor,
    lengths: Tensor | Sequence[int],
    tokens: Tokens,
    blank: int = 0,
    ranges: Tensor | None = None,
) -> Tensor:
    """[B, U + 1, C]: a transducer's log P(c | y_<k, x), with the end in the blank's column.

    With α(t, k) the probability of reaching frame t with k tokens, and p the joiner's softmax,

        P(c | y_<k, x) ∝ Σ_t α(t, k) p(c | t, k),    and    P(end | ...) ∝ α(T, k) p(blank | T, k).

    A path that leaves the `ranges` before y is complete emits nothing more, so it counts as an
    early end. The sum along y is then minus k2's pruned loss. Were such paths left out and the row
    renormalised, a student could put all its probability on blanks at no cost.

    Args:
        logits: The joiner's output, [B, T, U + 1, C], or [B, T, R, C] with `ranges`.
        lengths: [B] frames.
        ranges: [B, T, R], from `k2.get_rnnt_prune_ranges`: the k of each of a frame's R cells.
    """
    if not torch.is_tensor(logits) or logits.dim() != 4 or 0 in logits.shape[2:]:
        raise InputError("logits must be a tensor [batch, frames, tokens + 1 or range, outputs]")
    frames = Scores(logits.detach()[:, :, 0, :1], lengths)
    y = TokenBatch.of(tokens, logits, blank)
    rows = y.following.size(1)
    k = _checked_ranges(ranges, logits, frames, rows)
    peak = logits.detach().amax(dim=3)
    unused = ~frames.mask[..., None] | (k > y.counts[:, None, None]) | (peak == -math.inf)
    if _overflowed(frames.with_log_probs(peak.masked_fill(unused, 0)), "the joiner"):
        return _all_nan(logits, y)

    # Where a cell's blank, and its token of y, lead out of the lattice.
    t = torch.arange(k.size(1), device=k.device)[:, None].expand_as(k)
    incomplete = k < y.counts[:, None, None]
    at_last_frame = t == frames.lengths.to(k.device)[:, None, None] - 1
    below_next_range = k < k[..., :1].roll(-1, dims=1)
    blank_leaves = (at_last_frame | (below_next_range & incomplete)).flatten(1)
    token_leaves = (k == k[..., -1:]).flatten(1)

    # From here on, a tensor [B, T · R] holds a value for each cell (t, k).
    t, k, unused = t.flatten(1), k.masked_fill(unused, 0).flatten(1), unused.flatten(1)
    columns = torch.stack([torch.full_like(k, blank), y.following.gather(1, k)], dim=2)
    log_p, both = log_softmax_and_columns(logits.flatten(1, 2), unused, columns)
    blank_p, token_p = both[..., 0], both[..., 1].masked_fill(~incomplete.flatten(1), -math.inf)
    alpha = _transducer_forward(blank_p, token_p, t + k, k, unused, logits.size(1) + rows, rows)

    # The α of each k are scaled to sum to one. That cancels, and lets them be as narrow as log p.
    scale = log_sum_by_group(alpha.detach(), torch.zeros_like(alpha)[..., None], k, rows)
    alpha = (alpha - scale.squeeze(2).nan_to_num(neginf=0).gather(1, k)).to(log_p.dtype)
    outcomes = [
        token_p.masked_fill(token_leaves, -math.inf),
        token_p.masked_fill(~token_leaves, -math.inf),
        blank_p.masked_fill(~blank_leaves, -math.inf),
    ]
    by_outcome = log_sum_by_group(alpha, torch.stack(outcomes, dim=2), k, rows)
    continued, ended = by_outcome[..., 0], log_sum(by_outcome[..., 1:], dim=2)
    joint = _with_column(log_sum_by_group(alpha, log_p, k, rows), y.following, continued)
    joint = _with_column(joint, torch.full_like(y.following, blank), ended)
    return y.uniform_past_the_end(normalised(joint))


def _checked_ranges(ranges: Tensor | None, logits: Tensor, frames: Scores, rows: int) -> Tensor:
    """[B, T, R]: the number of tokens before each cell."""
    cells = torch.arange(logits.size(2), device=logits.device)
    if ranges is None:
        if len(cells) < rows:
            raise InputError(
                f"the logits are {list(logits.shape)}, but {rows - 1} tokens need {rows} cells a "
                "frame; if they are pruned, give their ranges"
            )
        return cells.expand(logits.shape[:3])
    if not torch.is_tensor(ranges) or ranges.shape != logits.shape[:3]:
        raise InputError(f"ranges must be a tensor {list(logits.shape[:3])}, to fit the logits")
    ranges = ranges.to(logits.device, torch.long)
    first = ranges[..., 0]
    wrong = (ranges != first[..., None] + cells).any(dim=2) | (first < 0)
    wrong[:, 1:] |= first[:, 1:] < first[:, :-1]
    wrong &= frames.mask
    if holds_data(wrong) and wrong.any():
        utterance, frame = wrong.nonzero()[0].tolist()
        raise InputError(
            f"frame {frame} of utterance {utterance} has the range "
            f"{ranges[utterance, frame].tolist()}; as in k2.get_rnnt_prune_ranges, a range must "
            "count up in ones from zero or more, and never start below the one before it"
        )
    return ranges


def _transducer_forward(
    blank_p: Tensor, token_p: Tensor, step: Tensor, k: Tensor, unused: Tensor, steps: int, rows: int
) -> Tensor:
    """The α of each cell. Cell (t, k) is state k of a trellis, at the `step` t + k."""
    batch = len(k)
    place = step.masked_fill(unused, steps - 1) * rows + k  # No real cell has the last step.

    def on_diagonals(cells: Tensor) -> Tensor:
        empty = cells.new_full((batch, steps * rows), -math.inf)
        return empty.scatter(1, place, cells).view(batch, steps, rows)[:, :-1]

    no_skips = torch.zeros((batch, rows), dtype=torch.bool, device=k.device)
    alpha = forward_scores(on_diagonals(blank_p), on_diagonals(token_p), no_skips, num_starts=1)
    return alpha.flatten(1).gather(1, place).masked_fill(unused, -math.inf)


def _overflowed(scores: Scores, owner: str) -> bool:
    """Whether `scores` hold NaN or +inf. Outside float16 autocast, that is an error."""
    try:
        scores.check_numbers(owner)
    except NotFiniteError:
        if not in_float16_autocast():
            raise
        return True
    return False


def _all_nan(outputs: Tensor, y: TokenBatch) -> Tensor:
    """A result that is NaN, as is its gradient for the model's `outputs`."""
    return (outputs.sum().float() * math.nan).expand(*y.following.shape, outputs.size(-1))


def _with_column(joint: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    """`joint` [B, U + 1, C], with `values` [B, U + 1] in one column of each row."""
    return joint.scatter(2, columns[..., None], values[..., None])
