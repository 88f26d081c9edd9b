#!/usr/bin/env python3
"""Draws the README's picture, docs/result.svg, from the first table of RESULTS.md."""

import re
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from icefall_ts.formats.files import atomic_path

RESULTS = Path(__file__).resolve().parents[1] / "RESULTS.md"
PICTURE = RESULTS.parents[3] / "docs/result.svg"
BARS = {
    "stock": ("Stock icefall, phones", "#9aa5b1"),
    "baseline": ("LF-MMI on the student's tree", "#9aa5b1"),
    "student": ("The student", "#1f6feb"),
    "ensemble": ("Its three teachers together", "#9aa5b1"),
}


def read_test_wer(system: str) -> float:
    row = re.search(rf"^\| `{system}` \|.*", RESULTS.read_text(encoding="utf-8"), re.MULTILINE)
    if row is None:
        raise SystemExit(f"{RESULTS} has no row for `{system}`")
    _, _name, _description, _updates, _dev, test, *_ = row[0].split("|")
    return float(test.replace("*", "").split()[0])


def draw() -> None:
    figure = Figure(figsize=(6.4, 1.8), layout="constrained")
    axes = figure.subplots()
    for system, (label, colour) in BARS.items():
        bar = axes.barh(label, read_test_wer(system), color=colour)
        axes.bar_label(bar, fmt="%.2f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.set_xlabel("Test WER on Mini LibriSpeech, %")
    axes.spines[["top", "right"]].set_visible(False)
    style = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "icefall_ts"})
    with style, atomic_path(PICTURE) as scratch:
        figure.savefig(scratch, format="svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    draw()
