"""Teachers, hypotheses and frames refuse the same weights in the same words."""

import math

import pytest
import torch

from icefall_ts import InputError, Scores
from icefall_ts.combine import combine_frames, rover_combine
from icefall_ts.losses.teacher_checks import teacher_weights

SCORES = [Scores(torch.zeros(1, 2, 3), [2])] * 2
USERS = {
    "teachers": lambda weights: teacher_weights(weights, 2),
    "hypotheses": lambda weights: rover_combine([{"u": ["A"]}] * 2, weights),
    "frames": lambda weights: combine_frames(SCORES, weights, "linear"),
}


@pytest.mark.parametrize("user", USERS)
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1], "2 has weight -1"),
        ([1, math.nan], "2 has weight nan"),
        ([math.inf, 1], "1 has weight inf"),
        ([0, 0], "not all zero"),
        ([1, 1, 1], "weights"),
    ],
)
def test_bad_weights(user, weights, message):
    with pytest.raises(InputError, match=message):
        USERS[user](weights)
