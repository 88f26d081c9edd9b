"""Scores an experiment's hypotheses, for results.json and for the table on the screen."""

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts import __version__
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import write_text
from icefall_ts.formats.transcripts import Transcripts, read_transcripts
from icefall_ts.recipe.config import corpus_recipe
from icefall_ts.recipe.criteria.stock import StockMmi
from icefall_ts.recipe.data.references import Scored, score_test
from icefall_ts.recipe.plan.decoding import mbr_folder
from icefall_ts.recipe.report.advice import advice_for
from icefall_ts.recipe.report.describe import decoding_cost, describe_system, describe_trees
from icefall_ts.recipe.report.table import format_results as format_results
from icefall_ts.recipe.report.table import result_rows as result_rows
from icefall_ts.recipe.runs.seeds import seed_runs, with_seed_runs
from icefall_ts.recipe.settings.experiment import BASELINE, Settings
from icefall_ts.scoring import (
    ErrorCounts,
    MatchedPairs,
    SeedComparison,
    cross_wer,
    matched_pairs,
    word_errors,
)
from icefall_ts.scoring.significance import supported_interval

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
    by_mbr: bool = False,
) -> dict[str, Any]:
    """The figures of the named systems and groups of trees: on dev, and on test if `tested`.

    Args:
        by_mbr: whether their lattices of the test set have been decoded by MBR too.
    """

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
        if len(runs := seed_runs(settings, name)) > 1:
            dev = [word_errors(dev_ref, transcripts(f"decode/{run}/dev/hyp.txt")) for run in runs]
            systems[name]["runs"], systems[name]["dev"]["seeds"] = runs, _over_seeds(dev)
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
        _add_advice(settings, systems)
        return results

    by_run = {name: [score_test(root, run) for run in seed_runs(settings, name)] for name in names}
    scored = {name: by_run[name][0] for name in names}
    hyps = {name: transcripts(each.hyp) for name, each in scored.items()}
    ref_path = next((each.ref for each in scored.values()), _PLAIN_REF)
    stock = next((name for name in names if systems[name].get("criterion") == StockMmi.name), None)
    for name, own in scored.items():
        interval = supported_interval(own.counts, _REPLICATIONS, seed=0)
        test = _counts(own.counts) | {"interval": interval}
        test |= {"hyp": own.hyp, "ctm": f"decode/{name}/test/hyp.ctm"}
        for key, other in {"against_baseline": BASELINE, "against_stock": stock}.items():
            if other is None or other == name or other not in hyps:
                continue
            test[key] = _matched_pairs(root, scored[other], own)
        if len(by_run[name]) > 1:
            test["seeds"] = _over_seeds([run.counts for run in by_run[name]])
            if name != BASELINE and len(by_run.get(BASELINE, ())) > 1:
                test |= _across_seeds(by_run[BASELINE], by_run[name])
        members = systems[name].get("teachers") or systems[name].get("members", [])
        if len(members) > 1 and hyps.keys() >= set(members):
            test["cross_wer"] = cross_wer([hyps[member] for member in members])
        systems[name] = test | systems[name]
    if by_mbr:
        for name, figures in _mbr_figures(root, settings, names).items():
            systems[name]["mbr"] = figures
    _add_advice(settings, systems)
    distances: dict[str, dict[str, float]] = {name: {} for name in names}
    for a, b in itertools.combinations(names, 2):
        distances[a][b] = distances[b][a] = cross_wer([hyps[a], hyps[b]])
    return results | {"ref": ref_path, "cross_wer": distances}


def _add_advice(settings: Settings, systems: dict[str, dict[str, Any]]) -> None:
    for name, row in systems.items():
        if steps := advice_for(settings, name, systems):
            row["advice"] = steps


def _counts(counts: ErrorCounts) -> dict[str, Any]:
    return {name: getattr(counts, name) for name in _COUNTS}


def _matched_pairs(root: Path, first: Scored, second: Scored) -> dict[str, Any]:
    if first.ref == _PLAIN_REF:
        ref, one, other = (
            read_transcripts(root / x, "text") for x in (first.ref, first.hyp, second.hyp)
        )
        pairs = matched_pairs(ref, one, other)
    else:
        pairs = MatchedPairs.from_counts(first.counts, second.counts)
    return {"p_value": pairs.p_value, "segments": pairs.segments}


def _over_seeds(runs: Sequence[ErrorCounts]) -> dict[str, Any]:
    wers = [run.wer for run in runs]
    return {"wers": wers, "mean": statistics.fmean(wers), "std": statistics.stdev(wers)}


def _across_seeds(baseline: Sequence[Scored], own: Sequence[Scored]) -> dict[str, Any]:
    """The test that covers the luck of training, if two or more utterances have words."""
    aligned = baseline[0].counts.alignments.values()
    if sum(any(word is not None for word, _ in pairs) for pairs in aligned) < 2:
        return {}
    comparison = SeedComparison.from_counts([x.counts for x in baseline], [x.counts for x in own])
    fields = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(comparison).items()}
    for key in ("p_value", "interval"):  # JSON has no NaN.
        if np.isnan(fields[key]).any():
            fields[key] = None
    return {"across_seeds": fields}


def _mbr_figures(root: Path, settings: Settings, names: Sequence[str]) -> dict[str, Any]:
    """Test errors by MBR decoding. A student is tested against its teachers' MBR combination."""
    all_runs, figures, scored = with_seed_runs(settings), {}, {}
    ensembles: dict[frozenset[tuple[str, float]], str] = {}
    for name in names:
        combination = settings.combinations.get(name)
        if combination and combination.method == "rover":
            continue
        if combination and combination.method == "mbr" and not combination.lattices_of:
            ensembles.setdefault(_shares(combination.systems, combination.weights), name)
        folders = [mbr_folder(all_runs, run) for run in seed_runs(settings, name)]
        runs = [score_test(root, folder) for folder in folders]
        scored[name], scales = runs[0], read_json(root / f"decode/{folders[0]}/dev/scales.json")
        figures[name] = _counts(runs[0].counts) | {"hyp": runs[0].hyp, "scales": scales["chosen"]}
        if len(runs) > 1:
            figures[name]["seeds"] = _over_seeds([run.counts for run in runs])
    for name in figures.keys() & settings.systems.keys():
        student = settings.systems[name]
        if ensemble := ensembles.get(_shares(student.teachers, student.weights)):
            pairs = _matched_pairs(root, scored[ensemble], scored[name])
            figures[name]["against_ensemble"] = {"ensemble": ensemble} | pairs
    return figures


def _shares(members: Sequence[str], weights: Sequence[float]) -> frozenset[tuple[str, float]]:
    """What two ensembles must have in common to be the same."""
    weights = weights or [1.0] * len(members)
    return frozenset((name, round(w / sum(weights), 6)) for name, w in zip(members, weights))


def publish_results(root: Path, results: dict[str, Any]) -> None:
    """Write report.html, and then results.json."""
    from icefall_ts.recipe.report.page import render_report  # Matplotlib is slow to import.

    histories = {
        name: read_json(root / system["history"])["epochs"]
        for name, system in results["systems"].items()
        if system.get("updates")
    }
    transcripts = [results["ref"], *(system["hyp"] for system in results["systems"].values())]
    can_show_errors = all((root / path).exists() for path in transcripts)
    page = render_report(
        results, result_rows(results), histories, root if can_show_errors else None
    )
    write_text(root / "report.html", page)
    write_json(root / "results.json", results)
