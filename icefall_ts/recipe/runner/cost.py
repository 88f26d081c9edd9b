"""The CPU time that a task spends on its real work, without loading graphs or choosing scales."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from icefall_ts.formats.documents import read_json, write_json

_COST = "cost.json"


@contextmanager
def costed(folder: Path, resumes: bool = False) -> Iterator[None]:
    """Write the seconds that the block takes, in all threads, to the folder's cost.json.

    If it `resumes` earlier work, they are added to those that are there.
    """
    start = time.process_time() - (cost_of(folder) if resumes else 0.0)
    yield
    seconds = round(time.process_time() - start, 3)
    write_json(folder / _COST, {"cpu_seconds": seconds})


def cost_of(folder: Path) -> float:
    """What `costed` wrote, or zero."""
    return read_json(folder / _COST)["cpu_seconds"] if (folder / _COST).exists() else 0.0
