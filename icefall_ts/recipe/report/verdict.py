"""The one sentence with which a report opens."""

import math
from collections.abc import Mapping
from typing import Any

from icefall_ts.recipe.settings.experiment import BASELINE
from icefall_ts.scoring.significance import FEWEST_SAMPLES

_STUDENT = "student"
_LEVEL = 0.05


def headline_system(systems: Mapping[str, Any]) -> str:
    """The system called student; or else, by dev alone, the best student or other system."""
    if _STUDENT in systems:
        return _STUDENT
    others = [name for name in systems if name != BASELINE] or [BASELINE]
    students = [name for name in others if systems[name].get("teachers")]
    return min(students or others, key=lambda name: systems[name]["dev"]["wer"])


def verdict(results: Mapping[str, Any]) -> str:
    """How the headline system does against the baseline, and whether that may be chance.

    If that system has `across_seeds`, the fields of a `SeedComparison` of the baseline with it,
    the verdict is about their means.
    """
    systems = results["systems"]
    if not systems:
        return "No system was decoded."
    name = headline_system(systems)
    system = systems[name]
    if name == BASELINE or BASELINE not in systems:
        best = ", the best on dev," if len(systems) > 1 and name != _STUDENT else ""
        return f"{name}{best} has a test WER of {system['wer']:.2f}%."

    if seeds := system.get("across_seeds"):
        (before, after), p_value = seeds["means"], seeds["p_value"]
        counts = " and ".join(str(count) for count in dict.fromkeys(reversed(seeds["seeds"])))
        basis = f"means of {counts} seeds"
    else:
        before, after = systems[BASELINE]["wer"], system["wer"]
        has_more = any(len(each.get("runs", ())) > 1 for each in (system, systems[BASELINE]))
        basis = "the first seed of each" if has_more else "one seed each"
        pairs = system.get("against_baseline", {})
        p_value = pairs["p_value"] if pairs.get("segments", 0) >= FEWEST_SAMPLES else None
    figures = f"test WER {after:.2f}% against {before:.2f}%, {basis}"
    if after == before:
        return f"{name} ties with {BASELINE}: {figures}."
    amount = f"{100 * abs(after - before) / before:.1f}% " if before else ""
    direction = "fewer" if after < before else "more"
    return (
        f"{name} makes {amount}{direction} errors than {BASELINE} ({figures}), {_chance(p_value)}."
    )


def _chance(p_value: float | None) -> str:
    if p_value is None or math.isnan(p_value):
        return "on too few errors for a test"
    shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    return (
        f"which is significant ({shown})" if p_value < _LEVEL else f"which may be chance ({shown})"
    )
