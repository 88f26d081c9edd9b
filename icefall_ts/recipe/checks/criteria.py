"""Checks that a system's settings are those that its criterion can use."""

from collections.abc import Sequence

from icefall_ts.errors import InputError
from icefall_ts.recipe.criteria import CRITERIA, Criterion, criterion_of, names_of
from icefall_ts.recipe.criteria.base import Misfit
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.settings.schema import Key, Layers
from icefall_ts.weights import checked_weights

CRITERION_SETTINGS = {"options", *(name for each in CRITERIA.values() for name in each.reads)}
"""The settings of a system that only some criteria read."""


def checked_criterion(system: SystemSettings, key: Key, layers: Layers) -> type[Criterion]:
    """`criterion_of`, with an error that says where the name was given."""
    try:
        return criterion_of(system)
    except InputError as error:
        raise layers.error((*key, "criterion"), str(error)) from error


def check_criterion(settings: Settings, name: str, layers: Layers) -> None:
    """Raise where a system has a setting that its criterion does not read, or cannot work with."""
    system, key = settings.systems[name], ("systems", name)
    criterion = criterion_of(system)
    if bool(system.teachers) != ("teachers" in criterion.reads):
        need = "must be empty" if system.teachers else "must name a system"
        raise layers.error((*key, "teachers"), f"{need} for {system.criterion}")
    plain = SystemSettings()
    for setting in sorted(CRITERION_SETTINGS.difference(criterion.reads)):
        if getattr(system, setting) != getattr(plain, setting):
            users = ", ".join(known for known in CRITERIA if setting in CRITERIA[known].reads)
            cause = f"is not read by {system.criterion}, only by {users or 'a class of your own'}"
            raise layers.error((*key, setting), cause)
    check_weights(system.weights, system.teachers, key, layers)
    if criterion.needs_init and not system.init:
        cause = f"must name the system that {system.criterion} starts from"
        raise layers.error((*key, "init"), cause)
    try:
        criterion.check(settings, name)
    except Misfit as misfit:
        raise layers.error((*key, *filter(None, misfit.setting.split("."))), misfit.cause) from None
    _check_xent_branch(system, (*key, "training", "xent_branch"), layers)
    _check_augmentation(system, (*key, "augmentation"), layers)


def check_weights(weights: Sequence[float], names: Sequence[str], key: Key, layers: Layers) -> None:
    """Raise unless there are no weights, or one for each of the names."""
    try:
        if weights:
            checked_weights(weights, len(names), "system")
    except InputError as error:
        raise layers.error((*key, "weights"), f"cannot be used: {error}") from None


def _check_xent_branch(system: SystemSettings, key: Key, layers: Layers) -> None:
    if not system.training.xent_branch:
        return
    if "xent_branch" not in criterion_of(system).regularisers:
        users = names_of(lambda each: "xent_branch" in each.regularisers)
        raise layers.error(key, f"is not read by {system.criterion}, only by {users}")
    if not system.training.xent_weight:
        raise layers.error(key, "needs a training.xent_weight above 0, such as 0.025")


def _check_augmentation(system: SystemSettings, key: Key, layers: Layers) -> None:
    if criterion_of(system).can_ignore_transcripts and system.teacher_weight == 1:
        return
    for name in system.augmentation.voiding_transcripts:
        students = names_of(lambda each: each.can_ignore_transcripts)
        raise layers.error(
            (*key, name),
            f"makes speech that has no transcript or alignment, which this {system.criterion} "
            f"system needs; give it only to a student by {students} with `teacher_weight: 1`",
        )
