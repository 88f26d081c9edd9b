"""Shares kernel calls among as many threads as torch is set to use."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np
import torch

from icefall_ts.engine.cpu.simd import aligned_bytes

Item = TypeVar("Item")

_per_thread = threading.local()


def count(num_items: int) -> int:
    """How many threads `for_each` uses on so many items."""
    return max(1, min(num_items, torch.get_num_threads()))


def for_each(function: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Call `function` on every item. It should spend its time outside the GIL."""
    pending = iter(items)
    errors: list[BaseException] = []

    def work() -> None:
        try:
            for item in pending:
                function(item)
        except BaseException as error:
            errors.append(error)

    size = count(len(items))
    others = [_pool(os.getpid(), torch.get_num_threads()).submit(work) for _ in range(size - 1)]
    work()
    for other in others:
        other.result()
    if errors:
        raise errors[0]


def scratch(size: int) -> np.ndarray:
    """So many bytes for this thread. They are kept: fresh pages cost as much as the arithmetic."""
    if len(getattr(_per_thread, "scratch", ())) <= size:
        _per_thread.scratch = ()  # Free the old bytes first.
        _per_thread.scratch = aligned_bytes(size + 1)
    return _per_thread.scratch[:size]


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(size - 1, thread_name_prefix="icefall_ts")
