"""Writes out the `ensembles` of an experiment's settings as systems."""

from collections.abc import Iterable, Mapping
from typing import Any

from icefall_ts.recipe.settings.experiment import EnsembleSettings, Settings
from icefall_ts.recipe.settings.schema import Layers, merge, yaml_value

_Given = Mapping[str, Any]
_SHAPE = ("tree", "topology", "seed", "init", "model", "augmentation", "training", "decoding")


def write_out(settings: Settings, layers: Layers) -> tuple[dict[str, _Given], dict[str, list[str]]]:
    """What is given for every system, the ensembles' included; and the members of each ensemble.

    An ensemble may be made of those before it.
    """
    systems = {name: layers.values["systems"][name] for name in settings.systems}
    groups: dict[str, list[str]] = {}
    for name, ensemble in settings.ensembles.items():
        key, sources = ("ensembles", name), spelt_out(ensemble.of, groups)
        if name in systems:
            raise layers.error(key, "has the name of a system")
        if not sources:
            raise layers.error((*key, "of"), "must name a system")
        layers.refer((*key, "of"), sources, systems)
        if bool(ensemble.trees) != (ensemble.method == "trees"):
            need = "must be empty" if ensemble.trees else "must name a tree or a forest"
            raise layers.error((*key, "trees"), f"{need} for the method {ensemble.method}")
        trees = spelt_out(ensemble.trees, {n: tree.names(n) for n, tree in settings.trees.items()})
        groups[name] = []
        made: dict[str, _Given] = {}
        for source in sources:
            for given in _members(ensemble, source, systems[source], trees):
                member = f"{name}-{len(groups[name]) + 1}"
                if ensemble.method == "students":
                    teachers = {
                        f"{member}-{back}": _checkpoint(source, back) | {"listed": False}
                        for back in range(1, ensemble.size + 1)
                    }
                    made |= teachers
                    given["teachers"] = list(teachers)
                made[member] = merge(given, layers.values["ensembles"][name].get("members", {}))
                groups[name].append(member)
        if taken := made.keys() & {*systems, *settings.ensembles}:
            raise layers.error(key, f"makes a second system called {min(taken)}")
        for member in made:
            layers.blame(("systems", member), key)
        systems |= made
    return systems, groups


def spelt_out(names: Iterable[str], groups: Mapping[str, list[str]]) -> tuple[str, ...]:
    """The names, with each group's members in its place."""
    return tuple(member for name in names for member in groups.get(name, [name]))


def _members(
    ensemble: EnsembleSettings, name: str, source: _Given, trees: Iterable[str]
) -> list[dict[str, Any]]:
    numbers = range(1, ensemble.size + 1)
    seed = yaml_value(source.get("seed", 0))
    seed = seed if isinstance(seed, int) else 0  # A bad one is reported with its own system.
    source = {key: value for key, value in source.items() if key != "seeds"}  # Members run once.
    if ensemble.method == "seeds":
        return [{**source, "seed": seed + number} for number in numbers]
    if ensemble.method == "trees":
        return [{**source, "tree": tree, "seed": seed + n} for n, tree in enumerate(trees, start=1)]
    if ensemble.method == "checkpoints":
        return [_checkpoint(name, back) for back in numbers]
    if ensemble.method == "snapshots":
        return [{"criterion": "none", "init": name, "snapshot": back} for back in numbers]
    return [{key: source[key] for key in _SHAPE if key in source} | {"criterion": "sequence-kl"}]


def _checkpoint(system: str, back: int) -> dict[str, Any]:
    return {"criterion": "none", "init": system, "checkpoint": back}
