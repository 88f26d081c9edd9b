"""Batches that break icefall and k2, for every criterion."""

import logging
import math
import subprocess
import sys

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
    Tree,
    WordKLLoss,
)
from icefall_ts.compile import prepare_phone_lang
from tests.oracle import assert_close, gradient, log_domain_reference, randn
from tests.toy import TOKENS


@pytest.fixture
def compiler(toy_lang):
    return MmiTrainingGraphCompiler(toy_lang)


@pytest.fixture(params=["cpu", "torch"])
def backend(request):
    return request.param


@pytest.fixture(params=["mmi", "bmmi", "smbr", "sum", "product", "frame", "word"])
def criterion(request, compiler, backend):
    """A function of scores, lengths and texts, with the module as its `module`."""
    options = {"reduction": "none", "backend": backend, "l2_weight": 0.01, "xent_weight": 0.1}
    module = {
        "mmi": lambda: LFMMILoss(compiler, **options),
        "bmmi": lambda: LFMMILoss(compiler, boost=0.1, leaky_hmm=0.1, **options),
        "smbr": lambda: LFSMBRLoss(compiler, pronunciations="best", silence_scale=0.1, **options),
        "sum": lambda: SequenceKLLoss(compiler, teacher_weight=0.5, **options),
        "product": lambda: SequenceKLLoss(compiler, None, None, "product", 0.5, **options),
        "frame": lambda: FrameKLLoss(compiler, hard_weight=0.5, **options),
        "word": lambda: WordKLLoss(compiler, teacher_weight=0.5, **options),
    }[request.param]()

    def call(x, lengths, texts):
        more = {}
        if request.param == "word":
            more["teachers"] = [[[text, "Y"] for text in texts]]
        elif request.param in ("sum", "product", "frame"):
            more["teachers"] = [Scores(x.detach().float().roll(k, 2), lengths) for k in (1, 2)]
        return module(Scores(x, lengths), texts, **more)

    call.module = module
    return call


def test_an_utterance_is_the_same_alone_and_among_bad_ones(criterion):
    texts = ["Y", "X Y Z", "X Y", "X", "NEVER SEEN", "", "Z X"]
    lengths, bad = [5, 2, 9, 0, 9, 5, 9], [1, 3, 4]
    x = randn(7, 5, 10).transpose(1, 2)
    dirty = x.masked_fill(~Scores(x, lengths).mask[..., None], math.nan)
    loss = criterion(dirty, lengths, texts)
    grad = gradient(loss.sum(), dirty)
    assert (criterion.module.metrics["dropped"], criterion.module.metrics["frames"]) == (3, 28)
    for b, length in enumerate(lengths):
        assert not grad[b, length:].any()
        if b in bad:
            assert loss[b] == 0
            assert not grad[b].any()
            continue
        own = x[b : b + 1, :length].detach().contiguous().requires_grad_()
        alone = criterion(own, [length], [texts[b]])
        assert alone != 0
        assert_close(loss[b], alone[0], 1e-6)
        assert_close(grad[b, :length], gradient(alone[0], own)[0], 1e-6)


@pytest.mark.parametrize("frames", [0, 1])
def test_a_batch_with_nothing_usable_back_propagates(criterion, frames):
    x = randn(2, frames, 5)
    loss = criterion(x, [frames, 0], ["X Y Z", "Y"]).sum()
    loss.backward()
    assert loss == 0
    assert not x.grad.any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_under_autocast(criterion, dtype):
    x = randn(2, 8, 5, scale=4).detach().to(dtype).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        loss = criterion(x, [8, 6], ["X Y", "Z"])
    wide = x.detach().float().requires_grad_()
    expected = criterion(wide, [8, 6], ["X Y", "Z"])
    assert_close(loss, expected, 1e-6)
    assert torch.equal(gradient(loss.sum(), x), gradient(expected.sum(), wide).to(dtype))


