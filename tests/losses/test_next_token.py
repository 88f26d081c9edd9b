"""Next-token distributions against all paths, torch's CTC loss and k2's transducer losses."""

import math

import pytest
import torch

from icefall_ts import InputError, Scores, TokenKLLoss
from icefall_ts.engine import large_tensors
from icefall_ts.losses.functional import ctc_next_token, transducer_next_token
from tests.losses import token_oracle as oracle
from tests.losses.test_functional import agree
from tests.oracle import assert_close, gradient, randn

LENGTHS = [5, 3, 4, 2, 0, 1]
TOKENS = [[1, 2, 2], [2], [], [1, 1, 2], [1], [2]]
scales = pytest.mark.parametrize("scale", [1, 30, 1000])


def random_tokens(count, outputs, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(1, outputs, [count], generator=generator).tolist()


def same_rows(actual, expected, x, tolerance=1e-9):
    """The values, and the gradient of a random mixture of those that are finite."""
    assert_close(actual, expected, tolerance)
    finite = expected.isfinite()
    mixture = randn(int(finite.sum()), dtype=torch.float64).detach()
    ours, theirs = (
        gradient((mixture * rows[finite]).sum(), x).nan_to_num(nan=nan)
        for rows, nan in ((actual, math.nan), (expected, 0))
    )
    assert_close(ours, theirs, tolerance)


def with_nan_in_padding(x):
    with torch.no_grad():
        for b, length in enumerate(LENGTHS):
            x[b, length:] = math.nan
    return x


@scales
@pytest.mark.parametrize("blank", [0, 2])
@pytest.mark.parametrize("forbidden", [False, True])
def test_ctc_equals_all_paths(scale, blank, forbidden):
    x = with_nan_in_padding(randn(6, 5, 3, scale=scale, seed=blank, dtype=torch.float64))
    if forbidden:
        x.data[0, 1, 0] = x.data[0, 3, 1] = x.data[1, :, 1] = x.data[2, 2, 0] = -math.inf
    tokens = [[(token + blank) % 3 for token in each] for each in TOKENS]
    log_p = ctc_next_token(Scores(x, LENGTHS), tokens, blank)
    assert log_p.shape == (6, 4, 3)
    for b, (length, y) in enumerate(zip(LENGTHS, tokens)):
        same_rows(log_p[b, : len(y) + 1], oracle.ctc_by_enumeration(x[b, :length], y, blank), x)
        assert (log_p[b, len(y) + 1 :] == -math.log(3)).all()


def staircase(width):
    """Ranges [6, 5, width] like k2's: they rise, and end with the last token."""
    starts = [[0, 0, 1, 1, 2], [0] * 5, [0] * 5, [0, 2, 9, 9, 0], [0] * 5, [0] * 5]
    return torch.tensor(starts).clamp(max=4 - width)[..., None] + torch.arange(width)


def pruned(logits, ranges):
    return logits.gather(2, ranges[..., None].expand(-1, -1, -1, logits.size(3)))


@scales
@pytest.mark.parametrize(("blank", "width"), [(0, None), (2, None), (0, 2), (2, 3), (0, 4)])
@pytest.mark.parametrize("in_parts", [False, True])
def test_transducer_equals_all_paths(scale, blank, width, in_parts, monkeypatch):
    if in_parts:
        monkeypatch.setattr(large_tensors, "_LARGEST_WHOLE", 0)
        monkeypatch.setattr(large_tensors, "_LARGEST_PART", 130)
        monkeypatch.setattr(large_tensors, "_CACHED", 20)
    x = with_nan_in_padding(randn(6, 5, 4, 3, scale=scale, seed=blank, dtype=torch.float64))
    x.data[1, :, 2:] = math.nan
    x.data[0, 1, 0, 0] = x.data[0, 2, 1, 2] = -math.inf
    tokens = [[(token + blank) % 3 for token in each] for each in TOKENS]
    ranges = width and staircase(width)
    log_p = transducer_next_token(pruned(x, ranges) if width else x, LENGTHS, tokens, blank, ranges)
    for b, (length, y) in enumerate(zip(LENGTHS, tokens)):
        cells = ranges[b].tolist() if width else None
        expected = oracle.transducer_by_enumeration(x[b, :length, : len(y) + 1], y, blank, cells)
        same_rows(log_p[b, : len(y) + 1], expected, x)


def test_expected_token_kl_is_the_kl_of_whole_sequences():
    student, teacher = randn(1, 4, 3, dtype=torch.float64), randn(1, 3, 3, seed=1).double()
    log_p, log_q = oracle.ctc_sequences(teacher[0].detach()), oracle.ctc_sequences(student[0])
    count = len(log_p)
    kl = TokenKLLoss(reduction="none")(
        Scores(student.expand(count, -1, -1), [4] * count),
        [*log_p],
        [Scores(teacher.expand(count, -1, -1), [3] * count)],
    )
    expected = sum(p.exp() * (p - log_q[y]) for y, p in log_p.items())
    agree(sum(p.exp() * each for p, each in zip(log_p.values(), kl)), expected, student, 1e-9)


def torch_ctc(x, lengths, tokens):
    flat, counts = torch.tensor([t for y in tokens for t in y]), [len(y) for y in tokens]
    log_p = x.double().log_softmax(2).transpose(0, 1)
    return torch.nn.functional.ctc_loss(log_p, flat, lengths, counts, reduction="none")


@scales
def test_without_teachers_it_is_torchs_ctc_loss(scale):
    x, lengths = randn(4, 50, 20, scale=scale), [50, 31, 9, 20]
    tokens = [random_tokens(20, 20), random_tokens(12, 3), [], random_tokens(5, 20)]
    loss = TokenKLLoss(teacher_weight=0, reduction="none")(Scores(x, lengths), tokens)
    expected = torch_ctc(x, lengths, tokens)
    assert_close(loss, expected, 1e-6)
    assert_close(gradient(loss.sum(), x), gradient(expected.sum(), x), 1e-4)


@pytest.mark.parametrize(("scale", "outputs"), [(40, 500), (300, 8)])
def test_ctc_over_3000_frames_and_500_tokens(scale, outputs):
    x, y = randn(1, 3000, outputs, scale=scale), random_tokens(500, outputs)
    log_p, wanted = ctc_next_token(Scores(x, [3000]), [y]), [0, 1, 250, 499, 500]
    assert log_p.isfinite().all()
    assert_close(log_p[0, wanted], oracle.ctc_rows_by_recursion(x[0], y, wanted), 2e-4)
    loss, expected = TokenKLLoss(teacher_weight=0)(log_p, [y]), torch_ctc(x, [3000], [y])[0]
    assert_close(loss, expected, 1e-6)
    assert_close(gradient(loss, x), gradient(expected, x), 1e-3)


def test_a_transducer_over_3000_frames_and_500_tokens():
    x, y = randn(1, 3000, 501, 3, scale=300), random_tokens(500, 3)
    log_p = transducer_next_token(x, [3000], [y])
    assert_close(log_p[0], oracle.transducer_by_recursion(x[0], y), 2e-4)
    # Every path has 3,500 arcs, and moving one logit of every cell alike changes nothing.
    grad = gradient(TokenKLLoss(teacher_weight=0)(log_p, [y]), x)
    assert grad.sum(3).abs().max() < 1e-4
    assert 0 < grad.clamp(min=0).sum() <= 3500


@pytest.mark.parametrize("scale", [1, 30])
@pytest.mark.parametrize("width", [None, 2, 5])
def test_without_teachers_it_is_k2s_transducer_loss(k2, scale, width):
    lengths, tokens = [30, 22, 12, 9], [random_tokens(n, 11, n) for n in (9, 7, 2, 0)]
    am, lm = randn(4, 30, 11, scale=scale), randn(4, 10, 11, seed=1)
    x = (am[:, :, None] + lm[:, None] + randn(4, 30, 10, 11, seed=2)).detach().requires_grad_()
    symbols = torch.tensor([y + [0] * (9 - len(y)) for y in tokens])
    boundary = torch.tensor([[0, 0, len(y), length] for y, length in zip(tokens, lengths)])
    if width is None:
        logits, ranges = x, None
        expected = k2.rnnt_loss(x.double(), symbols, 0, boundary, reduction="none")
    else:
        _, (px, py) = k2.rnnt_loss_simple(lm, am, symbols, 0, boundary, return_grad=True)
        ranges = k2.get_rnnt_prune_ranges(px, py, boundary, width)
        logits = pruned(x, ranges)
        expected = k2.rnnt_loss_pruned(
            logits.double(), symbols, ranges, 0, boundary, reduction="none"
        )
    log_p = transducer_next_token(logits, lengths, k2.RaggedTensor(tokens), ranges=ranges)
    loss = TokenKLLoss(teacher_weight=0, reduction="none")(log_p, tokens)
    assert_close(log_p.exp().sum(2), torch.ones(4, 10))
    assert_close(loss, expected)
    assert_close(gradient(loss.sum(), x), gradient(expected.sum(), x))


def test_a_dense_fsa_vec_is_a_ctc_model(k2):
    x = randn(2, 6, 3)
    dense = k2.DenseFsaVec(x, torch.tensor([[1, 0, 6], [0, 0, 4]], dtype=torch.int32))
    loss = TokenKLLoss(teacher_weight=0)(dense, [[1, 2], [2]])
    agree(loss, torch_ctc(x, [4, 6], [[2], [1, 2]]).sum(), x)


def test_the_gradient_holds_no_denormal_numbers():
    # An untrained model spells a short sequence at once, so later frames have less and less say.
    x, y = randn(1, 60, 50), [[3, 4]]
    grad = gradient(
        TokenKLLoss()(Scores(x, [60]), y, [randn(1, 3, 50).index_fill(2, torch.tensor(0), -300)]), x
    )
    assert 1e-23 < grad[grad != 0].abs().min() < 1e-20


def test_a_frame_that_forbids_every_output_leaves_no_sequence():
    x = randn(2, 4, 3)
    x.data[0, 2] = -math.inf
    log_p = ctc_next_token(Scores(x, [4, 4]), [[1], [2]])
    assert (log_p[0] == -math.inf).all()
    assert gradient(log_p[1].sum(), x).isfinite().all()


@pytest.mark.parametrize(
    ("tokens", "message"),
    [
        ([[1], [0]], "utterance 1 has the token 0, but"),
        ([[3], [1]], "utterance 0 has the token 3, but"),
        ([[1], [-1]], "utterance 1 has the token -1, but"),
        ([[1]], "a list of 2 lists"),
        (["A B", "C"], "utterance 0 needs a list of token ids"),
        ([1, 2], "utterance 0 needs a list of token ids"),
        ([[1], [1.5]], "utterance 1 needs a list of token ids"),
    ],
)
def test_bad_tokens(tokens, message):
    with pytest.raises(InputError, match=message):
        ctc_next_token(Scores(randn(2, 4, 3), [4, 4]), tokens)
    with pytest.raises(InputError, match=message):
        transducer_next_token(randn(2, 4, 2, 3), [4, 4], tokens)


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        (None, "if they are pruned, give their ranges"),
        (torch.tensor([[[0, 1], [1, 2]]]), r"ranges must be a tensor \[1, 3, 2\]"),
        (torch.tensor([[[0, 1], [0, 2], [1, 2]]]), r"frame 1 of utterance 0 has the range \[0, 2"),
        (torch.tensor([[[0, 1], [1, 2], [0, 1]]]), "frame 2 of utterance 0"),
    ],
)
def test_bad_ranges(ranges, message):
    with pytest.raises(InputError, match=message):
        transducer_next_token(randn(1, 3, 2, 3), [3], [[1, 2]], ranges=ranges)
