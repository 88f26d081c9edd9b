"""Shares kernel calls among as many threads as torch is set to use.

After each operation, torch's OpenMP workers spin for some milliseconds in wait for the next. A
second pool would have to fight them for the cores, so the work is handed to those same workers.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch

from icefall_ts.engine.cpu.simd import aligned_bytes
from icefall_ts.lazy import FIRST_PROCESS

Item = TypeVar("Item")

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_scratch: dict[int, np.ndarray] = {}


def count(num_items: int) -> int:
    """How many threads `for_each` uses on so many items."""
    return max(1, min(num_items, torch.get_num_threads()))


def for_each(function: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Call `function` on every item. It should spend its time outside the GIL."""
    pending = iter(items)
    errors: list[BaseException] = []

    def work(_: Any = None) -> None:
        try:
            for item in pending:
                if not errors:
                    function(item)
        except BaseException as error:
            errors.append(error)

    size = count(len(items))
    if size == 1:
        work()
    elif _openmp() and os.getpid() == FIRST_PROCESS:  # OpenMP hangs after a fork.
        _openmp()(_Task(work), None, size, 0)
    else:
        list(_pool(os.getpid(), torch.get_num_threads()).map(work, range(size)))
    if errors:
        raise errors[0]


@cache
def _openmp() -> Any:
    """The function that runs a parallel region in torch's OpenMP runtime, if it has one."""
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(size, thread_name_prefix="icefall_ts")


def scratch(size: int) -> np.ndarray:
    """So many bytes for this thread. They are kept: fresh pages cost as much as the arithmetic."""
    thread = threading.get_ident()
    kept = _scratch.pop(thread, None)
    if kept is None or len(kept) < size:
        del kept  # Free the old bytes first.
        kept = aligned_bytes(size)
    _scratch[thread] = kept
    return kept[:size]


def release_scratch() -> None:
    """Give back the bytes that the threads keep."""
    _scratch.clear()
