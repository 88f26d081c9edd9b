"""The main table of an experiment, from the content of its results.json."""

import textwrap
from collections.abc import Mapping
from typing import Any

from icefall_ts.recipe.criteria.stock import StockMmi
from icefall_ts.recipe.report.verdict import headline_system
from icefall_ts.recipe.settings.experiment import BASELINE


def result_rows(results: dict[str, Any]) -> list[list[str]]:
    """The main table, with its header first. Beside stock LF-MMI it also shows the costs."""
    tested, systems = "ref" in results, results["systems"]
    header = ["system", "what it is", "dev WER", "test WER", "95% interval", "p vs baseline"]
    rows = [header if tested else header[:3]]
    for name, system in systems.items():
        rows.append([name, system["description"], _wer(system["dev"])])
        if tested:
            interval = system["interval"]
            shown = f"{interval[0]:.1f} to {interval[1]:.1f}" if interval else "-"
            rows[-1] += [_wer(system), shown]
            rows[-1].append(_p_value(system, "against_baseline"))
    mbr = [system.get("mbr", {}) for system in systems.values()]
    columns = {
        "p over seeds": [_p_value(system, "across_seeds") for system in systems.values()],
        "by MBR": [_wer(figures) if figures else "" for figures in mbr],
        "p vs ensemble": [_p_value(figures, "against_ensemble") for figures in mbr],
    }
    for heading, cells in columns.items():
        if any(cells):
            for row, cell in zip(rows, [heading, *cells]):
                row.append(cell)
    if any(system.get("criterion") == StockMmi.name for system in systems.values()):
        if tested:
            rows[0].append("p vs stock")
        rows[0] += ["training CPU s", "criterion CPU s"]
        for row, system in zip(rows[1:], systems.values()):
            if tested:
                row.append(_p_value(system, "against_stock"))
            for key in ("training_cpu_seconds", "criterion_cpu_seconds"):
                row.append(f"{system[key]:.1f}" if key in system else "")
    return rows


def _wer(figures: dict[str, Any]) -> str:
    if seeds := figures.get("seeds"):
        return f"{seeds['mean']:.2f} +- {seeds['std']:.2f}"
    return f"{figures['wer']:.2f}"


def table_notes(results: Mapping[str, Any]) -> list[str]:
    """What the columns mean that only some tables have, what dev chose, and what to try."""
    systems, notes = results["systems"].values(), []
    if any("runs" in system for system in systems):
        notes.append(
            "With +-, a WER is the mean and standard deviation over seeds. Only p over seeds "
            "covers the luck of training; any interval and other p are of the first seed."
        )
    if any("mbr" in system for system in systems):
        notes.append(
            "By MBR is the test WER of the words of least risk in the same lattices. On it, a "
            "student is tested against the MBR combination of its teachers."
        )
    for name, system in results["systems"].items():
        if trials := system.get("trials"):
            chosen = " and ".join(f"{key} {value:g}" for key, value in trials["chosen"].items())
            notes.append(f"For {name}, dev chose {chosen} in {len(trials['wers'])} short trials.")
    losers = [name for name, system in results["systems"].items() if "advice" in system]
    if losers:
        name = headline_system({each: results["systems"][each] for each in losers})
        steps = "; ".join(results["systems"][name]["advice"])
        notes.append(f"{name} does not beat {BASELINE}. Try, on dev: {steps}.")
        if others := [each for each in losers if each != name]:
            notes[-1] += f" results.json has such advice for {', '.join(others)}."
    return notes


def _p_value(system: dict[str, Any], key: str) -> str:
    if key not in system:
        return ""
    p_value = system[key]["p_value"]
    if p_value is None:
        return "-"
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def format_results(results: dict[str, Any]) -> str:
    """The table that `icefall-ts run` prints."""
    rows = result_rows(results)
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [
        "  ".join(
            cell.ljust(width) if column < 2 else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths))
        ).rstrip()
        for row in rows
    ]
    split = "test" if "ref" in results else "dev"
    title = f"{results['title']}: WER in percent, {results['data'][split]['words']} {split} words"
    if results["synthetic"]:
        title += ". SYNTHETIC: these figures say nothing about real speech"
    notes = [
        f"\n{textwrap.fill(note, 100, break_on_hyphens=False)}" for note in table_notes(results)
    ]
    return "\n".join([title, "", *lines, *notes])
