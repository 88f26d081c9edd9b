"""Shares kernel calls among as many threads as torch is set to use."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

Item = TypeVar("Item")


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


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(size - 1, thread_name_prefix="icefall_ts")
