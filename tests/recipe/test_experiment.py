"""A tiny run of the whole job, on synthetic speech."""

import json
import re
import shutil
import subprocess
import sys
import time
from contextlib import redirect_stdout
from io import StringIO

import kaldialign
import pytest

from icefall_ts.cli.main import main
from icefall_ts.decode.lattice_io import read_lattices
from icefall_ts.formats.ctm import read_ctm
from icefall_ts.recipe.models.checkpoints import read_checkpoint
from icefall_ts.recipe.report.page import render_report
from icefall_ts.recipe.report.results import result_rows
from icefall_ts.trees import Tree

TINY = """
corpus: {train_utterances: 150, test_utterances: 12}
model: {width: 48, dilations: [1, 1], dropout: 0}
augmentation: {frequency_masks: 0, time_masks_per_second: 0}
training: {epochs: 5, average: 2, batch_seconds: 15, learning_rate: 0.01}
tree: {leaves: 110, min_count: 5, forest_size: 2}
decoding: {beam: 12, lattice_beam: 3, lm_scales: [0.7, 1], word_penalties: [-1, 0]}
systems:
  monophone: {model: {width: 48}, training: {epochs: 6}}
  teacher-3: null
  teacher-4: null
  student: {teachers: [teacher-1, teacher-2]}
combinations:
  joint: {systems: [teacher-1, teacher-2]}
  ensemble: {systems: [teacher-1, teacher-2]}
"""
NAMES = ["monophone", "teacher-1", "teacher-2", "baseline", "student", "joint", "ensemble"]


def arguments(exp_dir, *more):
    (config := exp_dir.with_name("tiny.yaml")).write_text(TINY)
    return ["demo", "--exp-dir", str(exp_dir), "--config", str(config), "--jobs", "1", *more]


def demo(exp_dir, *more):
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(StringIO()) as printed:
        patch.delenv("ICEFALL_TS_DATA", raising=False)
        assert main(arguments(exp_dir, *more)) == 0
    return printed.getvalue()


def tasks_run(printed):
    return set(re.findall(r"stage \d: (\S+) done", printed))


def lines(path):
    return {line.split()[0]: line.split()[1:] for line in path.read_text().splitlines()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    exp_dir = tmp_path_factory.mktemp("demo") / "exp dir"
    printed = demo(exp_dir)
    return exp_dir, printed, json.loads((exp_dir / "results.json").read_text())


@pytest.fixture
def copy(finished, tmp_path):
    exp_dir = shutil.copytree(finished[0], tmp_path / "exp")
    # The manifests name the audio, which has moved. It is the same audio, so the features stay.
    assert tasks_run(demo(exp_dir)) == {"corpus"}
    return exp_dir


def test_results_agree_with_the_files_that_they_name(finished):
    exp_dir, printed, results = finished
    assert list(results["systems"]) == NAMES
    assert results["synthetic"] and "SYNTHETIC" in printed
    ref = lines(exp_dir / results["ref"])
    for name, system in results["systems"].items():
        hyp = lines(exp_dir / system["hyp"])
        errors = sum(kaldialign.edit_distance(ref[u], hyp[u])["total"] for u in ref)
        assert system["wer"] == pytest.approx(100 * errors / sum(map(len, ref.values())))
        assert system["interval"][0] <= system["wer"] <= system["interval"][1]
        assert re.search(rf"^{name} .* {system['wer']:.2f} ", printed, re.MULTILINE)
        ctm = read_ctm(exp_dir / system["ctm"])
        assert {u: [word.word for word in words] for u, words in ctm.items()} == hyp
    assert read_lattices(exp_dir / "decode/student/test/lattices.npz").keys() == ref.keys()


def test_every_system_learns(finished):
    exp_dir, _, results = finished
    systems = results["systems"]
    assert max(system["wer"] for system in systems.values()) < 75  # Guessing gives about 100.
    assert systems["student"]["updates"] == systems["baseline"]["updates"]
    assert len({Tree.load(path).fingerprint for path in exp_dir.glob("trees/*/*.npz")}) == 3
    divergence = json.loads((exp_dir / systems["student"]["history"]).read_text())["epochs"]
    assert 0 < divergence[-1]["loss"] < divergence[0]["loss"] / 2


def test_the_report_stands_alone_and_keeps_text_as_text(finished):
    exp_dir, _, results = finished
    page = (exp_dir / "report.html").read_text()
    assert page.count("<svg") == 2 and "<b>synthetic</b>" in page and "Cross-WER" in page
    links = re.findall(r'(?:src|href)="([^#][^"]*)"', page)
    assert links == [tree["picture"] for tree in results["trees"].values()]
    assert "Some errors" in page and "by MBR" in page
    renamed = json.loads(json.dumps(results).replace('"student"', '"<i>"')) | {"title": "<i>"}
    history = {"<i>": [{"epoch": 1, "loss": 1.0, "dev_mmi": 1.0}]}
    assert "<i>" not in render_report(renamed, result_rows(renamed), history)


def test_a_change_to_the_student_reruns_the_student_alone(copy):
    flags = ["--set", "systems.student.combine=product", "--set=systems.student.teacher_weight=0.5"]
    printed = demo(copy, *flags, "--stop-stage", "6")
    assert tasks_run(printed) == {"models/student", "decode/student/dev"}
    assert "(product)" in printed and "test WER" not in printed
    assert not (copy / "results.json").exists()


def test_a_killed_run_resumes_to_the_same_model(finished, copy, monkeypatch):
    monkeypatch.delenv("ICEFALL_TS_DATA", raising=False)
    folder = copy / "models/baseline"
    shutil.rmtree(folder)
    command = [sys.executable, "-m", "icefall_ts", *arguments(copy, "--jobs", "2")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        while not any(folder.glob("epoch-*.pt")):
            assert process.poll() is None, process.stdout.read()
            time.sleep(0.002)
        process.kill()
        process.stdout.read()  # This ends only when the workers have gone too.
    assert not (folder / "model.pt").exists()
    first_epoch = read_checkpoint(max(folder.glob("epoch-*.pt")))["history"][0]

    assert tasks_run(demo(copy)) == {"models/baseline"}
    assert json.loads((folder / "history.json").read_text())["epochs"][0] == first_epoch
    original = finished[0] / "models/baseline/model.pt"
    assert (folder / "model.pt").read_bytes() == original.read_bytes()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["run", "timit"], "no corpus 'timit'"),
        (["run", "an4"], "--corpus-dir or ICEFALL_TS_DATA"),
        (["run", "an4", "--corpus-dir", "absent"], "no such folder"),
        (["run", "an4", "--corpus-dir", ".", "--exp-dir", "."], "must lie apart"),
        (["demo", "--systems", "pupil"], "no system 'pupil'"),
        (["demo", "--stage", "5", "--stop-stage", "4"], "no stage lies"),
        (["demo", "--stage", "5", "--jobs", "1"], "start from --stage 1"),
        (["demo", "--jobs", "0"], "at least 1"),
        (["demo", "--device", "abacus"], "'abacus' cannot be used"),
    ],
)
def test_mistakes_get_one_line(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.delenv("ICEFALL_TS_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    assert main(flags) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
