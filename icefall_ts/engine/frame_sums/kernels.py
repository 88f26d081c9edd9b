"""The sum over frames as two Triton kernels, term by term, so that nothing can underflow.

Each address is written once, by one program, and is never read, so there are no barriers. Terms
are added and compared in float64. Only the exp of their differences is as narrow as log p.
"""

from __future__ import annotations  # Triton 2.1 reads them, and fails on None.

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))
LOWEST = tl.constexpr(-1e300)  # Stands in for -inf where that would be subtracted from itself.

_SIZES = ["frames", "cells", "prefixes", "outputs"]


@triton.jit
def _terms(
    alpha: tl.tensor,
    log_p: tl.tensor,
    cell: tl.tensor,
    row: tl.tensor,
    real: tl.tensor,
    c: tl.tensor,
    outputs: tl.int32,
) -> tl.tensor:
    """[TERMS, OUTPUTS]: α of each `cell` + log p in its `row`, or -inf where it is not `real`."""
    weight = tl.load(alpha + cell, mask=real, other=-INFINITY)
    wanted = real[:, None] & (c < outputs)[None, :]
    score = tl.load(log_p + row[:, None] * outputs + c[None, :], mask=wanted, other=-INFINITY)
    return weight[:, None] + score.to(tl.float64)


@triton.jit(do_not_specialize=_SIZES)
def forward(
    alpha: tl.tensor,
    log_p: tl.tensor,
    first: tl.tensor,
    sums: tl.tensor,
    frames: tl.int32,
    cells: tl.int32,
    prefixes: tl.int32,
    outputs: tl.int32,
    RANGES: tl.constexpr,
    SHARED: tl.constexpr,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """A program sums one prefix of one utterance, for a block of outputs."""
    blocks = tl.cdiv(outputs, OUTPUTS)
    prefix = tl.program_id(0).to(tl.int64) // blocks  # Counted through the whole batch.
    c = tl.program_id(0) % blocks * OUTPUTS + tl.arange(0, OUTPUTS)
    # Each place in the tile sums its own terms, so threads need to meet only at the end.
    peaks = tl.full([TERMS, OUTPUTS], LOWEST, tl.float64)
    totals = tl.zeros([TERMS, OUTPUTS], tl.float64)
    for begin in range(0, frames, TERMS):
        t = begin + tl.arange(0, TERMS)
        frame = prefix // prefixes * frames + t
        r = prefix % prefixes + tl.zeros([TERMS], tl.int64)
        if RANGES:
            r -= tl.load(first + frame, mask=t < frames, other=0)
        real = (t < frames) & (r >= 0) & (r < cells)
        cell = frame * cells + r
        terms = _terms(alpha, log_p, cell, frame if SHARED else cell, real, c, outputs)
        higher = tl.maximum(peaks, terms)
        totals *= tl.exp((peaks - higher).to(log_p.dtype.element_ty))
        totals += tl.exp((terms - higher).to(log_p.dtype.element_ty))
        peaks = higher
    peak = tl.max(peaks, axis=0)
    total = tl.sum(totals * tl.exp(peaks - peak[None, :]), axis=0)
    tl.store(sums + prefix * outputs + c, peak + tl.log(total), mask=c < outputs)


@triton.jit
def _gradients(
    terms: tl.tensor,
    sums: tl.tensor,
    upstream: tl.tensor,
    k: tl.tensor,
    real: tl.tensor,
    c: tl.tensor,
    outputs: tl.int32,
    narrow: tl.constexpr,
) -> tl.tensor:
    """Each term's share of the gradient of its sum, which is that of prefix `k` and output `c`."""
    index, wanted = k[:, None] * outputs + c[None, :], real[:, None] & (c < outputs)[None, :]
    total = tl.maximum(tl.load(sums + index, mask=wanted, other=0), LOWEST)
    share = tl.exp((terms - total).to(narrow))
    return share * tl.load(upstream + index, mask=wanted, other=0).to(narrow)


@triton.jit(do_not_specialize=_SIZES)
def backward(
    alpha: tl.tensor,
    log_p: tl.tensor,
    first: tl.tensor,
    sums: tl.tensor,
    upstream: tl.tensor,
    to_alpha: tl.tensor,
    to_log_p: tl.tensor,
    frames: tl.int32,
    cells: tl.int32,
    prefixes: tl.int32,
    outputs: tl.int32,
    RANGES: tl.constexpr,
    SHARED: tl.constexpr,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """A program takes one frame of one utterance."""
    narrow: tl.constexpr = log_p.dtype.element_ty
    frame = tl.program_id(0).to(tl.int64)  # Counted through the whole batch.
    sums += frame // frames * prefixes * outputs
    upstream += frame // frames * prefixes * outputs
    lowest_k = tl.load(first + frame) if RANGES else 0
    same_frame = frame + tl.zeros([TERMS], tl.int64)

    for begin in range(0, cells, TERMS):
        r = begin + tl.arange(0, TERMS)
        k, cell = lowest_k + r, frame * cells + r
        real = (r < cells) & (k < prefixes)
        of_cell = tl.zeros([TERMS], tl.float64)
        for column in range(0, outputs, OUTPUTS):
            c = column + tl.arange(0, OUTPUTS)
            terms = _terms(alpha, log_p, cell, same_frame if SHARED else cell, real, c, outputs)
            to_terms = _gradients(terms, sums, upstream, k, real, c, outputs, narrow)
            of_cell += tl.sum(to_terms, axis=1).to(tl.float64)
            if not SHARED:
                inside = (r < cells)[:, None] & (c < outputs)[None, :]
                tl.store(to_log_p + cell[:, None] * outputs + c[None, :], to_terms, mask=inside)
        tl.store(to_alpha + cell, of_cell, mask=r < cells)

    if SHARED:  # The same terms again, now summed over the cells.
        for column in range(0, outputs, OUTPUTS):
            c = column + tl.arange(0, OUTPUTS)
            of_output = tl.zeros([OUTPUTS], narrow)
            for begin in range(0, cells, TERMS):
                r = begin + tl.arange(0, TERMS)
                terms = _terms(alpha, log_p, frame * cells + r, same_frame, r < cells, c, outputs)
                to_terms = _gradients(terms, sums, upstream, r, r < cells, c, outputs, narrow)
                of_output += tl.sum(to_terms, axis=0)
            tl.store(to_log_p + frame * outputs + c, of_output, mask=c < outputs)
