"""TokenKLLoss: its targets, untranscribed utterances, awkward batches and devices."""

import math

import pytest
import torch

from icefall_ts import InputError, Scores, TokenKLLoss
from icefall_ts.losses.functional import ctc_next_token, transducer_next_token
from tests.losses import token_oracle as oracle
from tests.losses.test_devices import Recorder
from tests.losses.test_functional import agree
from tests.oracle import assert_close, gradient, randn

TOKENS, LENGTHS = [[1, 2], [2], []], [5, 3, 4]


def ctc_teacher(seed=1, lengths=(4, 4, 3)):
    return Scores(randn(len(lengths), 4, 3, seed=seed, scale=2), lengths)


@pytest.mark.parametrize("combine", ["sum", "product"])
@pytest.mark.parametrize(("temperature", "teacher_weight"), [(1, 1), (2, 1), (0.5, 0.3)])
def test_three_kinds_of_teacher_against_all_paths(combine, temperature, teacher_weight):
    x, ctc, joiner, attention = randn(3, 5, 3), ctc_teacher(), randn(3, 2, 3, 3), randn(3, 3, 3)
    teachers = [ctc, transducer_next_token(joiner, [2] * 3, TOKENS), attention.log_softmax(2)]
    loss_fn = TokenKLLoss([5, 2, 3], combine, temperature, teacher_weight, reduction="none")
    loss = loss_fn(Scores(x, LENGTHS), TOKENS, teachers=teachers)
    for b, y in enumerate(TOKENS):
        log_q = oracle.ctc_by_enumeration(x[b, : LENGTHS[b]], y)
        log_ps = [
            oracle.ctc_by_enumeration(ctc.log_probs[b, : ctc.lengths[b]], y),
            oracle.transducer_by_enumeration(joiner[b], y),
            attention[b, : len(y) + 1].double(),
        ]
        softened = [(w, (p / temperature).softmax(1)) for w, p in zip([0.5, 0.2, 0.3], log_ps)]
        if combine == "sum":
            target = sum(w * p for w, p in softened).log()
        else:
            target = math.prod(p**w for w, p in softened).log().log_softmax(1)
        kl = oracle.divergence(target.detach(), (log_q / temperature).log_softmax(1))
        own = -oracle.ctc_sequences(x[b, : LENGTHS[b]])[tuple(y)]
        agree(loss[b], teacher_weight * kl + (1 - teacher_weight) * own, x)

    kept = loss_fn.targets(teachers, TOKENS)
    assert_close(loss_fn(Scores(x, LENGTHS), TOKENS, targets=kept), loss)
    as_log_p = ctc_next_token(Scores(x, LENGTHS), TOKENS)
    agree(loss_fn(as_log_p, TOKENS, teachers).sum(), loss.sum(), x)
    loss.sum().backward()
    assert ctc.log_probs.grad is joiner.grad is attention.grad is None


@pytest.mark.parametrize("temperature", [1, 2])
@pytest.mark.parametrize("combine", ["sum", "product"])
def test_the_kl_is_zero_for_teachers_that_differ_only_in_timing(temperature, combine):
    spikes = randn(4, 6, scale=2).detach()

    def model(times, frames):
        """Certain blanks, but for four uncertain frames."""
        x = torch.full((1, frames, 6), -math.inf)
        x[..., 0] = 0
        x[0, times] = spikes
        return Scores(x.requires_grad_(), [frames])

    student, teachers = model([0, 2, 4, 6], 8), [model([3, 5, 9, 20], 21), model([1, 3, 5, 7], 8)]
    loss_fn = TokenKLLoss(combine=combine, temperature=temperature)
    loss = loss_fn(student, [[3, 3, 1]], teachers)
    assert loss_fn.metrics["dropped"] == 0
    assert 0 <= loss < 1e-6
    assert gradient(loss, student.log_probs).abs().max() < 1e-6


