"""What to try when a student makes no fewer errors than the baseline."""

import statistics
from collections.abc import Iterator, Mapping
from typing import Any

from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.settings.experiment import BASELINE, Settings


def advice_for(settings: Settings, name: str, rows: Mapping[str, Any]) -> list[str]:
    """Steps, the likeliest first; none for a student that wins, or for another kind of system.

    Args:
        rows: the `systems` of results.json.
    """
    system = settings.systems.get(name)
    if not system or not (system.teachers or system.pretrained):
        return []
    if name == BASELINE or BASELINE not in rows:
        return []
    own, baseline = rows[name], rows[BASELINE]
    loses_on_test = "wer" in own and _mean_wer(own) >= _mean_wer(baseline)
    if not loses_on_test and _mean_wer(own["dev"]) < _mean_wer(baseline["dev"]):
        return []
    return list(_steps(settings, name, rows))


def _steps(settings: Settings, name: str, rows: Mapping[str, Any]) -> Iterator[str]:
    system, baseline, own = settings.systems[name], rows[BASELINE], f"--set systems.{name}"
    reads = criterion_of(system).reads
    if "balanced" in reads and system.temperature > 1 and not system.balanced:
        yield f"{own}.balanced=true, since the other terms swamp a KL at this temperature"
    if not system.trials and {"temperature", "teacher_weight"} <= set(reads):
        grid = "{temperature: [1, 1.5, 2], teacher_weight: [0.5, 0.8]}"
        yield f"--set 'systems.{name}.trials={grid}', from which dev chooses"
    if system.trials:
        yield f"longer trials, by {own}.trial_epochs={2 * system.trial_epochs}, or more candidates"
    if "retime" in reads and system.retime == "none" and len(system.teachers) > 1:
        yield f"{own}.retime=first, since CTC teachers differ in their timing"
    if "combine" in reads and system.combine == "sum" and len(system.teachers) > 1:
        yield f"{own}.combine=product"
    if not system.init and rows[name]["updates"] < baseline["updates"]:
        yield f"more epochs: it had {rows[name]['updates']} updates, against {baseline['updates']}"
    teachers = [rows[each]["dev"]["wer"] for each in system.teachers if each in rows]
    if teachers and statistics.fmean(teachers) > _mean_wer(baseline["dev"]):
        yield (
            f"better teachers: their mean dev WER is {statistics.fmean(teachers):.2f}, against "
            f"{_mean_wer(baseline['dev']):.2f}"
        )
    if len(system.teachers) == 1:
        yield "several teachers that differ in tree or network"
    if "runs" not in rows[name]:
        yield "--set seeds=3, to tell a loss from the luck of training"


def _mean_wer(figures: Mapping[str, Any]) -> float:
    return figures.get("seeds", {}).get("mean", figures["wer"])
