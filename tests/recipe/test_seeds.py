"""Several seeds of a system: which are trained, and how the results show them."""

import statistics
from dataclasses import asdict

import pytest

from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe import format_results, load_settings, run_experiment
from icefall_ts.recipe.runs.seeds import with_seed_runs
from icefall_ts.recipe.training.train import snapshot_steps
from icefall_ts.scoring import compare_seeds


def test_the_baseline_students_and_controls_are_repeated_but_no_teacher():
    flags = [
        "seeds=3",
        "systems.more={init: baseline}",
        "systems.other={init: teacher-1, seeds: 2}",
    ]
    settings = load_settings("synthetic", assignments=flags)
    systems = with_seed_runs(settings).systems
    assert {name: systems[name] for name in settings.systems} == settings.systems
    added = {name: systems[name].init for name in systems if name not in settings.systems}
    assert added == {
        **{f"{name}-seed-{n}": "" for name in ("baseline", "student") for n in (2, 3)},
        "more-seed-2": "baseline-seed-2",
        "more-seed-3": "baseline-seed-3",
        "other-seed-2": "teacher-1",
    }
    assert len({systems[name].seed for name in systems if name.startswith("baseline")}) == 3


def test_the_table_has_mean_spread_and_the_test_over_seeds(an4_folder, tmp_path, capsys):
    flags = [
        "corpus.dev_speakers=1",
        "model={network: tdnn, width: 8, dilations: [1]}",
        "training={epochs: 1, precision: float32}",
        "decoding={lm_scales: 1, word_penalties: 0}",
        "lang.lexicon=corpus",
        "systems.baseline={criterion: ctc}",
        "systems.student={criterion: ctc-frame-kl, teachers: baseline, augmentation: {mix: 1}}",
    ]

    def run(*more):
        settings = load_settings("an4", assignments=[*flags, *more])
        return run_experiment("an4", an4_folder, tmp_path / "exp", settings, systems=["student"])

    def heard(name):
        return read_transcripts(tmp_path / f"exp/decode/{name}/test/hyp.txt", "text")

    single = run()["systems"]["student"]
    capsys.readouterr()
    settings = load_settings("an4", assignments=[*flags, "seeds=2", "mbr_figures=always"])
    wanted = ["baseline", "student"]
    results = run_experiment("an4", an4_folder, tmp_path / "exp", settings, systems=wanted)
    printed, row = capsys.readouterr().out, results["systems"]["student"]
    assert "models/student-seed-2 " in printed and "models/student " not in printed
    assert list(results["systems"]) == wanted and row["seeds"]["wers"][0] == single["wer"]

    ref = read_transcripts(tmp_path / "exp" / results["ref"], "text")
    runs = ([heard(name), heard(f"{name}-seed-2")] for name in wanted)
    expected = asdict(compare_seeds(ref, *runs))
    assert row["across_seeds"].keys() == expected.keys()
    assert row["across_seeds"]["means"] == pytest.approx(expected["means"])
    wers, table = row["seeds"]["wers"], format_results(results)
    assert f"{statistics.mean(wers):.2f} +- {statistics.stdev(wers):.2f}" in table
    assert "p over seeds" in table and len(row["mbr"]["seeds"]["wers"]) == 2
    assert "means of 2 seeds" in (tmp_path / "exp/report.html").read_text()


def test_snapshots_are_evenly_spaced_and_end_with_the_epoch():
    assert snapshot_steps(10, 4) == [10, 8, 5, 3] and snapshot_steps(3, 3) == [3, 2, 1]
