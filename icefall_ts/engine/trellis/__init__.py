"""The forward recursion of a left-to-right trellis, differentiable in every one of its values.

`forward_backward` gives the gradient of one total. Token KL reads the forward probability of
every prefix at every frame, so it needs the gradient of them all. CTC's trellis is of this kind,
and so is a transducer's, if a step goes from one diagonal of its lattice to the next.

B is the batch, N the steps and S the states. From state s, a path stays, moves to s + 1, or moves
to s + 2 if `skips[s + 2]` allows it. With ⊕ for the sum of probabilities that are held as logs,

    α(n + 1, s) = α(n, s) + stay(n, s)
                ⊕ α(n, s - 1) + move(n, s - 1)
                ⊕ α(n, s - 2) + move(n, s - 2), if skips(s).

An arc's *share* is its term's part of that sum, between 0 and 1. The gradient of α(n + 1, s) flows
back along the arcs in proportion to their shares, so the backward pass cannot overflow.

Each backend is a module of two functions:

    forward(stay, move, skips, num_starts) -> α
    backward(stay, move, skips, α, gradient of α) -> gradients of stay and move
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from icefall_ts.engine.passes import Pass
from icefall_ts.engine.trellis.backends import run


def forward_scores(
    stay: Tensor, move: Tensor, skips: Tensor, num_starts: int, backend: str = "auto"
) -> Tensor:
    """α [B, N + 1, S], in float64.

    Args:
        stay, move: [B, N, S], of one type: the log weights of leaving each state at each step.
        skips: [B, S], boolean.
        num_starts: α(0, s) is 0 for so many of the first states, and -inf for the others.
        backend: "cpu", "triton", "torch", or "auto", which on a GPU keeps the fastest of those
            that agree with "cpu" on the first batch.
    """
    return _Recursion.apply(stay, move, skips, num_starts, backend)


class _Recursion(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, stay: Tensor, move: Tensor, skips: Tensor, num_starts: int, backend: str
    ) -> Tensor:
        stay, move, skips = stay.contiguous(), move.contiguous(), skips.contiguous()
        alpha = run(Pass("forward", (stay, move, skips, num_starts)), backend)
        context.save_for_backward(stay, move, skips, alpha)
        context.backend = backend
        return alpha

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        stay, move, skips, alpha = context.saved_tensors
        work = Pass("backward", (stay, move, skips, alpha, upstream.contiguous()))
        to_stay, to_move = run(work, context.backend)
        return to_stay, to_move, None, None, None
