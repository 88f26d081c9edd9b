"""A transducer's next-token log P, for which its joiner runs only where paths have weight.

A joiner's whole output is [B, T, U + 1, C], but a trained model is at prefix k for only a few
frames. The sweep takes the prefixes in turn, and a window of frames at a time. With ε for
`NEGLIGIBLE`, it leaves out

- the first frames, while the paths that enter the prefix there hold under ε of all that enter it;
- the last frames, once the paths still at the prefix hold under ε of those that have gone on along
  y. They count as an early end. The whole sequence y is followed to the last frame.

So at most 2ε · P(first j tokens) is lost at prefix j, and in total variation row k is within

    2ε · Σ_(j ≤ k) P(first j tokens) / P(first k tokens)

of the exact one. That says little once y is unlikely. Where a transcript omits some words, say, the
paths that were left out are the very ones that go on with it. So an utterance in which a few tokens
in a row are `SURPRISING` is swept again, with nothing left out.

The recursion is on the host, which waits for the device once a window.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.device import upload
from icefall_ts.engine.log_domain import normalised, widened
from icefall_ts.engine.scores import Scores
from icefall_ts.losses.next_token.batch import TokenBatch, Tokens
from icefall_ts.losses.next_token.rows import overflowed

NEGLIGIBLE = 1e-8
SURPRISING, _IN_A_ROW = 1e-9, 8
"""A probability of so many tokens."""

_CPU_WINDOW, _GPU_WINDOW = 16, 64
"""Frames. A CPU pays for each cell, and a GPU mostly for each wait."""
_LOGITS_AT_ONCE = 2**25

Join = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From utterances [A], W frames of each [A, W] and a prefix of each [A], to logits [A, W, C]."""


@torch.no_grad()
def sweep_joiner(
    join: Join, lengths: np.ndarray, tokens: Tokens, blank: int, like: Tensor
) -> Tensor:
    """[B, U + 1, C]: what `transducer_next_token` gives, without a gradient.

    Args:
        lengths: [B] frames.
        like: [C], some logits of the joiner, which tell their device and precision.
    """
    y = TokenBatch.of(tokens, like.expand(len(lengths), -1), blank)
    joint = widened(like).new_full((*y.host_following.shape, len(like)), -math.inf)
    widest = _CPU_WINDOW if like.device.type == "cpu" else _GPU_WINDOW

    paths = _Paths(lengths, y.host_counts, _window(len(lengths), like, widest), skips=True)
    is_finite = _sweep(join, paths, y, blank, joint)
    if is_finite and len(again := np.flatnonzero(paths.is_surprised)):
        window = _window(len(again), like, lengths[again].max())
        whole = _Paths(lengths * paths.is_surprised, y.host_counts, window, skips=False)
        (rows,) = upload([again], like.device)
        joint.index_fill_(0, rows, -math.inf)
        is_finite = _sweep(join, whole, y, blank, joint)
        paths.ended[again] = whole.ended[again]
    if not is_finite:
        return joint.fill_(math.nan)

    (ended,) = upload([paths.ended], like.device)
    joint[..., blank] = ended
    return normalised(joint.masked_fill_(y.past_the_end[..., None], 0))


