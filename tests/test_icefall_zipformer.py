"""The script that trains icefall's own recipe: its plan, and the changes that it makes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from egs.shared.guide import patched, replaced
from icefall_ts import InputError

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
    names = ("stock", "swap", "student")
    stock, swap, student = (
        dict(tasks[f"train/{name}"].arguments, recipe=None, teachers=None, epochs=None)
        for name in names
    )
    assert stock == swap == student
    exports = [tasks[f"models/{name}"].arguments for name in (*names, "swap-2", "swap-3")]
    assert len({(each["first"].name, each["last"].name) for each in exports}) == 1


def test_each_teacher_is_the_end_of_a_run_with_its_own_seed_and_start(tasks):
    runs = []
    for model in tasks["train/student"].arguments["teachers"]:
        last = tasks[f"models/{model.parent.name}"].arguments["last"]
        runs.append(tasks[f"train/{last.parent.name}"].arguments)
        assert last.name == f"epoch-{runs[-1]['epochs']}.pt"
    starts = {run["start"] for run in runs}
    assert len({run["flags"][-1] for run in runs}) == 3 and (starts == {None} or len(starts) == 3)


@pytest.fixture
def size_from(monkeypatch):
    monkeypatch.syspath_prepend(EGS)
    from icefall_zipformer import build_parser, chosen_size

    return lambda flags: chosen_size(build_parser().parse_args(["--corpus-dir=.", *flags.split()]))


@pytest.mark.parametrize(
    ("flags", "lengths"),
    [
        ("", (11, 2, 20, 6)),
        ("--num-epochs=30", (30, 2, 30, 2)),
        ("--num-epochs=5 --avg=1", (5, 1, 5, 1)),
        ("--num-epochs=5 --teacher-epochs=9 --teacher-avg=4", (5, 2, 9, 4)),
        ("--size=full --teacher-epochs=120", (90, 20, 120, 20)),
    ],
)
def test_the_teachers_may_train_for_longer(size_from, flags, lengths):
    size = size_from(flags)
    assert (size.epochs, size.average, size.teacher_epochs, size.teacher_average) == lengths


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--teacher-epochs=10", "--teacher-epochs 10 must be at least --num-epochs 11"),
        ("--teacher-avg=18", "--teacher-avg 18 must .* fit into --teacher-epochs 20"),
        ("--num-epochs=4", "--avg 2 must .* fit into --num-epochs 4"),
    ],
)
def test_lengths_that_do_not_fit_are_refused(size_from, flags, message):
    with pytest.raises(InputError, match=message):
        size_from(flags)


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
    last = tasks["train/student"].arguments["teachers"][-1].parent.name
    assert f"'models/{last}/pretrained.pt'" in student and "SequenceKLLoss(" in student
