"""What results.json says of each system and tree, apart from its errors."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icefall_ts.formats.documents import read_json
from icefall_ts.recipe.plan.decoding import rescoring_folder
from icefall_ts.recipe.plan.training import (
    copy_folders,
    lattices_folder,
    statistics_folder,
    targets_folder,
    word_lists_folder,
)
from icefall_ts.recipe.runner.cost import cost_of
from icefall_ts.recipe.settings.experiment import ON_LATTICES, CombinationSettings, Settings
from icefall_ts.trees import Tree, TreeStats, tree_divergence

_CRITERIA = {
    "mmi": "LF-MMI",
    "icefall-mmi": "icefall's LF-MMI (beam {beam_size:g})",
    "bmmi": "LF-bMMI",
    "smbr": "LF-sMBR",
    "cross-entropy": "cross-entropy",
    "frame-kl": "frame KL",
    "sequence-kl": "sequence KL ({combine})",
    "word-kl": "word KL ({hypotheses}, {hypothesis_lm} LM)",
    "lattice-mmi": "lattice MMI",
    "lattice-smbr": "lattice sMBR",
    "lattice-mpe": "lattice MPE",
    "lattice-kl": "lattice KL ({combine})",
    "arc-kl": "arc KL ({marks})",
    "ctc": "CTC",
    "transducer": "transducer loss",
    "pretrained-kl": "token KL to {pretrained} where untranscribed",
    "ctc-frame-kl": "CTC frame KL ({combine})",
    "token-kl": "token KL ({combine})",
    "maximum-likelihood": "maximum likelihood",
}
_METHODS = {
    "joint": "joint search of {size}",
    "mbr": "MBR combination of {size}",
    "cnc": "CNC of {size}",
    "rover": "ROVER of {size}",
    "log-linear": "log-linear of {size}",
    "cross-adaptation": "{systems[1]} adapted on {systems[0]}",
}


def describe_system(root: Path, settings: Settings, name: str) -> dict[str, Any]:
    """What a system or combination is, and what its training cost."""
    total = {"total_training_cpu_seconds": _total_training_cost(root, settings, name)}
    if combination := settings.combinations.get(name):
        members = list(combination.systems)
        return {"description": _combination_description(combination), "members": members} | total
    history = read_json(root / f"models/{name}/history.json")
    described = {
        "description": _description(settings, name),
        "criterion": settings.systems[name].criterion,
        "teachers": list(settings.systems[name].teachers),
        **{key: history[key] for key in ("outputs", "parameters", "precision")},
        "updates": sum(epoch["updates"] for epoch in history["epochs"]),
        "training_cpu_seconds": round(_training_cost(root, name), 1),
        **total,
        "history": f"models/{name}/history.json",
    }
    timed = [epoch.get("criterion_cpu_seconds") for epoch in history["epochs"]]
    if timed and None not in timed:  # Older histories lack it.
        described["criterion_cpu_seconds"] = round(sum(timed), 1)
    return described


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


def _description(settings: Settings, name: str) -> str:
    system, topology = settings.systems[name], settings.system_topology(name)
    if system.criterion == "none":
        epoch = settings.systems[system.init].training.epochs + 1 - system.checkpoint
        parts = [f"{system.init} at epoch {epoch}" if system.checkpoint else system.init]
        if system.snapshot:
            parts.append(f"snapshot {system.snapshot} from the end")
    else:
        parts = [_CRITERIA[system.criterion].format(**vars(system))]
        if system.pretrained and not system.teacher_weight:
            parts = [f"transcripts by {system.pretrained} where untranscribed"]
        if system.shared_lm:
            parts.append("shared LM")
        if system.pronunciations == "all":
            parts.append("all pronunciations")
        if system.augmentation.voiding_transcripts:
            parts.append(f"with {' and '.join(system.augmentation.voiding_transcripts)}")
        if system.retime != "none":
            parts.append("retimed")
        if system.held_back:
            parts.append("with the held-back transcripts")
        if system.model.is_transducer and system.criterion != "transducer":
            parts.append("transducer")
        if system.model.causal:
            parts.append("causal")
        parts.append(f"from {system.init}" if system.init else f"{system.tree} tree")
        if not system.init:
            parts += [topology] * (topology != settings.topology)
            parts += [system.model.network] * (system.model.network != settings.model.network)
    return ", ".join(parts + ["MBR decoding"] * (system.decoding.mbr > settings.decoding.mbr))


def _training_cost(root: Path, name: str) -> float:
    epochs = read_json(root / f"models/{name}/history.json")["epochs"]
    return sum(epoch["cpu_seconds"] for epoch in epochs) + cost_of(root / f"models/{name}")


def _total_training_cost(root: Path, settings: Settings, name: str) -> float:
    """With every system that it is made from, and their passes over the training set."""
    found, unvisited, searches = set(), [name], set()
    while unvisited:
        if (each := unvisited.pop()) not in found:
            found.add(each)
            unvisited += settings.sources(each)
    found &= settings.systems.keys()
    for each in found:
        system = settings.systems[each]
        searches.update(copy_folders(settings, each))
        group = settings.group_of(system.tree)
        if group and settings.trees[group].method == "directed":
            searches |= {f"lattices/{earlier}" for earlier in settings.trees[group].systems}
        if system.pretrained:
            searches.add(targets_folder(system.pretrained))
        if system.criterion in ON_LATTICES:
            searches.add(lattices_folder(system.init, system.pronunciations))
        elif system.criterion == "word-kl":
            kind = "lattices" if system.hypothesis_lm == "unigram" else "hypotheses"
            searches |= {f"{kind}/{teacher}" for teacher in system.teachers}
        if system.reads_word_lists:
            searches |= {word_lists_folder(teacher, system) for teacher in system.teachers}
    spent = [_training_cost(root, each) for each in found] + [cost_of(root / s) for s in searches]
    return round(sum(spent), 1)


def decoding_cost(root: Path, settings: Settings, name: str, split: str) -> float:
    """CPU seconds for a set, with the searches of the members that a combination reads."""
    combination = settings.combinations.get(name, CombinationSettings("joint"))
    searched = {"joint": 0, "log-linear": 0, "cross-adaptation": 1}.get(combination.method)
    names = {name, *combination.systems[:searched]}
    if first := combination.lattices_of:
        names = {name, first, *(rescoring_folder(first, each) for each in combination.systems)}
    return round(sum(cost_of(root / f"decode/{each}/{split}") for each in names), 3)


def describe_trees(root: Path, settings: Settings, groups: Sequence[str]) -> dict[str, Any]:
    """Each tree's size and picture, and its divergence from the others of its topology."""
    by_topology = defaultdict(list)
    for group in groups:
        by_topology[settings.tree_topology(group)].append(group)
    described: dict[str, Any] = {}
    for alike in by_topology.values():
        stems = {
            n: f"trees/{group}/{n}" for group in alike for n in settings.trees[group].names(group)
        }
        trees = [Tree.load(root / f"{stem}.npz") for stem in stems.values()]
        table = [[0.0] * len(trees)] * len(trees)  # Intersections of monophones are all alike.
        if grown := [group for group in alike if settings.trees[group].method != "intersect"]:
            widest = max(grown, key=lambda group: settings.trees[group].context == "triphone")
            stats = TreeStats.load(root / statistics_folder(settings, widest) / "stats.npz")
            table = tree_divergence(trees, stats).tolist()
        for (name, stem), tree, row in zip(stems.items(), trees, table):
            described[name] = {
                "leaves": tree.num_leaves,
                "picture": f"{stem}.svg",
                "divergence": {other: value for other, value in zip(stems, row) if other != name},
            }
    return described