def test_one_hot_targets_give_the_models_own_loss():
    x, one_hot = randn(3, 5, 3), torch.eye(3)[torch.tensor([[1, 2, 0], [2, 0, 0], [0, 0, 0]])]
    taught = TokenKLLoss()(Scores(x, LENGTHS), TOKENS, [one_hot.log()])
    agree(taught, TokenKLLoss(teacher_weight=0)(Scores(x, LENGTHS), TOKENS), x)


def test_a_missing_transcript_is_a_lone_teachers_best_path():
    paths = torch.tensor([[1, 1, 0, 1, 2], [2, 2, 2, 1, 1], [0, 0, 0, 0, 1]])
    teacher, x = Scores(5 * torch.eye(3)[paths], LENGTHS), randn(3, 5, 3)
    loss_fn = TokenKLLoss(teacher_weight=0.5)
    assert loss_fn.token_sequences([teacher]) == [[1, 1, 2], [2], []]
    expected = loss_fn(Scores(x, LENGTHS), [[1, 1, 2], [], []], [teacher])
    agree(loss_fn(Scores(x, LENGTHS), [None, [], None], [teacher]), expected, x)
    assert loss_fn.metrics["untranscribed"] == 2
    assert loss_fn(Scores(x, LENGTHS), teachers=[teacher]).isfinite()


@pytest.mark.parametrize("combine", ["sum", "product"])
def test_the_teachers_choose_among_their_best_paths(combine):
    teachers, weights = [ctc_teacher(seed, [4, 3] * 6) for seed in range(3)], [0.2, 0.5, 0.3]
    chosen = TokenKLLoss(weights, combine).token_sequences(teachers, [[2, 2]] + [None] * 11)
    proposals = [TokenKLLoss().token_sequences([teacher]) for teacher in teachers]
    assert chosen[0] == [2, 2]
    assert all(chosen[1:] != proposal[1:] for proposal in proposals)
    for b in range(1, 12):
        tables = [oracle.ctc_sequences(t.log_probs[b, : t.lengths[b]].detach()) for t in teachers]
        totals = []
        for proposal in proposals:
            members = [(w, table[tuple(proposal[b])].exp()) for w, table in zip(weights, tables)]
            mixed = sum(w * p for w, p in members), math.prod(p**w for w, p in members)
            totals.append((mixed[combine == "product"], proposal[b]))
        assert chosen[b] == max(totals)[1]


def test_what_cannot_be_used_is_dropped_counted_and_explained(caplog):
    tokens = [[1, 2], [1, 1, 1], [], [1, 2, 1], [1], []]
    x, teacher = randn(6, 5, 3), ctc_teacher(lengths=[4, 4, 4, 2, 4, 0])
    x.data[1, 4:], teacher.log_probs.data[4, :, :2] = math.nan, -math.inf
    x.data[4, :, 2], teacher.log_probs.data[4, 1, 1] = -math.inf, 0
    student = Scores(x, [5, 4, 0, 5, 5, 3])
    loss_fn = TokenKLLoss(teacher_weight=0.5, reduction="none")
    loss = loss_fn(student, tokens, [teacher])
    grad = gradient(loss.sum(), x)
    assert (loss > 0).tolist() == [True, False, False, False, False, True]
    assert grad.isfinite().all()
    assert not grad[1:5].any()
    metrics = loss_fn.metrics
    assert (metrics["frames"], metrics["utterances"], metrics["dropped"]) == (8, 6, 4)
    assert_close(metrics["loss"], (metrics["kl_loss"] + metrics["own_loss"]) / 2)
    causes = ["('1 1 1'): the student cannot", "zero frames", "a teacher cannot", "allow no next"]
    assert [cause in line for cause, line in zip(causes, caplog.messages)] == [True] * 4
    mean = TokenKLLoss(teacher_weight=0.5, reduction="mean")(student, tokens, [teacher])
    assert_close(mean, loss.sum() / 8)


