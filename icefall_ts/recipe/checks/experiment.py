"""Checks that an experiment's trees, systems and combinations fit together."""

import graphlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict

from icefall_ts.recipe.checks.combinations import (
    check_combination,
    share_frame_rate,
    share_topology,
)
from icefall_ts.recipe.checks.criteria import check_criterion
from icefall_ts.recipe.checks.tokens import check_blank_penalties, check_models
from icefall_ts.recipe.checks.unread import unread_by_system
from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.runs.seeds import seed_runs
from icefall_ts.recipe.runs.trials import candidates, trial_points, with_trials
from icefall_ts.recipe.settings.data import BPE, CORPUS, LETTERS, LangSettings
from icefall_ts.recipe.settings.experiment import MONOPHONE, DecodingSettings, Settings
from icefall_ts.recipe.settings.schema import Key, Layers


def check_settings(settings: Settings, layers: Layers) -> None:
    """Raise an error that says where the first misfit was given."""
    _check_lang(settings.lang, layers)
    systems, trees = settings.systems, [MONOPHONE]
    for name, tree in settings.trees.items():
        if taken := set(tree.names(name)) & set(trees):
            raise layers.error(("trees", name), f"makes a second tree called {min(taken)}")
        trees += tree.names(name)
        layers.refer(("trees", name, "systems"), tree.systems, systems)
    flat = [name for name in systems if systems[name].tree == MONOPHONE]
    layers.refer(("aligner",), [settings.aligner], flat)
    for name, system in systems.items():
        layers.refer(("systems", name, "tree"), [system.tree], trees)
        layers.refer(("systems", name, "teachers"), system.teachers, systems)
    _check_decoding(settings.decoding, ("decoding",), layers)
    for name in settings.trees:
        _check_tree(settings, name, layers)
    for name, system in systems.items():
        check_criterion(settings, name, layers)
        _check_system(settings, name, layers)
        _check_decoding(system.decoding, ("systems", name, "decoding"), layers)
    for name in settings.combinations:
        check_combination(settings, name, layers)
    check_blank_penalties(settings, layers)
    check_models(settings, layers)
    in_order(_needs(settings, layers), layers)
    _check_seeds(settings, layers)
    _check_trials(settings, layers)


def in_order(needs: Mapping[Key, Iterable[Key]], layers: Layers) -> list[Key]:
    """The entries, each after those that it needs."""
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(name for _, name in error.args[1])
        raise layers.error(error.args[1][0], f"needs itself, in a circle: {circle}") from None


def _needs(settings: Settings, layers: Layers) -> dict[Key, list[Key]]:
    def aligner(key: Key, topology: str) -> Key:
        if (name := settings.aligner_of(topology)) is None:
            raise layers.error(
                key,
                f"needs alignments in the {topology} topology; add a system with "
                f"`tree: {MONOPHONE}` and `topology: {topology}`",
            )
        return "systems", name

    needs: dict[Key, list[Key]] = {}
    for name, tree in settings.trees.items():
        key: Key = ("trees", name)
        needs[key] = [("systems", each) for each in tree.systems]
        needs[key].append(aligner(key, settings.tree_topology(name)))
    for name, system in settings.systems.items():
        key = ("systems", name)
        needs[key] = [("systems", each) for each in settings.sources(name)]
        if group := settings.group_of(system.tree):
            needs[key].append(("trees", group))
        if criterion_of(system).needs_alignments(system):
            needs[key].append(aligner(key, settings.system_topology(name)))
    return needs


def _check_lang(lang: LangSettings, layers: Layers) -> None:
    if lang.dir and lang.lexicon != CORPUS:
        raise layers.error(("lang", "lexicon"), "cannot go with lang.dir, which has its own")
    for name in ("vocab_size", "bpe_model"):
        if lang.lexicon != BPE and getattr(lang, name) != getattr(LangSettings, name):
            raise layers.error(("lang", name), f"is read only with lang.lexicon={BPE}")
    if lang.alphabet and lang.lexicon != LETTERS:
        raise layers.error(("lang", "alphabet"), f"is read only with lang.lexicon={LETTERS}")


def _check_tree(settings: Settings, name: str, layers: Layers) -> None:
    tree, key = settings.trees[name], ("trees", name, "systems")
    if bool(tree.systems) != (tree.method in ("directed", "intersect")):
        need = "must be empty" if tree.systems else "must name a system"
        raise layers.error(key, f"{need} for the method {tree.method}")
    if tree.method == "intersect":
        share_topology(settings, settings.tree_topology(name), tree.systems, key, layers)


