"""Gathers an experiment's settings from defaults, files and flags."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import yaml

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.recipe.checks.criteria import CRITERION_SETTINGS, checked_criterion
from icefall_ts.recipe.checks.experiment import check_settings, in_order
from icefall_ts.recipe.checks.unread import warn_of_unread
from icefall_ts.recipe.corpora import CORPORA, CorpusRecipe
from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.runs.trials import candidates, checked_trials
from icefall_ts.recipe.settings.ensembles import spelt_out, write_out
from icefall_ts.recipe.settings.experiment import (
    MONOPHONE,
    STANDARD_EXPERIMENT,
    WORD_PIECE_EXPERIMENT,
    Settings,
    SystemSettings,
    TreeSettings,
)
from icefall_ts.recipe.settings.schema import FIRST_LINE, Key, Layers, merge
from icefall_ts.recipe.settings.shipped import (
    PUBLISHED,
    beside_settings,
    settings_files,
    shipped_settings,
)

_SYSTEM_SECTIONS = ("model", "augmentation", "training", "decoding")


def corpus_recipe(corpus: str) -> CorpusRecipe:
    if corpus not in CORPORA:
        raise InputError(f"there is no corpus {corpus!r}; choose from {', '.join(CORPORA)}")
    return CORPORA[corpus]


def load_settings(
    corpus: str, files: Iterable[PathLike] = (), assignments: Iterable[str] = ()
) -> Settings:
    """The defaults of a corpus, changed by YAML files and then by `training.epochs=10` flags.

    Args:
        files: paths, or the names of shipped settings, such as "published" and "stock".
    """
    layers, defaults = Layers(), merge(STANDARD_EXPERIMENT, corpus_recipe(corpus).defaults)
    layers.start_from(defaults)
    for path in settings_files(corpus, files):
        layers.add_file(path)
    for assignment in assignments:
        layers.add_flag(assignment)
    settings = layers.build(Settings, layers.values)
    if settings.lang.has_word_pieces:
        layers.start_from(merge(defaults, WORD_PIECE_EXPERIMENT))
        settings = layers.build(Settings, layers.values)
    trees = {}
    for name in settings.trees:
        values = merge(asdict(settings.tree), layers.values["trees"][name])
        tree = layers.build(TreeSettings, values, ("trees", name))
        trees[name] = replace(tree, questions=beside_settings(corpus, tree.questions))
    given, groups = write_out(replace(settings, trees=trees), layers)

    def with_members(entries: Mapping[str, Any], key: str) -> dict[str, Any]:
        return {
            name: replace(entry, **{key: spelt_out(getattr(entry, key), groups)})
            for name, entry in entries.items()
        }

    settings = replace(
        settings,
        trees=with_members(trees, "systems"),
        systems=with_members(_build_systems(settings, given, layers), "teachers"),
        ensembles={},
        combinations=with_members(settings.combinations, "systems"),
    )
    check_settings(settings, layers)
    warn_of_unread(corpus, settings, layers)
    return settings


def published_hint(corpus: str, settings: Settings) -> str:
    """A line for whoever is about to train the small default network, or else nothing."""
    if corpus_recipe(corpus).synthetic or settings.model != load_settings(corpus).model:
        return ""
    small = f"These defaults train a small {settings.model.network}, {settings.model.width} wide"
    shipped = shipped_settings(corpus)
    if PUBLISHED not in shipped:
        return (
            f"{small}; add --config recommended, or --config ami/{PUBLISHED} for the papers' sizes"
        )
    if load_settings(corpus, [shipped[PUBLISHED]]).model == settings.model:
        return ""
    return f"{small}; for the recipe's published settings, add --config {PUBLISHED}"


def _build_systems(
    settings: Settings, given: Mapping[str, Any], layers: Layers
) -> dict[str, SystemSettings]:
    """Each system with what it inherits, in the order given."""
    own = {name: layers.build(SystemSettings, given[name], ("systems", name)) for name in given}
    for name, system in own.items():
        checked_criterion(system, ("systems", name), layers)
        layers.refer(("systems", name, "init"), filter(None, [system.init]), own)
    starts: dict[Key, list[Key]] = {
        ("systems", n): [("systems", s.init)] if s.init else [] for n, s in own.items()
    }
    built: dict[str, SystemSettings] = {}
    for key in in_order(starts, layers):
        values = merge(_inherited(settings, own[key[1]], built), given[key[1]])
        system = layers.build(SystemSettings, values, key)
        if system.copies < 0:
            system = replace(system, copies=min(math.ceil(system.training.epochs / 2), 6))
        built[key[1]] = replace(system, trials=checked_trials(system, key, layers))
    return {name: built[name] for name in given}


def _inherited(
    settings: Settings, system: SystemSettings, others: Mapping[str, SystemSettings]
) -> dict[str, Any]:
    """What a system has unless it says otherwise."""
    values: dict[str, Any] = {name: asdict(getattr(settings, name)) for name in _SYSTEM_SECTIONS}
    criterion = criterion_of(system)
    if not criterion.has_tree:
        values |= {"tree": MONOPHONE, "topology": "ctc"}
    if "xent_branch" not in criterion.regularisers:
        values["training"]["xent_branch"] = False
    if system.init:
        source = asdict(others[system.init])
        values |= {name: source[name] for name in ("tree", "topology", "model", "decoding")}
    criterion.inherit(system, values)
    return values


def format_settings(settings: Settings) -> str:
    """YAML that `load_settings` reads back, without what trees and systems merely inherit."""

    def own(section: dict[str, Any], common: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in section.items() if value != common[name]}

    values = asdict(settings)
    for name, system in settings.systems.items():
        shown, inherited = values["systems"][name], _inherited(settings, system, settings.systems)
        for unread in CRITERION_SETTINGS - {*criterion_of(system).reads, "teachers"}:
            del shown[unread]
        for section in _SYSTEM_SECTIONS:
            if changed := own(shown.pop(section), inherited[section]):
                shown[section] = changed
        for tried in candidates(system):
            section, _, setting = tried.rpartition(".")
            (shown.get(section, {}) if section else shown).pop(setting, None)
        if not system.trials:
            del shown["trials"], shown["trial_epochs"]
    values["trees"] = {name: own(tree, values["tree"]) for name, tree in values["trees"].items()}
    for group, standard in STANDARD_EXPERIMENT.items():
        values[group] |= {name: None for name in standard if name not in values[group]}
    del values["ensembles"]
    plain = json.loads(json.dumps(values))
    return FIRST_LINE + yaml.safe_dump(plain, sort_keys=False, default_flow_style=None, width=100)
