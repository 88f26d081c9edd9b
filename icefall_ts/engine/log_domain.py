"""Sums of probabilities that are held as logs. -inf is a zero, and its gradient is 0, not NaN."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from icefall_ts.engine.scores import holds_data

_SMALLEST_FACTOR = -350.0
"""A factor this many nats below its peak counts as zero, so no product leaves float64's range."""

_SMALLEST_SUM = math.exp(-300.0)
"""What those factors would have added to a sum above this is lost in rounding."""

_TERMS_AT_ONCE = 2**22


def normalised(log_weights: Tensor) -> Tensor:
    """The log-softmax of the last dimension. A row that is all -inf stays so."""
    empty = log_weights.detach().amax(dim=-1, keepdim=True) == -math.inf
    return log_weights.masked_fill(empty, 0).log_softmax(dim=-1).masked_fill(empty, -math.inf)


def log_sum(terms: Tensor, dim: int) -> Tensor:
    """`torch.logsumexp`, with a gradient of 0 where all terms are -inf."""
    return _LogSum.apply(terms, dim)


def log_sum_by_group(weights: Tensor, values: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """[G, C]: log Σ exp(weights[n] + values[n, c]) over the n whose `groups[n]` is g."""
    return _LogSumByGroup.apply(weights, values, groups, num_groups)


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    """[B, K, C], float64: log Σ_t exp(left[b, k, t] + right[b, t, c]), exact over any range.

    It is a matrix product of probabilities, with each row of `left` and each column of `right`
    scaled to a peak of one. Entries that underflow there are summed again, term by term.
    """
    return _LogMatmul.apply(left, right)


def _finite(shift: Tensor) -> Tensor:
    """`shift` with 0 for -inf, so that subtracting it from -inf gives no NaN."""
    return shift.masked_fill(shift == -math.inf, 0)


class _LogSum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, terms: Tensor, dim: int) -> Tensor:
        total = terms.logsumexp(dim)
        context.save_for_backward(terms, total)
        context.dim = dim
        return total

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        terms, total = context.saved_tensors
        shares = (terms - _finite(total).unsqueeze(context.dim)).exp_()
        return shares.mul_(upstream.unsqueeze(context.dim)), None


class _LogSumByGroup(torch.autograd.Function):
    """It keeps only its inputs, because `values` may be the largest tensor of a model."""

    @staticmethod
    def forward(
        context: Any, weights: Tensor, values: Tensor, groups: Tensor, num_groups: int
    ) -> Tensor:
        terms = values + weights[:, None]
        peak = terms.new_full((num_groups, terms.size(1)), -math.inf)
        peak = _finite(peak.scatter_reduce_(0, groups[:, None].expand_as(terms), terms, "amax"))
        terms.sub_(peak.index_select(0, groups)).exp_()
        sums = torch.zeros_like(peak).index_add_(0, groups, terms)
        context.save_for_backward(weights, values, groups, peak, sums)
        return sums.log() + peak

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        weights, values, groups, peak, sums = context.saved_tensors
        terms = (values + weights[:, None]).sub_(peak.index_select(0, groups)).exp_()
        terms.mul_((upstream / sums).masked_fill_(sums == 0, 0).index_select(0, groups))
        return terms.sum(dim=1), terms, None, None


class _LogMatmul(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        left_peak, right_peak = left.amax(dim=2, keepdim=True), right.amax(dim=1, keepdim=True)
        sums = left.new_empty((len(left), left.size(1), right.size(2)), dtype=torch.float64)
        for part in _parts(left):
            first = _factors(left[part], left_peak[part])
            second = _factors(right[part], right_peak[part])
            torch.bmm(first, second, out=sums[part])
        peaks = left_peak.double() + right_peak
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
        to_left, to_right = left.new_empty(left.shape), right.new_empty(right.shape)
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
    """One utterance at a time on a CPU, where its factors then fit the cache; elsewhere all."""
    if batch.device.type == "cpu":
        return [slice(b, b + 1) for b in range(len(batch))]
    return [slice(None)]


def _factors(logs: Tensor, peak: Tensor) -> Tensor:
    """exp(logs - peak), in float64."""
    below_peak = logs.to(torch.float64, copy=True).sub_(_finite(peak).double())
    factors = below_peak.clamp_(min=_SMALLEST_FACTOR - 1).exp_()  # An exp that underflows is slow.
    return torch.threshold_(factors, math.exp(_SMALLEST_FACTOR), 0.0)


def _entries(chosen: Tensor, terms_each: int) -> Iterator[tuple[Tensor, ...]]:
    """The indices of the true entries, a few at a time. On a GPU this waits for the device."""
    if holds_data(chosen):
        indices, step = chosen.nonzero(), max(_TERMS_AT_ONCE // terms_each, 1)
        for first in range(0, len(indices), step):
            yield indices[first : first + step].unbind(dim=1)