def _check_system(settings: Settings, name: str, layers: Layers) -> None:
    system, key = settings.systems[name], ("systems", name)
    criterion, topology = criterion_of(system), settings.system_topology(name)
    if not criterion.has_tree:
        _check_ctc_system(settings, name, layers)
    group = settings.group_of(system.tree)
    if group and topology != settings.tree_topology(group):
        raise layers.error(
            (*key, "topology"),
            f"is {topology}, but the tree {system.tree} is for {settings.tree_topology(group)}; "
            f"give it a tree with `topology: {topology}`, or `tree: {MONOPHONE}`",
        )
    if criterion.shares_frames or not criterion.has_tree:
        share_topology(settings, topology, system.teachers, (*key, "teachers"), layers)
    if criterion.shares_frames:
        share_frame_rate(settings, [name, *system.teachers], (*key, "teachers"), layers)
    if not system.init:
        if system.model.network == "tandem":
            raise layers.error((*key, "model"), "is a tandem, which maximum-likelihood must make")
        return
    source = settings.systems[system.init]
    if (system.tree, topology) != (source.tree, settings.system_topology(system.init)):
        raise layers.error((*key, "tree"), f"and topology must be those of {system.init}, its init")
    for setting, value in asdict(source.model).items():
        if setting not in criterion.changes_of_model and getattr(system.model, setting) != value:
            raise layers.error((*key, "model", setting), f"must be {value}, as in {system.init}")
    is_trained = criterion_of(source).is_trained
    snapshots = source.training.snapshots if is_trained else 0
    if system.snapshot > snapshots:
        raise layers.error(
            (*key, "snapshot"),
            f"is {system.snapshot}, but {system.init} keeps {snapshots}; set its "
            "training.snapshots",
        )
    kept = min(source.training.average, source.training.epochs) if is_trained else 0
    if system.checkpoint > kept:
        raise layers.error(
            (*key, "checkpoint"),
            f"is {system.checkpoint}, but {system.init} keeps its last {kept} epochs; see its "
            "training.average",
        )


def _check_ctc_system(settings: Settings, name: str, layers: Layers) -> None:
    system, key = settings.systems[name], ("systems", name)
    if (system.tree, settings.system_topology(name)) != (MONOPHONE, "ctc"):
        raise layers.error(
            key, f"must have `tree: {MONOPHONE}` and `topology: ctc` for {system.criterion}"
        )
    for teacher in system.teachers:
        if (tree := settings.systems[teacher].tree) != MONOPHONE:
            raise layers.error(
                (*key, "teachers"),
                f"must have the student's outputs, but {teacher} has the tree {tree}",
            )


def _check_seeds(settings: Settings, layers: Layers) -> None:
    for name, system in settings.systems.items():
        key = ("systems", name, "seeds")
        if system.seeds and not criterion_of(system).is_trained:
            raise layers.error(key, f"is not read by {system.criterion}; set it for {system.init}")
        for run in seed_runs(settings, name)[1:]:
            if run in settings.systems or run in settings.combinations:
                raise layers.error(key, f"makes a second system called {run}")


def _check_trials(settings: Settings, layers: Layers) -> None:
    """Each trial must be a valid system."""
    all_trials = with_trials(settings)
    for name, system in settings.systems.items():
        key = ("systems", name, "trials")
        if system.trials and not criterion_of(system).is_trained:
            raise layers.error(key, f"is not read by {system.criterion}; set it for {system.init}")
        unread = unread_by_system(system)
        for setting in candidates(system).keys() & unread.keys():
            raise layers.error((*key, *setting.split(".")), f"is not read {unread[setting]}")
        for trial in trial_points(settings, name):
            if trial in settings.systems or trial in settings.combinations:
                raise layers.error(key, f"makes a second system called {trial}")
            layers.blame(("systems", trial), key)
            check_criterion(all_trials, trial, layers)
            _check_system(all_trials, trial, layers)


def _check_decoding(decoding: DecodingSettings, key: Key, layers: Layers) -> None:
    for name in ("lm_scales", "word_penalties", "posterior_scales", "blank_penalties"):
        if not getattr(decoding, name):
            raise layers.error((*key, name), "must hold at least one number")
