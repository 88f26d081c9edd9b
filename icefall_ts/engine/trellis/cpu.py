"""The trellis in Numba, an utterance to a thread. Tensors on another device are copied."""

import math

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.cpu import simd, threads
from icefall_ts.engine.jit import kernel

_NEGLIGIBLE = -40.0
"""A term so many nats below a sum is lost in float64's rounding, and counts as zero."""

_LANES = simd.lanes_of(np.float64)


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
def _gap(term: float, total: float) -> float:
    """The log of a term's share. NaN, which is -inf minus -inf, gives a share of zero."""
    return term - total if term - total > _NEGLIGIBLE else -math.inf


@kernel
def _room_for_shares(rows: int, states: int) -> np.ndarray:
    """[rows, states rounded up to whole vectors]. A step takes all its exps at once."""
    return np.full((rows, (states // _LANES + 1) * _LANES), -math.inf)


@kernel
def _exp(gaps: np.ndarray, shares: np.ndarray) -> None:
    for vector in range(gaps.size // _LANES):
        simd.store(shares, vector, simd.exp(simd.load(gaps, vector)))


@kernel
def _forward(stay: np.ndarray, move: np.ndarray, skips: np.ndarray, alpha: np.ndarray) -> None:
    steps, states = stay.shape
    gaps, shares = _room_for_shares(2, states), _room_for_shares(2, states)
    for n in range(steps):
        from_one_back = from_two_back = -math.inf
        for s in range(states):  # The largest of the three terms, and the others' gaps to it.
            stayed = alpha[n, s] + stay[n, s]
            skipped = from_two_back if skips[s] else -math.inf
            higher, lower = max(stayed, from_one_back), min(stayed, from_one_back)
            peak, middle = max(higher, skipped), min(higher, skipped)
            alpha[n + 1, s], gaps[0, s], gaps[1, s] = peak, _gap(lower, peak), _gap(middle, peak)
            from_one_back, from_two_back = alpha[n, s] + move[n, s], from_one_back
        _exp(gaps, shares)
        for s in range(states):
            others = shares[0, s] + shares[1, s]
            if others:
                alpha[n + 1, s] += math.log(1.0 + others)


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
    gaps, shares = _room_for_shares(3, states), _room_for_shares(3, states)
    stay_share, move_share, skip_share = shares[0], shares[1], shares[2]
    # The whole gradient of α(n + 1), overwritten by that of α(n). It ends in two spare zeros.
    flow = np.zeros(states + 2)
    for s in range(states):
        flow[s] = upstream[steps, s]
    for n in range(steps - 1, -1, -1):
        for s in range(states):
            gaps[0, s] = _gap(alpha[n, s] + stay[n, s], alpha[n + 1, s])
            leaving = alpha[n, s] + move[n, s]
            if s + 1 < states:
                gaps[1, s] = _gap(leaving, alpha[n + 1, s + 1])
            if s + 2 < states and skips[s + 2]:
                gaps[2, s] = _gap(leaving, alpha[n + 1, s + 2])
        _exp(gaps, shares)
        for s in range(states):
            stayed = flow[s] * stay_share[s]
            moved = flow[s + 1] * move_share[s] + flow[s + 2] * skip_share[s]
            to_stay[n, s], to_move[n, s] = stayed, moved
            flow[s] = upstream[n, s] + stayed + moved
