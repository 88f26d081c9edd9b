"""Sums of probabilities that are held as logs. -inf is a zero, and its gradient is 0, not NaN."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from icefall_ts.engine.cpu import simd
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.scores import holds_data

_NEGLIGIBLE = {torch.float32: -80.0, torch.float64: -350.0}
"""A term so many nats below its peak counts as zero. In float64, a product of two then fits."""

_SMALLEST_SUM = math.exp(-300.0)
"""What negligible products would have added to a sum above this is lost in rounding."""

_SMALLEST_GRADIENT = 1e-22
"""Smaller ones become zero, since denormal numbers would slow a model's backward pass on a CPU."""

_TERMS_AT_ONCE = 2**22


def on_host(tensor: Tensor) -> bool:
    """Whether NumPy can read the tensor in place."""
    return tensor.device.type == "cpu" and holds_data(tensor)


def widened(values: Tensor) -> Tensor:
    """`values` in float32 if they are in half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def normalised(log_weights: Tensor) -> Tensor:
    """The log-softmax of the last dimension, which must hold no NaN. A row of -inf stays so."""
    return _Normalised.apply(log_weights)


def log_sum(terms: Tensor, dim: int) -> Tensor:
    """`torch.logsumexp`, with a gradient of 0 where all terms are -inf."""
    return _LogSum.apply(terms, dim)


def log_softmax_and_columns(
    logits: Tensor, unused: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor]:
    """The log-softmax of `logits` [B, N, C], and its `columns` [B, N, J], in at least float32.

    Rows that are `unused` [B, N] may hold anything; they come out uniform, and get no gradient.
    Doing these steps as one saves three tensors of the size of the logits.
    """
    return _LogSoftmaxAndColumns.apply(logits, unused, columns)


def log_sum_by_group(weights: Tensor, values: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """[B, G, C]: log Σ exp(weights[b, n] + values[b, n, c]) over the n with `groups[b, n]` = g."""
    return _LogSumByGroup.apply(weights, values, groups, num_groups)


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    """[B, K, C], float64: log Σ_t exp(left[b, k, t] + right[b, t, c]), exact over any range.

    It is a matrix product of probabilities, with each row of `left` and each column of `right`
    scaled to a peak of one. Entries that underflow there are summed again, term by term.
    """
    return _LogMatmul.apply(left, right)


def _finite(shift: Tensor) -> Tensor:
    """`shift` with 0 for -inf, so that subtracting it from -inf gives no NaN."""
    return shift.nan_to_num(neginf=0)


class _Normalised(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, log_weights: Tensor) -> Tensor:
        log_p = log_weights.log_softmax(dim=-1).nan_to_num_(nan=-math.inf, neginf=-math.inf)
        context.save_for_backward(log_p)
        return log_p

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> Tensor:
        (log_p,) = context.saved_tensors
        return upstream.addcmul(_exp(log_p.clone()), upstream.sum(dim=-1, keepdim=True), value=-1)


class _LogSum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, terms: Tensor, dim: int) -> Tensor:
        peak = _finite(terms.amax(dim, keepdim=True))
        scaled = _exp(terms - peak)
        total = scaled.sum(dim, keepdim=True)  # It is at least 1, or else 0.
        context.save_for_backward(scaled, total)
        context.dim = dim
        return (total.log() + peak).squeeze(dim)

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        scaled, total = context.saved_tensors
        return scaled * (upstream.unsqueeze(context.dim) / total.clamp(min=1)), None


class _LogSoftmaxAndColumns(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, logits: Tensor, unused: Tensor, columns: Tensor
    ) -> tuple[Tensor, Tensor]:
        log_p = _empty_like(logits, torch.promote_types(logits.dtype, torch.float32))
        for part in _parts(logits):
            log_p[part] = logits[part].log_softmax(dim=2, dtype=log_p.dtype)
        _fill_rows(log_p, unused, -math.log(logits.size(2)))
        context.save_for_backward(log_p, unused, columns)
        return log_p, log_p.gather(2, columns)

    @staticmethod
    @once_differentiable
    def backward(context: Any, to_log_p: Tensor, to_columns: Tensor) -> tuple[Tensor, None, None]:
        log_p, unused, columns = context.saved_tensors
        to_logits = _empty_like(log_p)
        for part in _parts(log_p):
            total = to_log_p[part].scatter_add(2, columns[part], to_columns[part])
            total.addcmul_(_exp(log_p[part].clone()), total.sum(dim=2, keepdim=True), value=-1)
            torch.ops.aten.hardshrink.out(total, _SMALLEST_GRADIENT, out=to_logits[part])
        _fill_rows(to_logits, unused, 0)
        return to_logits, None, None


class _LogSumByGroup(torch.autograd.Function):
    """It keeps only its inputs, because `values` may be the largest tensor of a model."""

    @staticmethod
    def forward(
        context: Any, weights: Tensor, values: Tensor, groups: Tensor, num_groups: int
    ) -> Tensor:
        batch, _, columns = values.shape
        rows = groups + num_groups * torch.arange(batch, device=groups.device)[:, None]
        peak = values.new_full((batch * num_groups, columns), -math.inf)
        sums = torch.zeros_like(peak)
        for part in _parts(values):
            row, terms = rows[part].flatten(), _terms(weights[part], values[part])
            peak.scatter_reduce_(0, row[:, None].expand_as(terms), terms, "amax")
            terms.sub_(peak.index_select(0, row).nan_to_num_(neginf=0))
            sums.index_add_(0, row, _exp(terms))
        context.save_for_backward(weights, values, rows, _finite(peak), sums)
        return (sums.log() + peak).view(batch, num_groups, columns)

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        weights, values, rows, peak, sums = context.saved_tensors
        to_sums = upstream.flatten(0, 1) / sums.clamp(min=1)  # A sum is at least 1, or else 0.
        to_values = _empty_like(values)
        for part in _parts(values):
            row, terms = rows[part].flatten(), to_values[part].flatten(0, 1)
            torch.add(values[part], weights[part, :, None], out=to_values[part])
            shares = _exp(terms.sub_(peak.index_select(0, row)))
            torch.mul(shares, to_sums.index_select(0, row), out=terms)
        return to_values.sum(dim=2), to_values, None, None


def _terms(weights: Tensor, values: Tensor) -> Tensor:
    return (values + weights[..., None]).flatten(0, 1)


class _LogMatmul(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        left_peak = left.amax(dim=2, keepdim=True).double()
        right_peak = right.amax(dim=1, keepdim=True).double()
        peaks = left_peak + right_peak
        left_peak, right_peak = _finite(left_peak), _finite(right_peak)
        sums = _empty_like(peaks)
        for part in _parts(left):
            first = _factors(left[part], left_peak[part])
            second = _factors(right[part], right_peak[part])
            torch.bmm(first, second, out=sums[part])
        result = sums.log().add_(peaks)
        too_small = sums < _SMALLEST_SUM
        underflowed = too_small & (peaks > -math.inf)
        for b, k, c in _entries(underflowed, left.size(2)):
            result[b, k, c] = (left[b, k].double() + right[b, :, c]).logsumexp(dim=1)
        inverse = sums.reciprocal_().masked_fill_(too_small, 0)
        context.save_for_backward(left, right, left_peak, right_peak, inverse, underflowed)
        return result

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        left, right, left_peak, right_peak, inverse, underflowed = context.saved_tensors
        to_left, to_right = _empty_like(left), _empty_like(right)
        for part in _parts(left):
            first = _factors(left[part], left_peak[part])
            second = _factors(right[part], right_peak[part])
            to_sums = upstream[part] * inverse[part]
            to_left[part] = torch.bmm(to_sums, second.mT).mul_(first)
            to_right[part] = torch.bmm(first.mT, to_sums).mul_(second)
        for b, k, c in _entries(underflowed, left.size(2)):
            shares = normalised(left[b, k].double() + right[b, :, c]).exp_()
            to_terms = shares.mul_(upstream[b, k, c, None])
            to_left.index_put_((b, k), to_terms.to(left.dtype), accumulate=True)
            to_right.mT.index_put_((b, c), to_terms.to(right.dtype), accumulate=True)
        return to_left, to_right


def _parts(batch: Tensor) -> list[slice]:
    """One utterance at a time on a CPU, so that the work stays in the cache; elsewhere all."""
    return [slice(b, b + 1) for b in range(len(batch))] if on_host(batch) else [slice(None)]


def _empty_like(like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A contiguous tensor. On a CPU it is NumPy's, whose huge pages are much cheaper to fill."""
    dtype = dtype or like.dtype
    if not on_host(like) or not like.numel():
        return like.new_empty(like.shape, dtype=dtype)
    numpy_type = np.float64 if dtype == torch.float64 else np.float32
    return torch.from_numpy(np.empty(like.shape, numpy_type))


def _fill_rows(values: Tensor, chosen: Tensor, value: float) -> None:
    """Fill the `chosen` [B, N] rows of `values` [B, N, C]. A CPU need not visit the others."""
    if on_host(values):
        values.numpy()[chosen.numpy()] = value
    else:
        values.masked_fill_(chosen[..., None], value)


def _exp(logs: Tensor) -> Tensor:
    """exp of values that are at most 0, with zero for negligible ones. It may overwrite `logs`."""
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


def _factors(logs: Tensor, peak: Tensor) -> Tensor:
    """exp(logs - peak), contiguous and in the float64 of `peak`."""
    return _exp(torch.sub(logs, peak, out=peak.new_empty(logs.shape)))


def _entries(chosen: Tensor, terms_each: int) -> Iterator[tuple[Tensor, ...]]:
    """The indices of the true entries, a few at a time. On a GPU this waits for the device."""
    if holds_data(chosen):
        indices, step = chosen.nonzero(), max(_TERMS_AT_ONCE // terms_each, 1)
        for first in range(0, len(indices), step):
            yield indices[first : first + step].unbind(dim=1)
