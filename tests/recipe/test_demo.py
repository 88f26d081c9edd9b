"""Which settings the demo takes."""

from dataclasses import replace

import pytest
import yaml

from icefall_ts.cli.main import main
from icefall_ts.recipe import load_settings


@pytest.fixture
def shown(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("ICEFALL_TS_DATA", raising=False)
    monkeypatch.chdir(tmp_path)

    def settings(*flags):
        capsys.readouterr()
        assert main(["demo", "--show-settings", *flags]) == 0
        return yaml.safe_load(capsys.readouterr().out)

    return settings


def test_a_new_demo_has_three_seeds(shown, tmp_path):
    assert shown()["seeds"] == 3 and shown("--set", "seed=2")["seeds"] == 3
    assert not (tmp_path / "exp").exists()


def test_a_demo_goes_on_with_its_own_copy_of_the_settings(shown, tmp_path):
    small = ["--set", "corpus={train_utterances: 40, test_utterances: 2}"]
    assert main(["demo", "--stop-stage", "1", "--jobs", "1", *small]) == 0
    own = tmp_path / "exp/synthetic/demo.yaml"
    own.write_text(own.read_text().replace("seeds: 3", "seeds: 2"))
    assert shown()["seeds"] == 2


def test_an_experiment_begun_with_the_defaults_keeps_them(shown, tmp_path):
    (tmp_path / "exp/synthetic/corpus").mkdir(parents=True)
    assert shown()["model"]["network"] == load_settings("synthetic").model.network == "tdnn"


def test_a_config_takes_the_place_of_the_demos(shown, tmp_path):
    (tmp_path / "my.yaml").write_text("seed: 5")
    assert shown("--config", "my.yaml")["seeds"] == 1


def test_the_baseline_has_all_that_the_student_has():
    systems = load_settings("synthetic", ["demo"]).systems
    baseline, student = systems["baseline"], systems["student"]
    for section in ("tree", "seed", "model", "augmentation", "decoding"):
        assert getattr(baseline, section) == getattr(student, section)
    assert replace(baseline.training, leaky_hmm=0.0, xent_weight=0.0) == student.training
