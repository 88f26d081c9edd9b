"""What a rerun keeps: on other hardware, in another place, and with other settings."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from icefall_ts.cli.main import main
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.models import hardware
from icefall_ts.recipe.settings.shipped import CONF

FLAGS = [
    "corpus.dev_speakers=1",
    "systems.monophone={model: {width: 8, dilations: [1]}, training: {epochs: 1}}",
    "decoding={lm_scales: 1, word_penalties: 0}",
    "lang.lexicon=etc/an4.dic",
]


@pytest.fixture
def run(an4_folder, monkeypatch, capsys):
    """From within the corpus's folder, with the default --exp-dir. It gives the tasks that ran."""
    monkeypatch.chdir(an4_folder)

    def run_with(*more):
        options = ["--corpus-dir=.", "--systems=monophone", "--stop-stage=6", "--jobs=1"]
        assert main(["run", "an4", *options, *(f"--set={flag}" for flag in FLAGS), *more]) == 0
        return re.findall(r"(\S+) done in", capsys.readouterr().out)

    assert "models/monophone" in run_with()
    return run_with


def test_other_hardware_and_unread_settings_redo_nothing(run, monkeypatch, caplog):
    Path("run.log").write_text("The working directory changes.")
    assert run("--stage=6") == run("--device=cpu:0") == []
    has_bfloat16 = hardware.cpu_has("avx512_bf16")
    monkeypatch.setattr(hardware, "cpu_has", lambda instructions: not has_bfloat16)
    assert run("--set=model.cells=7", "--set=systems.monophone.training.tolerance=5") == []
    assert "model.cells=7: model.cells is ignored" in caplog.text
    assert "monophone.training.tolerance is ignored" in caplog.text


def test_a_copy_elsewhere_only_reads_the_corpus_again(run, an4_folder, tmp_path, monkeypatch):
    there = shutil.copytree(an4_folder, tmp_path / "there", copy_function=shutil.copyfile)
    monkeypatch.chdir(there)
    shutil.rmtree(an4_folder)
    assert run() == ["corpus"] and run() == []
    assert not Path("exp/an4/outdated").exists()

    audio = next(Path("wav/train/fbbb").iterdir())
    soundfile.write(audio, np.random.default_rng(1).normal(0, 0.1, 8000), 16000)
    assert {"features", "models/monophone"} <= set(run())


def test_the_setting_of_an_earlier_stage_that_outdates_a_model_is_named(run, caplog):
    weights = Path("exp/an4/models/monophone/model.pt").read_bytes()
    Path("exp/an4/settings.yaml").write_text("# My own notes.")
    assert run("--set=features.bins=16", "--stop-stage=1") == ["features"]
    run("--set=features.bins=16")
    assert "monophone is made again, since features.bins changed from 40 to 16;" in caplog.text
    assert Path("exp/an4/outdated/1/models/monophone/model.pt").read_bytes() == weights
    assert Path("exp/an4/outdated/1/settings.yaml").read_text() == "# My own notes."


@pytest.mark.parametrize(
    "flag",
    [
        "model.options={depth: 2}",
        "systems.baseline.model.joiner_width=3",
        "augmentation.mix_weight=0.1",
        "trees.greedy.n_best=3",
        "tree.alpha=3",
        "combinations.ensemble.stiffness=3",
        "corpus.max_pmer=30",
        "lm.rescoring_order=3",
    ],
)
def test_a_setting_that_nothing_reads_is_named(flag, caplog):
    load_settings("kaldi", assignments=[flag])
    (warning,) = caplog.messages
    assert warning.startswith(f"{flag}: {flag.partition('=')[0]} is ignored: it is not read")


def test_shipped_settings_change_nothing_in_vain(caplog):
    for path in CONF.glob("*/*.yaml"):
        corpus = "kaldi" if path.parent.name == "ensembles" else path.parent.name
        assert load_settings(corpus, [f"{path.parent.name}/{path.stem}"]).systems
    assert caplog.messages == []
