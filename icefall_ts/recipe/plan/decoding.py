"""The tasks that decode dev and test, for each system and combination."""

from dataclasses import replace
from typing import Any

from icefall_ts.recipe.decoding import combining, searching
from icefall_ts.recipe.decoding.tuning import SCALES, Tuning
from icefall_ts.recipe.plan.training import DEV, TEST, Plan
from icefall_ts.recipe.settings.experiment import (
    NO_BLANK_PENALTY,
    CombinationSettings,
    DecodingSettings,
    LatticeSettings,
)


def plan_decoding(plan: Plan) -> None:
    """Add decode/NAME/dev and decode/NAME/test."""
    for stage, split in ((DEV, "dev"), (TEST, "test")):
        for name, system in plan.settings.systems.items():
            given = _search(plan, name, split, name, system.decoding)
            plan.add(stage, f"decode/{name}/{split}", searching.search, **given)
        for name, combination in plan.settings.combinations.items():
            function, given = _combination(plan, name, split, combination)
            plan.add(stage, f"decode/{name}/{split}", function, **given)


def _combination(
    plan: Plan, name: str, split: str, combination: CombinationSettings
) -> tuple[Any, dict[str, Any]]:
    method, members, settings = combination.method, combination.systems, plan.settings.decoding
    weights = combination.weights or (1 / len(members),) * len(members)
    decodes = [plan.root / "decode" / member for member in members]
    if method == "joint":
        return searching.search, _search(plan, name, split, name, settings, weights)
    if method == "log-linear":
        trained = plan.root / f"decode/{name}/dev" / combining.WEIGHTS
        return combining.log_linear, _search(plan, name, split, name, settings, weights) | {
            "criterion": combination.criterion,
            "variance": combination.variance,
            "weights": None if split == "dev" else trained,
        }
    if method == "cross-adaptation":
        settings = plan.settings.systems[members[1]].decoding
        return combining.cross_adapt, _search(plan, name, split, members[1], settings) | {
            "hypotheses": decodes[0] / split / "hyp.txt",
            "manifest": plan.data.manifests[split],
            "lang": plan.data.decoding_lang,
            "token_lm": plan.data.lang / "P.fst.txt",
            "stiffness": combination.stiffness,
        }
    settings = replace(settings, blank_penalties=NO_BLANK_PENALTY)  # Each member has its own.
    given = {"weights": weights, "tuning": _tuning(plan, name, split, settings)}
    if method == "rover":
        return combining.vote, given | {"ctms": [each / split / "hyp.ctm" for each in decodes]}
    return combining.combine_lattices, given | {
        "method": method,
        "lattices": [each / split / "lattices.npz" for each in decodes],
        "member_scales": [each / "dev" / SCALES for each in decodes],
    }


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
