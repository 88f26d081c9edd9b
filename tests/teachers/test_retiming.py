"""Retiming changes when a teacher says things, and not what it says."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts import (
    Alignment,
    FrameKLLoss,
    InputError,
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    TeacherEnsemble,
)
from icefall_ts.combine import combine_frames
from icefall_ts.teachers import Retiming, timing_overlap
from icefall_ts.teachers.timing import dtw, search
from tests.teachers.helpers import TREES, Model
from tests.teachers.test_ensemble import LENGTHS, SEGMENTS, X, sure_of


def spikes(tokens, frames, length):
    path = [0] * length
    for token, frame in zip(tokens, frames):
        path[frame] = token
    return sure_of(path, 5)


def best_path(scores):
    return scores.log_probs[0, : scores.lengths[0]].argmax(dim=1).tolist()


def spoken(scores):
    return [token for token, _ in itertools.groupby(best_path(scores)) if token]


@given(
    st.lists(st.tuples(st.integers(1, 4), st.integers(-2, 3)), min_size=1, max_size=30),
    st.sampled_from([0.5, 1, 4 / 3, 2, 4]),
)
def test_spikes_move_to_the_references_frames(said, rate):
    tokens, frames = [token for token, _ in said], 10 + 12 * np.arange(len(said))
    length = 12 * len(said) + 12
    reference = spikes(tokens, frames, length)
    late = [int((frame + delay) * rate) for frame, (_, delay) in zip(frames, said)]
    first, retimed = Retiming()([reference, spikes(tokens, late, int(length * rate))])
    assert first is reference
    assert torch.equal(retimed.log_probs, reference.log_probs)


@given(st.lists(st.integers(0, 4), min_size=12, max_size=40), st.integers(0, 99))
def test_a_teacher_that_disagrees_keeps_its_tokens(path, seed):
    other = np.random.default_rng(seed).integers(0, 5, len(path)).tolist()
    teacher = sure_of(path, 5)
    (retimed,) = Retiming("student")([teacher], sure_of(other, 5))
    kept, said = spoken(retimed), spoken(teacher)
    assert kept == said


def test_equal_models_and_an_untrained_student_change_nothing():
    scores = Scores(3 * torch.randn(3, 150, 5, generator=torch.manual_seed(0)), [150, 0, 1])
    for student in (scores, scores.with_log_probs(torch.zeros(3, 150, 5))):
        (retimed,) = Retiming("student")([scores], student)
        assert torch.equal(retimed.lengths, scores.lengths)
        assert torch.equal(retimed.log_probs[scores.mask], scores.log_probs[scores.mask])


@pytest.mark.parametrize(("length", "own"), [(5, 5), (6, 3), (3, 7), (1, 4)])
def test_the_path_is_the_cheapest_of_all(length, own):
    generator = torch.manual_seed(length)
    p, q = ((3 * torch.randn(n, 3, generator=generator)).softmax(1) for n in (length, own))

    def distance(a, b):
        return 1 - float((a * b).sqrt().sum())

    nearest = [min(distance(row, frame) for row in p) for frame in q]

    def merging(frame, kept):
        lost = distance(q[frame], q[kept]) if 0 <= kept < own else 1
        return search.SKIP_LINEAR * lost + search.SKIP_SQUARED * lost**2

    def cost(path):
        total = sum(distance(p[t], q[s]) - nearest[s] for t, s in enumerate(path))
        for last, s in itertools.pairwise([-1, *path, own]):
            total += search.STRAYING * abs(s - last - own / length)
            skipped = range(last + 1, s)
            for frame in [s] if s == last else skipped:
                total += search.UNCERTAINTY * (1 - float(q[frame].square().sum()))
            total += min(
                sum(merging(frame, last if frame <= split else s) for frame in skipped)
                for split in [last, *skipped]
            )
        return total

    (found,) = dtw.warp_paths(p[None], np.array([length]), q[None], np.array([own]), 25)
    cheapest = min(map(cost, itertools.combinations_with_replacement(range(own), length)))
    assert cost(found.tolist()) == pytest.approx(cheapest, abs=1e-5)


def test_frame_kl_sequence_kl_and_joint_decoding_are_cured(toy_lang):
    compiler = MmiTrainingGraphCompiler(toy_lang)
    student = spikes([1, 2], [3, 9], 16)
    teachers = [spikes([1, 2], [5, 12], 16), spikes([1, 2], [3, 15], 32)]
    with pytest.raises(InputError, match='retime="student"'):
        SequenceKLLoss(compiler)(student, teachers=teachers)
    retimed = Retiming("student")(teachers, student)
    assert SequenceKLLoss(compiler)(student, teachers=retimed) < 1e-3
    assert FrameKLLoss()(student, teachers=retimed) < 1e-3
    assert best_path(combine_frames(Retiming()(teachers))) == best_path(teachers[0])


def test_teachers_with_their_own_trees(toy_lang):
    compilers = [MmiTrainingGraphCompiler(toy_lang, topology="chain", tree=t) for t in TREES]
    teachers = []
    for compiler, (first, second) in zip(compilers, [(3, 7), (7, 3), (10, 10)]):
        states = [0] + [1] * (first - 1) + [0] + [1] * (second - 1)
        outputs = compiler.outputs(Alignment([1, 2], [0] * first + [1] * second, states))
        teachers.append(sure_of(outputs.tolist(), compiler.num_outputs))
    retimed = Retiming("first", compilers[0], TREES)(teachers)
    assert timing_overlap(retimed, compilers[0], TREES).min() > 0.999
    with pytest.raises(InputError, match=r"teacher 3: .*teacher_trees"):
        Retiming()(teachers)


@pytest.mark.parametrize("factor", [3, None])
@pytest.mark.parametrize("to", ["first", "student"])
def test_an_ensemble_retimes_each_segment(to, factor):
    """The second teacher has the student's frames, and two more after each of them."""
    segments = torch.tensor([[0, 2, 18], [2, 0, 15], [1, 4, 6], [1, 0, 3]])
    x, lengths = X[:, ::3].repeat_interleave(3, dim=1), torch.tensor([60, 30, 45])
    (student,) = TeacherEnsemble([Model()])(x, lengths, segments)
    ensemble = TeacherEnsemble([Model(), Model(stride=1)], subsampling_factor=factor, retime=to)
    for teacher in ensemble(x, lengths, segments, student=student):
        assert torch.equal(teacher.lengths, student.lengths)
        assert torch.allclose(
            teacher.log_probs[student.mask], student.log_probs[student.mask], atol=1e-5
        )


def test_refusals():
    for call, cause in [
        (lambda: Retiming("second"), '"first" or "student"'),
        (lambda: Retiming(teacher_trees=TREES), "graph_compiler"),
        (lambda: TeacherEnsemble([Model()], retime="student")(X, LENGTHS), "student="),
        (
            lambda: TeacherEnsemble([Model(stride=1)], retime="first")(X, LENGTHS, SEGMENTS),
            "retime",
        ),
        (lambda: Retiming()([Scores(X, [60, 20, 40]), Scores(X, [20, 60, 40])]), "same order"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.skipif(not hasattr(torch.amp, "GradScaler"), reason="no float16 autocast on the CPU")
def test_an_overflow_reaches_the_loss():
    student, teacher = spikes([1], [3], 8), spikes([1], [9], 16)
    teacher.log_probs[0, 2] = torch.nan
    with torch.autocast("cpu", torch.float16):
        assert FrameKLLoss()(student, teachers=Retiming("student")([teacher], student)).isnan()
    with pytest.raises(InputError, match=r"teacher 1: .*NaN"):
        Retiming("student")([teacher], student)
