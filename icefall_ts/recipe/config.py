"""Gathers an experiment's settings from defaults, files and flags, and checks how they fit."""

import graphlib
import json
from collections.abc import Collection, Iterable
from dataclasses import asdict, replace
from typing import Any

import yaml

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.recipe.corpora import CORPORA, CorpusRecipe
from icefall_ts.recipe.schema import Key, Layers, merge
from icefall_ts.recipe.settings import MONOPHONE, STANDARD_EXPERIMENT, Settings

_SYSTEM_SECTIONS = ("model", "augmentation", "training")


def corpus_recipe(corpus: str) -> CorpusRecipe:
    if corpus not in CORPORA:
        raise InputError(f"there is no corpus {corpus!r}; choose from {', '.join(CORPORA)}")
    return CORPORA[corpus]


def load_settings(
    corpus: str, files: Iterable[PathLike] = (), assignments: Iterable[str] = ()
) -> Settings:
    """The defaults of a corpus, changed by YAML files and then by `training.epochs=10` flags."""
    layers = Layers()
    layers.values = merge(STANDARD_EXPERIMENT, corpus_recipe(corpus).defaults)
    for path in files:
        layers.add_file(path)
    for assignment in assignments:
        layers.add_flag(assignment)
    given = layers.values
    settings = layers.build(Settings, given)

    def inheriting(group: str, common: dict[str, Any]) -> dict[str, Any]:
        return {
            name: layers.build(type(entry), merge(common, given[group][name]), (group, name))
            for name, entry in getattr(settings, group).items()
        }

    settings = replace(
        settings,
        trees=inheriting("trees", asdict(settings.tree)),
        systems=inheriting("systems", {s: asdict(getattr(settings, s)) for s in _SYSTEM_SECTIONS}),
    )
    _check(settings, layers)
    return settings


def format_settings(settings: Settings) -> str:
    """YAML that `load_settings` reads back, without what trees and systems merely inherit."""
    values = json.loads(json.dumps(asdict(settings)))

    def own(section: dict[str, Any], common: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in section.items() if value != common[name]}

    for system in values["systems"].values():
        for section in _SYSTEM_SECTIONS:
            if changed := own(system.pop(section), values[section]):
                system[section] = changed
    values["trees"] = {name: own(tree, values["tree"]) for name, tree in values["trees"].items()}
    for group, standard in STANDARD_EXPERIMENT.items():
        values[group] |= {name: None for name in standard if name not in values[group]}
    return yaml.safe_dump(values, sort_keys=False, default_flow_style=None, width=100)


def _check(settings: Settings, layers: Layers) -> None:
    def refer(key: Key, names: Iterable[str], known: Collection[str]) -> None:
        for name in names:
            if name not in known:
                raise layers.error(key, f"names {name!r}, which is not among: {', '.join(known)}")

    systems = settings.systems
    trees = [MONOPHONE]
    for name, tree in settings.trees.items():
        if taken := set(tree.names(name)) & set(trees):
            raise layers.error(("trees", name), f"makes a second tree called {min(taken)}")
        trees += tree.names(name)
    refer(("aligner",), [settings.aligner], [n for n in systems if systems[n].tree == MONOPHONE])
    for name, system in systems.items():
        refer(("systems", name, "tree"), [system.tree], trees)
        refer(("systems", name, "teachers"), system.teachers, systems)
        if bool(system.teachers) != (system.criterion == "sequence-kl"):
            need = "must be empty" if system.teachers else "must name a system"
            raise layers.error(("systems", name, "teachers"), f"{need} for {system.criterion}")
        if system.teachers and system.tree == MONOPHONE:
            raise layers.error(("systems", name, "tree"), "must be a grown tree for a student")
    try:
        graphlib.TopologicalSorter({name: s.teachers for name, s in systems.items()}).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise layers.error(
            ("systems", cycle[0], "teachers"), f"go round in a circle: {' -> '.join(cycle)}"
        ) from None
    for name, combination in settings.combinations.items():
        if name in systems:
            raise layers.error(("combinations", name), "has the name of a system")
        refer(("combinations", name, "systems"), combination.systems, systems)
        if len(combination.systems) < 2:
            raise layers.error(("combinations", name, "systems"), "must name two or more systems")
    for name in ("lm_scales", "word_penalties", "posterior_scales"):
        if not getattr(settings.decoding, name):
            raise layers.error(("decoding", name), "must hold at least one number")
