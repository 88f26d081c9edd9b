"""Every function and class of a release can still be imported from where it was."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

LINES = (Path(__file__).parent / "data/released-names.txt").read_text().splitlines()
RELEASED = {path: names for path, *names in map(str.split, LINES)}


def test_released_functions_and_classes_are_found():
    missing = [
        f"{path}.{name}"
        for path, names in RELEASED.items()
        for name in names
        if not hasattr(importlib.import_module(path), name)
    ]
    assert missing == []


def test_an_old_path_gives_the_same_objects_in_a_fresh_process():
    program = """
from icefall_ts.recipe.data_settings import CorpusSettings, ModelSettings
from icefall_ts.recipe import ranks, settings
from icefall_ts.recipe.decoding import search
import icefall_ts.recipe as recipe
assert ModelSettings is recipe.ModelSettings and settings.Settings is recipe.Settings
assert ranks.world_size() == 1 and callable(search)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_name_that_never_existed_is_an_import_error():
    with pytest.raises(ImportError):
        from icefall_ts.recipe.networks import nothing  # noqa: F401
    with pytest.raises(ImportError):
        import icefall_ts.recipe.nothing  # noqa: F401
