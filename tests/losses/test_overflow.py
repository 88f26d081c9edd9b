"""Under float16 autocast an overflow skips the step, and only a lasting one is an error."""

import math

import pytest
import torch

from icefall_ts import (
    FrameKLLoss,
    InputError,
    LFMMILoss,
    LFSMBRLoss,
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    TeacherEnsemble,
    TokenKLLoss,
    WordKLLoss,
)
from icefall_ts.losses.overflow import MOST_IN_A_ROW
from tests.teachers.helpers import Model

pytestmark = pytest.mark.skipif(
    not hasattr(torch.amp, "GradScaler"), reason="this torch has no float16 autocast on the CPU"
)
TEXTS, LENGTHS = ["X Y", "Z"], torch.tensor([30, 24])
CALLS = {
    "mmi": lambda compiler, _: (LFMMILoss(compiler, xent_weight=0.1), {}),
    "smbr": lambda compiler, _: (LFSMBRLoss(compiler, reduction="none"), {}),
    "word": lambda compiler, _: (WordKLLoss(compiler), {"teachers": [[["X"], ["Y"]]]}),
    "frame": lambda _, teachers: (FrameKLLoss(), {"teachers": teachers}),
    "sequence": lambda compiler, teachers: (SequenceKLLoss(compiler), {"teachers": teachers}),
    "targets": lambda compiler, teachers: (
        SequenceKLLoss(compiler),
        {"targets": SequenceKLLoss(compiler).targets(teachers)},
    ),
}


@pytest.fixture
def compiler(toy_lang):
    return MmiTrainingGraphCompiler(toy_lang)


def features(overflowing):
    x = torch.randn(2, 30, 4, generator=torch.manual_seed(0))
    x[1, 6] *= 1e6 if overflowing else 1
    return x


@pytest.mark.parametrize(
    ("name", "culprit"),
    [(name, "student") for name in CALLS]
    + [(n, "teacher") for n in ("frame", "sequence", "targets")],
)
def test_the_scaler_skips_the_step_and_training_goes_on(compiler, caplog, name, culprit):
    model, ensemble = Model(5).eval(), TeacherEnsemble([Model(5, seed=1)])
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    scaler, metrics, moved = torch.amp.GradScaler("cpu", init_scale=1.0), [], []
    for overflows in (False, True, False):
        before = model.output.weight.clone()
        with torch.autocast("cpu", torch.float16):
            teachers = ensemble(features(overflows and culprit == "teacher"), LENGTHS)
            student = Scores(*model(features(overflows and culprit == "student"), LENGTHS))
            loss_fn, taught = CALLS[name](compiler, teachers)
            loss = loss_fn(student, TEXTS, **taught)
        assert loss.shape == ((2,) if name == "smbr" else ())
        scaler.scale(loss.sum()).backward()
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
        metrics.append(loss_fn.metrics)
        moved.append(not torch.equal(before, model.output.weight))
    assert moved == [True, False, True] and model.output.weight.isfinite().all()
    assert [each["overflows"] for each in metrics] == [0, 1, 0]
    assert metrics[1].keys() == metrics[0].keys() and metrics[1]["frames"] == 18
    assert all(map(math.isfinite, metrics[1].values()))
    assert name == "frame" or "Overflow in float16" in caplog.text


def test_only_a_lasting_overflow_raises(compiler):
    def step(value):
        scores = Scores(torch.full((1, 4, 5), value), [4])
        return LFMMILoss(compiler)(scores, ["X"])  # A new loss for each batch, as in icefall.

    with torch.autocast("cpu", torch.float16):
        for value in [math.nan] * (MOST_IN_A_ROW - 1) + [0.0] + [math.inf] * (MOST_IN_A_ROW - 1):
            assert step(value).isnan() == (value != 0)
        with pytest.raises(InputError, match=r"20 batches in a row.*utterance 0"):
            step(math.nan)
    with torch.autocast("cpu", torch.bfloat16), pytest.raises(InputError, match="hold NaN"):
        step(math.nan)


def test_a_healthy_loss_does_not_reset_the_count_of_another():
    sick, healthy = TokenKLLoss(), TokenKLLoss()
    fine, overflowed = (Scores(torch.full((1, 6, 5), value), [6]) for value in (0.0, math.nan))
    with torch.autocast("cpu", torch.float16):
        healthy(fine, [[1]], [fine])
        for _ in range(MOST_IN_A_ROW - 1):
            assert sick(fine, [[1]], [overflowed]).isnan() and healthy(fine, [[1]], [fine]) >= 0
        with pytest.raises(InputError, match="in a row"):
            sick(fine, [[1]], [overflowed])


def test_a_second_output_gets_a_gradient_too(compiler):
    """DistributedDataParallel waits for the gradient of every parameter."""
    main, second = torch.zeros(1, 4, 5, requires_grad=True), torch.full((1, 4, 5), math.nan)
    with torch.autocast("cpu", torch.float16):
        loss_fn = LFMMILoss(compiler, xent_weight=0.1)
        loss_fn(Scores(main, [4]), ["X"], xent_scores=second.requires_grad_()).backward()
    assert main.grad.isnan().all() and second.grad.isnan().all()
