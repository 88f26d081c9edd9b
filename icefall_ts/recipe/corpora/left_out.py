"""Names whatever a corpus holds and an experiment does not use."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from icefall_ts.formats.files import write_lines

logger = logging.getLogger(__name__)

LEFT_OUT = "left-out.txt"
"""Its name in an experiment's corpus/ and alignments/."""

_SHOWN = 10
_ledger: ContextVar[tuple[Path, list[str]] | None] = ContextVar("ledger", default=None)


@contextmanager
def listing_left_out(path: Path) -> Iterator[None]:
    """Write each name that is left out within the block to `path`, with its place and reason."""
    lines: list[str] = []
    token = _ledger.set((path, lines))
    try:
        yield
    finally:
        _ledger.reset(token)
        if lines:
            write_lines(path, (line.encode(errors="backslashreplace").decode() for line in lines))


def name_left_out(place: Path | str, kind: str, names: Iterable[str], reason: str) -> None:
    """Warn of them, if there are any. Where no file will list them all, the warning does.

    Args:
        kind, reason: as in "3 segment(s) have no words".
    """
    if not (names := list(names)):
        return
    shown = ", ".join(names)
    if ledger := _ledger.get():
        path, lines = ledger
        lines += (f"{name}\t{place}\t{kind}s that {reason}" for name in names)
        if len(names) > _SHOWN:
            shown = f"{', '.join(names[:_SHOWN])}, and the others in {path}"
    logger.warning("%s: left out %d %s(s) that %s: %s", place, len(names), kind, reason, shown)
