"""Checks of values on a GPU, put off until the host has to wait for it anyway.

Work goes on as if every check had passed. If one has not, the work is done again with each check
in its place, so errors and overflows are treated just as on a CPU.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from icefall_ts.engine.device import download

T = TypeVar("T")


class _Check(NamedTuple):
    passed: Tensor
    passes_after_all: Callable[[], bool]


class _Failed(Exception):
    """A check that was put off has failed."""


@dataclass
class Attempt:
    """One try at some work. Checks that seemed to pass in it stop counting if one fails."""

    pending: list[_Check] = field(default_factory=list)
    counts: bool = True


_AT_ONCE = Attempt()
_current = ContextVar("attempt", default=_AT_ONCE)


def attempt() -> Attempt:
    return _current.get()


def with_postponed_checks(work: Callable[[], T]) -> T:
    """`work()`, in which `expect` does not wait. It must be safe to call twice."""
    if attempt() is not _AT_ONCE:
        return work()
    outside = _current.set(Attempt())
    try:
        try:
            return work()
        finally:  # After an error too, since bad values may have been its cause.
            settle()
    except _Failed:
        attempt().counts = False
    finally:
        _current.reset(outside)
    return work()


def expect(passed: Tensor, passes_after_all: Callable[[], bool] = lambda: False) -> bool:
    """Whether a check has passed; or True for now, if it can be put off.

    Args:
        passed: One boolean.
        passes_after_all: A slower and more lenient check, made only if that is false.
    """
    if attempt() is _AT_ONCE or passed.device.type == "cpu":
        return bool(passed) or passes_after_all()
    attempt().pending.append(_Check(passed, passes_after_all))
    return True


def settle(wanted: Sequence[Tensor] = ()) -> list[np.ndarray]:
    """Make the checks that were put off, and `download` some tensors in the same wait.

    Call it before values that may be unchecked reach code which cannot take NaN.
    """
    checks, attempt().pending = attempt().pending, []
    arrays = download([*wanted, *(check.passed for check in checks)])
    for check, passed in zip(checks, arrays[len(wanted) :]):
        if not (passed or check.passes_after_all()):
            raise _Failed
    return arrays[: len(wanted)]
