"""Scores an experiment's hypotheses, for results.json and for the table on the screen."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icefall_ts import __version__
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import write_text
from icefall_ts.formats.transcripts import Transcripts, read_transcripts
from icefall_ts.recipe.config import corpus_recipe
from icefall_ts.recipe.data.references import score_test
from icefall_ts.recipe.report.describe import decoding_cost, describe_system, describe_trees
from icefall_ts.recipe.settings.experiment import STOCK_MMI, Settings
from icefall_ts.scoring import ErrorCounts, MatchedPairs, cross_wer, matched_pairs, word_errors
from icefall_ts.scoring.significance import supported_interval

BASELINE = "baseline"
_RESULTS_VERSION = 1
_PLAIN_REF = "corpus/test.txt"
_REPLICATIONS = 10_000
_COUNTS = ("wer", "errors", "words", "substitutions", "insertions", "deletions")


def collect_results(
    root: Path,
    corpus: str,
    settings: Settings,
    names: Sequence[str],
    trees: Sequence[str],
    tested: bool,
) -> dict[str, Any]:
    """The figures of the named systems and groups of trees: on dev, and on test if `tested`."""

    def transcripts(path: str) -> Transcripts:
        return read_transcripts(root / path, "text")

    recipe, dev_ref = corpus_recipe(corpus), transcripts("corpus/dev.txt")
    systems: dict[str, dict[str, Any]] = {}
    for name in names:
        dev_hyp = f"decode/{name}/dev/hyp.txt"
        systems[name] = describe_system(root, settings, name) | {
            "dev": _counts(word_errors(dev_ref, transcripts(dev_hyp))) | {"hyp": dev_hyp},
            "decoding_cpu_seconds": decoding_cost(
                root, settings, name, "test" if tested else "dev"
            ),
            "scales": read_json(root / f"decode/{name}/dev/scales.json")["chosen"],
        }
    results = {
        "version": _RESULTS_VERSION,
        "icefall_ts": __version__,
        "corpus": corpus,
        "title": recipe.title,
        "synthetic": recipe.synthetic,
        "data": read_json(root / "decoding-lang/summary.json")["sets"],
        "dev_ref": "corpus/dev.txt",
        "systems": systems,
        "trees": describe_trees(root, settings, trees),
    }
    if not tested:
        return results

    scored = {name: score_test(root, name) for name in names}
    hyps = {name: transcripts(each.hyp) for name, each in scored.items()}
    ref_path = next((each.ref for each in scored.values()), _PLAIN_REF)
    stock = next((name for name in names if systems[name].get("criterion") == STOCK_MMI), None)
    for name, own in scored.items():
        interval = supported_interval(own.counts, _REPLICATIONS, seed=0)
        test = _counts(own.counts) | {"interval": interval}
        test |= {"hyp": own.hyp, "ctm": f"decode/{name}/test/hyp.ctm"}
        for key, other in {"against_baseline": BASELINE, "against_stock": stock}.items():
            if other is None or other == name or other not in hyps:
                continue
            if ref_path == _PLAIN_REF:
                pairs = matched_pairs(transcripts(ref_path), hyps[other], hyps[name])
            else:
                pairs = MatchedPairs.from_counts(scored[other].counts, own.counts)
            test[key] = {"p_value": pairs.p_value, "segments": pairs.segments}
        members = systems[name].get("teachers") or systems[name].get("members", [])
        if len(members) > 1 and hyps.keys() >= set(members):
            test["cross_wer"] = cross_wer([hyps[member] for member in members])
        systems[name] = test | systems[name]
    distances: dict[str, dict[str, float]] = {name: {} for name in names}
    for a, b in itertools.combinations(names, 2):
        distances[a][b] = distances[b][a] = cross_wer([hyps[a], hyps[b]])
    return results | {"ref": ref_path, "cross_wer": distances}


def _counts(counts: ErrorCounts) -> dict[str, Any]:
    return {name: getattr(counts, name) for name in _COUNTS}


def publish_results(root: Path, results: dict[str, Any]) -> None:
    """Write report.html, and then results.json."""
    from icefall_ts.recipe.report.page import render_report  # Matplotlib is slow to import.

    histories = {
        name: read_json(root / system["history"])["epochs"]
        for name, system in results["systems"].items()
        if system.get("updates")
    }
    write_text(root / "report.html", render_report(results, result_rows(results), histories))
    write_json(root / "results.json", results)


def result_rows(results: dict[str, Any]) -> list[list[str]]:
    """The main table, with its header first. Beside stock LF-MMI it also shows the costs."""
    tested, systems = "ref" in results, results["systems"]
    header = ["system", "what it is", "dev WER", "test WER", "95% interval", "p vs baseline"]
    rows = [header if tested else header[:3]]
    for name, system in systems.items():
        rows.append([name, system["description"], f"{system['dev']['wer']:.2f}"])
        if tested:
            interval = system["interval"]
            shown = f"{interval[0]:.1f} to {interval[1]:.1f}" if interval else "-"
            rows[-1] += [f"{system['wer']:.2f}", shown]
            rows[-1].append(_p_value(system, "against_baseline"))
    if any(system.get("criterion") == STOCK_MMI for system in systems.values()):
        if tested:
            rows[0].append("p vs stock")
        rows[0] += ["training CPU s", "criterion CPU s"]
        for row, system in zip(rows[1:], systems.values()):
            if tested:
                row.append(_p_value(system, "against_stock"))
            for key in ("training_cpu_seconds", "criterion_cpu_seconds"):
                row.append(f"{system[key]:.1f}" if key in system else "")
    return rows


def _p_value(system: dict[str, Any], key: str) -> str:
    if key not in system:
        return ""
    p_value = system[key]["p_value"]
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
    return "\n".join([title, "", *lines])
