"""A transducer's next-token log P, from its joiner's output, whole or pruned."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.device import upload
from icefall_ts.engine.frame_sums import sum_over_frames
from icefall_ts.engine.in_parts import in_parts
from icefall_ts.engine.log_domain import (
    log_sum_of_pairs,
    split_log_softmax,
    widened,
)
from icefall_ts.engine.scores import Scores, holds_data
from icefall_ts.engine.trellis import forward_scores
from icefall_ts.errors import InputError
from icefall_ts.losses.next_token.batch import TokenBatch, Tokens
from icefall_ts.losses.next_token.rows import all_nan, distribution, overflowed, with_column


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
    prefixes = y.host_following.shape[1]
    first = _first_prefixes(ranges, logits, frames.host_lengths, prefixes)
    t, k = np.arange(logits.size(1))[:, None], first[..., None] + np.arange(logits.size(2))
    peaks = _peaks(logits)
    unused = (t >= frames.host_lengths[:, None, None]) | (k > y.host_counts[:, None, None])
    has_bad_padding = not (peaks[unused] < math.inf).all()
    peaks[unused] = -math.inf
    if not (peaks < math.inf).all():
        overflowed(frames.with_log_probs(torch.from_numpy(peaks)), "the joiner")
        return all_nan(logits, y)

    layout = _transducer_layout(k, peaks == -math.inf, frames, y, blank)
    if has_bad_padding:
        logits = logits.masked_fill(layout.unused[..., None], 0)
    logits, normalisers, arcs = split_log_softmax(logits, layout.arc_outputs)
    arcs = arcs.masked_fill(layout.unused[..., None], -math.inf)
    alpha = _transducer_forward(arcs, layout)
    by_outcome = arcs.unsqueeze(3).expand_as(layout.not_counted)
    by_outcome = by_outcome.masked_fill(layout.not_counted, -math.inf).flatten(3)
    by_outcome = sum_over_frames(alpha, by_outcome, layout.first, prefixes)
    continued, ended = log_sum_of_pairs(by_outcome.unflatten(2, (2, 2))).unbind(dim=2)

    by_prefix = layout.following, continued, ended, layout.past_the_end
    rows = partial(_transducer_rows, blank)
    return in_parts(rows, logits, alpha - normalisers, layout.first, *by_prefix)


def _transducer_rows(
    blank: int,
    logits: Tensor,
    weights: Tensor,
    first: Tensor,
    following: Tensor,
    continued: Tensor,
    ended: Tensor,
    past_the_end: Tensor,
) -> Tensor:
    """The step whose memory grows with C. `weights` are α over each cell's normaliser."""
    logits = widened(logits)
    any_token = sum_over_frames(weights, logits, first, following.size(1))
    joint = with_column(any_token, following, continued)
    return distribution(joint, ended, blank, past_the_end).to(logits.dtype)


def _first_prefixes(
    ranges: Tensor | None, logits: Tensor, lengths: np.ndarray, prefixes: int
) -> np.ndarray:
    """[B, T]: the number of tokens before each frame's first cell. This waits for `ranges`."""
    batch, frames, cells, _ = logits.shape
    if ranges is None and cells < prefixes:
        raise InputError(
            f"the logits are {list(logits.shape)}, but {prefixes - 1} tokens need {prefixes} cells "
            "a frame; if they are pruned, give their ranges"
        )
    if ranges is not None and (not torch.is_tensor(ranges) or ranges.shape != logits.shape[:3]):
        raise InputError(f"ranges must be a tensor {list(logits.shape[:3])}, to fit the logits")
    if ranges is None or not holds_data(ranges):
        return np.zeros((batch, frames), np.int64)
    given = ranges.detach().to("cpu", torch.long, copy=True).numpy()
    first, real = given[..., 0], np.arange(frames) < lengths[:, None]
    wrong = (given != first[..., None] + np.arange(cells)).any(axis=2) | (first < 0)
    wrong[:, 1:] |= first[:, 1:] < first[:, :-1]
    for utterance, frame in np.argwhere(wrong & real):
        raise InputError(
            f"frame {frame} of utterance {utterance} has the range "
            f"{given[utterance, frame].tolist()}; as in k2.get_rnnt_prune_ranges, a range must "
            "count up in ones from zero or more, and never start below the one before it"
        )
    return np.where(real, first, 0)


