"""Sums of probabilities that are held as logs. -inf is a zero, and its gradient is 0, not NaN."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from icefall_ts.engine.frame_sums import sum_over_frames
from icefall_ts.engine.large_tensors import blocks, empty_like, exp_in_place, parts
from icefall_ts.engine.scores import on_host

_SMALLEST_GRADIENT = 1e-22
"""Smaller ones become zero, since denormal numbers would slow a model's backward pass on a CPU."""


def widened(values: Tensor) -> Tensor:
    """`values` in float32 if they are in half precision."""
    return values.to(_wide_type(values))


def _wide_type(values: Tensor) -> torch.dtype:
    return torch.float64 if values.dtype == torch.float64 else torch.float32


def normalised(log_weights: Tensor) -> Tensor:
    """The log-softmax of the last dimension, which must hold no NaN. A row of -inf stays so."""
    return _Normalised.apply(log_weights)


def log_sum_of_pairs(terms: Tensor) -> Tensor:
    """`torch.logaddexp` within a last dimension of 2, with a gradient of 0 where both are -inf."""
    return _LogSumOfPairs.apply(terms)


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    """[B, K, C], float64: log Σ_t exp(left[b, k, t] + right[b, t, c]), exact over any range."""
    return sum_over_frames(left.mT.double(), right.unsqueeze(2), None, left.size(1))


def log_softmax_and_columns(
    logits: Tensor, unused: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor]:
    """The log-softmax of `logits` [B, ..., C], and its `columns` [B, ..., J], in at least float32.

    Rows that are `unused` [B, ...] may hold anything, and come out as -inf. Doing these steps as
    one saves three tensors of the size of the logits.
    """
    return _LogSoftmaxAndColumns.apply(logits, unused, columns)


def split_log_softmax(logits: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-softmax of `logits` [B, ..., C], without a tensor of their size. They hold no NaN.

    Returns:
        logits: the same, for **one** further operation, whose gradient is then added to in place.
        normalisers: [B, ...], in at least float32. The log-softmax is the logits minus these.
        chosen: [B, ..., J], the `columns` of the log-softmax.
    """
    return _SplitLogSoftmax.apply(logits, columns)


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
        return _back_through_log_softmax(upstream, log_p)


class _LogSumOfPairs(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, terms: Tensor) -> Tensor:
        context.save_for_backward(terms)
        return torch.logaddexp(terms[..., 0], terms[..., 1])

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> Tensor:
        (terms,) = context.saved_tensors
        return terms.softmax(dim=-1).nan_to_num_(nan=0).mul_(upstream[..., None])


class _LogSoftmaxAndColumns(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, logits: Tensor, unused: Tensor, columns: Tensor
    ) -> tuple[Tensor, Tensor]:
        dtype = _wide_type(logits)
        if on_host(logits):
            log_p = empty_like(logits, dtype)
            for part in parts(logits):
                log_p[part] = logits[part].log_softmax(dim=-1, dtype=dtype)
            log_p.numpy()[unused.numpy()] = -math.inf  # It need not visit the other rows.
        else:
            log_p = logits.log_softmax(dim=-1, dtype=dtype)
            log_p.masked_fill_(unused[..., None], -math.inf)
        context.save_for_backward(log_p, columns)
        return log_p, log_p.gather(-1, columns)

    @staticmethod
    @once_differentiable
    def backward(context: Any, to_log_p: Tensor, to_columns: Tensor) -> tuple[Tensor, None, None]:
        log_p, columns = context.saved_tensors
        to_logits = empty_like(log_p)
        for part in parts(log_p):
            total = to_log_p[part].scatter_add(-1, columns[part], to_columns[part])
            total = _back_through_log_softmax(total, log_p[part])
            torch.ops.aten.hardshrink.out(total, _SMALLEST_GRADIENT, out=to_logits[part])
        return to_logits, None, None


class _SplitLogSoftmax(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, logits: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = logits.flatten(0, -2)
        totals = rows.new_empty(len(rows), dtype=_wide_type(rows))
        for some in blocks(rows):
            totals[some] = _log_total(widened(rows[some]))
        normalisers = totals.nan_to_num_(neginf=0).view(logits.shape[:-1])
        context.save_for_backward(logits, normalisers, columns)
        return logits, normalisers, logits.gather(-1, columns) - normalisers[..., None]

    @staticmethod
    @once_differentiable
    def backward(
        context: Any, to_logits: Tensor, to_normalisers: Tensor, to_chosen: Tensor
    ) -> tuple[Tensor, None]:
        logits, normalisers, columns = context.saved_tensors
        through_p = (to_normalisers - to_chosen.sum(dim=-1)).reshape(-1, 1)
        rows, to_rows, columns, to_chosen, normalisers = (
            each.flatten(0, -2)
            for each in (logits, to_logits, columns, to_chosen, normalisers[..., None])
        )
        for some in blocks(rows):
            total = exp_in_place(rows[some] - normalisers[some])
            total.mul_(through_p[some]).add_(to_rows[some])
            total.scatter_add_(1, columns[some], to_chosen[some])
            to_rows[some] = torch.ops.aten.hardshrink.out(total, _SMALLEST_GRADIENT, out=total)
        return to_rows.view_as(logits), None


def _log_total(logs: Tensor) -> Tensor:
    """`torch.logsumexp` of the last dimension, with the faster exp."""
    if not on_host(logs):
        return logs.logsumexp(dim=-1)
    peak = logs.amax(dim=-1).nan_to_num_(neginf=0)
    return exp_in_place(logs - peak[..., None]).sum(dim=-1).log_().add_(peak)


def _back_through_log_softmax(upstream: Tensor, log_p: Tensor) -> Tensor:
    """upstream - p · Σ upstream, along the last dimension."""
    if not on_host(log_p):  # One launch.
        last = log_p.dim() - 1
        return torch.ops.aten._log_softmax_backward_data(upstream, log_p, last, log_p.dtype)
    p = exp_in_place(log_p.clone())
    return torch.addcmul(upstream, p, upstream.sum(dim=-1, keepdim=True), value=-1, out=p)
