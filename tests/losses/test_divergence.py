"""A KL that rounding takes below zero is lifted, and any other negative value shows."""

from dataclasses import replace

import pytest
import torch

from icefall_ts import MmiTrainingGraphCompiler, Scores, SequenceKLLoss, functional
from icefall_ts.engine import K2Backend
from icefall_ts.losses import LatticeKLLoss
from icefall_ts.losses.divergence import non_negative
from icefall_ts.losses.timed_arcs import TimedArcs
from tests.losses.test_lattice import make_case
from tests.oracle import assert_close, gradient, randn
from tests.toy import random_tree

LENGTHS = [300, 7]


@pytest.fixture(scope="module")
def compiler(toy_lang):
    return MmiTrainingGraphCompiler(toy_lang, topology="chain", tree=random_tree("chain", 2, 0))


@pytest.fixture
def student(compiler):
    return Scores(randn(2, 300, compiler.num_outputs, scale=3), LENGTHS)


def test_only_rounding_is_lifted_and_the_gradient_stays():
    kl = torch.tensor([2.0, -9e-4, -11e-4, -9e-3, -11e-3, -torch.inf], requires_grad=True)
    log_z = torch.tensor([0.0, 0.0, 0.0, -900.0, 900.0, -torch.inf])
    lifted = non_negative(kl, torch.full([6], 100), log_z)
    assert lifted.tolist() == [2.0, 0.0, kl[2].item(), 0.0, kl[4].item(), -torch.inf]
    assert gradient(lifted.sum(), kl).tolist() == [1.0] * 6


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(
    "options", [{}, {"leaky_hmm": 0.1, "temperature": 3, "combine": "product"}]
)
def test_a_true_zero_is_never_negative(compiler, student, backend, dtype, options):
    scores = Scores(student.log_probs.to(dtype), LENGTHS)
    shifted = scores.with_log_probs(scores.log_probs - 20)  # It has the same posterior.
    loss = SequenceKLLoss(compiler, weights=[1, 2], reduction="none", backend=backend, **options)
    kl = loss(scores, teachers=[scores, shifted])
    assert ((kl >= 0) & (kl < 2e-3)).all()


def test_an_error_in_sequence_kl_would_show(compiler, student, monkeypatch):
    right = functional.kl_to_targets
    monkeypatch.setattr(functional, "kl_to_targets", lambda *args: right(*args) - 0.05)
    by_function = functional.sequence_kl(compiler.denominator, student, [student])
    by_loss = SequenceKLLoss(compiler, reduction="none")(student, teachers=[student])
    for kl in (by_function, by_loss):
        assert_close(kl, [-0.05, -0.05], 1e-3)


def test_an_error_in_token_kl_would_show():
    log_p = randn(1, 3, 4).log_softmax(2)
    assert functional.token_kl(log_p, log_p, torch.tensor([2])) >= 0
    assert_close(functional.token_kl(log_p + 0.01, log_p, torch.tensor([2])), [-0.03])


@pytest.mark.parametrize("marks", ["state", "word"])
def test_an_error_in_lattice_kl_would_show(toy_lang, marks, monkeypatch):
    case = make_case(toy_lang, "chain")
    loss, scores = LatticeKLLoss(case.compiler, marks=marks, reduction="none"), case.student
    kl = loss(scores, None, case.lattices, [scores])
    assert ((kl >= 0) & (kl < 1e-9)).all()

    errors, across = iter([-0.05, 0.0]), TimedArcs.across  # For the student, then the teacher.

    def wrong(self, arc_scores):
        log_z, posteriors = across(self, arc_scores)
        return log_z + next(errors), posteriors

    monkeypatch.setattr(TimedArcs, "across", wrong)
    assert_close(loss(scores, None, case.lattices, [scores]), [-0.05, -0.05])


def test_targets_of_other_settings_or_that_lost_mass_can_be_negative(compiler, student):
    loss = SequenceKLLoss(compiler, reduction="none")
    exact = loss.targets([student])
    assert (loss(student, targets=exact) >= 0).all()
    with_leak = SequenceKLLoss(compiler, leaky_hmm=0.1).targets([student])
    assert loss(student, targets=with_leak)[0] < -1
    normalised = Scores(student.log_probs.log_softmax(2), LENGTHS)
    exact = loss.targets([normalised])
    pruned = replace(exact, occupancy=exact.occupancy.masked_fill(exact.occupancy < 0.05, 0))
    assert loss(normalised, targets=pruned)[0] < -1


def test_pruning_by_k2_takes_from_the_students_log_z(k2, compiler, student):
    targets = SequenceKLLoss(compiler).targets([student])
    whole, pruned = (
        functional.sequence_kl(compiler.denominator, student, targets, backend=backend)
        for backend in (K2Backend(), K2Backend(beam=2.0))
    )
    assert (whole >= 0).all() and pruned[0] < -1
    # Even teachers that are pruned alike can keep paths that the student loses.
    x = randn(1, 100, compiler.num_outputs, scale=3).expand(16, -1, -1)
    ours, theirs = (Scores(y, [100] * 16) for y in (x, x + randn(*x.shape, seed=1, scale=0.02)))
    loss = SequenceKLLoss(compiler, backend="k2", beam_size=2.0, reduction="none")
    assert loss(ours, teachers=[theirs]).min() < -0.01