class _TransducerLayout(NamedTuple):
    """A transducer's lattice. A cell (t, k) has two arcs: the blank, and the next token of y.

    The cell is state k of a trellis [N, U + 1], at step t + k. An arc may count towards one of two
    outcomes of its prefix: that y goes on, or that the sequence ends.
    """

    first: Tensor  # [B, T], the k of a frame's first cell
    unused: Tensor  # [B, T, R], cells past the last frame or token, or that forbid all outputs
    arc_outputs: Tensor  # [B, T, R, 2 arcs]
    not_counted: Tensor  # [B, T, R, 2 outcomes, 2 arcs]
    in_trellis: Tensor  # [B, T · R], each cell's index in the flattened trellis
    skips: Tensor  # [B, U + 1], all false
    following: Tensor
    past_the_end: Tensor


def _steps(frames: int, prefixes: int) -> int:
    """N. No path reaches the last step, so the unused cells are put there."""
    return frames + prefixes + 1


def _transducer_layout(
    k: np.ndarray, unused: np.ndarray, scores: Scores, y: TokenBatch, blank: int
) -> _TransducerLayout:
    """`k` and `unused` are [B, T, R]. `scores` gives the lengths and the device."""
    (batch, frames, cells), prefixes = k.shape, y.host_following.shape[1]
    t, first = np.arange(frames)[:, None], k[..., 0]
    last_frame, count = scores.host_lengths[:, None, None] - 1, y.host_counts[:, None, None]
    incomplete = k < count
    token = y.host_following[np.arange(batch)[:, None, None], np.minimum(k, count)]

    below_next_range = k < np.roll(first, -1, axis=1)[..., None]
    blank_leaves = (t == last_frame) | (below_next_range & incomplete)
    top_of_range = np.arange(cells) == cells - 1
    goes_on = np.stack([np.zeros_like(unused), incomplete & ~top_of_range], axis=3)
    ends = np.stack([blank_leaves, incomplete & top_of_range], axis=3)
    in_trellis = np.where(unused, (_steps(frames, prefixes) - 1) * prefixes, (t + k) * prefixes + k)
    arrays = [
        first,
        unused,
        np.stack([np.full_like(token, blank), token], axis=3),
        ~np.stack([goes_on, ends], axis=3),
        in_trellis.reshape(batch, frames * cells),
        np.zeros((batch, prefixes), bool),
        y.host_following,
        y.host_past_the_end,
    ]
    return _TransducerLayout._make(upload(arrays, scores.log_probs.device))


def _transducer_forward(arcs: Tensor, layout: _TransducerLayout) -> Tensor:
    """[B, T, R]: the α of each cell, from the log p of its `arcs` [B, T, R, 2]."""
    (batch, frames, cells, _), prefixes = arcs.shape, layout.skips.size(1)
    steps = _steps(frames, prefixes)
    weights = arcs.new_full((2, batch, steps * prefixes), -math.inf)
    weights.scatter_(2, layout.in_trellis.expand(2, -1, -1), arcs.flatten(1, 2).permute(2, 0, 1))
    stay, move = weights.view(2, batch, steps, prefixes)
    alpha = forward_scores(stay, move, layout.skips, num_starts=1)
    return alpha.flatten(1).gather(1, layout.in_trellis).view(batch, frames, cells)


def _peaks(logits: Tensor) -> np.ndarray:
    """The largest of the last dimension, on the host. This waits for the device."""
    if not holds_data(logits):
        return np.zeros(logits.shape[:-1])
    return logits.detach().amax(dim=-1).to("cpu", torch.float64, copy=True).numpy()
