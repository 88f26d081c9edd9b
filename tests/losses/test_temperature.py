"""A balanced loss is T² · KL at the temperature, plus the other terms at a temperature of 1."""

import logging

import pytest
import torch

from icefall_ts import (
    FrameKLLoss,
    InputError,
    LFMMILoss,
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    TokenKLLoss,
)
from icefall_ts.trees import TreeStats
from tests.losses.test_functional import agree
from tests.oracle import gradient, path_scores, randn
from tests.toy import random_tree

TEXTS, TOKENS, LENGTHS = ["X Y", "Z"], [[1, 2], [1]], [4, 3]


@pytest.fixture(scope="module")
def compiler(toy_lang):
    return MmiTrainingGraphCompiler(toy_lang)


def models():
    x = randn(2, 4, 5, scale=2)
    return x, Scores(x, LENGTHS), [Scores(randn(2, 4, 5, seed=1, scale=2).detach(), LENGTHS)]


@pytest.mark.parametrize("temperature", [0.5, 1, 1.75])
def test_sequence_kl_against_all_paths(compiler, temperature):
    x, student, teachers = models()
    kl = 0
    for row, frames in enumerate(LENGTHS):
        log_q, log_p = (
            (path_scores(compiler.denominator, each[row, :frames])[1] / temperature).log_softmax(0)
            for each in (x, teachers[0].log_probs)
        )
        kl = kl + (log_p.exp() * (log_p - log_q)).sum()
    regularisers = {"l2_weight": 0.1, "xent_weight": 0.2}
    mmi = LFMMILoss(compiler)(student, TEXTS)
    others = LFMMILoss(compiler, **regularisers)(student, TEXTS) - mmi
    loss_fn = SequenceKLLoss(
        compiler, teacher_weight=0.7, temperature=temperature, balanced=True, **regularisers
    )
    agree(
        loss_fn(student, TEXTS, teachers), 0.7 * temperature**2 * kl + 0.3 * mmi + others, x, 1e-4
    )
    assert loss_fn.metrics["kl_loss"] == pytest.approx(kl.item(), 1e-4)
    assert loss_fn.metrics["mmi_loss"] == pytest.approx(mmi.item(), 1e-4)


def test_the_share_of_mmi_keeps_its_scales_and_leak_beside_a_triphone_teacher(toy_lang):
    compiler, tree = (
        MmiTrainingGraphCompiler(toy_lang, topology="chain"),
        random_tree("chain", 3, 0),
    )
    x, teacher = randn(2, 4, 8), Scores(randn(2, 4, tree.num_leaves, seed=1).detach(), LENGTHS)
    options = {"teacher_weight": 0, "acoustic_scale": 0.7, "graph_scale": 0.6, "leaky_hmm": 0.1}
    hot, plain = (
        SequenceKLLoss(compiler, [tree], temperature=t, balanced=True, **options) for t in (3, 1)
    )
    student = Scores(x, LENGTHS)
    agree(hot(student, TEXTS, [teacher]), plain(student, TEXTS, [teacher]), x, 1e-6)


LOSSES = {
    "sequence": lambda c, share, **o: (SequenceKLLoss(c, teacher_weight=share, **o), TEXTS),
    "frame": lambda c, share, **o: (FrameKLLoss(c, hard_weight=1 - share, **o), TEXTS),
    "token": lambda c, share, **o: (TokenKLLoss(teacher_weight=share, **o), TOKENS),
}
each_loss = pytest.mark.parametrize("make", LOSSES.values(), ids=LOSSES)


@each_loss
def test_a_balanced_loss_is_the_released_terms_with_other_weights(compiler, make):
    x, student, teachers = models()

    def value(share, **options):
        loss_fn, transcripts = make(compiler, share, **options)
        return loss_fn(student, transcripts, teachers)

    expected = 0.6 * 4 * value(1, temperature=2) + 0.4 * value(0)
    agree(value(0.6, temperature=2, balanced=True), expected, x, 1e-5)


@each_loss
def test_the_pull_of_a_teacher_keeps_its_size(compiler, make):
    x = randn(2, 4, 5, scale=0.3)
    teachers = [Scores(x.detach() + randn(2, 4, 5, seed=1, scale=0.3).detach(), LENGTHS)]

    def pull(**options):
        loss_fn, transcripts = make(compiler, 1, **options)
        return gradient(loss_fn(Scores(x, LENGTHS), transcripts, teachers), x).norm()

    assert 0.7 < pull(temperature=4, balanced=True) / pull() < 1.4
    assert pull(temperature=4) / pull() < 0.1


@each_loss
@pytest.mark.parametrize("balanced", [False, True])
def test_a_new_temperature_counts(compiler, make, balanced):
    _, student, teachers = models()
    annealed, transcripts = make(compiler, 0.6, temperature=1.75, balanced=balanced)
    for temperature in (3.0, 1.1, 1.0):
        annealed.temperature = temperature
        fresh, _ = make(compiler, 0.6, temperature=temperature, balanced=balanced)
        assert annealed(student, transcripts, teachers) == fresh(student, transcripts, teachers)
    with pytest.raises(InputError, match="temperature must be above zero"):
        annealed.temperature = 0


def test_what_suggests_a_forgotten_tree_is_warned_of_once(toy_lang, caplog):
    compiler = MmiTrainingGraphCompiler(toy_lang)
    with caplog.at_level(logging.WARNING):
        for outputs in (8, 500, 500):
            LFMMILoss(compiler)(Scores(torch.zeros(2, 4, outputs), LENGTHS), TEXTS)
        blanks = Scores(torch.eye(5)[0].expand(2, 9, 5) * 9, [9, 9])
        stats = TreeStats(compiler.tokens, 2, 2)
        for alignment in compiler.align(blanks, TEXTS):
            stats.add(torch.zeros(9, 3), alignment)
    wide, lopsided = caplog.messages
    assert "has 500 outputs" in wide and "of the CTC topology" in lopsided
