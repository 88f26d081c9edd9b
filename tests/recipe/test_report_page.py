"""The report's verdict, links and errors."""

import re
from pathlib import Path

import pytest

from icefall_ts.formats.documents import read_json
from icefall_ts.recipe.report.error_examples import aligned_columns, error_examples
from icefall_ts.recipe.report.page import render_report
from icefall_ts.recipe.report.verdict import verdict


def system(wer, dev=1.0, p_value=0.5, segments=50, **more):
    pairs = {"p_value": p_value, "segments": segments}
    return {"wer": wer, "dev": {"wer": dev}, "against_baseline": pairs, **more}


@pytest.mark.parametrize(
    ("others", "expected"),
    [
        ({"student": system(15, p_value=1e-5)}, r"25.0% fewer .* one seed .* significant \(p < "),
        ({"student": system(21)}, r"5.0% more errors .* may be chance \(p = 0.500"),
        ({"student": system(15, runs=["student", "student-seed-2"])}, "the first seed of each"),
        ({"student": system(20)}, "student ties with baseline"),
        ({"student": system(10, p_value=0.01, segments=3)}, "too few errors"),
        (
            {
                "student": system(
                    10, across_seeds={"means": [20, 19], "seeds": [3, 3], "p_value": 0.2}
                )
            },
            r"5.0% fewer .* means of 3 seeds\), which may be chance",
        ),
        (
            {"a": system(9, 5, teachers=["t"]), "b": system(18, 4, teachers=["t"]), "t": system(1)},
            "^b makes 10.0% fewer",
        ),
        ({}, "^baseline has a test WER of 20.00%"),
    ],
)
def test_the_verdict(others, expected):
    assert re.search(expected, verdict({"systems": {"baseline": system(20), **others}}))


def test_insertions_get_columns_of_their_own():
    first = [(None, "x"), ("a", "a"), ("b", None)]
    second = [(None, "y"), (None, "z"), ("a", "c"), ("b", "b"), (None, "w")]
    assert aligned_columns([first, second]) == [
        (None, "x", "y"),
        (None, None, "z"),
        ("a", "a", "c"),
        ("b", None, "b"),
        (None, None, "w"),
    ]


def test_the_page_opens_with_the_verdict_links_trees_and_marks_errors(tmp_path):
    results = read_json(Path(__file__).parents[1] / "data/experiment-v1/results.json")
    baseline, long = results["systems"]["baseline"], " w" * 100
    results["ref"] = "ref.txt"
    results["systems"] = {n: baseline | {"hyp": f"{n}.txt"} for n in ("baseline", "student")}
    results["trees"] = {"t": {"picture": "trees/a b/t.svg", "leaves": 9, "divergence": {}}}
    for name, lines in {
        "ref": f"gain a b\nloss a b\nright a\ntie{long} a",
        "baseline": f"gain a <b>\nloss a b\nright a\ntie{long} c",
        "student": f"gain a b\nloss a\nright a\ntie{long} d",
    }.items():
        (tmp_path / f"{name}.txt").write_text(lines)
    gain, loss, tie = error_examples(tmp_path, results)
    assert (gain.utterance, gain.errors) == ("gain", {"baseline": 1, "student": 0})
    assert loss.columns == [("a", "a", "a"), ("b", "b", None)] and not loss.is_cut
    assert tie.is_cut and tie.columns[-1] == ("a", "c", "d")

    history = {"student": [{"epoch": 1, "loss": 1.0, "dev_mmi": 1.0}]}
    page = render_report(results, [["system"]], history, tmp_path)
    assert "</h1>\n<p class=verdict>student ties with baseline" in page
    assert '<a href="trees/a%20b/t.svg">' in page and "<mark>&lt;b&gt;</mark>" in page
