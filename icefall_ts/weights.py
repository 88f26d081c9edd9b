"""The check of the weights that teachers or systems are combined with."""

import math
from collections.abc import Sequence
from typing import Any

from icefall_ts.errors import InputError


def checked_weights(weights: Any, count: int | None, member: str) -> list[float]:
    """One weight for each member, not normalised. None gives equal weights.

    Args:
        count: The number of members, or None if that is not known yet.
        member: What the messages call one, such as "teacher".
    """
    if weights is None:
        return [1.0] * (count or 0)
    try:
        if isinstance(weights, str) or getattr(weights, "ndim", 1) != 1:
            raise TypeError
        values = [float(weight) for weight in weights]
    except (TypeError, ValueError):
        raise InputError(f"weights must be a list of numbers, not {weights!r}") from None
    if count is not None and len(values) != count:
        raise InputError(f"{len(values)} weights were given for {count} {member}s")
    check_weight_rows([[value] for value in values], member)
    return values


def check_weight_rows(
    rows: Sequence[Sequence[float]], member: str, may_be_negative: bool = False
) -> None:
    """Raise unless the weights, a row for each member, are finite and give some member a say."""
    rule = "finite" if may_be_negative else "finite and not negative"
    for number, row in enumerate(rows, start=1):
        for value in row:
            if not math.isfinite(value) or (value < 0 and not may_be_negative):
                raise InputError(f"{member} {number} has weight {value}; weights must be {rule}")
    if not any(any(row) for row in rows):
        raise InputError(
            f"weights must be {rule}, and not all zero; give a {member} a weight above zero"
        )
