"""Scores an experiment's hypotheses, for results.json and for the table on the screen."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icefall_ts import __version__
from icefall_ts.formats.files import write_text
from icefall_ts.formats.transcripts import Transcripts, read_transcripts
from icefall_ts.recipe.config import corpus_recipe
from icefall_ts.recipe.settings import Settings
from icefall_ts.recipe.tasks import read_json, write_json
from icefall_ts.scoring import bootstrap_interval, cross_wer, matched_pairs, word_errors

BASELINE = "baseline"
_RESULTS_VERSION = 1
_COUNTS = ("wer", "errors", "words", "substitutions", "insertions", "deletions")


def collect_results(
    root: Path, corpus: str, settings: Settings, names: Sequence[str], tested: bool
) -> dict[str, Any]:
    """The figures of the named systems: on dev, and on test if `tested`."""

    def transcripts(path: str) -> Transcripts:
        return read_transcripts(root / path, "text")

    recipe, dev_ref = corpus_recipe(corpus), transcripts("corpus/dev.txt")
    systems = {}
    for name in names:
        dev_hyp = f"decode/{name}/dev/hyp.txt"
        systems[name] = _describe(root, settings, name) | {
            "dev": _counts(dev_ref, transcripts(dev_hyp)) | {"hyp": dev_hyp},
            "scales": read_json(root / f"decode/{name}/dev/scales.json")["chosen"],
        }
    results = {
        "version": _RESULTS_VERSION,
        "icefall_ts": __version__,
        "corpus": corpus,
        "title": recipe.title,
        "synthetic": recipe.synthetic,
        "data": read_json(root / "corpus/summary.json"),
        "dev_ref": "corpus/dev.txt",
        "systems": systems,
    }
    if not tested:
        return results

    ref = transcripts("corpus/test.txt")
    hyps = {name: transcripts(f"decode/{name}/test/hyp.txt") for name in names}
    for name, hyp in hyps.items():
        test = _counts(ref, hyp) | {"interval": bootstrap_interval(ref, hyp)}
        test |= {"hyp": f"decode/{name}/test/hyp.txt", "ctm": f"decode/{name}/test/hyp.ctm"}
        if BASELINE in hyps and name != BASELINE:
            pairs = matched_pairs(ref, hyps[BASELINE], hyp)
            test["against_baseline"] = {"p_value": pairs.p_value, "segments": pairs.segments}
        members = systems[name].get("teachers") or systems[name].get("members", [])
        if len(members) > 1 and hyps.keys() >= set(members):
            test["cross_wer"] = cross_wer([hyps[member] for member in members])
        systems[name] = test | systems[name]
    distances = {a: {b: cross_wer([hyps[a], hyps[b]]) for b in names if b != a} for a in names}
    return results | {"ref": "corpus/test.txt", "cross_wer": distances}


def _counts(ref: Transcripts, hyp: Transcripts) -> dict[str, Any]:
    counts = word_errors(ref, hyp)
    return {name: getattr(counts, name) for name in _COUNTS}


def _describe(root: Path, settings: Settings, name: str) -> dict[str, Any]:
    if combination := settings.combinations.get(name):
        method = "joint search" if combination.method == "joint" else "MBR combination"
        members = list(combination.systems)
        return {"description": f"{method} of {len(members)}", "members": members}
    system, history = settings.systems[name], read_json(root / f"models/{name}/history.json")
    criterion = f"sequence KL ({system.combine})" if system.teachers else "LF-MMI"
    return {
        "description": f"{criterion}, {system.tree} tree",
        "teachers": list(system.teachers),
        **{key: history[key] for key in ("outputs", "parameters", "precision")},
        "updates": sum(epoch["updates"] for epoch in history["epochs"]),
        "training_cpu_seconds": round(sum(e["cpu_seconds"] for e in history["epochs"]), 1),
        "history": f"models/{name}/history.json",
    }


def publish_results(root: Path, results: dict[str, Any]) -> None:
    """Write report.html, and then results.json."""
    from icefall_ts.recipe.report import render_report  # Matplotlib is slow to import.

    histories = {
        name: read_json(root / system["history"])["epochs"]
        for name, system in results["systems"].items()
        if "history" in system
    }
    write_text(root / "report.html", render_report(results, result_rows(results), histories))
    write_json(root / "results.json", results)


def result_rows(results: dict[str, Any]) -> list[list[str]]:
    """The main table, with its header first."""
    tested = "ref" in results
    header = ["system", "what it is", "dev WER", "test WER", "95% interval", "p vs baseline"]
    rows = [header if tested else header[:3]]
    for name, system in results["systems"].items():
        rows.append([name, system["description"], f"{system['dev']['wer']:.2f}"])
        if tested:
            p_value = system.get("against_baseline", {}).get("p_value")
            shown = "" if p_value is None else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"
            rows[-1] += [f"{system['wer']:.2f}", "{:.1f} to {:.1f}".format(*system["interval"])]
            rows[-1].append(shown)
    return rows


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
    return "\n".join([title, "", *lines])
