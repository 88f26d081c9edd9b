"""Repeats an experiment's baseline, students and controls with further seeds."""

from dataclasses import replace

from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.settings.experiment import BASELINE, Settings

_SEED_STEP = 1000  # It keeps clear of the seeds that teachers and ensembles are given.


def seed_runs(settings: Settings, name: str) -> list[str]:
    """The runs of a system or combination: itself, then NAME-seed-2 and so on."""
    return [name, *(f"{name}-seed-{n}" for n in range(2, _count(settings, name) + 1))]


def with_seed_runs(settings: Settings) -> Settings:
    """With each further run as an unlisted system, which starts from the same run of its `init`."""
    systems = dict(settings.systems)
    for name, system in settings.systems.items():
        starts = seed_runs(settings, system.init) if system.init else [""]
        for index, run in enumerate(seed_runs(settings, name)[1:], start=1):
            seed, init = system.seed + _SEED_STEP * index, starts[index % len(starts)]
            systems[run] = replace(system, seed=seed, init=init, listed=False, seeds=1, trials={})
    return replace(settings, systems=systems)


def _count(settings: Settings, name: str) -> int:
    if name not in settings.systems:
        return 1
    system = settings.systems[name]
    if not criterion_of(system).is_trained:  # No seed goes into it.
        return _count(settings, system.init) if system.listed else 1
    if system.seeds:
        return system.seeds
    parts = {settings.aligner}
    parts.update(teacher for each in settings.systems.values() for teacher in each.teachers)
    parts.update(member for each in settings.combinations.values() for member in each.systems)
    is_compared = name == BASELINE or bool(system.teachers) or name not in parts
    return settings.seeds if system.listed and is_compared else 1
