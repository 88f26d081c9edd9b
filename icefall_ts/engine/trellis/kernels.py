"""The trellis as two Triton kernels, in which a program takes one utterance through all its steps.

They keep the rule of `engine.gpu.kernels`: an address that a phase between barriers writes is not
read in that phase, nor written a second time. A phase is one step. Programs share no memory, and
every loop bound is a scalar, so all of a program's threads reach every barrier.

All arithmetic is float64. A step has few states, so its time goes to the barrier and the loads.
"""

from __future__ import annotations  # Triton 2.1 reads them, and fails on None.

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))
LOWEST = tl.constexpr(-1e300)  # Stands in for -inf where that would be subtracted from itself.


@triton.jit
def _leaving(alpha: tl.tensor, weights: tl.tensor, state: tl.tensor, real: tl.tensor) -> tl.tensor:
    """α + weight of an arc from each `state`, or -inf where the arc is not `real`."""
    weight = tl.load(weights + state, mask=real, other=0).to(tl.float64)
    return tl.load(alpha + state, mask=real, other=-INFINITY) + weight


@triton.jit(do_not_specialize=["steps", "states", "num_starts"])
def forward(
    stay: tl.tensor,
    move: tl.tensor,
    skips: tl.tensor,
    alpha: tl.tensor,
    steps: tl.int32,
    states: tl.int32,
    num_starts: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    utterance = tl.program_id(0).to(tl.int64)
    stay += utterance * steps * states
    move += utterance * steps * states
    skips += utterance * states
    alpha += utterance * (steps + 1) * states
    for first in range(0, states, BLOCK):
        s = first + tl.arange(0, BLOCK)
        tl.store(alpha + s, tl.where(s < num_starts, 0, -INFINITY), mask=s < states)

    for _ in range(steps):
        tl.debug_barrier()  # This row of α was written, and is now read by other threads.
        for first in range(0, states, BLOCK):
            s = first + tl.arange(0, BLOCK)
            real = s < states
            may_skip = tl.load(skips + s, mask=real, other=0) != 0
            stayed = _leaving(alpha, stay, s, real)
            moved = _leaving(alpha, move, s - 1, real & (s >= 1))
            skipped = _leaving(alpha, move, s - 2, may_skip & (s >= 2))
            peak = tl.maximum(tl.maximum(stayed, moved), tl.maximum(skipped, LOWEST))
            total = tl.exp(stayed - peak) + tl.exp(moved - peak) + tl.exp(skipped - peak)
            tl.store(alpha + states + s, peak + tl.log(total), mask=real)
        stay += states
        move += states
        alpha += states


@triton.jit
def _flow_back(
    leaving: tl.tensor, alpha: tl.tensor, flow: tl.tensor, state: tl.tensor, real: tl.tensor
) -> tl.tensor:
    """An arc's share of the `flow` of the `state` that it enters, whose step has this `alpha`."""
    total = tl.maximum(tl.load(alpha + state, mask=real, other=INFINITY), LOWEST)
    return tl.exp(leaving - total) * tl.load(flow + state, mask=real, other=0)


@triton.jit(do_not_specialize=["steps", "states"])
def backward(
    stay: tl.tensor,
    move: tl.tensor,
    skips: tl.tensor,
    alpha: tl.tensor,
    upstream: tl.tensor,
    flows: tl.tensor,
    to_stay: tl.tensor,
    to_move: tl.tensor,
    steps: tl.int32,
    states: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """`flows` [B, 2, S] is scratch: row n % 2 holds the whole gradient of α(n)."""
    utterance = tl.program_id(0).to(tl.int64)
    skips += utterance * states
    flows += utterance * 2 * states
    last = (utterance * (steps + 1) + steps) * states
    for first in range(0, states, BLOCK):
        s = first + tl.arange(0, BLOCK)
        given = tl.load(upstream + last + s, mask=s < states)
        tl.store(flows + (steps % 2) * states + s, given, mask=s < states)

    for done in range(steps):
        # One row of `flows` was written, and is now read; the other was read, and is now written.
        tl.debug_barrier()
        n = steps - 1 - done
        of_weights = (utterance * steps + n) * states
        of_alpha = (utterance * (steps + 1) + n) * states
        before, after = alpha + of_alpha, alpha + of_alpha + states
        flow = flows + ((n + 1) % 2) * states
        for first in range(0, states, BLOCK):
            s = first + tl.arange(0, BLOCK)
            real = s < states
            may_skip = tl.load(skips + s + 2, mask=s + 2 < states, other=0) != 0
            staying = _leaving(before, stay + of_weights, s, real)
            moving = _leaving(before, move + of_weights, s, real)
            stayed = _flow_back(staying, after, flow, s, real)
            moved = _flow_back(moving, after, flow, s + 1, s + 1 < states)
            moved += _flow_back(moving, after, flow, s + 2, may_skip)
            tl.store(to_stay + of_weights + s, stayed.to(to_stay.dtype.element_ty), mask=real)
            tl.store(to_move + of_weights + s, moved.to(to_move.dtype.element_ty), mask=real)
            given = tl.load(upstream + of_alpha + s, mask=real, other=0)
            tl.store(flows + (n % 2) * states + s, given + stayed + moved, mask=real)
