"""Public names that load on first use, so that the command starts without torch or NumPy."""

import importlib
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

FIRST_PROCESS = os.getpid()
"""By which the engine, loaded later, knows that it is in a fork."""


def export_lazily(
    package: str, names: Mapping[str, str]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__all__`, `__getattr__` and `__dir__`, from the names of each submodule."""
    homes = {name: home for home, listed in names.items() for name in listed.split()}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)

    return sorted(homes), load, lambda: sorted({*vars(sys.modules[package]), *homes})
