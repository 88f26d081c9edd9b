"""Kept files of an experiment and an export still open. The others are opened beside their code."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import Recogniser, format_results
from icefall_ts.recipe.config import format_settings, load_settings
from icefall_ts.recipe.decoding.tuning import Tuning
from icefall_ts.recipe.report.results import publish_results
from icefall_ts.recipe.runner.cost import cost_of
from icefall_ts.recipe.runner.tasks import Task, run_tasks
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings, TreeSettings
from icefall_ts.recipe.settings.training import TrainingSettings
from icefall_ts.teachers.stored.shards import finished_shard

DATA = Path(__file__).parent / "data"
EXPERIMENT = DATA / "experiment-v1"


def double(folder, number):
    (folder / "out.txt").write_text(str(2 * number))


@pytest.fixture
def export(tmp_path):
    folder = shutil.copytree(DATA / "export-v1", tmp_path / "export")
    shutil.copy(DATA / "decoding/decoding-graph-v1.npz", folder / "graph.npz")
    return folder


def test_results_and_history_give_a_table_and_a_report(tmp_path):
    root = shutil.copytree(EXPERIMENT, tmp_path / "exp")
    results = read_json(root / "results.json")
    row = format_results(results).splitlines()[-1]
    assert row.startswith("baseline") and f"{results['systems']['baseline']['wer']:.2f}" in row
    publish_results(root, results)
    assert "Learning curves" in (root / "report.html").read_text()
    assert read_json(root / "decoding-lang/summary.json")["sets"] == results["data"]


def test_scales_and_cost():
    folder, system = EXPERIMENT / "decode/baseline/dev", read_json(EXPERIMENT / "results.json")
    chosen = Tuning(settings=None).choose(folder, {}, recognise=None)
    assert chosen == system["systems"]["baseline"]["scales"]
    assert 0 < cost_of(folder) < 1


@pytest.mark.parametrize("first_line", [0, 1])
def test_settings_are_read_with_their_version_or_without(tmp_path, first_line):
    lines = (EXPERIMENT / "settings.yaml").read_text().splitlines(keepends=True)
    (tmp_path / "settings.yaml").write_text("".join(lines[first_line:]))
    settings = load_settings("synthetic", [tmp_path / "settings.yaml"])
    assert settings.systems["baseline"].training.epochs == 11
    assert format_settings(settings).startswith(lines[0])


def test_settings_of_a_later_version_are_refused(tmp_path):
    (tmp_path / "later.yaml").write_text("# icefall_ts settings, version 2\nnovelty: 1\n")
    with pytest.raises(InputError, match=r"later\.yaml:1: format version 2 .* upgrade"):
        load_settings("synthetic", [tmp_path / "later.yaml"])


def test_a_stamp_keeps_its_task_from_running_again(tmp_path):
    folder = shutil.copytree(DATA / "task-v1", tmp_path / "task")
    assert run_tasks(tmp_path, [Task(1, folder, double, {"number": 21})]) == []
    assert run_tasks(tmp_path, [Task(1, folder, double, {"number": 22})]) != []


def test_a_new_setting_at_its_default_retrains_nothing(tmp_path):
    def keep(folder, system, experiment, tree):
        pass

    def rerun(**training):
        system = SystemSettings(training=TrainingSettings(**training))
        given = {"system": system, "experiment": Settings(), "tree": TreeSettings()}
        return bool(run_tasks(tmp_path, [Task(1, folder, keep, given)]))

    folder = shutil.copytree(DATA / "settings-stamp-v1", tmp_path / "task")
    assert not rerun()
    assert rerun(optimizer="muon") and rerun()


def test_a_shard_of_targets_counts_as_finished(tmp_path):
    shutil.copy(DATA / "targets-v1/shard-000000.json", tmp_path)
    (tmp_path / "shard-000000.jsonl.gz").touch()
    sums = finished_shard(tmp_path / "shard-000000", {"topology": "chain"})
    assert sums == [1, 0, 0.06, 2, 2.0, 600]


def test_an_exported_model_transcribes(export, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, 8000), 16000)
    (words,) = Recogniser(export).transcribe([tmp_path / "a.wav"])
    assert words and {word.word for word in words} <= {"A", "AB", "BA", "BAH"}


@pytest.mark.parametrize("name", ["model.json", "front-end.json"])
def test_an_export_of_a_later_version_is_refused(export, name):
    (export / name).write_text(json.dumps(read_json(export / name) | {"version": 2}))
    with pytest.raises(InputError, match=f"{name}: format version 2 .* upgrade"):
        Recogniser(export)
