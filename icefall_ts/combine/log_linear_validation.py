"""Choosing the variance of the log-linear model's prior on held-out speakers."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from icefall_ts.combine.log_linear import LogLinearModel
from icefall_ts.combine.log_linear_training import Example, check_options, fit, make_examples
from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode.lattice import Lattice
from icefall_ts.errors import InputError
from icefall_ts.progress import progress_if_slow
from icefall_ts.scoring import word_errors

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """What `cross_validate_log_linear` found.

    Attributes:
        model: trained on all utterances with the chosen variance.
        variance: the one chosen; 0 if no training beat the prior, which is then the model.
        errors: for each variance and for 0, the word errors of all utterances when held out.
        held_out: for each utterance, the model of that variance which was trained without its
            fold. Score or tune on these utterances with those, since `model` has fitted them.
        by_speaker: False if there was one speaker, so that the folds are runs of utterances.
    """

    model: LogLinearModel
    variance: float
    errors: Mapping[float, int]
    held_out: Mapping[str, LogLinearModel]
    by_speaker: bool


def cross_validate_log_linear(
    graph: DecodingGraph,
    lattices: Mapping[str, Lattice],
    scores: Sequence[Mapping[str, Any]],
    references: Mapping[str, Sequence[str]],
    prior: LogLinearModel,
    speakers: Mapping[str, str],
    *,
    variances: Sequence[float] = (1e-5, 1e-4, 1e-3, 1e-2),
    folds: int = 5,
    criterion: str = "likelihood",
    margin: float = 1.0,
    tolerance: float = 1e-4,
    max_iterations: int = 1000,
) -> CrossValidation:
    """`train_log_linear` with the variance that makes the fewest errors on held-out speakers.

    The untrained prior competes too, and a tie goes to the smaller variance.

    Args:
        speakers: by utterance id.
        folds: the most groups of speakers, each of which is held out in turn.
    """
    if folds < 2 or not len(variances):
        raise InputError("cross-validation needs at least two folds and one variance")
    for variance in variances:
        check_options(criterion, variance, margin, tolerance, max_iterations)
    prior.check(graph, len(scores))
    if unknown := [name for name in lattices if name not in speakers]:
        raise InputError(f"utterance {unknown[0]} has a lattice but no speaker")
    names = [name for name, lattice in lattices.items() if not lattice.is_empty]
    examples = dict(zip(names, make_examples(graph, lattices, scores, references, prior)))
    by_speaker = len({speakers[name] for name in names}) > 1
    groups = _speaker_folds(names, speakers, folds) if by_speaker else _runs(names, folds)

    def trained(variance: float, without: Sequence[str] = ()) -> LogLinearModel:
        left_out = set(without)
        kept = [examples[name] for name in names if name not in left_out]
        if variance == 0 or not kept:
            return prior
        return fit(kept, prior, criterion, variance, margin, tolerance, max_iterations)

    held_out, errors = {}, {}
    for variance in progress_if_slow(sorted({0.0, *variances}), "cross-validation"):
        models = dict.fromkeys(lattices, prior)
        for group in groups:
            models |= dict.fromkeys(group, trained(variance, without=group))
        heard = {name: _best_words(examples.get(name), models[name]) for name in lattices}
        held_out[variance] = models
        errors[variance] = word_errors({name: references[name] for name in heard}, heard).errors
    best = min(errors, key=errors.__getitem__)
    if len(variances) > 1 and best == max(variances):
        logger.warning("the largest variance, %g, did best on held-out speech; try larger", best)
    return CrossValidation(trained(best), best, errors, held_out[best], by_speaker)


def _best_words(example: Example | None, model: LogLinearModel) -> tuple[str, ...]:
    if example is None:
        return ()
    return example.lattice.best_path_under(example.features @ model.parameters).words


def _speaker_folds(
    names: Sequence[str], speakers: Mapping[str, str], folds: int
) -> list[list[str]]:
    """Whole speakers, in groups with about as many utterances each."""
    spoken: dict[str, list[str]] = {}
    for name in names:
        spoken.setdefault(speakers[name], []).append(name)
    groups: list[list[str]] = [[] for _ in range(min(folds, len(spoken)))]
    for own in sorted(spoken.values(), key=len, reverse=True):
        min(groups, key=len).extend(own)
    return groups


def _runs(names: Sequence[str], folds: int) -> list[list[str]]:
    """Neighbouring utterances are most alike, so they are held out together."""
    logger.warning(
        "the log-linear model's lattices have one speaker, so runs of utterances are held out; "
        "the variance chosen may be too large for other speakers"
    )
    size = -(-len(names) // folds)
    return [list(names[first : first + size]) for first in range(0, len(names), size)]
