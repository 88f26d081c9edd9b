"""The errors that icefall_ts raises on purpose."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, tensor or argument cannot be used. The message says which, and why."""


class MissingDependencyError(ImportError):
    """An optional package is absent or broken. The message says how to install it."""


def require(module: str, how_to_install: str) -> ModuleType:
    """Import an optional package, or say how to get it."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # A build for another torch fails with any type of error.
        raise MissingDependencyError(
            f"this feature needs {module}, which failed to import ({error}). {how_to_install}"
        ) from error


def require_k2() -> ModuleType:
    """Import k2, or say how to get it."""
    return require(
        "k2",
        "Install the k2 wheel built for your exact torch version: "
        "https://k2-fsa.github.io/k2/installation/ (a bare `pip install k2` gives a broken one).",
    )
