"""The search of `dtw` as a Triton kernel, in which a program takes one utterance.

It keeps the rule of `engine.gpu.kernels`: an address that a phase between barriers writes is not
read in that phase, nor written a second time. Whatever its inputs hold, it stays within them.
"""

from __future__ import annotations  # Triton 2.1 reads them, and fails on None.

import triton
import triton.language as tl

from icefall_ts.teachers.timing import search

INFINITY = tl.constexpr(float("inf"))
SKIP_LINEAR, SKIP_SQUARED = tl.constexpr(search.SKIP_LINEAR), tl.constexpr(search.SKIP_SQUARED)
UNCERTAINTY, STRAYING = tl.constexpr(search.UNCERTAINTY), tl.constexpr(search.STRAYING)


@triton.jit
def _step_costs(
    changes: tl.tensor,
    uncertainty: tl.tensor,
    costs: tl.tensor,
    s: tl.tensor,
    frames: tl.tensor,
    num_steps: tl.tensor,
    rate: tl.tensor,
) -> None:
    """Rows `s` of `search._step_costs`."""
    unsure = tl.load(uncertainty + s, mask=s < frames, other=INFINITY).to(tl.float64)
    tl.store(costs + s * num_steps, rate * STRAYING + unsure * UNCERTAINTY, mask=s <= frames)
    for k in range(1, num_steps):
        last = s - k
        possible = (last >= -1) & (s <= frames)
        into_last = tl.zeros(s.shape, tl.float64)
        into_either, unsure = into_last, into_last
        for ahead in range(1, k):
            skipped = last + ahead
            from_last = changes + last * num_steps + ahead
            from_last = tl.load(from_last, mask=possible & (last >= 0), other=1).to(tl.float64)
            from_next = changes + skipped * num_steps + (k - ahead)
            from_next = tl.load(from_next, mask=possible & (s < frames), other=1).to(tl.float64)
            into_last += from_last * (from_last * SKIP_SQUARED + SKIP_LINEAR)
            into_either += from_next * (from_next * SKIP_SQUARED + SKIP_LINEAR)
            into_either = tl.minimum(into_either, into_last)
            unsure += tl.load(uncertainty + skipped, mask=possible, other=0)
        cost = tl.abs(rate - k) * STRAYING + into_either + unsure * UNCERTAINTY
        tl.store(costs + s * num_steps + k, tl.where(possible, cost, INFINITY), mask=s <= frames)


@triton.jit(do_not_specialize=["most_length", "most_frames", "width", "num_steps"])
def best_paths(
    distances: tl.tensor,  # Up to `rates`, as in `search.Band`.
    band_starts: tl.tensor,
    changes: tl.tensor,
    uncertainty: tl.tensor,
    lengths: tl.tensor,
    model_lengths: tl.tensor,
    rates: tl.tensor,
    steps: tl.tensor,  # [B, S + 1, steps]. This and the next three are scratch.
    nearest: tl.tensor,  # [B, S]
    totals: tl.tensor,  # [B, 2, W], for two frames of the reference in turn
    taken: tl.tensor,  # [B, T, W]
    paths: tl.tensor,  # [B, T], given as zeros
    costs: tl.tensor,  # [B]
    most_length: tl.tensor,
    most_frames: tl.tensor,
    width: tl.tensor,
    num_steps: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    length, frames = tl.load(lengths + b), tl.load(model_lengths + b)
    distances += b * most_length * width
    taken += b * most_length * width
    band_starts += b * most_length
    steps += b * (most_frames + 1) * num_steps
    nearest += b * most_frames
    totals += b * 2 * width

    for first in range(0, frames + 1, BLOCK):
        s = first + tl.arange(0, BLOCK)
        _step_costs(
            changes + b * most_frames * num_steps, uncertainty + b * most_frames, steps, s, frames,
            num_steps, tl.load(rates + b),
        )  # fmt: skip
        least = tl.full([BLOCK], INFINITY, tl.float32)
        for t in range(length):
            w = s - tl.load(band_starts + t)
            own = tl.load(distances + t * width + w, mask=(w >= 0) & (w < width), other=INFINITY)
            least = tl.minimum(least, own)
        tl.store(nearest + s, least, mask=s < frames)
    for first in range(0, width, BLOCK):  # Before the first frame, the path is at frame -1.
        w = first + tl.arange(0, BLOCK)
        tl.store(totals + w, tl.where(w == 0, 0, INFINITY), mask=w < width)

    start = frames * 0 - 1
    for t in range(length):
        tl.debug_barrier()  # One row of `totals` was written, and is now read; the other is reused.
        before, after = totals + t % 2 * width, totals + (1 - t % 2) * width
        start_before, start = start, tl.load(band_starts + t)
        for first in range(0, width, BLOCK):
            w = first + tl.arange(0, BLOCK)
            s = start + w
            real = (w < width) & (s >= 0) & (s < frames)
            best, best_step = tl.full([BLOCK], INFINITY, tl.float64), w * 0
            for k in range(num_steps):
                column = s - k - start_before
                inside = real & (column >= 0) & (column < width)
                total = tl.load(before + column, mask=inside, other=INFINITY)
                total += tl.load(steps + s * num_steps + k, mask=real, other=0)
                best_step, best = tl.where(total < best, k, best_step), tl.minimum(total, best)
            best += tl.load(distances + t * width + w, mask=real, other=0)
            tl.store(after + w, best - tl.load(nearest + s, mask=real, other=0), mask=w < width)
            tl.store(taken + t * width + w, best_step, mask=w < width)

    tl.debug_barrier()  # The way back reads the last totals, and the steps that were taken.
    cost, frame = (frames * 0).to(tl.float64) + INFINITY, frames * 0
    for k in range(1, num_steps):
        place = frames - k - start
        ends_here = (place >= 0) & (place < width)
        whole = tl.load(totals + length % 2 * width + place, mask=ends_here, other=INFINITY)
        whole += tl.load(steps + frames * num_steps + k)
        frame, cost = tl.where(whole < cost, frames - k, frame), tl.minimum(whole, cost)
    tl.store(costs + b, tl.where(length > 0, cost, 0))
    for done in range(length):
        row = length - 1 - done
        tl.store(paths + b * most_length + row, tl.maximum(frame, 0))
        place = frame - tl.load(band_starts + row)
        frame -= tl.load(taken + row * width + place, mask=(place >= 0) & (place < width), other=0)
