"""Steps on large tensors, taken so that they fit a CPU's cache or a device's memory."""

import math

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.cpu import simd
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.scores import on_host

_NEGLIGIBLE = {torch.float32: -80.0, torch.float64: -350.0}
"""A term so many nats below its peak counts as zero. In float64, a product of two then fits."""

_LARGEST_WHOLE, _LARGEST_PART, _CACHED = 2**26, 2**23, 2**18
"""In elements."""


def parts(batch: Tensor) -> list[slice]:
    """One utterance at a time on a CPU, so that the work stays in the cache; elsewhere all."""
    return [slice(b, b + 1) for b in range(len(batch))] if on_host(batch) else [slice(None)]


def few_at_a_time(batch: Tensor) -> list[slice]:
    """The whole batch, unless it is so large that copies of it would strain a device's memory."""
    if batch.numel() <= _LARGEST_WHOLE:
        return [slice(None)]
    step = max(_LARGEST_PART // batch[0].numel(), 1)
    return [slice(first, first + step) for first in range(0, len(batch), step)]


def blocks(rows: Tensor) -> list[slice]:
    """Of `rows` [N, C]: on a CPU as many as fit its cache, and elsewhere `few_at_a_time`."""
    if not on_host(rows):
        return few_at_a_time(rows)
    step = max(_CACHED // rows.size(1), 1)
    return [slice(first, first + step) for first in range(0, max(len(rows), 1), step)]


def empty_like(like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A contiguous tensor. On a CPU it is NumPy's, whose huge pages are much cheaper to fill."""
    dtype = dtype or like.dtype
    if not on_host(like) or not like.numel():
        return like.new_empty(like.shape, dtype=dtype)
    numpy_type = np.float64 if dtype == torch.float64 else np.float32
    return torch.from_numpy(np.empty(like.shape, numpy_type))


def exp_in_place(logs: Tensor) -> Tensor:
    """exp of values that are at most 0, with zero for negligible ones. Use what it returns."""
    smallest = math.exp(_NEGLIGIBLE[logs.dtype])
    if not on_host(logs):
        return torch.threshold_(logs.exp_(), smallest, 0.0)
    logs = logs.contiguous()
    flat = logs.numpy().reshape(-1)
    lanes = simd.lanes_of(flat.dtype)
    whole = len(flat) - len(flat) % lanes
    _exp_rows(flat[:whole].reshape(-1, lanes), flat.dtype.type(smallest))
    flat[whole:] = np.maximum(np.exp(flat[whole:]) - smallest, 0)
    return logs


@kernel
def _exp_rows(tile: np.ndarray, smallest: float) -> None:
    """torch's exp takes several times as long, and far longer where it underflows."""
    zero, least = simd.splat(tile, 0), simd.splat(tile, smallest)
    for row in range(len(tile)):
        simd.store(tile, row, simd.maximum(simd.exp(simd.load(tile, row)) - least, zero))


def scaled_columns(logs: Tensor) -> tuple[Tensor, Tensor]:
    """exp(`logs` [B, T, C] - peak) and the peak [B, 1, C] of each column, both in float64."""
    if not on_host(logs):
        peak = logs.amax(dim=1, keepdim=True).double()
        return exp_in_place(logs - peak.nan_to_num(neginf=0)), peak
    gaps, peaks = np.empty(logs.shape), np.full((len(logs), logs.size(2)), -math.inf)
    _below_peaks(logs.detach().contiguous().numpy(), gaps, peaks)
    return exp_in_place(torch.from_numpy(gaps)), torch.from_numpy(peaks[:, None])


@kernel
def _below_peaks(logs: np.ndarray, gaps: np.ndarray, peaks: np.ndarray) -> None:
    batch, frames, columns = logs.shape
    for b in range(batch):
        peak = peaks[b]
        for t in range(frames):
            row = logs[b, t]
            for c in range(columns):
                peak[c] = row[c] if row[c] > peak[c] else peak[c]
        for t in range(frames):
            row, gap = logs[b, t], gaps[b, t]
            for c in range(columns):
                gap[c] = row[c] - (peak[c] if peak[c] > -math.inf else 0.0)