def test_what_the_student_rules_out_passes_its_probability_on():
    x, teacher = randn(1, 2, 3), ctc_teacher(lengths=[4])  # No frame is left for a third token.
    log_q = oracle.ctc_by_enumeration(x[0], [1, 2])
    log_p = oracle.ctc_by_enumeration(teacher.log_probs[0].detach(), [1, 2])
    assert oracle.divergence(log_p, log_q) == math.inf
    expected = oracle.divergence(log_p.masked_fill(log_q.isinf(), -math.inf).log_softmax(1), log_q)
    agree(TokenKLLoss()(Scores(x, [2]), [[1, 2]], [teacher]), expected, x)


@pytest.mark.parametrize("frames", [0, 1])
@pytest.mark.parametrize("tokens", [[], [[]], [[1, 2], [1, 1]]])
def test_a_batch_with_nothing_to_learn_still_back_propagates(frames, tokens):
    lengths = [0] * len(tokens)
    x, joiner = randn(len(tokens), frames, 3), randn(len(tokens), frames, 3, 3)
    teacher, loss_fn = Scores(x, lengths), TokenKLLoss(reduction="mean")
    for given, student in [(x, teacher), (joiner, transducer_next_token(joiner, lengths, tokens))]:
        loss = loss_fn(student, tokens, [teacher])
        loss.backward()
        assert loss == 0
        assert not given.grad.any()
        assert loss_fn.metrics["dropped"] == len(tokens)


def test_a_teacher_of_no_weight_has_no_say():
    student, unfit = Scores(randn(3, 5, 3), LENGTHS), ctc_teacher(2, [0, 0, 0])
    alone = TokenKLLoss()(student, [None, [1], None], [ctc_teacher()])
    assert TokenKLLoss([0, 3])(student, [None, [1], None], [unfit, ctc_teacher()]) == alone


def loss_and_gradient(kind, device="cpu", dtype=torch.float32, scale=4):
    shape = {"ctc": (3, 5, 3), "transducer": (3, 5, 3, 3), "pruned": (3, 5, 2, 3)}[kind]
    x = randn(*shape, scale=scale).detach().bfloat16().to(device, dtype).requires_grad_()
    teachers = [Scores(ctc_teacher(seed).log_probs.to(device), [4, 4, 3]) for seed in (1, 2)]
    loss_fn = TokenKLLoss(temperature=2, teacher_weight=0.5, reduction="none")
    if kind == "ctc":
        loss = loss_fn(Scores(x, LENGTHS), TOKENS, teachers)
    else:
        starts = torch.tensor([[0, 0, 1, 1, 1], [0] * 5, [0] * 5])
        ranges = (starts[..., None] + torch.arange(2)).to(device) if kind == "pruned" else None
        loss = loss_fn(transducer_next_token(x, LENGTHS, TOKENS, 0, ranges), TOKENS, teachers)
    return loss, gradient(loss.sum(), x)


kinds = pytest.mark.parametrize("kind", ["ctc", "transducer", "pruned"])


@kinds
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_widened(kind, dtype):
    expected, expected_grad = loss_and_gradient(kind)
    with torch.autocast("cpu", torch.bfloat16):
        loss, grad = loss_and_gradient(kind, dtype=dtype)
    assert expected.all()
    assert_close(loss, expected, 1e-6)
    assert_close(grad, expected_grad, 1e-2)


@kinds
def test_everything_stays_on_the_device(kind):
    with Recorder() as recorder:
        loss, grad = loss_and_gradient(kind, "meta")
    assert loss.is_meta
    assert grad.is_meta
    assert not recorder.mixed


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@kinds
@pytest.mark.parametrize("scale", [2, 500])
def test_gpu_equals_cpu(kind, scale):
    on_gpu, on_cpu = (loss_and_gradient(kind, device, scale=scale) for device in ("cuda", "cpu"))
    for ours, theirs in zip(on_gpu, on_cpu):
        assert ours.is_cuda
        assert_close(ours.cpu(), theirs, 1e-4)


