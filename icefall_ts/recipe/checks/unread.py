"""Settings that are allowed but have no effect. They are warned about, and outdate nothing."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import fields
from operator import attrgetter
from typing import Any

from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.criteria.base import REGULARISERS
from icefall_ts.recipe.models.networks import settings_read
from icefall_ts.recipe.settings.experiment import (
    MONOPHONE,
    CombinationSettings,
    Settings,
    SystemSettings,
    TreeSettings,
)
from icefall_ts.recipe.settings.schema import Key, Layers

logger = logging.getLogger(__name__)

Unread = dict[str, str]
"""For the dotted name of a setting, the end of the sentence "It is not read ..."."""

_NEEDS = {
    "mix_weight": "mix",
    "mix_domain": "mix",
    "splice_seconds": "splice",
    "frequency_mask_bins": "frequency_masks",
    "time_mask_frames": "time_masks_per_second",
}
_GROWN = ("greedy", "random-forest", "directed")
_TREE_METHODS = {
    **dict.fromkeys(("forest_size", "n_best", "seed"), ("random-forest",)),
    **dict.fromkeys(("context", "statistics", "questions"), _GROWN),
    **dict.fromkeys(("leaves", "min_count", "min_gain"), _GROWN),
    "alpha": ("directed",),
}
_COMBINATION_METHODS = {
    "criterion": ("log-linear",),
    "variance": ("log-linear",),
    "stiffness": ("cross-adaptation",),
}
_CORPORA = {
    **dict.fromkeys(("dev_shows", "annotation_id", "test_annotation_id"), ("mgb3",)),
    **dict.fromkeys(("hours", "max_pmer", "min_awd", "max_awd"), ("mgb3",)),
    **dict.fromkeys(("train_set", "dev_set", "test_set"), ("kaldi", "lhotse", "mgb3")),
    "excerpts": ("ami",),
    "features": ("lhotse",),
}


def unread_by_system(system: SystemSettings) -> Unread:
    """Those of its `model`, `augmentation` and `training`."""
    criterion, by_criterion = criterion_of(system), f"by {system.criterion}"
    unread = {
        f"model.{each.name}": f"by the network {system.model.network}"
        for each in fields(system.model)
        if each.name not in settings_read(system.model)
    }
    if not criterion.is_trained:
        for section in ("augmentation", "training"):
            names = [each.name for each in fields(getattr(system, section))]
            unread |= {f"{section}.{name}": by_criterion for name in names}
        return unread
    for name in set(REGULARISERS).difference(criterion.regularisers):
        unread[f"training.{name}"] = by_criterion
    if system.tree == MONOPHONE:
        unread.setdefault("training.tolerance", "without the alignments that a tree has")
    for name, needed in _NEEDS.items():
        if not getattr(system.augmentation, needed):
            unread[f"augmentation.{name}"] = f"while augmentation.{needed} is 0"
    return unread


def warn_of_unread(corpus: str, settings: Settings, layers: Layers) -> None:
    """Name each setting that a file or flag changes to no effect."""
    for key, reason in _changed_in_vain(corpus, settings):
        if layers.order_of(key):
            logger.warning("%s", layers.error(key, f"is ignored: it is not read {reason}"))


def _changed_in_vain(corpus: str, settings: Settings) -> Iterator[tuple[Key, str]]:
    plain = Settings()
    for name, corpora in _CORPORA.items():
        if corpus not in corpora and _differs(settings.corpus, plain.corpus, name):
            yield ("corpus", name), f"for the corpus {corpus}"
    if not settings.lm.rescoring and _differs(settings.lm, plain.lm, "rescoring_order"):
        yield ("lm", "rescoring_order"), "without lm.rescoring"

    by_system = {name: unread_by_system(system) for name, system in settings.systems.items()}
    for setting in _unread_by_all(by_system):
        if _differs(settings, plain, setting):
            yield tuple(setting.split(".")), "by any system"
    for name, system in settings.systems.items():
        heirs = {n: by_system[n] for n, each in settings.systems.items() if each.init == name}
        for setting, reason in by_system[name].items():
            is_passed_on = setting.startswith("model.") and any(
                setting not in unread for unread in heirs.values()
            )
            is_its_own = _differs(system, settings, setting) and _differs(system, plain, setting)
            if is_its_own and not is_passed_on:
                yield ("systems", name, *setting.split(".")), reason

    by_tree = {n: _unread_by_method(_TREE_METHODS, each) for n, each in settings.trees.items()}
    for setting in _unread_by_all(by_tree):
        if _differs(settings.tree, plain.tree, setting):
            yield ("tree", setting), "by any tree"
    for name, tree in settings.trees.items():
        for setting, reason in by_tree[name].items():
            if _differs(tree, settings.tree, setting):
                yield ("trees", name, setting), reason
    for name, combination in settings.combinations.items():
        for setting, reason in _unread_by_method(_COMBINATION_METHODS, combination).items():
            if _differs(combination, CombinationSettings(), setting):
                yield ("combinations", name, setting), reason


def _unread_by_method(
    readers: Mapping[str, tuple[str, ...]], entry: TreeSettings | CombinationSettings
) -> Unread:
    reason = f"by the method {entry.method}"
    return {name: reason for name, methods in readers.items() if entry.method not in methods}


def _unread_by_all(entries: Mapping[str, Unread]) -> list[str]:
    first = next(iter(entries.values()), {})
    return [name for name in first if all(name in each for each in entries.values())]


def _differs(one: Any, other: Any, setting: str) -> bool:
    return bool(attrgetter(setting)(one) != attrgetter(setting)(other))
