"""The column "what it is". No two systems that differ in more than a seed have the same words."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

from icefall_ts.recipe.checks.unread import unread_by_system
from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.settings.experiment import CombinationSettings, Settings

_NO_DIFFERENCE = (
    *("seed", "seeds", "listed", "trials", "trial_epochs"),
    *("training.tensorboard", "training.workers", "training.dev_utterances"),
)
_MOST_DIFFERENCES = 3
_METHODS = {
    "joint": "joint search of {size}",
    "mbr": "MBR combination of {size}",
    "cnc": "CNC of {size}",
    "rover": "ROVER of {size}",
    "log-linear": "log-linear of {size}",
    "cross-adaptation": "{systems[1]} adapted on {systems[0]}",
}


def describe_in_words(settings: Settings, name: str) -> str:
    """Where an earlier row has the same words, it adds the settings that differ from that row's."""
    entries = settings.systems if name in settings.systems else settings.combinations
    rows = [each for each in entries if each == name or getattr(entries[each], "listed", True)]
    words = _in_words(settings, name)
    alike = [each for each in rows[: rows.index(name)] if _in_words(settings, each) == words]
    if not alike:
        return words
    own = _values(settings, name)

    def differences(other: str) -> list[str]:
        theirs = _values(settings, other)
        return [setting for setting in own if own[setting] != theirs.get(setting)]

    from_first = differences(alike[0])
    shown = from_first[:_MOST_DIFFERENCES]
    for from_other in map(differences, alike[1:]):
        if from_first and not set(from_other) & set(shown):  # Those would not tell the two apart.
            shown += from_other[:1]
    phrases = [_phrase(setting, own[setting]) for setting in shown]
    if more := len(set(from_first) - set(shown)):
        phrases.append(f"and {more} more")
    return ", ".join([words, *phrases])


def _in_words(settings: Settings, name: str) -> str:
    if name in settings.combinations:
        return _combination_description(settings.combinations[name])
    system, topology = settings.systems[name], settings.system_topology(name)
    criterion = criterion_of(system)
    parts = criterion.describe(settings, name)
    if system.temperature != 1:
        parts.append(f"temperature {system.temperature:g}")
    if 0 < system.teacher_weight < 1:
        parts.append(f"teacher weight {system.teacher_weight:g}")
    if criterion.is_trained and system.augmentation.voiding_transcripts:
        parts.append(f"with {' and '.join(system.augmentation.voiding_transcripts)}")
    if criterion.is_trained and system.model.causal:
        parts.append("causal")
    if not system.init:
        parts.append(f"{system.tree} tree")
        if topology != settings.topology:
            parts.append(topology)
        if system.model.network != settings.model.network:
            parts.append(system.model.network)
    elif criterion.title:  # Without one, the first words are the name of its `init`.
        parts.append(f"from {system.init}")
    if system.decoding.mbr and not settings.decoding.mbr:
        parts.append("MBR decoding")
    return ", ".join(parts)


def _combination_description(combination: CombinationSettings) -> str:
    method, members = combination.method, combination.systems
    parts = [_METHODS[method].format(size=len(members), systems=members)]
    if method == "cross-adaptation" and members[0] == members[1]:
        parts = [f"{members[0]} adapted on its own output"]
    if method == "log-linear":
        parts.append("cross-validated" if combination.variances else "fitted on dev")
    notes = {
        "retimed": combination.retime,
        "linear": combination.mixing == "linear",
        "searched jointly": combination.search == "joint",
        "by confidence": combination.confidences,
        f"on the lattices of {combination.lattices_of}": bool(combination.lattices_of),
    }
    return ", ".join([*parts, *(note for note, applies in notes.items() if applies)])


def _values(settings: Settings, name: str) -> dict[str, Any]:
    """The settings that make a difference to a system or combination, by their dotted names."""
    if name in settings.combinations:
        return dict(_flattened(settings.combinations[name]))
    system = settings.systems[name]
    left_out = {*_NO_DIFFERENCE, *unread_by_system(system)}
    return {setting: value for setting, value in _flattened(system) if setting not in left_out}


def _flattened(section: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for each in fields(section):
        value = getattr(section, each.name)
        if is_dataclass(value):
            yield from _flattened(value, f"{prefix}{each.name}.")
        else:
            yield prefix + each.name, value


def _phrase(setting: str, value: Any) -> str:
    name = setting.rpartition(".")[2].replace("_", " ")
    if isinstance(value, bool):
        return name if value else f"no {name}"
    if isinstance(value, dict):
        return ", ".join(_phrase(*item) for item in value.items()) or f"no {name}"
    items = value if isinstance(value, tuple | list) else [value]
    shown = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    return f"{name} {' '.join(shown)}" if shown else f"no {name}"
