"""`icefall-ts doctor --benchmark`, on a language far smaller than its own."""

import re
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from icefall_ts import MmiTrainingGraphCompiler, Scores
from icefall_ts.cli import doctor, doctor_benchmark
from icefall_ts.cli.doctor_workloads import confident_scores
from icefall_ts.cli.main import main
from icefall_ts.engine import backends, cpu


@pytest.fixture
def table(monkeypatch, capsys, tmp_path):
    """Runs the command, and gives its status, its rows of cells by backend, and all it printed."""
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setitem(sys.modules, "transformers", None)  # It is slow to import.
    tiny = replace(doctor_benchmark._LANGUAGES[0], outputs=9, frames=20, words=2)
    monkeypatch.setattr(doctor_benchmark, "_LANGUAGES", [tiny])
    monkeypatch.setattr(doctor_benchmark, "_WSJ", doctor_benchmark._Denominator(5, 20, 3, 6, 4))
    monkeypatch.chdir(tmp_path)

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
    assert [row["torch"] == "FAILED" for row in rows] == [False, False, True, False, False]
    assert "torch failed on LF-sMBR, 9 phones, confident scores: its gradient differs" in printed
    assert "Left out triton, which needs a GPU" in printed


def test_running_out_of_memory_is_a_finding_and_the_file_has_it_all(table, monkeypatch, tmp_path):
    def greedy(job):
        if len(job.lengths) > 2:
            raise RuntimeError("CUDA out of memory. Tried to allocate 20.00 GiB")
        return cpu.run(job)

    monkeypatch.setitem(sys.modules, "k2", None)
    monkeypatch.setitem(backends.BACKENDS, "torch", greedy)
    status, _, printed = table()
    assert status == 0
    assert re.search(r"20 arcs alone, 8 x 6, random scores +[\d.]+ +out of memory\n", printed)
    saved = (tmp_path / "icefall-ts-benchmark.txt").read_text()
    assert printed == f"{saved}\nAll of this is also in icefall-ts-benchmark.txt.\n"


@pytest.mark.parametrize(
    ("torch_version", "triton_version", "finding"),
    [
        ("2.1.2+cu121", "2.1.0", "2.1.0 (any from 2.1 on will do)"),
        (
            "2.0.1",
            "2.0.0",
            "too old. Keep your torch, and run: pip install --no-deps 'triton==2.1.*'",
        ),
        ("2.3.1", None, "pip install --no-deps 'triton==2.3.*'"),
        ("2.7.0", None, "pip install --no-deps 'triton==3.3.*'"),
    ],
)
def test_it_names_the_triton_that_suits_torch(
    torch_version, triton_version, finding, monkeypatch, capsys
):
    monkeypatch.setattr(torch, "__version__", torch_version)
    monkeypatch.setitem(
        sys.modules, "triton", triton_version and SimpleNamespace(__version__=triton_version)
    )
    doctor._report("triton", doctor._triton_version)
    assert finding in capsys.readouterr().out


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
def test_bad_options(options, message, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert main(["doctor", *options]) == 1
    assert message in capsys.readouterr().err


def test_confident_scores_are_peaked_on_a_path_of_the_transcript(toy_lang):
    compiler, texts = MmiTrainingGraphCompiler(toy_lang), ["X Y Z"]
    torch.manual_seed(0)
    x = confident_scores(compiler, texts, [40]).detach()
    (alignment,) = compiler.align(Scores(x, [40]), texts)
    assert x[0, range(40), compiler.outputs(alignment)].exp().mean() > 0.85


def test_a_sampler_that_lhotse_cannot_start_is_named_with_its_cure(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "transformers", None)
    sampler = torch.utils.data.Sampler
    monkeypatch.setattr(sampler, "__init__", lambda self, data_source: None, raising=False)
    assert main(["doctor"]) == 0
    exec(re.search(r"asr_datamodule.py: (.*)", capsys.readouterr().out)[1])
    assert main(["doctor"]) == 0
    assert re.search("its samplers +work", capsys.readouterr().out)
