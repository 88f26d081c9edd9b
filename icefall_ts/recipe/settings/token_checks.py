"""Checks of what only some systems can do: transducers, causal networks, untranscribed speech."""

from collections.abc import Iterable

from icefall_ts.recipe.settings.data import LETTERS
from icefall_ts.recipe.settings.experiment import (
    NO_BLANK_PENALTY,
    PRETRAINED_KL,
    TRANSDUCER,
    Settings,
)
from icefall_ts.recipe.settings.schema import Key, Layers
from icefall_ts.recipe.settings.training import ModelSettings

_CAUSAL_NETWORKS = ("tdnn", "cnn-tdnn", "tdnn-lstm")
_FOR_TRANSDUCERS = (TRANSDUCER, "token-kl", PRETRAINED_KL, "none")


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
        if system.criterion == TRANSDUCER and not model.is_transducer:
            raise layers.error((*key, "model", "head"), f"must be {TRANSDUCER} for that criterion")
        if model.is_transducer and system.criterion not in _FOR_TRANSDUCERS:
            raise layers.error(
                key,
                f"is a transducer, which {system.criterion} cannot train; choose from "
                f"{', '.join(_FOR_TRANSDUCERS[:-1])}",
            )
        if model.is_transducer and settings.lang.has_word_pieces:
            raise layers.error(key, "is a transducer, which takes phones or letters, not BPE units")
        searches_for_words = system.criterion == "word-kl" and system.hypothesis_lm == "decoding"
        if system.criterion != "token-kl" and not searches_for_words:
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
    if model.speaker_embedding and (model.causal or model.network not in _CAUSAL_NETWORKS):
        use = "is only for a tdnn, cnn-tdnn or tdnn-lstm that is not causal"
        raise layers.error((*key, "speaker_embedding"), use)
    if model.bidirectional and (model.causal or model.network != "tdnn-lstm"):
        raise layers.error((*key, "bidirectional"), "is only for a tdnn-lstm that is not causal")
    if len(model.channels) < 2:
        raise layers.error((*key, "channels"), "must hold those of at least two convolutions")


def check_untranscribed(settings: Settings, layers: Layers) -> None:
    """Raise unless the corpus has the speech and the units that its systems need."""
    corpus, has_letters = settings.corpus, settings.lang.lexicon == LETTERS
    if settings.lang.alphabet and not has_letters:
        raise layers.error(("lang", "alphabet"), f"is read only with lang.lexicon={LETTERS}")
    for name, system in settings.systems.items():
        key = ("systems", name)
        if system.criterion == PRETRAINED_KL and not system.pretrained:
            raise layers.error((*key, "pretrained"), "must name a Hugging Face model or its folder")
        if system.criterion == PRETRAINED_KL and not corpus.has_untranscribed:
            raise layers.error(
                key,
                "learns from untranscribed speech; set corpus.untranscribed=true to keep the cuts "
                "without text, or corpus.transcribed_hours to hold transcripts back",
            )
        if system.held_back and not (corpus.transcribed_hours and has_letters):
            raise layers.error(
                (*key, "held_back"),
                f"needs corpus.transcribed_hours, and lang.lexicon={LETTERS} to spell new words",
            )
