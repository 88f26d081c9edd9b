"""Every task of a run is killed once, and meets a full disk once. The results stay the same."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

SETTINGS = """
corpus: {dev_speakers: 1, speeds: [1]}
model: {network: tdnn, width: 8, dilations: [1]}
training: {epochs: 3, average: 2, precision: float32}
tree: {leaves: 13, min_count: 1, forest_size: 1}
decoding: {lattice_beam: 2, lm_scales: [1], word_penalties: [0, 1], posterior_scales: [1]}
systems:
  monophone: {listed: false, model: {width: 8, dilations: [1]}, training: {epochs: 2}}
  teacher-1: {listed: false}
  teacher-2: null
  teacher-3: null
  teacher-4: null
  student: {teachers: [teacher-1, baseline]}
combinations:
  joint: null
  ensemble: {systems: [baseline, student]}
"""


def contents(exp_dir):
    """Every file but those that hold times. Of the results, all but the times."""
    timed = ["stamp.json", "cost.json", "history.json", "epoch-*.pt", "report.html", ".lock"]
    files = {
        path.relative_to(exp_dir).as_posix(): path.read_bytes()
        for path in exp_dir.rglob("*")
        if path.is_file() and not any(map(path.match, timed))
    }
    files["results.json"] = re.sub(rb'_seconds": [\d.]+', b"", files["results.json"])
    return files


@pytest.mark.skipif(sys.platform != "linux", reason="forking with torch loaded is safe on Linux")
def test_kills_and_full_disks_in_every_task_change_no_result(an4_folder, tmp_path):
    (config := tmp_path / "tiny.yaml").write_text(SETTINGS)
    (lexicon := tmp_path / "lexicon").write_text("NO A B A C B\nYES C A A B C\n")  # For the trees.
    arguments = [tmp_path, "an4", f"--corpus-dir={an4_folder}", f"--config={config}"]
    arguments.append(f"--set=lang.lexicon={lexicon}")
    printed = subprocess.check_output(
        [sys.executable, "-m", "tests.recipe.mishaps", *arguments],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "OMP_NUM_THREADS": "1"},
    )
    endings = json.loads(printed)
    in_each_stage = "features alignments trees/greedy models/baseline models/student word-graph"
    assert endings["killed"].keys() >= {*in_each_stage.split(), "decode/ensemble/test", "."}
    assert {status for status, _ in endings["killed"].values()} == {-signal.SIGKILL}
    one_line = r"(WARNING.*\n)*icefall-ts: error: /.+: File too large; make room, .*\n"
    assert [
        (folder, status, said)
        for folder, (status, said) in endings["full"].items()
        if status != 1 or not re.fullmatch(one_line, said)
    ] == []

    whole = contents(tmp_path / "whole")
    for name in endings:
        resumed = contents(tmp_path / name)
        assert [file for file in whole | resumed if whole.get(file) != resumed.get(file)] == []
