"""`icefall-ts doctor --benchmark`, on a language far smaller than its own."""

import sys
from dataclasses import replace

import pytest
import torch

from icefall_ts import MmiTrainingGraphCompiler, Scores
from icefall_ts.cli import doctor_benchmark
from icefall_ts.cli.doctor_workloads import confident_scores
from icefall_ts.cli.main import main
from icefall_ts.engine import backends, cpu


@pytest.fixture
def table(monkeypatch, capsys):
    """Runs the command, and gives its status, its rows of cells by backend, and all it printed."""
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    tiny = replace(doctor_benchmark._LANGUAGES[0], outputs=9, frames=20, words=2)
    monkeypatch.setattr(doctor_benchmark, "_LANGUAGES", [tiny])

    def run():
        status = main(["doctor", "--benchmark", "--device", "cpu"])
        printed = capsys.readouterr().out
        header, *lines = printed.split("for batches of 2\n")[1].split("\n\n")[0].splitlines()
        rows = [dict(zip(header.split(), line.split(" scores")[1].split())) for line in lines]
        return status, rows, printed

    return run


def test_a_wrong_backend_gets_no_time_and_fails_the_command(table, monkeypatch):
    def wrong_with_accuracies(job):
        result = cpu.run(job)
        return result if job.accuracy is None else replace(result, covariance=-result.covariance)

    monkeypatch.setitem(sys.modules, "k2", None)
    monkeypatch.setitem(backends.BACKENDS, "torch", wrong_with_accuracies)
    status, rows, printed = table()
    assert status == 1
    assert all(float(row["cpu"]) > 0 for row in rows)
    assert [row["torch"] == "FAILED" for row in rows] == [False, False, True, False]
    assert "torch failed on LF-sMBR, 9 phones, confident scores: its gradient differs" in printed
    assert "Left out triton, which needs a GPU" in printed


def test_k2_and_icefall_are_checked_and_timed(table, icefall_root):
    status, rows, _ = table()
    assert status == 0
    assert list(rows[0]) == ["cpu", "torch", "k2", "icefall"]
    assert all(float(cell) > 0 for row in rows[:2] for cell in row.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--device", "cpu"], "need --benchmark"),
        (["--benchmark", "--device", "abacus"], "--device abacus cannot be used"),
        (["--benchmark", "--batch-size", "0"], "between 1 and 1000"),
    ],
)
def test_bad_options(options, message, capsys):
    assert main(["doctor", *options]) == 1
    assert message in capsys.readouterr().err


def test_confident_scores_are_peaked_on_a_path_of_the_transcript(toy_lang):
    compiler, texts = MmiTrainingGraphCompiler(toy_lang), ["X Y Z"]
    torch.manual_seed(0)
    x = confident_scores(compiler, texts, [40]).detach()
    (alignment,) = compiler.align(Scores(x, [40]), texts)
    assert x[0, range(40), compiler.outputs(alignment)].exp().mean() > 0.85
