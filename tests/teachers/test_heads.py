"""TokenTeachers and StudentRecorder on a toy with the parts of icefall's models."""

import inspect
import runpy
import sys
from unittest import mock

import pytest
import torch
from torch import nn

from icefall_ts import InputError, Scores, StudentRecorder, TokenKLLoss, TokenTeachers
from icefall_ts.losses.next_token import joiner_sweep
from tests.losses.token_oracle import transducer_by_enumeration
from tests.oracle import assert_close, gradient, randn

FEATURES, LENGTHS = randn(3, 5, 4, scale=2).detach(), torch.tensor([5, 3, 4])
TOKENS = [[1], [2, 2, 1], []]


class Encoder(nn.Module):
    def forward(self, features, lengths):
        return features, lengths


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.context_size, self.embedding, self.conv = 2, nn.Embedding(3, 4), nn.Conv1d(4, 4, 2)

    def forward(self, y):
        return self.conv(nn.functional.pad(self.embedding(y).mT, (1, 0))).mT * 3


class Joiner(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder_proj, self.decoder_proj = nn.Linear(4, 4), nn.Linear(4, 4)
        self.output = nn.Linear(4, 3)

    def forward(self, frames, prefixes, project_input: bool = True):
        if project_input:
            frames, prefixes = self.encoder_proj(frames), self.decoder_proj(prefixes)
        return self.output(torch.tanh(frames + prefixes))


class AttentionDecoder(nn.Module):
    """Spells 2, 3, 2, 3 ..., and then ends at a point that the first frame's sign decides."""

    sos_id = eos_id = 1

    def decoder(self, history, counts, memory, frames):
        place = torch.arange(history.size(1)).expand_as(history)
        ends = (place >= 2) & (memory[:, :1, 0] > 0)
        return 5 * torch.eye(4)[torch.where(ends, 1, torch.where(history == 2, 3, 2))]


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.decoder, self.joiner = Encoder(), Decoder(), Joiner()
        self.ctc_output = nn.Sequential(nn.Linear(4, 3), nn.LogSoftmax(dim=2))

    def forward(self, features, lengths):
        log_p = self.ctc_output(features).transpose(0, 1)
        targets, counts = torch.tensor([1, 2, 2, 1]), torch.tensor([1, 3, 0])
        return nn.functional.ctc_loss(log_p, targets, lengths, counts, 0, "sum", True)

    def logits(self, frames, tokens):
        prefixes = self.decoder(torch.tensor([[0, *tokens]]))
        return self.joiner(frames[:, None], prefixes)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(("scripted", "at_once"), [(False, 1), (True, 10**6)])
def test_a_transducer_teacher_equals_all_paths_and_a_plain_search(scripted, at_once, monkeypatch):
    monkeypatch.setattr(joiner_sweep, "_LOGITS_AT_ONCE", at_once)
    model = Model()
    given = torch.jit.script(model) if scripted else model
    transducer, ctc = TokenTeachers([given, given], ["transducer", "ctc"])(FEATURES, LENGTHS)
    assert_close(ctc.log_probs, model.ctc_output(FEATURES))
    log_p, best = transducer.next_token(TOKENS), transducer.best_tokens()
    for b, y in enumerate(TOKENS):
        frames, greedy = FEATURES[b, : LENGTHS[b]], []
        assert_close(log_p[b, : len(y) + 1], transducer_by_enumeration(model.logits(frames, y), y))
        for t in range(len(frames)):
            if token := int(model.logits(frames, greedy)[t, -1].argmax()):
                greedy.append(token)
        assert best[b] == greedy
    assert max(map(len, best)) > 2
    assert TokenKLLoss()(Scores(randn(3, 12, 3), [12] * 3), None, [transducer, ctc]) > 0


class WithStates(Encoder):
    def forward(self, features, lengths):
        return [-features, features], lengths, (torch.empty(0), torch.empty(0))


class OfPairs(Joiner):
    def forward(self, frames, prefixes):
        assert frames.shape == prefixes.shape and frames.ndim == 4
        return Joiner.forward(self, frames, prefixes)


class OfSequences(Joiner):
    def forward(self, frames, prefixes):
        return (
            Joiner.forward(self, frames.unsqueeze(2), prefixes.unsqueeze(1)).squeeze(2).squeeze(1)
        )


class Packed(Joiner):
    def forward(self, frames, prefixes, num_frames, num_prefixes):
        parts = zip(frames, prefixes, num_frames, num_prefixes)
        return torch.cat(
            [Joiner.forward(self, x[:t, None], y[:u]).flatten(0, 1) for x, y, t, u in parts]
        )


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.rnn = nn.Embedding(3, 4), nn.LSTM(4, 4, 2, batch_first=True)

    def forward(self, y, states=None):
        output, states = self.rnn(3 * self.embedding(y), states)
        return 30 * output, states


@pytest.mark.parametrize("joiner", [Joiner, OfPairs, OfSequences, Packed])
@pytest.mark.parametrize("is_recurrent", [False, True])
def test_every_kind_of_encoder_decoder_and_joiner_teaches(joiner, is_recurrent):
    model = Model()
    model.encoder, model.joiner = WithStates(), joiner()
    model.decoder = Recurrent() if is_recurrent else model.decoder

    def logits(frames, y):
        prefixes = model.decoder(torch.tensor([[0, *y]]))
        return Joiner.forward(model.joiner, frames[:, None], prefixes[0])

    (teacher,) = TokenTeachers([model], "transducer")(FEATURES, LENGTHS)
    log_p, best = teacher.next_token(TOKENS), teacher.best_tokens()
    for b, y in enumerate(TOKENS):
        frames, greedy = FEATURES[b, : LENGTHS[b]], []
        rows = logits(frames, y).reshape(len(frames), len(y) + 1, 3)
        assert_close(log_p[b, : len(y) + 1], transducer_by_enumeration(rows, y))
        for t in range(len(frames)):
            if token := int(logits(frames, greedy)[t, -1].argmax()):
                greedy.append(token)
        assert best[b] == greedy
    assert any(best)


def test_parts_that_cannot_be_called_are_named():
    for part in ("encoder", "decoder", "joiner"):
        model = Model()
        setattr(model, part, nn.Linear(9, 9))
        with pytest.raises(InputError, match=f"teacher 1 .*its {part}") as caught:
            TokenTeachers([model], "transducer")(FEATURES, LENGTHS)
        assert "adapter" not in str(caught.value)


@pytest.mark.parametrize(
    "recipe",
    [
        "transducer",
        "transducer_stateless",
        "transducer_stateless2",
        "pruned_transducer_stateless",
        "pruned_transducer_stateless2",
    ],
)
def test_icefalls_own_joiners(recipe, icefall_root, monkeypatch):
    folder = icefall_root / "egs/librispeech/ASR" / recipe
    monkeypatch.syspath_prepend(folder)
    with mock.patch.dict(sys.modules):
        kind = runpy.run_path(str(folder / "joiner.py"))["Joiner"]
    model = Model()
    model.joiner = kind(*[4] * (len(inspect.signature(kind).parameters) - 1), 3)
    (teacher,) = TokenTeachers([model], "transducer")(FEATURES, LENGTHS)
    log_p = teacher.next_token(teacher.best_tokens())
    assert_close(log_p.exp().sum(2), torch.ones(log_p.shape[:2]))


def test_an_attention_teachers_end_takes_the_blanks_column():
    model, features = Model(), FEATURES.clone()
    model.attention_decoder, features[:, 0, 0] = AttentionDecoder(), torch.tensor([1, -1, -1])
    (teacher,) = TokenTeachers([model], "attention")(features, LENGTHS)
    assert teacher.best_tokens() == [[2, 3], [2, 3, 2], [2, 3, 2, 3]]
    last = teacher.next_token([[2, 3], [], []])[0, 2]
    assert_close(last, torch.tensor([5, -torch.inf, 0, 0]).log_softmax(0))


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("joint", "head must be one of"),
        (["ctc"] * 2, "head must"),
        ("attention", "teacher 1 .* no"),
    ],
)
def test_bad_heads(head, message):
    with pytest.raises(InputError, match=message):
        TokenTeachers([Model()], head)


