"""The experiment's figures, as results.json and as a table in Markdown."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from icefall_ts.formats import read_transcripts
from icefall_ts.formats.documents import read_json
from icefall_ts.scoring import compare_seeds, matched_pairs, word_errors
from zipformer_steps.steps import CHOICE

_SETS = {"dev": ["dev"], "test": ["test"], "both": ["dev", "test"]}


def collect_results(
    root: Path,
    seeds: Mapping[str, Sequence[str]],
    compared: Sequence[tuple[str, str]],
    search: str = "decode",
) -> dict[str, Any]:
    """
    Args:
        seeds: for each row that is wanted, the names of its further seeds.
        compared: each student with a rival.
        search: the folder of one way to decode. The rows that it does not serve are left out.
    """

    def words(folder: Path, splits: Sequence[str]) -> dict[str, Any]:
        parts = (read_transcripts(folder / f"{split}.txt", "text") for split in splits)
        return {name: spoken for part in parts for name, spoken in part.items()}

    rows, tests = {}, {}
    for row, further in seeds.items():
        path = root / "chosen" / row / CHOICE
        choice = read_json(path) if path.exists() else {"name": row, "flags": [], "dev": {}}
        runs = [root / search / name for name in (choice["name"], *further)]
        if not runs[0].exists():
            continue
        rows[row] = {"flags": choice["flags"], "trials": choice["dev"]}
        for name, splits in _SETS.items():
            reference = words(root / "corpus", splits)
            rows[row][name] = [word_errors(reference, words(run, splits)).wer for run in runs]
        tests[row] = [words(run, ["test"]) for run in runs]

    reference, p_values = words(root / "corpus", ["test"]), []
    for student, rival in (pair for pair in compared if set(pair) <= tests.keys()):
        theirs, ours = tests[rival], tests[student]
        if min(len(theirs), len(ours)) > 1:
            test: Any = compare_seeds(reference, theirs, ours)
        else:
            test = matched_pairs(reference, theirs[0], ours[0])
        p_values.append((student, rival, test.p_value))
    return {"rows": rows, "p_values": p_values}


def format_results(results: Mapping[str, Any], titles: Mapping[str, str]) -> str:
    rows = results["rows"]
    lines = ["| System | Dev | Test | Both | Chosen on dev |", "|---|--:|--:|--:|---|"]
    for row, found in rows.items():
        chosen = " ".join(f"`{flag}`" for flag in found["flags"])
        lines.append(f"| {' | '.join([titles[row], *(_mean(found[s]) for s in _SETS), chosen])} |")
    lines.append("")
    for student, rival, p_value in results["p_values"]:
        ours, theirs = (statistics.mean(rows[row]["test"]) for row in (student, rival))
        change = 100 * abs(ours - theirs) / theirs if theirs else 0.0
        direction = "fewer" if ours <= theirs else "more"
        lines.append(
            f"On test `{student}` makes {change:.1f}% {direction} errors than `{rival}` "
            f"(p = {p_value:.2g})."
        )
    return "\n".join(lines)


def _mean(wers: Sequence[float]) -> str:
    spread = f" ± {statistics.stdev(wers):.2f}" if len(wers) > 1 else ""
    return f"{statistics.mean(wers):.2f}{spread}"
