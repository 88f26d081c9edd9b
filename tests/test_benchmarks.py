"""The benchmarks are not run here, but a rename must not break them unseen."""

import importlib
from pathlib import Path

import numpy as np
import pytest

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
