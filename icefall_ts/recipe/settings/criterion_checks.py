"""Checks that a system's settings are those that its criterion can use."""

from collections.abc import Sequence

from icefall_ts.errors import InputError
from icefall_ts.recipe.settings.experiment import (
    CRITERIA,
    ON_LATTICES,
    WITH_XENT_BRANCH,
    WITHOUT_TRANSCRIPTS,
    SystemSettings,
)
from icefall_ts.recipe.settings.schema import Key, Layers
from icefall_ts.weights import checked_weights

CRITERION_SETTINGS = {name for names in CRITERIA.values() for name in names}


def check_criterion(system: SystemSettings, key: Key, layers: Layers) -> None:
    """Raise where a system has a setting that its criterion does not read, or cannot work with."""
    criterion, read = system.criterion, CRITERIA[system.criterion]
    if bool(system.teachers) != ("teachers" in read):
        need = "must be empty" if system.teachers else "must name a system"
        raise layers.error((*key, "teachers"), f"{need} for {criterion}")
    for name in sorted(CRITERION_SETTINGS.difference(read)):
        if getattr(system, name) != getattr(SystemSettings, name):
            users = ", ".join(each for each in CRITERIA if name in CRITERIA[each])
            raise layers.error((*key, name), f"is not read by {criterion}, only by {users}")
    check_weights(system.weights, system.teachers, key, layers)
    if not system.init and criterion in (*ON_LATTICES, "maximum-likelihood", "none"):
        raise layers.error((*key, "init"), f"must name the system that {criterion} starts from")
    if system.checkpoint and system.snapshot:
        raise layers.error((*key, "snapshot"), "cannot go with checkpoint; give one of them")
    if system.copies > system.training.epochs:
        most = f"{system.training.epochs}, its training.epochs"
        raise layers.error((*key, "copies"), f"must be at most {most}: an epoch takes one")
    _check_word_kl(system, key, layers)
    _check_xent_branch(system, (*key, "training", "xent_branch"), layers)
    _check_augmentation(system, (*key, "augmentation"), layers)


def check_weights(weights: Sequence[float], names: Sequence[str], key: Key, layers: Layers) -> None:
    """Raise unless there are no weights, or one for each of the names."""
    try:
        if weights:
            checked_weights(weights, len(names), "system")
    except InputError as error:
        raise layers.error((*key, "weights"), f"cannot be used: {error}") from None


def _check_word_kl(system: SystemSettings, key: Key, layers: Layers) -> None:
    if not system.shared_lm:
        if system.normalise != SystemSettings.normalise:
            raise layers.error((*key, "normalise"), "is read only with `shared_lm: true`")
        return
    if system.hypothesis_lm != "unigram":
        raise layers.error((*key, "hypothesis_lm"), "must be unigram, the LM that is shared")
    if system.training.leaky_hmm:
        raise layers.error((*key, "training", "leaky_hmm"), "must be 0: a word LM has no leak")
    if system.hypotheses == "samples" and system.normalise != "lm":
        raise layers.error((*key, "normalise"), "must be lm: samples are drawn from all sentences")


def _check_xent_branch(system: SystemSettings, key: Key, layers: Layers) -> None:
    if not system.training.xent_branch:
        return
    if system.criterion not in WITH_XENT_BRANCH:
        users = ", ".join(WITH_XENT_BRANCH)
        raise layers.error(key, f"is not read by {system.criterion}, only by {users}")
    if not system.training.xent_weight:
        raise layers.error(key, "needs a training.xent_weight above 0, such as 0.025")


def _check_augmentation(system: SystemSettings, key: Key, layers: Layers) -> None:
    for name in ("stretch", "speed"):
        if system.criterion in ON_LATTICES and getattr(system.augmentation, name):
            raise layers.error((*key, name), "must be 0: lattices have fixed times")
    if system.criterion in WITHOUT_TRANSCRIPTS and system.teacher_weight == 1:
        return
    for name in system.augmentation.voiding_transcripts:
        raise layers.error(
            (*key, name),
            f"makes speech that has no transcript or alignment, which this {system.criterion} "
            f"system needs; give it only to a student by {', '.join(WITHOUT_TRANSCRIPTS)} with "
            "`teacher_weight: 1`",
        )
