"""Checks of what only some systems can do: blank penalties, transducers, causal networks."""

from collections.abc import Iterable

from icefall_ts.recipe.criteria import criterion_of, names_of
from icefall_ts.recipe.settings.experiment import NO_BLANK_PENALTY, Settings
from icefall_ts.recipe.settings.schema import Key, Layers
from icefall_ts.recipe.settings.training import ModelSettings

_CAUSAL_NETWORKS = ("tdnn", "cnn-tdnn", "tdnn-lstm")


def check_blank_penalties(settings: Settings, layers: Layers) -> None:
    """Raise where there is no blank. The top-level candidates are for the systems that have one."""
    common = settings.decoding.blank_penalties
    if common != NO_BLANK_PENALTY and not any(map(settings.has_blank, settings.systems)):
        raise layers.error(
            ("decoding", "blank_penalties"), "needs a system with a blank: one in the ctc topology"
        )
    for name, system in settings.systems.items():
        has_own = system.decoding.blank_penalties not in (common, NO_BLANK_PENALTY)
        if has_own and not settings.has_blank(name):
            raise layers.error(
                ("systems", name, "decoding", "blank_penalties"),
                f"needs a blank, which the {settings.system_topology(name)} topology lacks",
            )


def check_models(settings: Settings, layers: Layers) -> None:
    """Raise where a causal network or a transducer is asked for what it cannot give."""
    for name, system in settings.systems.items():
        key, model = ("systems", name), system.model
        _check_network(model, (*key, "model"), layers)
        criterion = criterion_of(system)
        if model.is_transducer and not criterion.trains_transducers:
            others = names_of(lambda each: each.trains_transducers and each.is_trained)
            cause = f"is a transducer, which {system.criterion} cannot train; choose from {others}"
            raise layers.error(key, cause)
        if model.is_transducer and settings.lang.has_word_pieces:
            raise layers.error(key, "is a transducer, which takes phones or letters, not BPE units")
        if not criterion.learns_from_transducers(system):
            use = "teaches only by token-kl, or by word-kl with the LM of decoding"
            _refuse_transducers(settings, system.teachers, (*key, "teachers"), use, layers)
    _refuse_transducers(settings, [settings.aligner], ("aligner",), "cannot align", layers)
    for name, tree in settings.trees.items():
        listed = ("trees", name, "systems")
        _refuse_transducers(settings, tree.systems, listed, "has no HMM states for a tree", layers)
    for name in settings.combinations:
        _check_combination(settings, name, layers)


def _check_combination(settings: Settings, name: str, layers: Layers) -> None:
    combination, key = settings.combinations[name], ("combinations", name)
    method, members = combination.method, combination.systems
    if combination.lattices_of:
        names, use = settings.sources(name), "cannot share lattices"
        _refuse_transducers(settings, names, (*key, "lattices_of"), use, layers)
    all_transducers = all(settings.systems[member].model.is_transducer for member in members)
    if method == "joint" and (combination.retime or not all_transducers):
        use = "is searched jointly only with transducers, and without retime; try the method mbr"
        _refuse_transducers(settings, members, (*key, "systems"), use, layers)
    elif method in ("log-linear", "cross-adaptation"):
        searched = members if method == "log-linear" else members[1:]
        use = f"{method} cannot search; try the method mbr"
        _refuse_transducers(settings, searched, (*key, "systems"), use, layers)


def _refuse_transducers(
    settings: Settings, names: Iterable[str], key: Key, use: str, layers: Layers
) -> None:
    for name in names:
        if settings.systems[name].model.is_transducer:
            raise layers.error(key, f"names the transducer {name}, which {use}")


def _check_network(model: ModelSettings, key: Key, layers: Layers) -> None:
    if model.causal and model.network not in _CAUSAL_NETWORKS:
        raise layers.error((*key, "causal"), f"is only for {', '.join(_CAUSAL_NETWORKS)}")
    fits = model.network in _CAUSAL_NETWORKS or _outlived_its_network(key, layers)
    if model.speaker_embedding and (model.causal or not fits):
        use = "is only for a tdnn, cnn-tdnn or tdnn-lstm that is not causal"
        raise layers.error((*key, "speaker_embedding"), use)
    if model.bidirectional and (model.causal or model.network != "tdnn-lstm"):
        raise layers.error((*key, "bidirectional"), "is only for a tdnn-lstm that is not causal")
    if len(model.channels) < 2:
        raise layers.error((*key, "channels"), "must hold those of at least two convolutions")


def _outlived_its_network(key: Key, layers: Layers) -> bool:
    """Whether a later source replaced the network that had the embedding, which is then unread."""

    def order(setting: str) -> int:
        return layers.order_of((*key, setting)) or layers.order_of(("model", setting))

    return order("network") > order("speaker_embedding")
