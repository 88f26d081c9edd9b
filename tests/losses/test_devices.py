"""The criteria on a GPU's backends: on the device of the scores, in few launches."""

import math
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.triton_tools import counting_launches
from benchmarks.workloads import as_dense_fsa_vec
from icefall_ts import (
    FrameKLLoss,
    InputError,
    LFMMILoss,
    LFSMBRLoss,
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    TokenKLLoss,
    WordKLLoss,
    forward_backward,
    functional,
)
from tests.engine.triton_support import needs_interpreter, needs_triton
from tests.oracle import assert_close, gradient, randn, random_graph
from tests.toy import random_tree

CRITERIA = ["mmi", "smbr", "sum", "product", "frame", "word"]
WAITS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2"}


class Recorder(TorchDispatchMode):
    """Counts operations, and notes the largest tensor and any mixing of devices."""

    def __init__(self):
        super().__init__()
        self.calls, self.mixed, self.largest = Counter(), [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = function.__name__.split(".")[0]
        flat = [each for arg in args for each in (arg if isinstance(arg, list | tuple) else [arg])]
        if len({each.device for each in flat if torch.is_tensor(each) and each.dim()}) > 1:
            self.mixed.append(name)
        if not any(
            each.alias_info and not each.alias_info.is_write for each in function._schema.returns
        ):
            self.calls[name] += 1  # Views launch nothing.
        self.largest = max(self.largest, result.numel() if torch.is_tensor(result) else 0)
        return result


def toy_compiler(toy_lang):
    return MmiTrainingGraphCompiler(toy_lang, topology="chain", tree=random_tree("chain", 2, 0))


def loss_and_gradient(compiler, criterion, device, scale=2, backend="auto", frames=6):
    x = randn(2, frames, compiler.num_outputs, scale=scale).detach().to(device).requires_grad_()
    lengths = [frames - 1, frames]
    scores, texts = Scores(x, lengths), ["X Y", "Z"]
    teachers = [Scores(x.detach().roll(k, 2), lengths) for k in (1, 2)]
    options = {"leaky_hmm": 0.1, "l2_weight": 0.01, "xent_weight": 0.1, "reduction": "none"}
    options["backend"] = backend
    if criterion == "mmi":
        aligned = [[1] + [2] * (frames - 2), None]
        loss = LFMMILoss(compiler, boost=0.1, **options)(scores, texts, aligned)
    elif criterion == "smbr":
        loss = LFSMBRLoss(compiler, silence_scale=0.1, mmi_weight=0.1, **options)(scores, texts)
    elif criterion == "frame":
        loss = FrameKLLoss(compiler, hard_weight=0.5, **options)(scores, texts, teachers)
    elif criterion == "word":
        loss = WordKLLoss(compiler, **options)(scores, texts, [[["X", "Y"], ["Z", "Z Y"]]])
    else:
        trees = [random_tree("chain", 2, seed) for seed in (1, 2)]
        loss = SequenceKLLoss(compiler, trees, None, criterion, 0.5, **options)(
            scores, texts, teachers
        )
    return loss, gradient(loss.sum(), x)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_everything_stays_on_the_device(toy_lang, criterion):
    # A meta tensor has no values, so reading one on the host would raise.
    with Recorder() as recorder:
        loss, grad = loss_and_gradient(toy_compiler(toy_lang), criterion, "meta")
    assert loss.is_meta
    assert grad.is_meta
    assert not recorder.mixed


@pytest.mark.skipif(torch.__version__ < "2.1", reason="older fake tensors lack operations")
def test_fake_tensors_pass_through():
    from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode

    graph = random_graph(0)
    with FakeTensorMode():
        x = torch.empty(2, 6, 4, requires_grad=True)
        scores = Scores(x, [6, 4])
        loss = functional.sequence_kl(graph, scores, [scores, scores], backend="torch")
        loss = loss + functional.mmi(graph, [graph, graph], scores, backend="torch")
        assert isinstance(gradient(loss.sum(), x), FakeTensor)
    # Nothing fake was cached on the graph.
    assert forward_backward(graph, Scores(randn(1, 6, 4), [6]), backend="torch").log_z.isfinite()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("scale", [2, 200])
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    "backend", ["auto", "cpu", "torch", pytest.param("triton", marks=needs_triton)]
)
def test_gpu_equals_cpu(toy_lang, backend, criterion, scale):
    on_gpu = loss_and_gradient(toy_compiler(toy_lang), criterion, "cuda", scale, backend)
    on_cpu = loss_and_gradient(toy_compiler(toy_lang), criterion, "cpu", scale)
    for ours, theirs in zip(on_gpu, on_cpu):
        assert ours.is_cuda
        assert_close(ours.cpu(), theirs, 1e-4)


@needs_triton
@needs_interpreter
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_loss_takes_at_most_200_launches_whatever_its_frames(toy_lang, criterion, monkeypatch):
    compiler = toy_compiler(toy_lang)

    def count(frames):
        with counting_launches(run_kernels=False) as launches:
            loss_and_gradient(compiler, criterion, "cpu", backend="triton", frames=frames)
        return launches.total

    count(6)  # The first call also puts the denominator on the device.
    few_frames = count(6)
    monkeypatch.setenv("ICEFALL_TS_MEMORY_MB", "0")
    assert count(600) == few_frames <= 200