def _window(utterances: int, like: Tensor, widest: int) -> int:
    return int(min(max(_LOGITS_AT_ONCE // max(utterances * len(like), 1), 1), widest))


def _sweep(join: Join, paths: "_Paths", y: TokenBatch, blank: int, joint: Tensor) -> bool:
    """Add each cell's share to `joint`. Returns whether the joiner's logits were all usable."""
    while len(active := np.flatnonzero(paths.is_sweeping)):
        frames = np.minimum(paths.window_of(active), paths.lengths[active, None] - 1)
        prefixes = paths.prefix[active]
        arrays = [active, frames, prefixes, y.host_following[active, prefixes]]
        b, t, k, token = upload(arrays, joint.device)
        logits = widened(join(b, t, k))
        log_p = normalised(logits)
        of_token = log_p.gather(2, token[:, None, None].expand(-1, paths.window, 1))[..., 0]
        needed = torch.stack([log_p[..., blank], of_token, logits.amax(dim=2)])
        stay, move, peaks = needed.to("cpu", torch.float64).numpy()
        if not (peaks < math.inf).all():
            overflowed(_as_scores(peaks, active, frames, paths.lengths), "the joiner")
            return False
        (alpha,) = upload([paths.advance(active, stay, move)], joint.device)
        terms = log_p.add_(alpha.to(log_p.dtype)[..., None])
        joint[b, k] = torch.logaddexp(joint[b, k], terms.logsumexp(dim=1))
    return True


class _Paths:
    """Where each utterance's sweep stands. Weights are logs, relative to P(its present prefix).

    Attributes:
        prefix, frame: [B], the first cell of the next window.
        staying: [B], the paths that reach that cell by a blank.
        entering: [B, T], those that reach the prefix at each frame by its last token.
        leaving: [B, T], those that have left it by the next token of y.
        ended: [B, U + 1], those that end at each prefix.
        gone_on: [B, U + 1], those that go on along y from each prefix.
        is_surprised: [B], whether the sweep was given up, because skipping was not safe.
    """

    def __init__(self, lengths: np.ndarray, counts: np.ndarray, window: int, skips: bool) -> None:
        batch, frames = len(lengths), lengths.max(initial=0) + window
        self.lengths, self.counts, self.window = lengths, counts, window
        self.negligible = math.log(NEGLIGIBLE) if skips else -math.inf
        self.surprising = math.log(SURPRISING) if skips else -math.inf
        self.is_sweeping, self.is_surprised = lengths > 0, np.zeros(batch, bool)
        self.prefix, self.frame = np.zeros((2, batch), np.int64)
        self.staying = np.zeros(batch)
        self.entering, self.leaving = np.full((2, batch, frames), -math.inf)
        self.ended, self.gone_on = np.full((2, batch, counts.max(initial=0) + 1), -math.inf)

    def window_of(self, active: np.ndarray) -> np.ndarray:
        return self.frame[active, None] + np.arange(self.window)

    def advance(self, active: np.ndarray, stay: np.ndarray, move: np.ndarray) -> np.ndarray:
        """[A, W]: the window's α, from the log p of the blank and of the next token."""
        frames = self.window_of(active)
        is_padding = frames >= self.lengths[active, None]
        alpha, staying = self.entering[active[:, None], frames], self.staying[active]
        for t, blank in enumerate(np.where(is_padding, 0, stay).T):
            alpha[:, t] = np.logaddexp(staying, alpha[:, t])
            staying = alpha[:, t] + blank
        alpha[is_padding] = -math.inf
        self.leaving[active[:, None], frames] = alpha + move
        self.staying[active] = staying
        self.frame[active] += self.window
        for utterance in active:
            self._leave_if_done(utterance)
        return alpha

    def _leave_if_done(self, b: int) -> None:
        remaining = np.logaddexp(self.staying[b], _total(self.entering[b, self.frame[b] :]))
        gone_on = -math.inf if self.prefix[b] == self.counts[b] else _total(self.leaving[b])
        if self.frame[b] < self.lengths[b] and remaining > gone_on + self.negligible:
            return
        k = self.prefix[b]
        self.ended[b, k], self.gone_on[b, k] = remaining, gone_on
        lately = self.gone_on[b, : k + 1][-_IN_A_ROW:].sum()
        self.is_surprised[b] = k < self.counts[b] and lately < self.surprising
        if gone_on == -math.inf or self.is_surprised[b]:
            self.is_sweeping[b] = False
            return
        self.entering[b] = self.leaving[b] - gone_on
        self.leaving[b] = self.staying[b] = -math.inf
        self.frame[b] = np.argmax(np.exp(self.entering[b]).cumsum() > math.exp(self.negligible))
        self.prefix[b] += 1


def _total(weights: np.ndarray) -> float:
    return np.logaddexp.reduce(weights[weights > -math.inf], initial=-math.inf)


def _as_scores(
    peaks: np.ndarray, active: np.ndarray, frames: np.ndarray, lengths: np.ndarray
) -> Scores:
    """A window's `peaks` at their places in the batch, so that an error can name the place."""
    placed = np.zeros((len(lengths), lengths.max(), 1))
    placed[active[:, None], frames, 0] = peaks
    return Scores(torch.from_numpy(placed), lengths)
