"""The steps on rows of next-token log P that CTC and transducers share."""

import math

from torch import Tensor

from icefall_ts.engine.log_domain import normalised
from icefall_ts.engine.scores import NotFiniteError, Scores
from icefall_ts.losses.next_token.batch import TokenBatch
from icefall_ts.losses.overflow import in_float16_autocast


def overflowed(scores: Scores, owner: str) -> bool:
    """Whether `scores` hold NaN or +inf. Outside float16 autocast, that is an error."""
    try:
        scores.check_numbers(owner)
    except NotFiniteError:
        if not in_float16_autocast():
            raise
        return True
    return False


def all_nan(outputs: Tensor, y: TokenBatch) -> Tensor:
    """A result that is NaN, as is its gradient for the model's `outputs`."""
    return (outputs.sum().float() * math.nan).expand(*y.host_following.shape, outputs.size(-1))


def with_column(joint: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    """`joint` [B, U + 1, C], with `values` [B, U + 1] in one column of each row."""
    return joint.scatter(2, columns[..., None], values[..., None])


def distribution(joint: Tensor, ended: Tensor, blank: int, past_the_end: Tensor) -> Tensor:
    """The rows of `joint`, with `ended` [B, U + 1] in the blank's column, normalised."""
    joint = joint.select_scatter(ended, 2, blank)
    return normalised(joint.masked_fill(past_the_end[..., None], 0))
