"""The trellis in Numba, an utterance to a thread. Tensors on another device are copied."""

import math

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.cpu import threads
from icefall_ts.engine.jit import kernel

_NEGLIGIBLE = -40.0
"""A term so many nats below a sum is lost in float64's rounding, and needs no exp."""


def forward(stay: Tensor, move: Tensor, skips: Tensor, num_starts: int) -> Tensor:
    batch, steps, states = stay.shape
    stays, moves, may_skip = _arrays(stay, move, skips)
    alpha = np.empty((batch, steps + 1, states))
    alpha[:, 0, :num_starts], alpha[:, 0, num_starts:] = 0.0, -math.inf

    def one(b: int) -> None:
        _forward(stays[b], moves[b], may_skip[b], alpha[b])

    threads.for_each(one, range(batch))
    return torch.from_numpy(alpha).to(stay.device)


def backward(
    stay: Tensor, move: Tensor, skips: Tensor, alpha: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor]:
    stays, moves, may_skip, alphas, to_alpha = _arrays(stay, move, skips, alpha, upstream)
    to_stay, to_move = np.empty_like(stays), np.empty_like(moves)

    def one(b: int) -> None:
        _backward(stays[b], moves[b], may_skip[b], alphas[b], to_alpha[b], to_stay[b], to_move[b])

    threads.for_each(one, range(len(stays)))
    return torch.from_numpy(to_stay).to(stay.device), torch.from_numpy(to_move).to(stay.device)


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [each.detach().cpu().numpy() for each in tensors]


@kernel
def _share(term: float, total: float) -> float:
    """exp(term - total). NaN, which is -inf minus -inf, gives zero."""
    gap = term - total
    return math.exp(gap) if gap > _NEGLIGIBLE else 0.0


@kernel
def _forward(stay: np.ndarray, move: np.ndarray, skips: np.ndarray, alpha: np.ndarray) -> None:
    steps, states = stay.shape
    for n in range(steps):
        from_one_back = from_two_back = -math.inf
        for s in range(states):
            stayed = alpha[n, s] + stay[n, s]
            skipped = from_two_back if skips[s] else -math.inf
            higher, lower = max(stayed, from_one_back), min(stayed, from_one_back)
            peak, middle = max(higher, skipped), min(higher, skipped)
            others = _share(lower, peak) + _share(middle, peak)
            alpha[n + 1, s] = peak + math.log(1.0 + others) if others else peak
            from_one_back, from_two_back = alpha[n, s] + move[n, s], from_one_back


@kernel
def _backward(
    stay: np.ndarray,
    move: np.ndarray,
    skips: np.ndarray,
    alpha: np.ndarray,
    upstream: np.ndarray,
    to_stay: np.ndarray,
    to_move: np.ndarray,
) -> None:
    steps, states = stay.shape
    flow = upstream[steps].copy()  # The whole gradient of α(n + 1), overwritten by that of α(n).
    for n in range(steps - 1, -1, -1):
        for s in range(states):
            stayed = flow[s] * _share(alpha[n, s] + stay[n, s], alpha[n + 1, s])
            leaving, moved = alpha[n, s] + move[n, s], 0.0
            if s + 1 < states:
                moved += flow[s + 1] * _share(leaving, alpha[n + 1, s + 1])
            if s + 2 < states and skips[s + 2]:
                moved += flow[s + 2] * _share(leaving, alpha[n + 1, s + 2])
            to_stay[n, s], to_move[n, s] = stayed, moved
            flow[s] = upstream[n, s] + stayed + moved
