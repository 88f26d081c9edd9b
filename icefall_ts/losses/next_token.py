"""A model's distribution of the next token, after each prefix of a token sequence y.

B is the batch, T the frames, C the outputs, and U the tokens of the longest sequence. Row k of a
result [B, U + 1, C] is log P(c | the first k tokens, x), and its blank's column is the probability
that the sequence ends there. So a row sums to one, and the sum along y, with its end, is log P(y).

A row is all -inf if the model cannot produce its prefix. Rows past a sequence's end are uniform.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.log_domain import log_matmul, log_sum, log_sum_by_group, normalised
from icefall_ts.engine.scores import Scores, holds_data
from icefall_ts.engine.trellis import forward_scores
from icefall_ts.errors import InputError
from icefall_ts.losses.ensemble import padded_to

Tokens = Sequence[Sequence[int]]
"""Token ids for each utterance, without blanks, and without symbols for the start and the end."""


@dataclass(frozen=True)
class TokenBatch:
    """Token sequences that were checked against a model's outputs.

    Attributes:
        following: [B, U + 1]: the token after each prefix, and the blank from the end onwards.
        counts: [B]: the tokens of each sequence.
    """

    following: Tensor
    counts: Tensor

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
        counts = torch.tensor([len(sequence) for sequence in sequences], dtype=torch.long)
        return cls(torch.as_tensor(following).to(outputs.device), counts.to(outputs.device))

    @property
    def past_the_end(self) -> Tensor:
        """[B, U + 1]: true on the rows that are padding."""
        prefixes = torch.arange(self.following.size(1), device=self.counts.device)
        return prefixes > self.counts[:, None]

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
    scores.check_numbers()
    y = TokenBatch.of(tokens, scores.log_probs, blank)
    log_p, silent = _frame_posteriors(scores)
    emitted, alpha = _ctc_forward(log_p, silent, y, blank)

    phi = alpha[:, :, 0::2]  # [B, T + 1, U + 1]
    prefix_then_token = log_matmul(phi[:, :-1].masked_fill(silent[..., None], -math.inf).mT, log_p)
    after_blank = phi[:, :-2, 1:] + emitted[:, :-1, 2::2]
    repeated = log_sum(after_blank + emitted[:, 1:, 1::2], dim=1)  # [B, U]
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
    log_p, silent = _frame_posteriors(scores)
    _, alpha = _ctc_forward(log_p, silent, y, blank)
    utterances = torch.arange(len(scores), device=alpha.device)
    return alpha[utterances, scores.lengths.to(alpha.device), 2 * y.counts]


def _frame_posteriors(scores: Scores) -> tuple[Tensor, Tensor]:
    """log p [B, T, C], and the frames [B, T] that emit nothing.

    Those are padding, and all frames of an utterance in which one frame forbids every output.
    """
    if scores.log_probs.size(1) < 2:  # Sums over frames, and over pairs of them, need a term.
        scores = scores.with_log_probs(padded_to(scores.log_probs, 2))
    real = scores.mask
    forbids_all = scores.log_probs.detach().amax(dim=2) == -math.inf
    silent = ~real | (forbids_all & real).any(dim=1, keepdim=True)
    return scores.log_probs.masked_fill(silent[..., None], 0).log_softmax(dim=2), silent


def _ctc_forward(log_p: Tensor, silent: Tensor, y: TokenBatch, blank: int) -> tuple[Tensor, Tensor]:
    """Each state's emission [B, T, 2U + 1], and α [B, T + 1, 2U + 1] before that emission.

    State 2k is the blank after k tokens, and state 2k + 1 is the token that follows them. So
    α(t, 2k) is φ_t of those k tokens.
    """
    outputs = torch.stack([torch.full_like(y.following, blank), y.following], dim=2)
    outputs = outputs.flatten(1)[:, :-1]
    skips = torch.zeros_like(outputs, dtype=torch.bool)
    skips[:, 2:] = outputs[:, 2:] != outputs[:, :-2]
    past_the_end = torch.arange(outputs.size(1), device=outputs.device) > 2 * y.counts[:, None]
    emitted = log_p.gather(2, outputs[:, None].expand(-1, log_p.size(1), -1))
    emitted = emitted.masked_fill(silent[..., None] | past_the_end[:, None], -math.inf)
    return emitted, forward_scores(emitted, emitted, skips, num_starts=2)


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
    batch, rows = y.following.shape
    k = _checked_ranges(ranges, logits, frames, rows)

    # From here on, a tensor [B, T, R] holds a value for each cell (t, k).
    count = y.counts[:, None, None]
    peak = logits.detach().amax(dim=3)
    unused = ~frames.mask[..., None] | (k > count) | (peak == -math.inf)
    frames.with_log_probs(peak.masked_fill(unused, 0)).check_numbers("the joiner")
    log_p = logits.masked_fill(unused[..., None], 0).log_softmax(3, dtype=frames.log_probs.dtype)
    row = k.masked_fill(unused, 0)
    following = y.following.gather(1, row.flatten(1)).view_as(row)
    both = log_p.gather(3, torch.stack([torch.full_like(row, blank), following], dim=3))
    blank_p, token_p = both[..., 0], both[..., 1].masked_fill(k >= count, -math.inf)
    alpha = _transducer_forward(blank_p, token_p, row, unused, rows)

    t = torch.arange(k.size(1), device=k.device)[:, None]
    at_last_frame = t == frames.lengths.to(k.device)[:, None, None] - 1
    blank_leaves = at_last_frame | ((k < k[..., :1].roll(-1, dims=1)) & (k < count))
    token_leaves = k == k[..., -1:]
    group = (row + rows * torch.arange(batch, device=k.device)[:, None, None]).flatten()

    def over_frames(weights: Tensor, values: Tensor) -> Tensor:
        """[B, U + 1, columns]: log Σ_t exp(weights + values), from values [B, T, R, columns]."""
        sums = log_sum_by_group(weights.flatten(), values.flatten(0, 2), group, batch * rows)
        return sums.view(batch, rows, values.size(3))

    # Each row's α is scaled to sum to one. That cancels, and lets it take the precision of log p.
    scale = over_frames(alpha.detach(), torch.zeros_like(alpha)[..., None]).flatten()
    alpha = (alpha - scale.nan_to_num(neginf=0)[group].view_as(alpha)).to(log_p.dtype)
    outcomes = [
        token_p.masked_fill(token_leaves, -math.inf),
        token_p.masked_fill(~token_leaves, -math.inf),
        blank_p.masked_fill(~blank_leaves, -math.inf),
    ]
    by_outcome = over_frames(alpha, torch.stack(outcomes, dim=3))
    continued, ended = by_outcome[..., 0], log_sum(by_outcome[..., 1:], dim=2)
    joint = _with_column(over_frames(alpha, log_p), y.following, continued)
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
    blank_p: Tensor, token_p: Tensor, row: Tensor, unused: Tensor, rows: int
) -> Tensor:
    """α [B, T, R] of each cell. Cell (t, k) is state k at step t + k of a trellis."""
    batch, frames, _ = row.shape
    steps = frames + rows  # The last step has no cell, so the unused ones are sent there.
    step = torch.arange(frames, device=row.device)[:, None] + row
    place = (step.masked_fill(unused, steps - 1) * rows + row).flatten(1)

    def on_diagonals(cells: Tensor) -> Tensor:
        empty = cells.new_full((batch, steps * rows), -math.inf)
        return empty.scatter(1, place, cells.flatten(1)).view(batch, steps, rows)[:, :-1]

    no_skips = torch.zeros((batch, rows), dtype=torch.bool, device=row.device)
    alpha = forward_scores(on_diagonals(blank_p), on_diagonals(token_p), no_skips, num_starts=1)
    return alpha.flatten(1).gather(1, place).view_as(row).masked_fill(unused, -math.inf)


def _with_column(joint: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    """`joint` [B, U + 1, C], with `values` [B, U + 1] in one column of each row."""
    return joint.scatter(2, columns[..., None], values[..., None])
