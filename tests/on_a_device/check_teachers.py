"""Teachers of every kind give the CPU's scores on a GPU."""

import pytest
import torch
from torch import nn

from icefall_ts import (
    MmiTrainingGraphCompiler,
    PretrainedTeacher,
    Scores,
    TeacherEnsemble,
    TokenKLLoss,
    TokenTeachers,
)
from icefall_ts.teachers import Retiming
from icefall_ts.teachers.timing import search
from tests.device_waits import waits
from tests.on_a_device.support import GPU, HOST, on_triton, quick_kernels  # noqa: F401
from tests.oracle import assert_close, randn
from tests.teachers.test_exports import LENGTHS, ForOnnx, Network, X, to_onnx
from tests.teachers.test_heads import FEATURES, Model
from tests.teachers.test_pretrained import AUDIO, PIECES, ctc, hf, whisper  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore")  # torch deprecates two of these exporters.


class Positioned(Network):
    """Like icefall's conformers, it keeps its positional encoding as no buffer."""

    def __init__(self):
        super().__init__()
        self.positions, self.gate = torch.randn(1, 100, 40), nn.Linear(40, 40)

    def forward(self, x, lengths):
        x = self.gate(x + self.positions[:, : x.size(1)])
        return self.layer(x.transpose(1, 2)).transpose(1, 2).log_softmax(-1), lengths // 2


def assert_same_scores(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.log_probs.device == GPU and torch.equal(ours.lengths, theirs.lengths)
        assert_close(ours.log_probs.cpu()[theirs.mask], theirs.log_probs[theirs.mask], 1e-4)


def saved(form, path):
    model = Positioned().eval()
    if form == "ONNX":
        return to_onnx(path.with_suffix(".onnx"), ForOnnx())
    if form == "torch.export":
        sizes = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
        program = torch.export.export(model, (X, LENGTHS), dynamic_shapes=(sizes, {0: sizes[0]}))
        torch.export.save(program, path)
    else:
        code = torch.jit.trace(model, (X, LENGTHS)) if form == "traced" else torch.jit.script(model)
        (torch.jit.freeze(code) if form == "frozen" else code).save(path)
    return path


@pytest.mark.parametrize("form", ["traced", "scripted", "frozen", "ONNX", "torch.export"])
def test_an_export_goes_there_and_back(form, tmp_path, caplog):
    ensemble = TeacherEnsemble([saved(form, tmp_path / "teacher.pt2")])
    expected, fingerprint = ensemble(X, LENGTHS), ensemble.fingerprint
    with torch.jit.optimized_execution(False):  # It would fuse kernels for a real device.
        assert_same_scores(ensemble.to(GPU)(X.to(GPU), LENGTHS), expected)
    assert next(ensemble.buffers()).device == GPU  # By this, stored targets find the device.
    assert ("runs on the CPU, in" in caplog.text) == (form == "ONNX")
    assert ensemble.fingerprint == fingerprint
    assert torch.equal(ensemble.cpu()(X, LENGTHS)[0].log_probs, expected[0].log_probs)


@pytest.mark.usefixtures("quick_kernels")
@pytest.mark.parametrize("retime", [None, "first", "student", "through the graph"])
def test_an_ensemble_waits_once_however_many_its_teachers(retime, toy_lang):
    if retime == "through the graph":
        retime = Retiming("first", MmiTrainingGraphCompiler(toy_lang))
    ensemble = TeacherEnsemble([Network(seed) for seed in range(3)], retime=retime)
    x, frames = X[:2, :10], torch.tensor([10, 7])
    supervisions = {
        "sequence_idx": torch.arange(2),
        "start_frame": 0 * frames,
        "num_frames": frames,
    }

    def teach(device):
        student = Scores(randn(2, 5, 5).detach().to(device), [3, 5])
        segments = torch.tensor([[1, 0, 3], [0, 0, 5]])
        return ensemble(x.to(device), supervisions, segments, student)

    expected = teach(HOST)
    ensemble.to(GPU)
    with waits() as waited:
        found = teach(GPU)
    assert len(waited) == 1, waited
    assert_same_scores(found, expected)


@pytest.mark.usefixtures("on_triton")
def test_retimings_search_passes_the_check_of_its_first_batch():
    (band,) = search._hard_cases(search.Band(*[torch.zeros(0, device=GPU)] * 7))
    found, expected = search.on_triton(band), search.on_cpu(band)
    assert expected.costs.isfinite().all() and expected.frames.any()
    assert torch.equal(found.frames, expected.frames)
    assert_close(found.costs.cpu(), expected.costs.cpu())


@pytest.mark.usefixtures("on_triton")
@pytest.mark.parametrize(
    ("head", "surprising"), [("ctc", 1e-9), ("transducer", 1e-9), ("transducer", 1.0)]
)
def test_token_teachers(head, surprising, monkeypatch):
    monkeypatch.setattr("icefall_ts.losses.next_token.joiner_sweep.SURPRISING", surprising)
    teachers, loss_fn = TokenTeachers([Model()], head), TokenKLLoss()

    def teach(device):
        said = teachers.to(device)(FEATURES[:2, :3].to(device), torch.tensor([3, 2]))
        tokens = loss_fn.token_sequences(said, [[1], None])
        return tokens, loss_fn.targets(said, tokens)

    (tokens, targets), (expected_tokens, expected) = teach(GPU), teach(HOST)
    assert targets.device == GPU and tokens == expected_tokens
    assert_close(targets.cpu(), expected, 1e-4)


@pytest.mark.parametrize("kind", ["ctc", "whisper"])
def test_a_pretrained_teacher(kind, request, tmp_path):
    symbols = ["X", "Y", "|", "Z"] if kind == "ctc" else PIECES
    table = "".join(f"{symbol} {index}\n" for index, symbol in enumerate(["<blk>", *symbols]))
    (tmp_path / "tokens.txt").write_text(table)
    teacher = PretrainedTeacher(request.getfixturevalue(kind)[0], tmp_path / "tokens.txt")

    def teach():
        said = teacher(AUDIO)
        log_p = said.log_probs if kind == "ctc" else said.next_token([[1, 2], [3]])
        return log_p, teacher.nbest(AUDIO, size=2)

    expected, expected_lists = teach()
    teacher.to(GPU)
    log_p, lists = teach()
    assert log_p.device == GPU
    assert_close(log_p.cpu(), expected, 1e-3)
    assert lists == [pytest.approx(each, abs=1e-3) for each in expected_lists]
