"""Steps on large tensors that a CPU takes in its own way, to keep them in its cache."""

import math

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.cpu import simd
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.scores import on_host

_NEGLIGIBLE = {torch.float32: -80.0, torch.float64: -350.0}
"""A term so many nats below its peak counts as zero. In float64, a product of two then fits."""


def parts(batch: Tensor) -> list[slice]:
    """One utterance at a time on a CPU, so that the work stays in the cache; elsewhere all."""
    return [slice(b, b + 1) for b in range(len(batch))] if on_host(batch) else [slice(None)]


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
