"""Settings that dev chooses by short trials, and the shipped settings that use them."""

import re
from dataclasses import replace

import pytest

from icefall_ts import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import format_results, load_settings, run_experiment
from icefall_ts.recipe.config import format_settings
from icefall_ts.recipe.corpora import CORPORA
from icefall_ts.recipe.decoding.trials import choose_trial, read_choice
from icefall_ts.recipe.runs.trials import candidates, trial_points


def test_dev_s_choice_is_the_point_of_the_trial_with_the_fewest_errors(tmp_path):
    settings = load_settings("an4", ["recommended"])
    (tmp_path / "ref").write_text("u A B C\n")
    for best, point in trial_points(settings, "student").items():
        paths = [tmp_path / trial for trial in trial_points(settings, "student")]
        for path in paths:
            path.write_text("u A B C\n" if path.name == best else "u A\n")
        choose_trial(tmp_path, candidates(settings.systems["student"]), paths, tmp_path / "ref")
        assert read_choice(tmp_path) == point


def test_a_student_trains_with_the_choice_on_its_trials_copies(an4_folder, tmp_path, capsys):
    flags = [
        "corpus.dev_speakers=1",
        "model={network: tdnn, width: 8, dilations: [1]}",
        "training={epochs: 3, precision: float32}",
        "tree={leaves: 30, min_count: 1}",
        "decoding={lm_scales: 1, word_penalties: 0}",
        "systems.student={teachers: baseline, trial_epochs: 1}",
        "systems.student.trials.temperature=[1.5, 3]",
        "systems.baseline.trials.training={learning_rate: [0.002, 0.02], xent_weight: null}",
    ]

    def run(*more):
        capsys.readouterr()
        settings = load_settings("an4", ["recommended"], [*flags, *more])
        results = run_experiment("an4", an4_folder, root, settings, systems=["student"])
        return results, re.findall(r"(\S+) done in", capsys.readouterr().out)

    def trained_with(name):
        return read_json(root / f"models/{name}/stamp.json")["given"]["settings"]

    root = tmp_path / "exp"
    results, done = run()
    chosen = results["systems"]["student"]["trials"]["chosen"]
    assert trained_with("student").items() >= chosen.items()
    assert [trained_with(f"student-trial-{n}")["temperature"] for n in (1, 3)] == [1.5, 3]
    assert trained_with("student-trial-1")["training"]["epochs"] == 1
    rate = read_choice(root / "trials/baseline")["training.learning_rate"]
    assert trained_with("baseline")["training"]["learning_rate"] == rate
    assert len(set(done)) == len(done)  # The teacher was not trained before its own choice.
    assert len([name for name in done if name.startswith("copies/")]) == 2 + 1
    assert not [name for name in done if "trial" in name and name.endswith("test")]
    assert f"dev chose temperature {chosen['temperature']:g} and" in format_results(results)

    assert run()[1] == []
    _, done = run(*(f"systems.student.{name}={value}" for name, value in chosen.items()))
    assert not [name for name in done if name.startswith("models/")]


@pytest.mark.parametrize("corpus", CORPORA)
def test_the_recommended_baseline_has_the_student_s_network_budget_and_trials(corpus, caplog):
    settings = load_settings(corpus, ["recommended"], ["training.epochs=5"])
    baseline, student = settings.systems["baseline"], settings.systems["student"]
    assert replace(student.model, dropout=baseline.model.dropout) == baseline.model
    assert (student.tree, student.augmentation) == (baseline.tree, baseline.augmentation)
    assert student.training.batch_seconds == baseline.training.batch_seconds
    assert (student.training.epochs, baseline.training.epochs, student.copies) == (5, 5, 3)
    assert len(trial_points(settings, "student")) == len(trial_points(settings, "baseline"))
    assert not caplog.records


def test_a_later_value_ends_the_trials_of_its_setting(tmp_path):
    def tried(name, files, *flags):
        settings = load_settings("kaldi", files, flags)
        (tmp_path / "all.yaml").write_text(format_settings(settings))
        again = load_settings("kaldi", [tmp_path / "all.yaml"])
        assert again.systems[name].trials == settings.systems[name].trials
        return list(candidates(settings.systems[name]))

    both = ["temperature", "teacher_weight"]
    assert tried("student", ["mini_librispeech/published", "recommended"]) == both
    assert tried("student", ["recommended"], "lang.lexicon=bpe") == both
    assert tried("student", ["recommended"], "systems.student.temperature=3") == both[1:]
    assert tried("student", ["recommended"], "systems.student.trials=null") == []
    assert tried("baseline", ["recommended"], "training.learning_rate=1") == [
        "training.xent_weight"
    ]


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ("trials: {temperature: [0, 1]}", "trials.temperature must be at least"),
        ("trials: {temperature: []}", "at least one number"),
        ("trials: {temperatur: [1, 2]}", "cannot be tried"),
        ("trials: {tree: [a, b]}", "cannot be tried"),
        ("trials: {training: {epochs: [1, 2]}}", "cannot be tried"),
        ("trials: {decoding: {beam: [1, 2]}}", "cannot be tried"),
        ("trials: {boost: [1, 2]}", "boost is not read by sequence-kl"),
        ("trials: {model: {cells: [1, 2]}}", "cells is not read by the network"),
        ("trials: {temperature: [1, 2]}, temperature: 2", "cannot go with its trials"),
        ("trials: {teacher_weight: [0.5, 1]}, augmentation: {mix: 1}", "has no transcript"),
    ],
)
def test_bad_trials_are_named(system, message):
    with pytest.raises(InputError, match=message):
        load_settings("an4", assignments=[f"systems.student={{{system}}}"])
