"""The trellis in torch's own operations, for any device. The loops never wait for it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def forward(stay: Tensor, move: Tensor, skips: Tensor, num_starts: int) -> Tensor:
    batch, steps, states = stay.shape
    alpha = stay.new_full((batch, steps + 1, states), -math.inf, dtype=torch.float64)
    alpha[:, 0, :num_starts] = 0
    leaving = alpha.new_full((batch, 2 + states), -math.inf)  # Two columns lie before state 0.
    skip_weight = alpha.new_zeros(skips.shape).masked_fill_(~skips, -math.inf)
    for n in range(steps):
        leaving[:, 2:] = alpha[:, n] + move[:, n]
        moved = torch.logaddexp(leaving[:, 1:-1], leaving[:, :-2] + skip_weight)
        alpha[:, n + 1] = torch.logaddexp(alpha[:, n] + stay[:, n], moved)
    return alpha


def backward(
    stay: Tensor, move: Tensor, skips: Tensor, alpha: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor]:
    # Dividing by +inf gives a share of zero to the arcs into a state that no path may enter.
    before, after = alpha[:, :-1], pad(alpha[:, 1:], (0, 2), value=math.inf)
    after = after.masked_fill(after == -math.inf, math.inf)
    after_skip = after.masked_fill(~pad(skips, (0, 2))[:, None], math.inf)
    stay_share = (before + stay - after[..., :-2]).exp_()
    move_share = (before + move - after[..., 1:-1]).exp_()
    skip_share = (before + move - after_skip[..., 2:]).exp_()

    flow = pad(upstream, (0, 2))  # The whole gradient of α, with two columns past the last state.
    for n in reversed(range(stay.size(1))):
        here, ahead = flow[:, n, :-2], flow[:, n + 1]
        here.addcmul_(stay_share[:, n], ahead[:, :-2])
        here.addcmul_(move_share[:, n], ahead[:, 1:-1])
        here.addcmul_(skip_share[:, n], ahead[:, 2:])
    to_stay = stay_share * flow[:, 1:, :-2]
    to_move = move_share * flow[:, 1:, 1:-1] + skip_share * flow[:, 1:, 2:]
    return to_stay.to(stay.dtype), to_move.to(move.dtype)
