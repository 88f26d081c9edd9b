"""A model's distribution of the next token, after each prefix of a token sequence y.

B is the batch, T the frames, C the outputs, and U the tokens of the longest sequence. Row k of a
result [B, U + 1, C] is log P(c | the first k tokens, x), and its blank's column is the probability
that the sequence ends there. So a row sums to one, and the sum along y, with its end, is log P(y).

A row is all -inf if the model cannot produce its prefix. Rows past a sequence's end are uniform.
NaN or +inf in a model's scores is an error. Under float16 autocast it makes the whole result NaN,
which `TokenKLLoss` then treats as an overflow.

Whatever follows from the tokens and the lengths alone is worked out on the host, and goes to the
device in one copy.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from icefall_ts.engine.device import upload
from icefall_ts.engine.frame_sums import sum_over_frames
from icefall_ts.engine.in_parts import in_parts
from icefall_ts.engine.log_domain import (
    log_softmax_and_columns,
    log_sum_of_pairs,
    normalised,
    split_log_softmax,
    widened,
)
from icefall_ts.engine.scores import NotFiniteError, Scores, holds_data
from icefall_ts.engine.trellis import forward_scores
from icefall_ts.errors import InputError
from icefall_ts.losses.overflow import in_float16_autocast
from icefall_ts.losses.teacher_checks import padded_to

Tokens = Sequence[Sequence[int]]
"""Token ids for each utterance, without blanks, and without symbols for the start and the end."""

_FEWEST_FRAMES = 2  # CTC's sums over frames, and over pairs of them, need a term.


@dataclass(frozen=True)
class TokenBatch:
    """Token sequences that were checked against a model's outputs.

    `following`, `counts` and `past_the_end` are these arrays on the model's `device`.

    Attributes:
        host_following: [B, U + 1]: the token after each prefix, and the blank from the end onwards.
        host_counts: [B]: the tokens of each sequence.
        host_past_the_end: [B, U + 1]: true on the rows that are padding.
    """

    host_following: np.ndarray
    host_counts: np.ndarray
    host_past_the_end: np.ndarray
    device: torch.device

    @classmethod
    def of(cls, tokens: Tokens, outputs: Tensor, blank: int) -> "TokenBatch":
        """For a model whose `outputs` are [B, ..., C]."""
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
        return cls(
            following, counts, np.arange(following.shape[1]) > counts[:, None], outputs.device
        )

    @cached_property
    def _on_device(self) -> dict[str, Tensor]:
        arrays = [self.host_following, self.host_counts, self.host_past_the_end]
        return dict(zip(["following", "counts", "past_the_end"], upload(arrays, self.device)))

    @property
    def following(self) -> Tensor:
        return self._on_device["following"]

    @property
    def counts(self) -> Tensor:
        return self._on_device["counts"]

    @property
    def past_the_end(self) -> Tensor:
        return self._on_device["past_the_end"]

    def uniform_past_the_end(self, next_token: Tensor) -> Tensor:
        return next_token.masked_fill(self.past_the_end[..., None], -math.log(next_token.size(2)))

    def log_probability(self, next_token: Tensor) -> Tensor:
        """[B], float64: log P(y | x), by the chain rule."""
        along = next_token.gather(2, self.following[..., None]).squeeze(2)
        return along.masked_fill(self.past_the_end, 0).sum(dim=1, dtype=torch.float64)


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
    if overflowed(scores, "the model"):
        return _all_nan(scores.log_probs, y)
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

    joint = _with_column(any_token, layout.last_token, repeated)
    return _distribution(joint, ended, blank, layout.past_the_end).to(log_p.dtype)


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
        return _all_nan(logits, y)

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
    joint = _with_column(any_token, following, continued)
    return _distribution(joint, ended, blank, past_the_end).to(logits.dtype)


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


def overflowed(scores: Scores, owner: str) -> bool:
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
    return (outputs.sum().float() * math.nan).expand(*y.host_following.shape, outputs.size(-1))


def _with_column(joint: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    """`joint` [B, U + 1, C], with `values` [B, U + 1] in one column of each row."""
    return joint.scatter(2, columns[..., None], values[..., None])


def _distribution(joint: Tensor, ended: Tensor, blank: int, past_the_end: Tensor) -> Tensor:
    """The rows of `joint`, with `ended` [B, U + 1] in the blank's column, normalised."""
    joint = joint.select_scatter(ended, 2, blank)
    return normalised(joint.masked_fill(past_the_end[..., None], 0))