def test_the_recorder_sees_the_ctc_head_and_leaves_no_trace():
    model, real, lengths = Model(), nn.functional.ctc_loss, torch.tensor([5, 5, 4])
    with StudentRecorder() as outer, StudentRecorder() as student:
        own = model(FEATURES, lengths)
    assert nn.functional.ctc_loss is real
    loss, weight = TokenKLLoss(teacher_weight=0)(student.ctc(), TOKENS), model.ctc_output[0].weight
    assert_close(loss, own)
    assert_close(gradient(loss, weight), gradient(own, weight))
    assert outer.ctc().lengths.tolist() == [5, 5, 4]
    with pytest.raises(InputError, match=r"called k2\.rnnt_loss_pruned 0 times"):
        student.transducer()
    with pytest.raises(RuntimeError), student:
        model(FEATURES[..., :1], lengths)
    assert nn.functional.ctc_loss is real


def test_a_recorded_student_trains_under_distributed_data_parallel():
    def gradients(model):
        for _ in range(2):  # A second step fails if the first left a gradient unreduced.
            model.zero_grad()
            with StudentRecorder() as student:
                own = model(FEATURES, LENGTHS)
            (own + TokenKLLoss()(student.ctc(), TOKENS, [randn(3, 4, 3)])).backward()
        return torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])

    distributed = torch.distributed
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        wrapped = nn.parallel.DistributedDataParallel(Model(), find_unused_parameters=True)
        assert_close(gradients(wrapped), gradients(Model()))
    finally:
        distributed.destroy_process_group()