@needs_triton
@needs_interpreter
def test_launches_from_a_dense_fsa_vec_do_not_depend_on_the_batch(toy_lang):
    loss_fn = LFMMILoss(toy_compiler(toy_lang), backend="triton")

    def count(batch):
        x = randn(batch, 9, loss_fn.graph_compiler.num_outputs)
        dense = as_dense_fsa_vec(x, [9 - b % 3 for b in range(batch)])
        with counting_launches(run_kernels=False) as launches:
            loss_fn(dense, ["X Y"] * batch).backward()
        return launches.total

    count(2)  # The first call also puts the denominator on the device.
    assert count(2) == count(150) <= 70


@needs_triton
@needs_interpreter
def test_four_teachers_share_their_launches_and_every_option_fits_in_200(toy_lang):
    compiler, trees = toy_compiler(toy_lang), [random_tree("chain", 2, n) for n in range(1, 5)]
    options = {"temperature": 2.0, "leaky_hmm": 0.1, "l2_weight": 0.01, "xent_weight": 0.1}
    loss = SequenceKLLoss(compiler, trees, teacher_weight=0.5, backend="triton", **options)
    for _ in range(2):  # The first call also puts the denominators on the device.
        x = randn(2, 300, compiler.num_outputs)
        teachers = [Scores(x.detach().roll(k, 2), [300, 200]) for k in range(4)]
        with counting_launches(run_kernels=False) as launches:
            loss(Scores(x, [300, 200]), ["X Y", "Z"], teachers).backward()
    assert len(launches.kernels) == 10  # Two passes each for teachers and student, and numerators.
    assert launches.total <= 200


def token_loss_and_gradient(student, ctc_teachers, frames):
    """Four teachers: CTC models with their own frame counts, and then next-token log P."""
    tokens, lengths = [[1, 1, 2], [3]], [frames, frames - 1]
    teachers = [Scores(randn(2, frames + n, 4, seed=n), [frames, 2]) for n in range(ctc_teachers)]
    teachers += [randn(2, 4, 4, seed=n) for n in range(ctc_teachers, 4)]
    shape = {"ctc": [4], "transducer": [4, 4], "pruned": [3, 4]}[student]
    x = randn(2, frames, *shape).detach().half().requires_grad_()
    starts = torch.tensor([[0] + [1] * (frames - 1), [0] * frames])
    ranges = starts[..., None] + torch.arange(3) if student == "pruned" else None
    loss_fn = TokenKLLoss([1, 2, 3, 4], temperature=2, teacher_weight=0.5, reduction="mean")

    def work():
        if student == "ctc":
            outputs = Scores(x, lengths)
        else:
            outputs = functional.transducer_next_token(x, lengths, tokens, ranges=ranges)
        loss = loss_fn(outputs, tokens, teachers)
        return loss, torch.autograd.grad(loss, x)[0]

    return work


@needs_triton
@needs_interpreter
@pytest.mark.parametrize("ctc_teachers", [0, 3, 4])
@pytest.mark.parametrize("student", ["ctc", "transducer", "pruned"])
def test_token_kl_with_four_teachers_takes_at_most_200_launches(student, ctc_teachers):
    def count(frames):
        work = token_loss_and_gradient(student, ctc_teachers, frames)
        with counting_launches(run_kernels=False) as launches:
            work()
        assert len(launches.kernels) == (9 if ctc_teachers else 6)
        return launches.total

    assert count(6) == count(600) <= 200


@needs_triton
@needs_interpreter
@pytest.mark.parametrize(("student", "ctc_teachers"), [("ctc", 2), ("pruned", 0)])
def test_token_kl_in_the_launches_that_were_counted_equals_cpu(student, ctc_teachers):
    work = token_loss_and_gradient(student, ctc_teachers, 4)
    with counting_launches():
        loss, grad = work()
    expected_loss, expected_grad = work()
    assert expected_loss > 0
    assert_close(loss, expected_loss)
    assert_close(grad, expected_grad, 1e-3)  # It is in float16.


@needs_triton
@needs_interpreter
def test_a_fault_in_stacked_teachers_names_its_teacher():
    teachers = [Scores(randn(2, 3, 4, seed=n), [3, 3]) for n in range(3)]
    teachers[1].log_probs.data[1, 2, 0] = math.nan
    with counting_launches(), pytest.raises(InputError, match=r"teacher 2.*2 of utterance 1"):
        TokenKLLoss().targets(teachers, [[1], [2]])


@pytest.mark.parametrize(("one_each", "most"), [(False, 25), (True, 40)])
def test_few_launches_a_frame_no_waits_and_no_frames_by_arcs(one_each, most):
    graph = random_graph(0, states=6, arcs=400, epsilons=0)

    def record(frames):
        scores = Scores(randn(2, frames, 4), [frames, frames])
        with Recorder() as recorder:
            forward_backward([graph] * 2 if one_each else graph, scores, backend="torch")
        return recorder

    record(2)
    short, long = record(50), record(100)
    extra = long.calls - short.calls
    assert not WAITS & set(extra)
    assert extra.total() / 50 <= most
    assert long.largest < 100 * graph.num_arcs / 4
