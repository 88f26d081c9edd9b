"""Every function and class of a release can still be imported from where it was."""

import importlib
import operator
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

from icefall_ts.recipe import load_settings

DATA = Path(__file__).parent / "data"
LINES = (DATA / "released-names.txt").read_text().splitlines()
RELEASED = {path: names for path, *names in map(str.split, LINES)}


def test_released_functions_and_classes_are_found():
    missing = [
        f"{path}.{name}"
        for path, names in RELEASED.items()
        for name in names
        if not hasattr(importlib.import_module(path), name)
    ]
    assert missing == []


def resolves(name, settings):
    """Whether a dotted name is a setting, or a module, attribute or field of the package."""
    try:
        if name.startswith("settings."):
            operator.attrgetter(name.removeprefix("settings."))(settings)
        else:
            owner, _, last = name.rpartition(".")
            if last not in getattr(pkgutil.resolve_name(owner), "__dataclass_fields__", ()):
                pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        return False
    return True


def test_the_dotted_names_of_the_released_manual_resolve():
    settings = load_settings("an4")
    names = (DATA / "released-manual-names.txt").read_text().split()
    assert [name for name in names if not resolves(name, settings)] == []
    assert not resolves("icefall_ts.engine.Graph.nothing", settings)
    assert not resolves("settings.corpus.nothing", settings)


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
