"""Progress bars that suit both a terminal and a log file."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_LOG_LINES = 20
_SECONDS_OF_PATIENCE = 3
_row = 0


class _LogLines:
    """Gives each redrawing of a bar a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            sys.stderr.write(text.strip() + "\n")

    def flush(self) -> None:
        sys.stderr.flush()


def use_row(row: int, lock: Any) -> None:
    """Draw this process's bars on a row of their own, taking turns with others through `lock`."""
    global _row
    _row = row
    tqdm.set_lock(lock)


def progress(items: Iterable[Any] | None, description: str, **options: Any) -> tqdm:
    """A tqdm bar that disappears when it is done. In a log it is drawn now and then."""
    if sys.stderr.isatty():
        options.update(position=_row or None, dynamic_ncols=True)
    else:
        pause = _SECONDS_BETWEEN_LOG_LINES
        options.update(file=_LogLines(), position=0, mininterval=pause, maxinterval=pause * 10)
        options.update(delay=pause, ncols=100)
    return tqdm(items, description, leave=False, **options)


def progress_if_slow(items: Iterable[Any] | None, description: str, **options: Any) -> tqdm:
    """A bar for library functions, most of whose calls are over before it would be of use."""
    return progress(items, description, delay=_SECONDS_OF_PATIENCE, **options)
