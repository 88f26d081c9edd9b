"""Operations on whole [B, T, C] tensors. On the CPU each takes one pass and no scratch."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.cpu import threads
from icefall_ts.engine.device import to_device
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.scores import on_host


def inner(weights: Tensor, values: Tensor) -> Tensor:
    """[B], float64: the sum of weights × values, in which a zero weight hides any value."""
    weights, values = weights.detach().to(values), values.detach()
    if not on_host(values):
        return (weights * values).masked_fill_(weights == 0, 0).sum(dim=2).double().sum(dim=1)
    first, second = (each.contiguous().flatten(1).numpy() for each in (weights, values))
    sums = np.empty(len(first))

    def one(utterance: int) -> None:
        sums[utterance] = _inner(first[utterance], second[utterance])

    threads.for_each(one, range(len(sums)))
    return torch.from_numpy(sums)


def mix(
    log_probs: Sequence[Tensor], maps: Sequence[np.ndarray], weights: Sequence[float]
) -> Tensor:
    """[B, T, L]: the sum over m of weights[m] × log_probs[m][:, :, maps[m]]. Maps are trusted."""
    like = log_probs[0]
    if not on_host(like):
        mixed = like.new_zeros(*like.shape[:2], len(maps[0]))
        for values, columns, weight in zip(log_probs, maps, weights):
            index = to_device(columns.astype(np.int64), like.device)
            mixed.add_(values.detach().index_select(2, index), alpha=weight)
        return mixed
    arrays = [values.detach().to(like).contiguous().numpy() for values in log_probs]
    sums = np.empty((*like.shape[:2], len(maps[0])), dtype=arrays[0].dtype)

    def one(utterance: int) -> None:
        sums[utterance] = 0
        for values, columns, weight in zip(arrays, maps, weights):
            _add_columns(sums[utterance], values[utterance], columns, sums.dtype.type(weight))

    threads.for_each(one, range(len(sums)))
    return torch.from_numpy(sums)


def times_each(values: Tensor, factors: Tensor) -> Tensor:
    """`values` [B, T, C] with each utterance multiplied by its one of `factors` [B]."""
    # NumPy asks for huge pages, which makes a large fresh array much cheaper than torch's.
    out = torch.from_numpy(np.empty_like(values.numpy())) if on_host(values) else None
    return torch.mul(values, factors.to(values.dtype)[:, None, None], out=out)


@partial(kernel, fastmath={"reassoc"})
def _inner(weights: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(weights)):
        value = values[i]
        total += np.float64(weights[i]) * (value if weights[i] != 0 else 0)
    return total


@kernel
def _add_columns(sums: np.ndarray, values: np.ndarray, columns: np.ndarray, weight: float) -> None:
    for t in range(len(sums)):
        row, source = sums[t], values[t]
        for label in range(len(columns)):
            row[label] += weight * source[columns[label]]
