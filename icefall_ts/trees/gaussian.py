"""Diagonal Gaussians from moments [..., 1 + 2 D]: the count, then Σx, then Σx²."""

import numpy as np
import scipy.sparse

_RELATIVE_FLOOR = 0.01
_TINY = 1e-10


def pool(moments: np.ndarray, groups: np.ndarray, num_groups: int) -> np.ndarray:
    """[num_groups, 1 + 2 D]: the rows of `moments`, summed by group."""
    size = len(groups)
    members = np.ones(size), groups, np.arange(size + 1)
    return scipy.sparse.csc_matrix(members, shape=(num_groups, size)) @ moments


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
