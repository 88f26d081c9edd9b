"""The script that trains icefall's own recipe: its plan, and the changes that it makes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from egs.shared.guide import patched, replaced

EGS = Path(__file__).parents[1] / "egs/mini_librispeech/ASR"


def test_lines_are_replaced_at_their_own_depth():
    source = "def f():\n    if x:\n        a = 1\n        b = a\n    data = 1\n"
    assert replaced(source, "a = 1\n", "a = 2\nc = 3\n") == source.replace(
        " a = 1", " a = 2\n        c = 3"
    )


def test_a_diff_that_does_not_fit_is_an_error():
    with pytest.raises(ValueError, match="mmi import LFMMILoss"):
        patched("\nimport k2\n", "Swap the import")
    with pytest.raises(ValueError, match="no diffs under"):
        patched("", "float16")


def test_without_icefall_the_script_stops_before_any_work(tmp_path):
    command = [sys.executable, EGS / "icefall_zipformer.py", "--corpus-dir", tmp_path]
    environment = os.environ | {"ICEFALL_ROOT": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 1 and "ICEFALL_ROOT must name a checkout" in done.stderr
    assert not any(tmp_path.iterdir())


@pytest.fixture(params=["small", "full"])
def tasks(request, icefall_root, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EGS)
    from icefall_steps.plan import ZipformerPlan
    from icefall_steps.sizes import SIZES

    plan = ZipformerPlan(tmp_path, tmp_path / "corpus", icefall_root, SIZES[request.param], 3, [])
    return {task.folder.relative_to(tmp_path).as_posix(): task for task in plan.tasks}


def test_stock_swap_and_student_differ_only_in_their_code(tasks):
    stock, swap, student = (
        dict(tasks[f"train/{name}"].arguments, recipe=None, teachers=None)
        for name in ("stock", "swap", "student")
    )
    assert stock == swap == student
    teachers = tasks["train/student"].arguments["teachers"]
    seeds = {tasks[f"train/{path.parent.name}"].arguments["flags"][-1] for path in teachers}
    starts = {tasks[f"train/{path.parent.name}"].arguments["start"] for path in teachers}
    assert len(seeds) == 3 and (starts == {None} or len(starts) == 3)


def test_the_copies_differ_only_by_the_guides_lines(tasks):
    copies = {}
    for name in ("stock", "swap", "student"):
        task = tasks[f"code/{name}"]
        task.function(task.folder, **task.arguments)
        copies[name] = {path.name: path.read_text() for path in task.folder.iterdir()}
        assert not any(path.is_symlink() for path in task.folder.iterdir())
    stock, swap, student = (copy.pop("train.py") for copy in copies.values())
    assert copies["stock"] == copies["swap"] == copies["student"]
    assert "icefall_ts" not in stock and swap == patched(stock, "Swap the import")
    assert "'models/teacher-3/pretrained.pt'" in student and "SequenceKLLoss(" in student
