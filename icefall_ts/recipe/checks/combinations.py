"""Checks that a combination's settings and systems are those that its method can use."""

from collections.abc import Iterable, Sequence

from icefall_ts.recipe.checks.criteria import check_weights
from icefall_ts.recipe.settings.experiment import (
    OF_HYPOTHESES,
    CombinationSettings,
    Settings,
)
from icefall_ts.recipe.settings.schema import Key, Layers

_READ_BY = {
    "retime": ("joint",),
    "mixing": ("joint",),
    "variances": ("log-linear",),
    "search": ("log-linear",),
    "l2_weights": ("cross-adaptation",),
    "confidences": ("cross-adaptation",),
    "lattices_of": OF_HYPOTHESES,
}
_TUNED_AS = {"variance": "variances", "stiffness": "l2_weights"}


def check_combination(settings: Settings, name: str, layers: Layers) -> None:
    """Raise an error that says where the first misfit was given."""
    combination, key = settings.combinations[name], ("combinations", name)
    method, members, listed = combination.method, combination.systems, (*key, "systems")
    if name in settings.systems:
        raise layers.error(key, "has the name of a system")
    layers.refer(listed, members, settings.systems)
    layers.refer((*key, "lattices_of"), filter(None, [combination.lattices_of]), settings.systems)
    if len(members) < 2:
        raise layers.error(listed, "must name two or more systems")
    check_weights(combination.weights, members, key, layers)
    for setting, methods in _READ_BY.items():
        if _is_set(combination, setting) and method not in methods:
            users = ", ".join(methods)
            raise layers.error((*key, setting), f"is not read by {method}, only by {users}")
    for fixed, tuned in _TUNED_AS.items():
        if _is_set(combination, fixed) and _is_set(combination, tuned):
            raise layers.error((*key, fixed), f"cannot go with {tuned}, from which dev chooses it")
    if method == "cross-adaptation" and (len(members) > 2 or combination.weights):
        raise layers.error(
            listed, "must be two, without weights: one gives hypotheses, and the other adapts"
        )
    if method in ("joint", "log-linear"):
        share_topology(settings, settings.system_topology(members[0]), members, listed, layers)
    if method in ("joint", "log-linear") or combination.lattices_of:
        share_frame_rate(settings, settings.sources(name), listed, layers)
    scales = {settings.systems[member].decoding.acoustic_scale for member in members}
    if combination.mixing == "linear" and len(scales) > 1:
        raise layers.error(listed, "must have one decoding.acoustic_scale, for their mixture")


def share_topology(
    settings: Settings, topology: str, names: Iterable[str], key: Key, layers: Layers
) -> None:
    """Raise unless the named systems all have this topology."""
    for name in names:
        if (other := settings.system_topology(name)) != topology:
            raise layers.error(
                key,
                f"must have the {topology} topology, but {name} has {other}; only word-kl and "
                "the combinations of hypotheses cross topologies",
            )


def share_frame_rate(settings: Settings, names: Sequence[str], key: Key, layers: Layers) -> None:
    """Raise unless the named systems all subsample alike."""
    first, *others = (settings.systems[name].model.subsampling for name in names)
    for name, other in zip(names[1:], others):
        if other != first:
            raise layers.error(
                key,
                f"must have one model.subsampling, but {names[0]} has {first} and {name} has "
                f"{other}; only word-kl, token-kl and the combinations of hypotheses cross rates",
            )


def _is_set(combination: CombinationSettings, setting: str) -> bool:
    return bool(getattr(combination, setting) != getattr(CombinationSettings, setting))
