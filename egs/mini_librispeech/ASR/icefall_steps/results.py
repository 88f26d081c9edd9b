"""The experiment's figures, as results.json and as tables in Markdown."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence

from icefall_ts import MmiTrainingGraphCompiler, Scores
from icefall_ts.formats import read_frame_scores, read_transcripts
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.scoring import matched_pairs, word_errors
from icefall_ts.teachers import timing_overlap

_DECODERS = {"decode": "decode.py", "trigram": "Trigram"}
_OVERLAP_UTTERANCES = 32


def measure_overlap(folder: Path, lang: Path, scores: Sequence[Path]) -> None:
    """Write overlap.json, the teachers' timing overlap on the first utterances of dev."""
    teachers = []
    for path in scores:
        stored = read_frame_scores(path)
        rows = [torch.tensor(stored[name]) for name in sorted(stored)[:_OVERLAP_UTTERANCES]]
        teachers.append(Scores(pad_sequence(rows, batch_first=True), [len(each) for each in rows]))
    table = timing_overlap(teachers, MmiTrainingGraphCompiler(lang, "lexicon.txt"))
    write_json(folder / "overlap.json", {"overlap": table.round(3).tolist()})


def collect_results(
    root: Path, systems: Sequence[str], splits: Sequence[str], timed: bool
) -> dict[str, Any]:
    rows: dict[str, dict[str, float]] = {name: {} for name in systems}
    for decoder, title in _DECODERS.items():
        for split in splits:
            ref = read_transcripts(root / f"data/fbank/{split}.txt", "text")
            paths = {name: root / decoder / name / split / "hyp.txt" for name in systems}
            if decoder == "decode":
                del paths["joint"]  # decode.py takes one network.
            hyps = {name: read_transcripts(path, "text") for name, path in paths.items()}
            for name, hyp in hyps.items():
                rows[name][f"{title}, {split}"] = word_errors(ref, hyp).wer
                if split == "test" and name != "stock":
                    rows[name][f"{title}, p"] = matched_pairs(ref, hyps["stock"], hyp).p_value
    for name in systems if timed else ():
        if (path := root / f"times/{name}/times.json").exists():
            times = read_json(path)
            rows[name] |= {"Loss, ms": 1000 * times["loss"], "Step, ms": 1000 * times["step"]}
    return {"systems": rows, "overlap": read_json(root / "overlap/overlap.json")["overlap"]}


def format_results(results: Mapping[str, Any]) -> str:
    rows = results["systems"]
    columns = list(rows["student"])
    lines = [["System", *columns], ["---", *["--:"] * len(columns)]]
    for name, row in rows.items():
        lines.append([f"`{name}`", *(_cell(column, row.get(column)) for column in columns)])
    pairs = [value for n, row in enumerate(results["overlap"]) for value in row[:n]]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"{table}\n\nThe teachers' timing overlap is {min(pairs):.2f} to {max(pairs):.2f}."


def _cell(column: str, value: float | None) -> str:
    if value is None:
        return ""
    if column.endswith(", p"):
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return f"{value:.0f}" if column.endswith(", ms") else f"{value:.2f}"
