"""A rename must not break the benchmarks unseen, nor must a clone without outside data."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from icefall_ts import InputError, formats

NAMES = sorted(path.stem for path in Path(__file__).parents[1].glob("benchmarks/*.py"))


@pytest.mark.parametrize("name", [name for name in NAMES if name != "peer"])
def test_it_imports(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    assert importlib.import_module(f"benchmarks.{name}").__doc__


def test_the_peer_imports(k2):
    assert importlib.import_module("benchmarks.peer").mmi


def test_real_scores_come_longest_first_with_their_transcripts(tmp_path):
    from benchmarks.workloads import stored_batch

    paths = tmp_path / "scores.npz", tmp_path / "text"
    formats.write_frame_scores(paths[0], {"a": np.zeros((2, 3)), "b": np.ones((5, 3))})
    formats.write_transcripts(paths[1], {"a": ["X"], "b": ["Y", "Z"]})
    texts, scores = stored_batch(*paths, 32)
    assert (texts, scores.lengths.tolist()) == (["Y Z", "X"], [5, 2])
    assert scores.log_probs[0].all()
    formats.write_transcripts(paths[1], {"a": ["X"]})
    with pytest.raises(InputError, match="lacks b"):
        stored_batch(*paths, 32)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads its memory from /proc")
def test_a_row_runs_without_outside_data_and_says_so(monkeypatch, capsys, tmp_path):
    from benchmarks import losses

    monkeypatch.setenv("ICEFALL_TS_DATA", str(tmp_path))
    options = ["--repeats", "1", "--peer-repeats", "0", "--threads", str(torch.get_num_threads())]
    monkeypatch.setattr(sys, "argv", ["losses", "phones-one", *options])
    with torch.random.fork_rng(devices=[]):
        losses.main()
    printed = capsys.readouterr().out
    assert "phones: made up, since ICEFALL_TS_DATA lacks corpora/mini_librispeech" in printed
    assert "| `phones-one`, made up | LF-MMI, phones" in printed


def test_a_graph_that_is_there_is_used(monkeypatch, capsys, tmp_path):
    from benchmarks.workloads import Workloads

    (tmp_path / "graphs").mkdir()
    (tmp_path / "graphs/wsj_den.fst.txt").write_text("0 0 1 1 0.5\n0\n")
    monkeypatch.setenv("ICEFALL_TS_DATA", str(tmp_path))
    inputs = Workloads(tmp_path)
    assert (inputs.graph("wsj_den").num_arcs, inputs.made_up) == (1, set())
    assert "wsj_den: from graphs/wsj_den.fst.txt" in capsys.readouterr().out
