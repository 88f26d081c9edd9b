"""The driver of the egs' zipformer_mmi.sh: its plan, its choice among trials, and its table."""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from icefall_ts import InputError
from icefall_ts.formats import write_transcripts
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import load_settings

EGS = Path(__file__).parents[2] / "egs"
TRIALS = {"student": [["--temperature=1"], ["--temperature=2", "--teacher-weight=1"]]}


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(EGS / "shared")
    return lambda name: importlib.import_module(f"zipformer_steps.{name}")


@pytest.fixture(params=["small", "full"])
def planned(request, module, tmp_path):
    (tmp_path / "corpus").mkdir()
    size, root, plan = module("sizes").SIZES[request.param], tmp_path / "exp", module("plan")
    corpus = "an4", tmp_path / "corpus", load_settings("an4")
    whole = plan.Plan(root, *corpus, tmp_path, size, 3, TRIALS, ["--max-duration=7"])

    def tasks(rows=plan.ROWS, stop_stage=plan.EXPORT):
        return {t.folder.relative_to(root).as_posix(): t for t in whole.tasks(rows, stop_stage)}

    return size, tasks


def test_the_rows_have_equal_updates_and_the_control_all_of_them(planned):
    size, tasks = planned
    given = {n[6:]: task.arguments for n, task in tasks().items() if n.startswith("train/")}
    student = given["student_temperature=1"]
    total = given["first"]["epochs"] + student["epochs"]
    assert given["stock"]["epochs"] == given["stock-bpe"]["epochs"] == total
    assert [f for f in student["flags"] if f != "--temperature=1"] == given["baseline"]["flags"]
    assert student["epochs"] == given["baseline"]["epochs"]
    taught = sum(each["epochs"] for name, each in given.items() if name.startswith("teacher-"))
    assert given["control"]["epochs"] == student["epochs"] + taught > size.teacher_epochs
    assert all("--max-duration=7" in each["flags"] for each in given.values())
    assert not {"--tree", "--init-from", "--topology=chain"} & {*map(str, given["stock"]["flags"])}


def test_further_seeds_wait_for_devs_choice_and_each_temperature_has_its_targets(planned):
    tasks = planned[1](["student"])
    assert tasks["train/student-seed-3"].reads(tasks["chosen/student"])
    assert tasks["chosen/student"].arguments["reference"].name == "dev.txt"
    assert {name for name in tasks if name.startswith("targets/")} == {
        "targets/temperature=1",
        "targets/temperature=2",
    }
    assert "export" in tasks and "train/baseline" not in tasks
    assert not any(name.startswith("train/student") for name in planned[1](stop_stage=4))


def test_a_baselines_seeds_teach_a_student_that_has_its_network_and_updates(module, tmp_path):
    (tmp_path / "corpus").mkdir()
    corpus, size = (
        ("an4", tmp_path / "corpus", load_settings("an4")),
        module("sizes").TOKEN_SIZES["small"],
    )
    plan = module("token_plan").TokenPlan(tmp_path / "exp", *corpus, tmp_path, size, 3, {}, [])
    tasks = plan.tasks(plan.ROWS, stop_stage=7)
    given = {task.folder.name: task.arguments for task in tasks if "epochs" in task.arguments}
    assert len(given) == 4 * 2 * 3 + 1 and given["ctc-longer"]["epochs"] == 2 * size.epochs
    for kind in ("ctc", "cr-ctc", "transducer", "streaming"):
        ours, theirs = given[f"{kind}-student"], given[kind]
        assert set(ours["flags"]) ^ set(theirs["flags"]) == {"--seed=42", "--seed=142"}
        views = 2 if kind == "cr-ctc" else 1
        assert views * ours["epochs"] == views * theirs["epochs"] == size.epochs
        taught_by = "transducer" if kind == "transducer" else "ctc"
        names = [path.parent.name for path in ours["teachers"]]
        assert names == [taught_by, f"{taught_by}-seed-2", f"{taught_by}-seed-3"]


def test_dev_chooses_and_the_table_shows_that_trials_test(module, tmp_path):
    said = {"dev": {"d": ["A", "B"]}, "test": {"t": ["A", "B"], "u": ["C", "D"]}}
    heard = {
        "student_a": ({"d": ["A", "X"]}, said["test"]),
        "student_b": (said["dev"], {"t": ["A", "X"], "u": ["C", "D"]}),
        "ensemble": (said["dev"], {"t": ["X", "X"], "u": ["C", "D"]}),
    }
    for number, split in enumerate(said):
        write_transcripts(tmp_path / f"corpus/{split}.txt", said[split])
        for name, words in heard.items():
            write_transcripts(tmp_path / f"decode/{name}/{split}.txt", words[number])
    dev = {name: tmp_path / f"decode/student_{name}/dev.txt" for name in "ab"}
    trials = {f"student_{name}": ([f"--x={name}"], path, path) for name, path in dev.items()}
    (tmp_path / "chosen/student").mkdir(parents=True)
    module("steps").choose(tmp_path / "chosen/student", tmp_path / "corpus/dev.txt", trials)
    assert read_json(tmp_path / "chosen/student/choice.json")["dev"] == {"--x=a": 50, "--x=b": 0}

    plan, seeds = module("plan").Plan, {"student": [], "ensemble": []}
    results = module("results").collect_results(tmp_path, seeds, plan.COMPARED)
    table = module("results").format_results(results, plan.ROWS)
    assert "| The student | 0.00 | 25.00 | 16.67 | `--x=b` |" in table
    assert "50.0% fewer errors than `ensemble`" in table


@pytest.mark.parametrize("corpus", ["ami", "mgb3", "mini_librispeech"])
def test_without_icefall_a_script_stops_before_any_work(corpus, tmp_path):
    command = [EGS / corpus / "ASR/zipformer_mmi.sh", "--stage=1", "--exp-dir", tmp_path / "exp"]
    environment = os.environ | {"ICEFALL_ROOT": str(tmp_path), "PYTHON": sys.executable}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 1 and "ICEFALL_ROOT must name a checkout" in done.stderr
    assert not any(tmp_path.iterdir())


def test_a_corpus_that_fills_no_batch_is_named(module, monkeypatch):
    class LRScheduler:
        def __init__(self, optimizer):
            self.optimizer = optimizer

    monkeypatch.setitem(sys.modules, "optim", SimpleNamespace(LRScheduler=LRScheduler))
    scheduler = module("fast_start").LinearDecay(None)
    del sys.modules["zipformer_steps.fast_start"]
    scheduler.span(["a batch"] * 3, epochs=2)
    assert scheduler.updates == 6
    with pytest.raises(InputError, match="fills no batch"):
        scheduler.span([], epochs=2)
