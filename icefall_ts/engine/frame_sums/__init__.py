"""The sum over frames that turns a trellis's forward probabilities into those of the next token.

B is the batch, T the frames, K the prefixes of a token sequence, and C the outputs. A frame has R
*cells*, and its cell r is prefix k = first(t) + r. With ⊕ for the sum of probabilities that are
held as logs,

    sums(k, c) = ⊕_t α(t, r) + log p(t, r, c).

A term's *share* is exp(term - sum). The gradient of a sum goes to its terms by their shares.

Each backend is a module of two functions:

    forward(α, log p, first, K) -> sums
    backward(α, log p, first, sums, gradient of sums) -> gradients of α and log p
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from icefall_ts.engine.frame_sums.backends import run
from icefall_ts.engine.passes import Pass


def sum_over_frames(
    alpha: Tensor, log_p: Tensor, first: Tensor | None, prefixes: int, backend: str = "auto"
) -> Tensor:
    """[B, K, C], in float64, and exact over any range.

    Args:
        alpha: [B, T, R], float64. It must be -inf in cells past the last prefix.
        log_p: [B, T, R, C]. Without `first` it may be [B, T, 1, C], shared by a frame's cells.
        first: [B, T], int64, or None if every frame has a cell for each prefix.
        backend: As in `trellis.forward_scores`.
    """
    return _SumOverFrames.apply(alpha, log_p, first, prefixes, backend)


class _SumOverFrames(torch.autograd.Function):
    """It keeps nothing as large as `log_p`, which may be the largest tensor of a model."""

    @staticmethod
    def forward(
        context: Any, alpha: Tensor, log_p: Tensor, first: Any, prefixes: int, backend: str
    ) -> Tensor:
        alpha, log_p = alpha.contiguous(), log_p.contiguous()
        sums = run(Pass("forward", (alpha, log_p, first, prefixes)), backend)
        context.save_for_backward(alpha, log_p, first, sums)
        context.backend = backend
        return sums

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        work = Pass("backward", (*context.saved_tensors, upstream.contiguous()))
        to_alpha, to_log_p = run(work, context.backend)
        return to_alpha, to_log_p, None, None, None
