"""Chooses scales on a dev set, from a grid that is widened while the choice lies at its edge."""

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.ndimage import uniform_filter

logger = logging.getLogger(__name__)

_SHARES = ("alpha", "null_confidence")  # From 0 to 1.
_OFFSETS = ("word_penalty", "blank_penalty")  # Of either sign. All else is a scale, above zero.
_MOST_ADDED = 10  # Values, to the candidates of one name.
_LARGEST_RATIO = 10.0  # Of an added scale to its neighbour.


def search_grid(
    grid: Mapping[str, Sequence[float]],
    count_errors: Callable[[dict[str, float]], int],
    place: object,
) -> tuple[dict[str, list[float]], np.ndarray, dict[str, float]]:
    """The widened grid, its errors, and the point chosen. A warning names the `place`."""
    candidates = {name: sorted(set(values)) for name, values in grid.items()}
    most = {name: len(values) + _MOST_ADDED for name, values in candidates.items()}
    counts: dict[tuple[float, ...], int] = {}
    while True:
        points = list(itertools.product(*candidates.values()))
        for point in points:
            if point not in counts:
                counts[point] = count_errors(dict(zip(candidates, point)))
        errors = np.reshape([counts[p] for p in points], [len(v) for v in candidates.values()])
        best = {n: candidates[n][i] for n, i in zip(candidates, steadiest_minimum(errors))}
        beyond = {name: _next_value(name, candidates[name], best[name]) for name in best}
        wanted = {name: value for name, value in beyond.items() if value is not None}
        added = {name: wanted[name] for name in wanted if len(candidates[name]) < most[name]}
        if not added:
            break
        for name, value in added.items():
            candidates[name] = sorted([*candidates[name], value])
    for name in wanted:
        logger.warning(
            "%s: %s %g is still at the edge of its grid after %d more values; give it a wider one",
            place,
            name,
            best[name],
            _MOST_ADDED,
        )
    return candidates, errors, best


def _next_value(name: str, values: Sequence[float], chosen: float) -> float | None:
    """One more step outwards, if `chosen` is at an edge of the sorted values and there is room."""
    if len(values) == 1 or values[0] < chosen < values[-1]:
        return None
    inner = values[1] if chosen == values[0] else values[-2]
    value = round(2 * chosen - inner, 6)
    if name in _SHARES:
        value = min(max(value, 0.0), 1.0)
    elif name not in _OFFSETS and inner > 0:
        ratio = min(max(chosen / inner, 1 / _LARGEST_RATIO), _LARGEST_RATIO)
        value = float(f"{chosen * ratio:.4g}")
    is_outwards = value < chosen if chosen == values[0] else value > chosen
    return value if is_outwards else None


def steadiest_minimum(errors: np.ndarray) -> tuple[int, ...]:
    """The place in a grid where errors are few, and few around it.

    A dev set holds so few errors that the very lowest count is mostly luck. Of equal places it
    takes one off the edges, so that a plateau ends the widening of a grid.
    """
    blended = errors + uniform_filter(errors.astype(float), size=3, mode="nearest")
    lowest = np.argwhere(blended.round(6) == blended.round(6).min())
    edges = ((lowest == 0) | (lowest == np.array(errors.shape) - 1)).sum(axis=1)
    return tuple(map(int, lowest[edges.argmin()]))
