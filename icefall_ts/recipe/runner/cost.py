"""The CPU time that a task spends on its real work, without loading graphs or choosing scales."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from icefall_ts.formats.documents import read_json, write_json

_COST = "cost.json"


def cpu_seconds() -> float:
    """Of this process, and of its workers that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


@contextmanager
def costed(folder: Path, resumes: bool = False) -> Iterator[None]:
    """Write the seconds that the block takes, in all threads, to the folder's cost.json.

    If it `resumes` earlier work, they are added to those that are there.
    """
    start = cpu_seconds() - (cost_of(folder) if resumes else 0.0)
    yield
    seconds = round(cpu_seconds() - start, 3)
    write_json(folder / _COST, {"cpu_seconds": seconds})


def cost_of(folder: Path) -> float:
    """What `costed` wrote, or zero."""
    return read_json(folder / _COST)["cpu_seconds"] if (folder / _COST).exists() else 0.0
