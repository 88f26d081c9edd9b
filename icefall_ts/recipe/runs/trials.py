"""Settings that dev chooses: each combination of a system's candidates is trained briefly."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, get_type_hints

from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.settings.schema import Key, Layers

Point = Mapping[str, float]
"""A value for each of some settings of a system, such as "training.learning_rate"."""

_SECTIONS = ("model", "augmentation", "training")
_NOT_FOR_TRIALS = (
    *("seed", "seeds", "checkpoint", "snapshot", "copies", "trial_epochs", "model.subsampling"),
    *("training.epochs", "training.average", "training.snapshots"),
)
_MOST_TRIALS = 100


def candidates(system: SystemSettings) -> dict[str, list[float]]:
    """The values to try, by the dotted name of their setting."""
    return {".".join(path): values for path, values in _leaves(system.trials)}


def trial_points(settings: Settings, name: str) -> dict[str, Point]:
    """What each trial of a system is given. They are NAME-trial-1 and so on."""
    grid = candidates(settings.systems[name])
    points = itertools.product(*grid.values()) if grid else ()
    return {f"{name}-trial-{n}": dict(zip(grid, each)) for n, each in enumerate(points, start=1)}


def with_trials(settings: Settings) -> Settings:
    """With each trial as an unlisted system."""
    systems = dict(settings.systems)
    for name, system in settings.systems.items():
        epochs = min(system.trial_epochs, system.training.epochs)
        brief = replace(
            system,
            listed=False,
            seeds=1,
            trials={},
            copies=min(system.copies, epochs),
            training=replace(system.training, epochs=epochs, average=1, snapshots=0),
        )
        for trial, point in trial_points(settings, name).items():
            systems[trial] = _at(brief, point)
    return replace(settings, systems=systems)


def with_choices(settings: Settings, choices: Mapping[str, Point]) -> Settings:
    """With the values that dev has chosen for some systems."""
    chosen = {name: _at(settings.systems[name], point) for name, point in choices.items()}
    return replace(settings, systems=settings.systems | chosen)


def checked_trials(system: SystemSettings, key: Key, layers: Layers) -> dict[str, Any]:
    """A system's `trials` as sorted numbers, without the settings that a later source has fixed."""
    trials: dict[str, Any] = {}
    count = 1
    for path, values in _leaves(system.trials):
        place = (*key, "trials", *path)
        if values is None:
            continue
        kind = _kind_of(system, path)
        if kind is None:
            raise layers.error(
                place,
                "cannot be tried; give numbers for a setting of the criterion, or of "
                f"{', '.join(_SECTIONS)}, that leaves the length of training as it is",
            )
        numbers = sorted(set(layers.build(tuple[kind, ...], values, place)))  # type: ignore[valid-type]
        if not numbers:
            raise layers.error(place, "must hold at least one number")
        tried, own = layers.order_of(place), layers.order_of((*key, *path))
        if own == tried > 0:
            raise layers.error((*key, *path), "cannot go with its trials, from which dev chooses")
        inherited = layers.order_of(path) if len(path) > 1 and not own else 0
        if not tried or max(own, inherited) <= tried:
            section = trials.setdefault(path[0], {}) if len(path) > 1 else trials
            section[path[-1]] = numbers
            count *= len(numbers)
    if count > _MOST_TRIALS:
        raise layers.error((*key, "trials"), f"makes {count} trials; the most is {_MOST_TRIALS}")
    return trials


def _kind_of(system: SystemSettings, path: Key) -> Any:
    """The type of a setting that can be tried; None for any other."""
    if ".".join(path) in _NOT_FOR_TRIALS or (len(path) > 1 and path[0] not in _SECTIONS):
        return None
    owner = getattr(system, path[0]) if len(path) > 1 else system
    kinds = get_type_hints(type(owner), include_extras=True)
    is_number = path[-1] in kinds and type(getattr(owner, path[-1])) in (int, float)
    return kinds[path[-1]] if is_number else None


def _leaves(trials: Mapping[str, Any]) -> Iterator[tuple[Key, Any]]:
    for name, entry in trials.items():
        if isinstance(entry, Mapping):
            yield from (((name, inner), values) for inner, values in entry.items())
        else:
            yield (name,), entry


def _at(system: SystemSettings, point: Point) -> SystemSettings:
    for name, value in point.items():
        section, _, setting = name.rpartition(".")
        change: dict[str, Any] = {setting: value}
        if section:
            change = {section: replace(getattr(system, section), **change)}
        system = replace(system, **change)
    return system
