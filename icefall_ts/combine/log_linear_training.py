"""Training the log-linear model on lattices: Yang et al. (2016), section 4."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, sparse

from icefall_ts.combine.log_linear import LogLinearModel, aligned_frames, segment_features
from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.oracle import oracle_path
from icefall_ts.engine.jit import kernel
from icefall_ts.errors import InputError
from icefall_ts.progress import progress_if_slow

logger = logging.getLogger(__name__)

CRITERIA = ("likelihood", "large-margin")


@dataclass(frozen=True, eq=False)
class Example:
    """One training utterance.

    Attributes:
        features: Φ of each arc, [A, D].
        target: Φ of the reference path, [D].
        loss: [A], the frames of each arc whose phone is not the reference path's.
    """

    lattice: Lattice
    features: sparse.csr_matrix
    target: np.ndarray
    loss: np.ndarray


def train_log_linear(
    graph: DecodingGraph,
    lattices: Mapping[str, Lattice],
    scores: Sequence[Mapping[str, Any]],
    references: Mapping[str, Sequence[str]],
    prior: LogLinearModel,
    *,
    criterion: str = "likelihood",
    variance: float = 1e-3,
    margin: float = 1.0,
    tolerance: float = 1e-4,
    max_iterations: int = 1000,
) -> LogLinearModel:
    """Minimise ‖η - prior‖² / variance plus a criterion, summed over the utterances.

    The reference path of an utterance is the path of its lattice with the fewest word errors.

    Args:
        lattices: from joint decoding with `graph`, of speech that no system was trained on.
        scores: for each system, [T, C_m] by utterance id.
        criterion: "likelihood" is conditional maximum likelihood, equation 11, by L-BFGS.
            "large-margin" is the structured SVM of equation 13, by cutting planes.
        variance: the paper's C. `cross_validate_log_linear` chooses it.
        margin: the lead that "large-margin" asks for each frame that has the wrong phone.
        tolerance: training stops this close to the minimum, as a fraction of the objective.
    """
    check_options(criterion, variance, margin, tolerance, max_iterations)
    prior.check(graph, len(scores))
    examples = make_examples(graph, lattices, scores, references, prior)
    return fit(examples, prior, criterion, variance, margin, tolerance, max_iterations)


def check_options(
    criterion: str, variance: float, margin: float, tolerance: float, max_iterations: int
) -> None:
    if criterion not in CRITERIA:
        raise InputError(f"criterion must be one of {CRITERIA}, not {criterion!r}")
    if not (0 < variance < np.inf and 0 <= margin < np.inf and tolerance > 0 < max_iterations):
        raise InputError(
            "variance, tolerance and max_iterations must be above zero, and margin zero or more"
        )


def fit(
    examples: Sequence[Example],
    prior: LogLinearModel,
    criterion: str,
    variance: float,
    margin: float,
    tolerance: float,
    max_iterations: int,
) -> LogLinearModel:
    """`train_log_linear` for examples that have been made, and options that have been checked."""
    mean = prior.parameters
    if criterion == "likelihood":
        shift, value, gap = _quasi_newton(examples, mean, variance, tolerance, max_iterations)
    else:
        shift, value, gap = _cutting_planes(
            examples, mean, variance, margin, tolerance, max_iterations
        )
    if gap > tolerance * max(value, 1.0):
        logger.warning(
            "log-linear training stopped at objective %.6g, up to %.3g above the minimum; raise "
            "max_iterations or lower the variance",
            value,
            gap,
        )
    return prior.with_parameters(mean + shift)


def make_examples(
    graph: DecodingGraph,
    lattices: Mapping[str, Lattice],
    scores: Sequence[Mapping[str, Any]],
    references: Mapping[str, Sequence[str]],
    prior: LogLinearModel,
) -> list[Example]:
    """An example for each lattice that has a path."""
    examples, empty = [], []
    for name, lattice in progress_if_slow(lattices.items(), "features", unit="utterance"):
        if name not in references:
            raise InputError(f"utterance {name} has a lattice but no reference")
        if any(name not in system for system in scores):
            raise InputError(f"utterance {name} has a lattice, but not scores from every system")
        if lattice.is_empty:
            empty.append(name)
            continue
        frames = [system[name] for system in scores]
        features = segment_features(lattice, graph, frames, name)
        # Of the paths with the fewest errors, the prior's favourite.
        acoustic = features @ prior.parameters
        weighted = Lattice(lattice.src, lattice.dst, lattice.words, acoustic, 0 * acoustic)
        path = oracle_path(weighted, references[name]).arcs
        arc, frame, label = aligned_frames(lattice, graph, min(map(len, frames)), name)
        phone = graph.phones[label]
        wrong = phone != phone[np.isin(arc, path)][frame]
        loss = np.bincount(arc, wrong, lattice.num_arcs)
        examples.append(Example(lattice, features, _path_features(features, path), loss))
    if not examples:
        raise InputError("there is no lattice with a path to train on")
    if empty:
        logger.warning("%d empty lattice(s) take no part, such as %s", len(empty), empty[0])
    return examples


def likelihood_loss(examples: Sequence[Example], eta: np.ndarray) -> tuple[float, np.ndarray]:
    """-Σ log P(reference path), and its gradient."""
    total, gradient = 0.0, np.zeros_like(eta)
    for example in examples:
        lattice, scores = example.lattice, example.features @ eta
        alpha, beta = lattice.forward(scores), lattice.backward(scores)
        posteriors = np.exp(alpha[lattice.src] + scores + beta[lattice.dst] - alpha[-1])
        total += alpha[-1] - example.target @ eta
        gradient += posteriors @ example.features - example.target
    return total, gradient


def hinge_loss(
    examples: Sequence[Example], eta: np.ndarray, margin: float
) -> tuple[float, np.ndarray]:
    """By how much the closest rivals violate their margins, in sum, and a subgradient."""
    total, gradient = 0.0, np.zeros_like(eta)
    for example in examples:
        # The reference is among the paths, so the violation is never negative.
        rival = example.lattice.best_path_under(example.features @ eta + margin * example.loss)
        total += rival.score - example.target @ eta
        gradient += _path_features(example.features, rival.arcs) - example.target
    return total, gradient


def _path_features(features: sparse.csr_matrix, arcs: np.ndarray) -> np.ndarray:
    return np.bincount(arcs, minlength=features.shape[0]).astype(np.float64) @ features


def _quasi_newton(
    examples: Sequence[Example], mean: np.ndarray, variance: float, tolerance: float, limit: int
) -> tuple[np.ndarray, float, float]:
    """η - mean, its objective, and a bound on that objective's distance from the minimum."""

    def objective(shift: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = likelihood_loss(examples, mean + shift)
        return shift @ shift / variance + loss, 2 * shift / variance + gradient

    # The prior makes the objective strongly convex: it is within C ‖gradient‖² / 4 of its minimum.
    options = {"maxiter": limit, "ftol": 0.0, "gtol": np.sqrt(4 * tolerance / variance / len(mean))}
    with progress_if_slow(None, "L-BFGS") as bar:

        def advance(_: np.ndarray) -> None:
            bar.update()

        result = optimize.minimize(
            objective, 0 * mean, jac=True, method="L-BFGS-B", callback=advance, options=options
        )
    return result.x, result.fun, variance * (result.jac @ result.jac) / 4


def _cutting_planes(
    examples: Sequence[Example],
    mean: np.ndarray,
    variance: float,
    margin: float,
    tolerance: float,
    limit: int,
) -> tuple[np.ndarray, float, float]:
    """As `_quasi_newton`, by the one-slack algorithm of Joachims, Finley and Yu.

    Each pass over the data gives a plane b + a·w below the hinge loss. The next w minimises the
    prior plus the highest plane. That problem's dual is to maximise α·b - C ‖Σ α a‖² / 4 over
    the simplex, and any α gives a lower bound on the objective.
    """
    slopes, heights, alpha = np.zeros((1, len(mean))), np.zeros(1), np.ones(1)
    shift = best = 0 * mean
    upper, lower = np.inf, 0.0
    for _ in progress_if_slow(range(limit), "cutting planes"):
        loss, slope = hinge_loss(examples, mean + shift, margin)
        if (value := shift @ shift / variance + loss) < upper:
            upper, best = value, shift
        if upper - lower <= tolerance * max(upper, 1.0):
            break
        slopes, heights = np.vstack([slopes, slope]), np.append(heights, loss - slope @ shift)
        alpha = np.append(alpha, 0.0)
        _maximise_on_simplex(
            slopes @ slopes.T * (variance / 2), heights, alpha, (upper - lower) / 100
        )
        shift = -variance / 2 * (alpha @ slopes)
        lower = max(lower, float(alpha @ heights - shift @ shift / variance))
    return best, upper, upper - lower


@kernel
def _maximise_on_simplex(gram: np.ndarray, b: np.ndarray, alpha: np.ndarray, gap: float) -> None:
    """Raise α·b - α' gram α / 2 in place, by moving weight within the best pair each time."""
    slope = b.copy()
    for i in range(len(b)):
        for j in range(len(b)):
            slope[i] -= gram[i, j] * alpha[j]
    for _ in range(100_000):
        up, mean_slope = 0, 0.0
        for i in range(len(b)):
            mean_slope += alpha[i] * slope[i]
            if slope[i] > slope[up]:
                up = i
        down, amount, best_gain = -1, 0.0, 0.0
        for i in range(len(b)):
            if alpha[i] > 0 and slope[i] < slope[up]:
                curvature = max(gram[up, up] + gram[i, i] - 2 * gram[up, i], 1e-300)
                step = min((slope[up] - slope[i]) / curvature, alpha[i])
                gain = step * (slope[up] - slope[i] - step * curvature / 2)
                if gain > best_gain:
                    down, amount, best_gain = i, step, gain
        if down < 0 or slope[up] - mean_slope <= gap:
            return
        alpha[up] += amount
        alpha[down] -= amount
        for i in range(len(b)):
            slope[i] -= amount * (gram[up, i] - gram[down, i])
