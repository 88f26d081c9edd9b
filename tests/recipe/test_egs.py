import os
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pytest
import soundfile

from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe import load_settings
from tests.recipe.tiny import EGS

CORPORA = ["ami", "mgb3", "mini_librispeech"]


def script(corpus, name, *arguments, python=sys.executable):
    command = [EGS / corpus / "ASR" / name, *arguments]
    environment = os.environ | {"PYTHON": str(python)}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.fixture
def calls(tmp_path):
    """Runs a script with a Python that only prints its arguments."""
    (python := tmp_path / "python").write_text('#!/bin/sh\nprintf "%s|" "$@"; echo\n')
    python.chmod(0o755)
    return lambda *arguments: script(*arguments, python=python).stdout.splitlines()


@pytest.mark.parametrize("corpus", CORPORA)
def test_every_settings_file_loads(corpus):
    conf = EGS / corpus / "ASR/conf"
    standard = load_settings(corpus, [conf / "default.yaml"])
    for path in conf.glob("*.yaml"):
        assert load_settings(corpus, [conf / "default.yaml", path]).systems
    for path in EGS.glob("shared/ensembles/*.yaml"):
        systems = load_settings(corpus, [conf / "default.yaml", path]).systems
        assert any(systems[name].teachers for name in systems.keys() - standard.systems.keys())


@pytest.mark.parametrize(("corpus", "leaves"), [("ami", 2000), ("mgb3", 3600)])
def test_the_defaults_are_the_papers(corpus, leaves):
    settings = load_settings(corpus, [EGS / corpus / "ASR/conf/default.yaml"])
    student = settings.systems["student"]
    assert {tree.leaves for tree in settings.trees.values()} == {leaves}
    assert (student.model.network, len(student.teachers)) == ("tdnn-lstm", 4)
    assert student.decoding.mbr and bool(settings.lm.rescoring) == (corpus == "ami")


def test_stages_choose_the_commands(calls):
    fetch, run, export = calls("ami", "run.sh", "--exp-dir", "my exp", "--set", "a.b=[1, 2]")
    assert "download.py|ami|" in fetch and export.endswith(
        "my exp/export/student|--system|student|--network||"
    )
    assert "|--exp-dir|my exp|" in run and run.endswith("|--set|a.b=[1, 2]|")
    (run,) = calls("mgb3", "local/build_trees.sh", "--world-size=2")
    assert "run|--nproc_per_node|2|-m|icefall_ts|" in run and "--stage|2|--stop-stage|3|" in run
    assert len(calls("ami", "run.sh", "--stage=6", "--systems", "baseline")) == 1
    run, export = calls("ami", "run.sh", "--stage=7", "--network", "my:Net")
    assert run.endswith("|model.network=my:Net|") and export.endswith("|--network|my:Net|")
    assert len(calls("ami", "run.sh", "--show-settings")) == 1
    assert calls("ami", "ensemble.sh", "seeds", "--stage", "4")[0].endswith("/seeds.yaml|")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run.sh", "--corpus-dir", "absent"], "licensed"),
        (["run.sh", "--stage", "two"], "whole number"),
        (["run.sh", "--stage", "5", "--stop-stage", "4"], "no stage lies"),
        (["run.sh", "--exp-dir"], "needs a value"),
        (["ensemble.sh", "bagging"], "two-stage"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    failed = script("mgb3", *arguments)
    assert failed.returncode == 1 and message in failed.stdout + failed.stderr


def test_openslr_archives_are_fetched_and_split_by_speaker(an4_folder, tmp_path):
    mirror, noise = tmp_path / "mirror", np.random.default_rng(0).normal(0, 0.1, 8000)
    for name in ("11", "31"):
        (mirror / name).mkdir(parents=True)
    for part, speakers in (("train-clean-5", [19]), ("dev-clean-2", [174, 251, 777])):
        for speaker in speakers:
            (chapter := tmp_path / "LibriSpeech" / part / str(speaker) / "7").mkdir(parents=True)
            (chapter / f"{speaker}-7.trans.txt").write_text(f"{speaker}-7-0 YES NO\n")
            soundfile.write(chapter / f"{speaker}-7-0.flac", noise, 16000)
        with tarfile.open(mirror / f"31/{part}.tar.gz", "w:gz") as tar:
            tar.add(chapter.parents[1], f"LibriSpeech/{part}")
    options = ["--url", mirror.as_uri(), "--corpus-dir", tmp_path / "d l", "--jobs=1"]
    options += ["--exp-dir", tmp_path / "exp"]

    failed = script("mini_librispeech", "local/prepare.sh", *options)
    assert failed.returncode == 1 and "error: cannot get mini_librispeech" in failed.stderr
    shutil.copy(an4_folder / "etc/an4.dic", mirror / "11/librispeech-lexicon.txt")
    shutil.copy(an4_folder / "etc/an4.lm", mirror / "11/3-gram.pruned.3e-7.arpa.gz")
    finished = script("mini_librispeech", "local/prepare.sh", *options)
    assert finished.returncode == 0, finished.stderr
    sets = [list(read_transcripts(tmp_path / f"exp/corpus/{s}.txt")) for s in ("dev", "test")]
    assert sets == [["174-7-0", "777-7-0"], ["251-7-0"]]
    assert (tmp_path / "exp/lm/lm.arpa").read_text() == (an4_folder / "etc/an4.lm").read_text()