def test_inference_mode_and_then_training(criterion):
    x = randn(1, 8, 5)
    with torch.inference_mode():
        validation = criterion(x.clone(), [8], ["X Y"])
    loss = criterion(x, [8], ["X Y"])
    assert_close(loss, validation.clone())
    assert gradient(loss.sum(), x).any()


def test_targets_made_in_inference_mode_can_teach(compiler):
    x, loss_fn = randn(1, 8, 5), SequenceKLLoss(compiler)
    with torch.inference_mode():
        targets = loss_fn.targets([Scores(randn(1, 8, 5, seed=1), [8])])
    assert gradient(loss_fn(Scores(x, [8]), targets=targets), x).any()


@pytest.mark.parametrize(("frames", "scale"), [(60, 300), (3000, 1), (3000, 100)])
def test_sure_and_wrong_or_very_long(compiler, backend, frames, scale):
    x, text = randn(1, frames, 5, scale=scale), " ".join(["X Y Z"] * (frames // 60))
    loss = LFMMILoss(compiler, backend=backend)(Scores(x, [frames]), [text])
    den, num = (
        log_domain_reference(graph.without_epsilon(), x[0])
        for graph in (compiler.denominator, *compiler.numerators([text]))
    )
    assert_close(loss, den[0] - num[0], 1e-6)
    assert_close(gradient(loss, x)[0], den[1] - num[1])


def test_warnings_name_the_cause_and_grow_rare(compiler, caplog):
    scores, texts = Scores(randn(4, 6, 5), [2, 0, 6, 6]), ["X Y Z", "X", "X WHAT", "X"]
    with caplog.at_level(logging.WARNING, "icefall_ts"):
        for _ in range(30):  # A new loss for each batch, as in icefall's recipes.
            LFMMILoss(compiler, tolerance=0)(scores, texts, alignments=[None, None, None, [2] * 6])
    causes = "2 frames are too few", "zero frames", "unknown words: WHAT", "fit its alignment"
    assert all(cause in message for cause, message in zip(causes, caplog.messages))
    *dropped, unknown = caplog.messages
    assert len(dropped) == 9 and "64 dropped so far" in dropped[-1]
    assert "such as 'WHAT'" in unknown


@pytest.mark.parametrize("loss_type", [SequenceKLLoss, FrameKLLoss])
def test_teachers_within_three_frames_are_trimmed(compiler, loss_type):
    x, long, short = randn(2, 9, 5), randn(2, 12, 5, seed=1), randn(2, 8, 5, seed=2)
    loss_fn = loss_type(compiler, reduction="none")
    loss = loss_fn(Scores(x, [9, 7]), teachers=[Scores(long, [12, 7]), Scores(short, [6, 8])])
    expected = loss_fn(
        Scores(x[:, :7], [6, 7]), teachers=[Scores(t[:, :7], [6, 7]) for t in (long, short)]
    )
    assert_close(loss, expected, 1e-6)
    assert_close(gradient(loss.sum(), x), gradient(expected.sum(), x), 1e-6)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (Scores(randn(2, 27, 5), [9, 27]), "teacher 2: utterance 1 has 27 frames.*frame rate"),
        (Scores(randn(1, 9, 5), [9]), "teacher 2: it has 1 utterances"),
        (Scores(randn(2, 9, 6), [9, 9]), "teacher 2 has 6 outputs, not 5.*teacher_trees"),
        (Scores(randn(2, 9, 5).log(), [9, 9]), "teacher 2 hold NaN.*utterance 0"),
        (randn(2, 9, 5), "teacher 2: expected Scores"),
    ],
)
def test_a_bad_teacher_is_named(compiler, second, message):
    scores = Scores(randn(2, 9, 5), [9, 9])
    with pytest.raises(InputError, match=message):
        SequenceKLLoss(compiler)(scores, teachers=[scores, second])


