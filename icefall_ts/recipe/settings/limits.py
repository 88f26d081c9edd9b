"""The kinds of number that settings take, and the mark of a setting that stamps may lack."""

from typing import Annotated

from icefall_ts.recipe.settings.schema import Range

Count = Annotated[int, Range(1, 10**9)]
Whole = Annotated[int, Range(0, 10**9)]
Fraction = Annotated[float, Range(0, 1)]
NonNegative = Annotated[float, Range(0)]
Positive = Annotated[float, Range(1e-9)]

STAMPED_IF_SET = {"stamped_if_set": True}
"""Marks a setting that older stamps lack. At its default it is left out, so they stay current."""
