"""A CTC model's next-token log P, by one forward pass."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from icefall_ts.engine.device import upload
from icefall_ts.engine.frame_sums import sum_over_frames
from icefall_ts.engine.log_domain import (
    log_softmax_and_columns,
)
from icefall_ts.engine.scores import Scores
from icefall_ts.engine.trellis import forward_scores
from icefall_ts.losses.next_token.batch import TokenBatch, Tokens
from icefall_ts.losses.next_token.rows import all_nan, distribution, overflowed, with_column
from icefall_ts.losses.teacher_checks import padded_to

_FEWEST_FRAMES = 2  # CTC's sums over frames, and over pairs of them, need a term.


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
    if overflowed(scores, "the model"):
        return all_nan(scores.log_probs, y)
    layout = _ctc_layout(scores, y, blank)
    log_p, emitted, alpha = _ctc_forward(scores, layout)
    prefixes = y.host_following.shape[1]

    phi = alpha[:, :-1, 0::2].contiguous()  # [B, T, U + 1], before each frame.
    any_token = sum_over_frames(phi, log_p.unsqueeze(2), None, prefixes)
    # Entry (t, k) is p_(t+1) of the last of k tokens, and zero where either does not exist.
    last_token_next = pad(emitted, (1, 0, -1, 1), value=-math.inf)[..., 0::2]
    blank_then_repeat = emitted[..., :1] + last_token_next.double()
    repeated = sum_over_frames(phi, blank_then_repeat.unsqueeze(3), None, prefixes).squeeze(2)
    ended = alpha.flatten(1).gather(1, layout.at_the_end)

    joint = with_column(any_token, layout.last_token, repeated)
    return distribution(joint, ended, blank, layout.past_the_end).to(log_p.dtype)


def ctc_log_probability(scores: Scores, tokens: Tokens, blank: int = 0) -> Tensor:
    """[B], float64: log P(y | x) alone, which needs no product with every output."""
    layout = _ctc_layout(scores, TokenBatch.of(tokens, scores.log_probs, blank), blank)
    _, _, alpha = _ctc_forward(scores, layout)
    whole_sequence = layout.at_the_end.gather(1, layout.counts[:, None])
    return alpha.flatten(1).gather(1, whole_sequence).squeeze(1)


class _CtcLayout(NamedTuple):
    """CTC's trellis. State 2k is the blank after k tokens, and state 2k + 1 the next token."""

    outputs: Tensor  # [B, 2U + 1], that of each state
    skips: Tensor  # [B, 2U + 1], whether a path may come from two states back
    spare_states: Tensor  # [B, 2U + 1], those past the end of y
    silent: Tensor  # [B, T], padding, and all of an utterance with a frame that forbids all outputs
    at_the_end: Tensor  # [B, U + 1], the index of φ_T in an utterance's flattened α
    last_token: Tensor  # [B, U + 1], of each prefix; the blank for the empty one
    past_the_end: Tensor
    counts: Tensor


def _ctc_layout(scores: Scores, y: TokenBatch, blank: int) -> _CtcLayout:
    batch, prefixes = y.host_following.shape
    states, lengths = np.arange(2 * prefixes - 1), scores.host_lengths[:, None]
    outputs = np.full((batch, len(states)), blank, np.int64)
    outputs[:, 1::2] = y.host_following[:, :-1]
    frames = scores.log_probs.size(1)
    silent = np.arange(max(frames, _FEWEST_FRAMES)) >= lengths
    arrays = [
        outputs,
        outputs != np.roll(outputs, 2, axis=1),  # States 0 and 1 have nothing to skip from.
        states > 2 * y.host_counts[:, None],
        silent,
        lengths * len(states) + states[0::2],
        np.roll(y.host_following, 1, axis=1),  # The last column is all blanks.
        y.host_past_the_end,
        y.host_counts,
    ]
    layout = _CtcLayout._make(upload(arrays, scores.log_probs.device))
    is_empty = scores.log_probs.detach().amax(dim=2) == -math.inf
    forbids_all = is_empty.masked_fill_(layout.silent[:, :frames], False)
    return layout._replace(silent=layout.silent | forbids_all.any(dim=1, keepdim=True))


def _ctc_forward(scores: Scores, layout: _CtcLayout) -> tuple[Tensor, Tensor, Tensor]:
    """The forward pass.

    Returns:
        log_p: [B, T, C], each frame's log-softmax, or -inf on silent frames.
        emitted: [B, T, 2U + 1], the log p of each state's output.
        alpha: [B, T + 1, 2U + 1], before the frame's emission. So α(t, 2k) is φ_t of k tokens.
    """
    frames = layout.silent.size(1)
    logits = padded_to(scores.log_probs, frames)
    columns = layout.outputs[:, None].expand(-1, frames, -1)
    log_p, emitted = log_softmax_and_columns(logits, layout.silent, columns)
    emitted = emitted.masked_fill(layout.spare_states[:, None], -math.inf)
    return log_p, emitted, forward_scores(emitted, emitted, layout.skips, num_starts=2)
