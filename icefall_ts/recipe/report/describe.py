"""What results.json says of each system and tree, apart from its errors."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icefall_ts.formats.documents import read_json
from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.decoding.trials import CHOICE
from icefall_ts.recipe.plan.decoding import rescoring_folder
from icefall_ts.recipe.plan.training import statistics_folder
from icefall_ts.recipe.report.wording import describe_in_words
from icefall_ts.recipe.runner.cost import cost_of
from icefall_ts.recipe.runs.trials import trial_points, with_trials
from icefall_ts.recipe.settings.experiment import CombinationSettings, Settings
from icefall_ts.recipe.supervision.lattices import lattices_folder
from icefall_ts.trees import Tree, TreeStats, tree_divergence


def describe_system(root: Path, settings: Settings, name: str) -> dict[str, Any]:
    """What a system or combination is, and what its training cost."""
    description = describe_in_words(settings, name)
    total = {"total_training_cpu_seconds": _total_training_cost(root, settings, name)}
    if combination := settings.combinations.get(name):
        members = list(combination.systems)
        return {"description": description, "members": members} | total
    history = read_json(root / f"models/{name}/history.json")
    described = {
        "description": description,
        "criterion": settings.systems[name].criterion,
        "teachers": list(settings.systems[name].teachers),
        **{key: history[key] for key in ("outputs", "parameters", "precision")},
        "updates": sum(epoch["updates"] for epoch in history["epochs"]),
        "training_cpu_seconds": round(_training_cost(root, name), 1),
        **total,
        "history": f"models/{name}/history.json",
    }
    if settings.systems[name].trials:
        choice = read_json(root / "trials" / name / CHOICE)
        described["trials"] = {key: choice[key] for key in ("candidates", "wers", "chosen")}
    timed = [epoch.get("criterion_cpu_seconds") for epoch in history["epochs"]]
    if timed and None not in timed:  # Older histories lack it.
        described["criterion_cpu_seconds"] = round(sum(timed), 1)
    return described


def _training_cost(root: Path, name: str) -> float:
    epochs = read_json(root / f"models/{name}/history.json")["epochs"]
    return sum(epoch["cpu_seconds"] for epoch in epochs) + cost_of(root / f"models/{name}")


def _total_training_cost(root: Path, settings: Settings, name: str) -> float:
    """With every system that it is made from, and their passes over the training set."""
    settings = with_trials(settings)
    found, unvisited, searches = set(), [name], set()
    while unvisited:
        if (each := unvisited.pop()) not in found:
            found.add(each)
            unvisited += settings.sources(each)
            unvisited += trial_points(settings, each) if each in settings.systems else []
    found &= settings.systems.keys()
    for each in found:
        system = settings.systems[each]
        for source in criterion_of(system).supervision(system):
            searches.update(source.folders(settings, each))
        group = settings.group_of(system.tree)
        if group and settings.trees[group].method == "directed":
            searches.update(map(lattices_folder, settings.trees[group].systems))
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
