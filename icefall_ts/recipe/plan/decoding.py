"""The tasks that decode dev and test, for each system and combination."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from icefall_ts.recipe.decoding import combining, searching
from icefall_ts.recipe.decoding.trials import choose_trial
from icefall_ts.recipe.decoding.tuning import SCALES, Tuning, decode_by_mbr
from icefall_ts.recipe.plan.training import Plan, graph_folder
from icefall_ts.recipe.runner.stages import DEV, TEST
from icefall_ts.recipe.runs.trials import candidates, trial_points
from icefall_ts.recipe.settings.experiment import (
    NO_BLANK_PENALTY,
    OF_HYPOTHESES,
    CombinationSettings,
    DecodingSettings,
    LatticeSettings,
    Settings,
)


def plan_decoding(plan: Plan) -> None:
    """Add decode/NAME/dev and /test, the same under decode/NAME/mbr, and trials/NAME."""
    for stage, split in ((DEV, "dev"), (TEST, "test")):
        for name, system in plan.settings.systems.items():
            given = _search(plan, name, split, name, system.decoding)
            plan.add(stage, f"decode/{name}/{split}", searching.search, **given)
        for name, combination in plan.settings.combinations.items():
            function, given = _combination(plan, name, split, combination)
            plan.add(stage, f"decode/{name}/{split}", function, **given)
    for name in (*plan.settings.systems, *plan.settings.combinations):
        if mbr_folder(plan.settings, name) != name:
            _add_mbr(plan, name)
    for name, system in plan.settings.systems.items():
        if trials := trial_points(plan.settings, name):
            plan.add(
                DEV,
                f"trials/{name}",
                choose_trial,
                candidates=candidates(system),
                hypotheses=[plan.root / f"decode/{trial}/dev/hyp.txt" for trial in trials],
                transcripts=plan.data.splits["dev"].text,
            )


def mbr_folder(settings: Settings, name: str) -> str:
    """Where, under decode/, the words of least risk lie. It is NAME if there is no best path."""
    combination = settings.combinations.get(name)
    if combination and combination.method in OF_HYPOTHESES:
        return name
    return name if _decoding(settings, name).mbr else f"{name}/mbr"


def _decoding(settings: Settings, name: str) -> DecodingSettings:
    if name in settings.systems:
        return settings.systems[name].decoding
    combination = settings.combinations[name]
    if combination.method == "cross-adaptation":
        return settings.systems[combination.systems[1]].decoding
    return settings.decoding


def _add_mbr(plan: Plan, name: str) -> None:
    """Both sets wait for stage 7, since only the test figure is shown."""
    searched, folder = plan.root / "decode" / name, mbr_folder(plan.settings, name)
    for split in ("dev", "test"):
        plan.add(
            TEST,
            f"decode/{folder}/{split}",
            decode_by_mbr,
            lattices=searched / split / "lattices.npz",
            search_scales=searched / "dev" / SCALES,
            tuning=_tuning(plan, folder, split, _decoding(plan.settings, name)),
        )


def _combination(
    plan: Plan, name: str, split: str, combination: CombinationSettings
) -> tuple[Any, dict[str, Any]]:
    method, members = combination.method, combination.systems
    settings, manifest = _decoding(plan.settings, name), plan.data.manifests[split]
    weights = combination.weights or (1 / len(members),) * len(members)
    decodes = [plan.root / "decode" / member for member in members]
    if method == "joint":
        return searching.search, _search(plan, name, split, name, settings, weights)
    if method == "log-linear":
        trained = plan.root / f"decode/{name}/dev" / combining.WEIGHTS
        given = _search(plan, name, split, name, settings, weights)
        if combination.variances:  # Like all that older stamps lack, it is given only if set.
            given |= {"variances": combination.variances, "manifest": manifest}
        if combination.search != CombinationSettings.search:
            given["search"] = combination.search
        return combining.log_linear, given | {
            "criterion": combination.criterion,
            "variance": combination.variance,
            "weights": None if split == "dev" else trained,
        }
    if method == "cross-adaptation":
        given = _search(plan, name, split, members[1], settings)
        if combination.l2_weights:
            given["l2_weights"] = combination.l2_weights
        return combining.cross_adapt, given | {
            "hypotheses": decodes[0]
            / split
            / ("hyp.ctm" if combination.confidences else "hyp.txt"),
            "manifest": manifest,
            "lang": plan.data.decoding_lang,
            "token_lm": plan.data.lang / "P.fst.txt",
            "stiffness": combination.stiffness,
        }
    if combination.lattices_of:
        decodes = [_rescoring(plan, combination.lattices_of, each, split) for each in members]
    settings = replace(settings, blank_penalties=NO_BLANK_PENALTY)  # Each member has its own.
    given = {"weights": weights, "tuning": _tuning(plan, name, split, settings)}
    if method == "rover":
        return combining.vote, given | {"ctms": [each / split / "hyp.ctm" for each in decodes]}
    return combining.combine_lattices, given | {
        "method": method,
        "lattices": [each / split / "lattices.npz" for each in decodes],
        "member_scales": [each / "dev" / SCALES for each in decodes],
    }


def rescoring_folder(first: str, name: str) -> str:
    """Where, under decode/, a system's rescoring of the lattices of `first` lies."""
    return first if name == first else f"{name}/on-{first}"


def _rescoring(plan: Plan, first: str, name: str, split: str) -> Path:
    folder = rescoring_folder(first, name)
    if name != first:
        plan.add(
            DEV if split == "dev" else TEST,
            f"decode/{folder}/{split}",
            searching.rescore_lattices,
            lattices=plan.root / f"decode/{first}/{split}/lattices.npz",
            first_graph=plan.root / graph_folder(plan.settings, first) / "graph.npz",
            lang=plan.data.decoding_lang,
            **_search(plan, folder, split, name, plan.settings.systems[name].decoding),
        )
    return plan.root / "decode" / folder


def _search(
    plan: Plan,
    name: str,
    split: str,
    searched: str,
    settings: DecodingSettings,
    weights: tuple[float, ...] = (1.0,),
) -> dict[str, Any]:
    settings = replace(settings, blank_penalties=_blank_penalties(plan, searched))
    beams = LatticeSettings(settings.beam, settings.max_active, settings.lattice_beam)
    return {
        "spec": plan.search_spec(DEV, searched, beams, weights),
        "features": plan.data.splits[split].features,
        "tuning": _tuning(plan, name, split, settings),
    }


def _blank_penalties(plan: Plan, searched: str) -> tuple[float, ...]:
    """A system's candidates, if it has a blank. A joint search has those of all its systems."""
    settings = plan.settings
    joint = settings.combinations.get(searched)
    members = joint.systems if joint else [searched]
    if not settings.has_blank(members[0]):
        return NO_BLANK_PENALTY
    candidates = (settings.systems[member].decoding.blank_penalties for member in members)
    return tuple(sorted(set().union(*candidates)))


def _tuning(plan: Plan, name: str, split: str, settings: DecodingSettings) -> Tuning:
    if split == "dev":
        return Tuning(settings, transcripts=plan.data.splits["dev"].text)
    return Tuning(settings, scales=plan.root / f"decode/{name}/dev" / SCALES)
