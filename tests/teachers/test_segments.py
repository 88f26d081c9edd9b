"""Teachers get the length of each sequence, however its supervisions lie in it."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts import InputError, TeacherEnsemble

# For each sequence, the gap before each of its supervisions and the supervision's length.
LAYOUTS = st.lists(
    st.lists(st.tuples(st.integers(0, 50), st.integers(30, 90)), min_size=1, max_size=3),
    min_size=1,
    max_size=4,
)


class Witness(torch.nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, x, lengths):
        self.lengths = lengths.tolist()
        return x[:, :: self.factor], lengths // self.factor


def batch_of(layout, factor, extra_padding, padded=True):
    rows, ends = [], []
    for sequence, supervisions in enumerate(layout):
        end = 0
        for gap, frames in supervisions:
            rows.append((sequence, end + gap, frames))
            end += gap + frames
        ends.append(end)
    x = torch.randn(len(layout), max(ends) + extra_padding, 2, generator=torch.manual_seed(0))
    for sequence, end in enumerate(ends if padded else ()):
        x[sequence, : layout[sequence][0][0]] = x[sequence, end:] = -23.03
    rows = torch.tensor(rows)
    supervisions = dict(zip(("sequence_idx", "start_frame", "num_frames"), rows.T))
    segments = torch.stack([rows[:, 0], rows[:, 1] // factor, rows[:, 2] // factor], dim=1)
    return x, supervisions, segments[segments[:, 2].argsort(descending=True)].int(), ends


@given(LAYOUTS, st.sampled_from([1, 3, 4]), st.sampled_from([0, 2, 60]), st.booleans())
def test_num_frames_of_supervisions_give_the_end_of_each_sequence(layout, factor, extra, told):
    x, supervisions, segments, ends = batch_of(layout, factor, extra)
    teacher = Witness(factor)
    ensemble = TeacherEnsemble([teacher], subsampling_factor=factor if told else None)
    (scores,) = ensemble(x, supervisions["num_frames"], segments)
    assert teacher.lengths == ends
    assert scores.lengths.tolist() == segments[:, 2].tolist()
    ensemble(x, torch.tensor(ends), segments)
    assert teacher.lengths == ends


@given(LAYOUTS)
def test_supervisions_are_exact_without_padding(layout):
    x, supervisions, segments, ends = batch_of(layout, 4, 9, padded=False)
    teacher = Witness(4)
    TeacherEnsemble([teacher])(x, supervisions, segments)
    assert teacher.lengths == ends
    TeacherEnsemble([teacher])(x, supervisions["num_frames"], segments)
    assert all(0 <= end - found < 4 for end, found in zip(ends, teacher.lengths))
    with pytest.raises(InputError, match="sequence_idx"):
        TeacherEnsemble([teacher])(x, {"num_frames": ends}, segments)


def test_extra_padding_is_removed_for_a_model_that_refuses_it():
    class Zipformer(Witness):
        def forward(self, x, lengths):
            assert x.size(1) == lengths.max()
            return super().forward(x, lengths)

    x, supervisions, segments, _ = batch_of([[(0, 80)], [(8, 40)]], 4, 60)
    (scores,) = TeacherEnsemble([Zipformer(4)], subsampling_factor=4)(x, supervisions, segments)
    assert scores.lengths.tolist() == [20, 10]