def broken(value):
    teacher = ctc_teacher()
    teacher.log_probs.data[1, 2, 0] = value
    return teacher


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs either teachers"),
        ({"teachers": [ctc_teacher()], "targets": randn(3, 3, 3)}, "needs either teachers"),
        ({"teachers": []}, "at least one teacher"),
        ({"teachers": randn(3, 3, 3)}, "teachers must be a list"),
        ({"teachers": [ctc_teacher(), ctc_teacher(1, [4])]}, "teacher 2: it has 1 utterances"),
        ({"teachers": [ctc_teacher(1, [4])]}, "teacher 1: .* 1 utterances, but tokens has 3"),
        ({"teachers": [ctc_teacher(1, [4])], "tokens": None}, "1 utterances|list of 1"),
        ({"teachers": [ctc_teacher(), randn(3, 3, 4)]}, "teacher 2: it has 4 outputs"),
        ({"teachers": [randn(3, 3, 4)]}, "4 outputs and the student has 3.*WordKLLoss"),
        ({"teachers": [randn(3, 2, 3)]}, r"teacher 1: .* need \[3, 3, outputs\]"),
        ({"teachers": [ctc_teacher(), broken(math.nan)]}, "teacher 2.* frame 2 of utterance 1"),
        ({"teachers": [broken(math.inf)], "tokens": None}, "teacher 1.* frame 2 of utterance 1"),
        ({"teachers": [randn(3, 3, 3)], "tokens": None}, "teacher 1: .* already follows"),
        ({"targets": randn(3, 3, 3), "tokens": [[1], None, []]}, "call token_sequences first"),
        ({"targets": randn(3, 3, 3), "student": broken(math.nan)}, "frame 2 of utterance 1"),
        ({"targets": [[0.0]]}, "targets must be a tensor"),
    ],
)
def test_bad_calls(arguments, message):
    with pytest.raises(InputError, match=message):
        TokenKLLoss()(**{"student": Scores(randn(3, 5, 3), LENGTHS), "tokens": TOKENS} | arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": 2},
        {"combine": "mean"},
        {"temperature": 0},
        {"teacher_weight": 2},
        {"blank": -1},
        {"reduction": "max"},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=f"{next(iter(options))} must be"):
        TokenKLLoss(**options)


class Overflowing:
    """A `TokenPosterior` whose numbers have left float16's range."""

    def __len__(self):
        return 3

    def next_token(self, tokens):
        return torch.full((3, max(map(len, tokens)) + 1, 3), math.nan)

    def best_tokens(self):
        return [[1], [2, 1], []]


@pytest.mark.skipif(torch.__version__ < "2.2", reason="no float16 autocast on the CPU")
@pytest.mark.parametrize("culprit", ["ctc", "joiner", "teacher", "targets", "posterior"])
def test_an_overflow_in_float16_skips_the_step(culprit):
    x = randn(3, 5, 3, 3) if culprit == "joiner" else randn(3, 5, 3)
    teacher = {"teacher": broken(math.inf), "targets": broken(math.inf), "posterior": Overflowing()}
    teachers, loss_fn = [ctc_teacher(2), teacher.get(culprit, ctc_teacher())], TokenKLLoss()
    if culprit in ("ctc", "joiner"):
        x.data[1, 2] = math.inf

    def step():
        tokens = loss_fn.token_sequences(teachers, [[1, 2], [], None])
        if culprit == "joiner":
            return loss_fn(transducer_next_token(x, LENGTHS, TOKENS), TOKENS, teachers)
        if culprit == "targets":
            return loss_fn(Scores(x, LENGTHS), tokens, targets=loss_fn.targets(teachers, tokens))
        return loss_fn(Scores(x, LENGTHS), [[1, 2], [], None], teachers)

    with pytest.raises(InputError, match=r"NaN or \+inf"):
        step()
    with torch.autocast("cpu", torch.float16):
        for _ in range(2):
            loss = step()
            assert loss.isnan()
            assert gradient(loss, x).isnan().all()
            assert (loss_fn.metrics["overflows"], loss_fn.metrics["loss"]) == (1, 0)
        assert loss_fn(ctc_teacher(), TOKENS, [ctc_teacher(2)]).isfinite()
