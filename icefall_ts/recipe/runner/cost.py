"""The CPU time that a task spends on its real work, without loading graphs or choosing scales."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from icefall_ts.formats.documents import read_json, write_json

_COST = "cost.json"


@contextmanager
def costed(folder: Path) -> Iterator[None]:
    """Write the seconds that the block takes, in all threads, to the folder's cost.json."""
    start = time.process_time()
    yield
    seconds = round(time.process_time() - start, 3)
    write_json(folder / _COST, {"cpu_seconds": seconds})


def cost_of(folder: Path) -> float:
    """What `costed` wrote, or zero."""
    return read_json(folder / _COST)["cpu_seconds"] if (folder / _COST).exists() else 0.0
