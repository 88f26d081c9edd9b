"""Teaches lhotse to read from our store, which `move_to_memory` and `to_shar` need.

To lhotse, a cut's targets are an array of the bytes that `store.pack` made.
"""

import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

import numpy as np

from icefall_ts.teachers.stored.store import read_packed

STORAGE_TYPE = "icefall_ts_store"
_REGISTRY = "lhotse.features.io"


class StoreReader:
    """lhotse's interface of a reader. A key is "offset:size"."""

    name = STORAGE_TYPE

    def __init__(self, storage_path: str, *_: Any, **__: Any) -> None:
        self.path = storage_path

    def read(self, key: str, *_: Any, **__: Any) -> np.ndarray:
        offset, size = map(int, key.split(":"))
        return np.frombuffer(read_packed(self.path, offset, size), np.uint8)


def register() -> None:
    """Now if lhotse is loaded, and otherwise when it is: it is optional, and slow to import."""
    if _REGISTRY in sys.modules:
        sys.modules[_REGISTRY].register_reader(StoreReader)
    else:
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport(MetaPathFinder):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(fullname, path) if fullname == _REGISTRY else None
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                module.register_reader(StoreReader)

            spec.loader.exec_module = execute_and_register
        return spec
