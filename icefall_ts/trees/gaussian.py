"""Diagonal Gaussians from moments [..., 1 + 2 D]: the count, then Σx, then Σx²."""

import numpy as np

from icefall_ts.engine.jit import kernel

_RELATIVE_FLOOR = 0.01
_TINY = 1e-10


def pool(moments: np.ndarray, groups: np.ndarray, num_groups: int) -> np.ndarray:
    """[num_groups, 1 + 2 D]: the rows of `moments`, summed by group."""
    sums = np.zeros((num_groups, moments.shape[1]))
    _add_rows(np.ascontiguousarray(moments), np.ascontiguousarray(groups, dtype=np.int64), sums)
    return sums


@kernel
def _add_rows(rows: np.ndarray, groups: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(groups)):
        source, target = rows[row], sums[groups[row]]
        for column in range(len(source)):
            target[column] += source[column]


def mean_and_variance(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays [..., D], which are zero where there are no frames."""
    dim = moments.shape[-1] // 2
    averages = moments[..., 1:] / np.maximum(moments[..., :1], 1e-300)
    mean = averages[..., :dim]
    return mean, np.maximum(averages[..., dim:] - mean**2, 0.0)


def variance_floor(moments: np.ndarray) -> np.ndarray:
    """[D]: a hundredth of the variance of all the data, so that no single frame looks perfect."""
    return np.maximum(_RELATIVE_FLOOR * mean_and_variance(moments.sum(axis=0))[1], _TINY)


def log_likelihood(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """[...]: of the frames, under the best Gaussian whose variance is at least `floor`."""
    variance = mean_and_variance(moments)[1]
    floored = np.maximum(variance, floor)
    per_frame = (np.log(2 * np.pi * floored) + variance / floored).sum(axis=-1)
    return -0.5 * moments[..., 0] * per_frame


@kernel
def split_gains(
    moments: np.ndarray, answers: np.ndarray, floor: np.ndarray, gains: np.ndarray
) -> None:
    """Fill gains [Q]: how much `log_likelihood` rises when moments [N, 1 + 2 D] are pooled into
    two Gaussians by answers [Q, N], not into one. The cost is least when most answers are no.
    """
    dim = len(floor)
    whole, yes = np.zeros(1 + 2 * dim), np.zeros(1 + 2 * dim)
    for row in range(len(moments)):
        for column in range(len(whole)):
            whole[column] += moments[row, column]
    unsplit = _likelihood(whole, floor)
    for question in range(len(answers)):
        yes[:] = 0.0
        for row in range(len(moments)):
            if answers[question, row]:
                source = moments[row]
                for column in range(len(yes)):
                    yes[column] += source[column]
        if 1e-9 * whole[0] < yes[0] < (1 - 1e-9) * whole[0]:
            gains[question] = _likelihood(yes, floor) - unsplit
            for column in range(len(yes)):
                yes[column] = whole[column] - yes[column]
            gains[question] += _likelihood(yes, floor)
        else:
            gains[question] = 0.0


@kernel
def _likelihood(moments: np.ndarray, floor: np.ndarray) -> float:
    """`log_likelihood` less its constant a frame, with one logarithm for many dimensions."""
    dim, share = len(floor), 1 / moments[0]
    total, product = 0.0, 1.0
    for d in range(dim):
        ratio = (moments[1 + dim + d] * share - (moments[1 + d] * share) ** 2) / floor[d]
        total += min(max(ratio, 0.0), 1.0)
        product *= max(ratio, 1.0)
        if product > 1e200:
            total, product = total + np.log(product), 1.0
    return -0.5 * moments[0] * (total + np.log(product))
