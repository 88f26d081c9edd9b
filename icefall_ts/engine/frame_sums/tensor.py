"""The sum over frames in torch's own operations, for any device, in a way for each layout.

- Shared outputs, as in CTC: a matrix product of probabilities, with each prefix of α and each
  output of p scaled to a peak of one. Entries that underflow there are summed again, term by term.
- Ranges, as in a transducer: the terms are scattered to their prefixes, as narrow as log p.
- All prefixes: a plain sum over one dimension.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from icefall_ts.engine.large_tensors import blocks, empty_like, exp_in_place, parts, scaled_columns
from icefall_ts.engine.scores import holds_data

_SMALLEST_SUM = -300.0
"""What negligible products would have added to a sum above e to this is lost in rounding."""

_TERMS_AT_ONCE = 2**22


def is_shared(log_p: Tensor, first: Tensor | None) -> bool:
    return first is None and log_p.size(2) == 1


def forward(alpha: Tensor, log_p: Tensor, first: Tensor | None, prefixes: int) -> Tensor:
    if first is not None:
        return _scattered(alpha, log_p, first, prefixes)
    if is_shared(log_p, first):
        return _product(alpha, log_p.squeeze(2))
    terms = alpha[..., None] + log_p
    peak = _finite(terms.amax(dim=1))
    return exp_in_place(terms.sub_(peak[:, None])).sum(dim=1).log_().add_(peak)


def backward(
    alpha: Tensor, log_p: Tensor, first: Tensor | None, sums: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor]:
    if first is not None:
        return _scattered_backward(alpha, log_p, first, sums, upstream)
    if is_shared(log_p, first):
        to_alpha, to_log_p = _product_backward(alpha, log_p.squeeze(2), sums, upstream)
        return to_alpha, to_log_p.unsqueeze(2)
    shares = exp_in_place((alpha[..., None] + log_p).sub_(_finite(sums)[:, None]))
    to_terms = shares.mul_(upstream[:, None])
    return to_terms.sum(dim=3), to_terms.to(log_p.dtype)


def _finite(shift: Tensor) -> Tensor:
    """`shift` with 0 for -inf, so that subtracting it from -inf gives no NaN."""
    return shift.nan_to_num(neginf=0)


def _by_prefix(
    alpha: Tensor, first: Tensor, prefixes: int, narrow: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """Group the cells, and scale each prefix's α to a peak of one so that it can be `narrow`.

    Returns:
        row: [B, T, R], each cell's row of the sums as [B · K, C].
        scale: [B · K, 1].
        weight: [B, T, R, 1], α less its scale.
    """
    batch, _, cells = alpha.shape
    k = (first[..., None] + torch.arange(cells, device=first.device)).clamp_(max=prefixes - 1)
    row = k + prefixes * torch.arange(batch, device=first.device)[:, None, None]
    peak = alpha.new_full((batch * prefixes,), -math.inf)
    scale = _finite(peak.scatter_reduce_(0, row.flatten(), alpha.flatten(), "amax"))
    weight = alpha - scale.index_select(0, row.flatten()).view_as(alpha)
    return row, scale[:, None], weight.to(narrow)[..., None]


def _scattered(alpha: Tensor, log_p: Tensor, first: Tensor, prefixes: int) -> Tensor:
    batch, outputs = len(alpha), log_p.size(3)
    rows, scale, weight = _by_prefix(alpha, first, prefixes, log_p.dtype)
    peak = log_p.new_full((batch * prefixes, outputs), -math.inf)
    total = torch.zeros_like(peak)
    rows, cells, weight = rows.flatten(), log_p.flatten(0, 2), weight.flatten(0, 2)
    for some in blocks(cells):
        terms = cells[some] + weight[some]
        peak.scatter_reduce_(0, rows[some, None].expand_as(terms), terms, "amax")
    shift = _finite(peak)
    for some in blocks(cells):
        terms = (cells[some] + weight[some]).sub_(shift.index_select(0, rows[some]))
        total.index_add_(0, rows[some], exp_in_place(terms))
    return (total.log_() + (peak + scale)).view(batch, prefixes, outputs)


def _scattered_backward(
    alpha: Tensor, log_p: Tensor, first: Tensor, sums: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor]:
    rows, scale, weight = _by_prefix(alpha, first, sums.size(1), log_p.dtype)
    total = _finite(sums.flatten(0, 1) - scale)
    rounded = total.to(log_p.dtype)
    to_sums = (upstream.flatten(0, 1) * (rounded - total).exp_()).to(log_p.dtype)
    to_log_p = empty_like(log_p)
    rows, cells, weight = rows.flatten(), log_p.flatten(0, 2), weight.flatten(0, 2)
    for some in blocks(cells):
        terms = torch.add(cells[some], weight[some], out=to_log_p.view_as(cells)[some])
        shares = exp_in_place(terms.sub_(rounded.index_select(0, rows[some])))
        torch.mul(shares, to_sums.index_select(0, rows[some]), out=terms)
    return to_log_p.sum(dim=3).double(), to_log_p


def _product(alpha: Tensor, log_p: Tensor) -> Tensor:
    """`alpha` is [B, T, K], and `log_p` [B, T, C]."""
    sums = alpha.new_empty((len(alpha), alpha.size(2), log_p.size(2)))
    underflowed = torch.empty_like(sums, dtype=torch.bool)
    for part in parts(alpha):
        left, alpha_peak = scaled_columns(alpha[part])
        right, p_peak = scaled_columns(log_p[part])
        peaks, below_peaks = alpha_peak.mT + p_peak, torch.bmm(left.mT, right).log_()
        underflowed[part] = (below_peaks < _SMALLEST_SUM) & (peaks > -math.inf)
        torch.add(peaks, below_peaks, out=sums[part])
    for b, k, c in _entries(underflowed, alpha.size(1)):
        sums[b, k, c] = (alpha[b, :, k] + log_p[b, :, c]).logsumexp(dim=1)
    return sums


def _product_backward(
    alpha: Tensor, log_p: Tensor, sums: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor]:
    underflowed = torch.empty_like(sums, dtype=torch.bool)
    to_alpha, to_log_p = empty_like(alpha), empty_like(log_p)
    for part in parts(alpha):
        left, alpha_peak = scaled_columns(alpha[part])
        right, p_peak = scaled_columns(log_p[part])
        below_peaks = sums[part] - _finite(alpha_peak.mT + p_peak)
        too_small = below_peaks < _SMALLEST_SUM
        underflowed[part] = too_small & (below_peaks > -math.inf)
        to_product = (upstream[part] / exp_in_place(below_peaks)).masked_fill_(too_small, 0)
        to_alpha[part] = torch.bmm(right, to_product.mT).mul_(left)
        to_log_p[part] = torch.bmm(left, to_product).mul_(right)
    for b, k, c in _entries(underflowed, alpha.size(1)):
        shares = (alpha[b, :, k] + log_p[b, :, c]).softmax(dim=1)
        to_terms = shares.mul_(upstream[b, k, c, None])
        to_alpha.mT.index_put_((b, k), to_terms, accumulate=True)
        to_log_p.mT.index_put_((b, c), to_terms.to(log_p.dtype), accumulate=True)
    return to_alpha, to_log_p


def _entries(chosen: Tensor, terms_each: int) -> Iterator[tuple[Tensor, ...]]:
    """The indices of the true entries, a few at a time. On a GPU this waits for the device."""
    if holds_data(chosen):
        indices, step = chosen.nonzero(), max(_TERMS_AT_ONCE // terms_each, 1)
        for first in range(0, len(indices), step):
            yield indices[first : first + step].unbind(dim=1)