def test_a_teacher_with_another_token_table_is_named(compiler, tmp_path):
    (tmp_path / "lexicon").write_text("X C D\n")
    prepare_phone_lang(tmp_path, tmp_path / "lexicon")
    (tmp_path / "P.fst.txt").write_text("0 0 1 1\n0\n")
    scores = Scores(randn(1, 9, 5), [9])
    for other in (MmiTrainingGraphCompiler(tmp_path), Tree.monophone(["<eps>", *"CDEF"])):
        loss_fn = SequenceKLLoss(compiler, teacher_trees=[Tree.monophone(TOKENS), other])
        with pytest.raises(InputError, match=r"teacher 2: .*token table.*WordKLLoss"):
            loss_fn(scores, teachers=[scores, scores])


def test_a_bad_student_batch(compiler):
    x = randn(2, 9, 5).detach()
    with pytest.raises(InputError, match="list of 2 transcripts"):
        LFMMILoss(compiler)(Scores(x, [9, 9]), "XY")
    with pytest.raises(InputError, match=r"4 outputs.*need 5"):
        LFMMILoss(compiler)(Scores(x[..., :4], [9, 9]), ["X", "Y"])
    with pytest.raises(InputError, match=r"utterance 1 has 9 frames.*frame rate"):
        LFMMILoss(compiler)(Scores(x, [9, 9]), ["X", "Y"], alignments=[None, [1] * 27])
    with pytest.raises(InputError, match="needs texts"):
        SequenceKLLoss(compiler, teacher_weight=0.5)(
            Scores(x, [9, 9]), teachers=[Scores(x, [9, 9])]
        )
    x[1, 4, 2] = math.nan
    with pytest.raises(InputError, match="frame 4 of utterance 1"):
        LFMMILoss(compiler)(Scores(x, [9, 9]), ["X", "Y"])


def test_with_a_broken_k2_all_else_works_and_stays_light(toy_lang, tmp_path):
    (tmp_path / "k2.py").write_text("raise OSError('undefined symbol')")
    program = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import pytest, torch
from icefall_ts import *
compiler = MmiTrainingGraphCompiler({str(toy_lang)!r})
scores = Scores(torch.zeros(1, 5, 5), [5])
assert LFMMILoss(compiler)(scores, ["X"]) > 0
assert not {{"lhotse", "matplotlib"}} & set(sys.modules)
for feature in (compiler.compile, lambda texts: LFMMILoss(compiler, backend="k2")(scores, texts)):
    with pytest.raises(ImportError, match="undefined symbol.*Install the k2 wheel"):
        feature(["X"])
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"combine": "mean"}, "combine must be"),
        ({"backend": "gpu"}, "unknown backend"),
        ({"temperature": 0}, "temperature must be above zero"),
        ({"temperature": "2"}, "temperature must be above zero"),
        ({"acoustic_scale": 0}, "acoustic_scale must be above zero"),
        ({"weights": [1, -1]}, "teacher 2 has weight -1"),
        ({"weights": [0, 0]}, "above zero"),
        ({"weights": 0.5}, "list of numbers"),
        ({"weights": [1, 2], "teacher_trees": [None]}, "2 weights were given for 1"),
        ({"teacher_trees": ["tree.npz"]}, "teacher 1: .*Tree.load"),
        ({"teacher_trees": Tree.monophone(TOKENS)}, "must be a list"),
        ({"graph_compiler": "data/lang"}, "must be an MmiTrainingGraphCompiler"),
    ],
)
def test_sequence_kl_refuses_bad_arguments_when_built(compiler, options, message):
    with pytest.raises(InputError, match=message):
        SequenceKLLoss(**{"graph_compiler": compiler} | options)


@pytest.mark.parametrize("combine", ["sum", "product"])
def test_temperature_divides_both_scales(compiler, combine):
    x, teachers = randn(1, 9, 5), [Scores(randn(1, 9, 5, seed=seed), [9]) for seed in (1, 2)]
    losses = [
        SequenceKLLoss(compiler, None, None, combine, 0.5, **options)(
            Scores(x, [9]), ["X"], teachers
        )
        for options in (
            {"temperature": 2.0, "acoustic_scale": 0.8},
            {"acoustic_scale": 0.4, "graph_scale": 0.5},
        )
    ]
    assert_close(*losses, 1e-9)
