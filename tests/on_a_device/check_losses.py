"""Every loss gives the CPU's answer on a GPU, and waits for it no more often than it must."""

import logging
import math
from types import SimpleNamespace

import pytest
import torch

from icefall_ts import (
    FrameKLLoss,
    InputError,
    LFMMILoss,
    Scores,
    SequenceKLLoss,
    TokenKLLoss,
    TreeMap,
    functional,
)
from icefall_ts.engine import backends, choice
from icefall_ts.losses import LatticeKLLoss, LatticeMBRLoss, LatticeMMILoss
from tests.device_waits import waits
from tests.losses.test_devices import CRITERIA, loss_and_gradient, toy_compiler
from tests.losses.test_lattice import TEXTS, Case
from tests.on_a_device.support import GPU, HOST, IS_REAL, on_triton, quick_kernels  # noqa: F401
from tests.oracle import assert_close, gradient, randn


def assert_as_on_the_cpu(work, most_waits):
    """`work(device)` gives a loss and its gradient."""
    with waits() as waited:
        found = work(GPU)
    assert 1 <= len(waited) <= most_waits, waited
    for ours, expected in zip(found, work(HOST), strict=True):
        assert ours.device == GPU and expected.any()
        assert_close(ours.cpu(), expected, 1e-4)


def on(device, *shape, seed=0):
    return randn(*shape, seed=seed).detach().to(device).requires_grad_()


def test_the_device_keeps_cudas_rules():
    x = torch.ones(3, device=GPU)
    for forbidden in (lambda: x + torch.ones(3), lambda: torch.ones(3)[x.long()], x.numpy):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            forbidden()
    with waits() as waited:
        Scores(torch.ones(3, 1, 1), x * torch.tensor(1.0)).check_numbers()
        Scores(x[:, None, None], [1] * 3).check_numbers()
    causes = ["as CUDA reports"] * 2 if IS_REAL else ["a copy to the host", "_local_scalar_dense"]
    assert [each.split(", ")[1] for each in waited] == causes


@pytest.mark.usefixtures("on_triton")
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_lattice_free_loss_waits_once(toy_lang, criterion):
    compiler = toy_compiler(toy_lang)
    assert_as_on_the_cpu(lambda device: loss_and_gradient(compiler, criterion, device, frames=3), 1)


@pytest.mark.usefixtures("quick_kernels")
@pytest.mark.parametrize("form", ["DenseFsaVec", "stored targets", "tree map"])
def test_so_it_does_with_inputs_in_other_forms(toy_lang, form):
    compiler = toy_compiler(toy_lang)
    size, texts = compiler.num_outputs, ["X Y", "Z"]
    teacher = Scores(randn(2, 6, size, seed=1).detach(), [6, 5])

    def work(device):
        x = on(device, 13, size + 1) if form == "DenseFsaVec" else on(device, 2, 6, size)
        if form == "DenseFsaVec":
            dense = SimpleNamespace(scores=x, duration=torch.tensor([6, 5], dtype=torch.int32))
            loss = LFMMILoss(compiler)(dense, texts)
        elif form == "stored targets":
            kl = SequenceKLLoss(compiler, teacher_weight=0.5, temperature=2, balanced=True)
            loss = kl(Scores(x, [6, 5]), texts, targets=kl.targets([teacher]))
        else:
            kl = FrameKLLoss(tree_maps=[TreeMap.estimate(compiler, compiler.tree, [])])
            loss = kl(Scores(x, [6, 5]), teachers=[teacher])
        return loss, gradient(loss, x)

    assert_as_on_the_cpu(work, 1)


@pytest.mark.usefixtures("quick_kernels")
@pytest.mark.parametrize(
    ("make", "most_waits"),
    [
        (LatticeMMILoss, 3),
        (LatticeMBRLoss, 4),
        (lambda compiler: LatticeMBRLoss(compiler, unit="phone"), 5),
        (LatticeKLLoss, 3),
        (lambda compiler: LatticeKLLoss(compiler, marks="word"), 3),
    ],
)
def test_a_lattice_loss_waits_for_each_sum_across_its_arcs(toy_lang, make, most_waits):
    case = Case(toy_lang, "chain")
    loss_fn = make(case.compiler)

    def work(device):
        x = case.x[0].detach().to(device).requires_grad_()
        teacher = Scores(x.detach().roll(1, 2), case.lengths)
        taught = {"teachers": [teacher]} if isinstance(loss_fn, LatticeKLLoss) else {}
        loss = loss_fn(Scores(x, case.lengths), TEXTS, case.lattices, **taught)
        return loss, gradient(loss, x)

    assert_as_on_the_cpu(work, most_waits)


@pytest.mark.usefixtures("on_triton")
@pytest.mark.parametrize(("student", "most_waits"), [("ctc", 1), ("transducer", 2)])
def test_token_kl_waits_once_and_again_for_a_joiners_peaks(student, most_waits):
    tokens, lengths = [[1, 2], [3]], [3, 2]

    def work(device):
        x = on(device, 2, 3, 4) if student == "ctc" else on(device, 2, 3, 3, 4)
        teachers = [Scores(on(device, 2, 3, 4, seed=seed), lengths) for seed in (1, 2)]
        if student == "ctc":
            outputs = Scores(x, lengths)
        else:
            outputs = functional.transducer_next_token(x, lengths, tokens)
        loss = TokenKLLoss(teacher_weight=0.5)(outputs, tokens, teachers)
        return loss, gradient(loss, x)

    assert_as_on_the_cpu(work, most_waits)


@pytest.mark.usefixtures("quick_kernels")
def test_checks_that_were_put_off_have_their_usual_effect(toy_lang):
    compiler = toy_compiler(toy_lang)
    loss_fn, x = SequenceKLLoss(compiler), randn(2, 6, compiler.num_outputs).detach()
    spoilt = x.clone()
    spoilt[1, 5, 0] = math.nan

    def call(lengths):
        teachers = [Scores(each.to(GPU), lengths) for each in (x.flip(2), spoilt)]
        return loss_fn(Scores(x.to(GPU), lengths), teachers=teachers).item()

    assert 0 < call([6, 5]) < math.inf  # It is in the padding.
    with pytest.raises(InputError, match=r"teacher 2 hold NaN or \+inf at frame 5 of utterance 1"):
        call([6, 6])
    with torch.autocast("cpu", torch.float16):
        assert math.isnan(call([6, 6]))
    assert loss_fn.metrics["overflows"] == 1


def test_the_first_batch_chooses_a_backend_but_not_on_nan(toy_lang, monkeypatch, caplog):
    compiler = toy_compiler(toy_lang)
    runners = {name: backends._chooser.backends[name] for name in ("cpu", "torch")}
    chooser = choice.Chooser(runners, backends._tensors, backends._hard_cases)
    monkeypatch.setattr(backends, "_chooser", chooser)
    x, texts = randn(2, 6, compiler.num_outputs).detach(), ["X Y", "Z"]
    with pytest.raises(InputError, match="NaN"):
        LFMMILoss(compiler)(Scores(x.to(GPU) * math.nan, [6, 5]), texts)
    assert not chooser.chosen
    loss = LFMMILoss(compiler)(Scores(x.to(GPU), [6, 5]), texts)
    assert_close(loss.cpu(), LFMMILoss(compiler)(Scores(x, [6, 5]), texts))
    assert len(chooser.chosen) == 2
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
