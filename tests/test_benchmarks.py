"""The benchmarks are not run here, but a rename must not break them unseen."""

import importlib
from pathlib import Path

import pytest

NAMES = sorted(path.stem for path in Path(__file__).parents[1].glob("benchmarks/*.py"))


@pytest.mark.parametrize("name", [name for name in NAMES if name != "peer"])
def test_it_imports(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    assert importlib.import_module(f"benchmarks.{name}").__doc__


def test_the_peer_imports(k2):
    assert importlib.import_module("benchmarks.peer").mmi
