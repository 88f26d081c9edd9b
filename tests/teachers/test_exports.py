"""Exported files teach as their networks do, or are refused in one line with the remedy."""

import copy
import inspect
import os
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn

from icefall_ts import TeacherEnsemble
from icefall_ts.teachers.models import exports
from tests.teachers import test_ensemble

pytestmark = pytest.mark.filterwarnings("ignore")  # torch deprecates two of these exporters.
X, LENGTHS = torch.randn(3, 64, 40, generator=torch.manual_seed(0)), torch.tensor([60, 31, 45])
WEIGHT = torch.randn(40, 5, generator=torch.manual_seed(1))
ONE = torch.zeros(1, 100, 40), torch.tensor([100])


class Network(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.drop, self.layer = nn.Dropout(0.5), nn.Conv1d(40, 5, 2, stride=2)

    def forward(self, x, lengths):
        return self.layer(self.drop(x).mT).mT.log_softmax(-1), lengths // 2


class WithoutLengths(Network):
    def forward(self, x):
        return self.layer(x.transpose(1, 2)).transpose(1, 2).log_softmax(-1)


class ForOnnx(Network):
    def forward(self, x, lengths):
        return WithoutLengths.forward(self, x), torch.div(lengths, 2, rounding_mode="floor")


class Streaming(ForOnnx):
    def forward(self, x, lengths, states):
        return *super().forward(x + states, lengths), states + 1


def to_onnx(path, model, inputs=ONE, axes=(0, 1), outputs=("log_probs", "log_probs_len")):
    pytest.importorskip("onnx", reason="needs the onnx extra")
    names = ["x", "x_lens", "states"][: len(inputs)]
    dynamic = {"x": {axis: "NT"[axis] for axis in axes}}
    if len(inputs) > 1 and 0 in axes:
        dynamic["x_lens"] = {0: "N"}
    options = (
        {"dynamo": False} if "dynamo" in inspect.signature(torch.onnx.export).parameters else {}
    )
    options |= {"input_names": names, "output_names": list(outputs), "dynamic_axes": dynamic}
    torch.onnx.export(model.eval(), inputs, str(path), **options)
    return path


def assert_teaches_as(model, ensemble, x=X, lengths=LENGTHS):
    expected, frames = model.eval()(x[:, : lengths.max()], lengths)
    for scores in ensemble(x, lengths):
        assert torch.equal(scores.lengths, frames)
        for ours, theirs, length in zip(scores.log_probs, expected, frames):
            assert torch.allclose(ours[:length], theirs[:length], atol=1e-4)


def refusal(teacher, x=X, lengths=LENGTHS, **options):
    return test_ensemble.refusal(teacher, x, lengths, **options)


def test_onnx(tmp_path):
    files = [
        to_onnx(tmp_path / "model.onnx", ForOnnx()),
        to_onnx(tmp_path / "one.bin", ForOnnx(), axes=[1]),
        to_onnx(tmp_path / "tdnn.onnx", WithoutLengths(), ONE[:1], outputs=["log_prob"]),
    ]
    assert_teaches_as(Network(), copy.deepcopy(TeacherEnsemble(files, "zipformer")))
    other = to_onnx(tmp_path / "other.onnx", ForOnnx(1))
    assert TeacherEnsemble([other]).fingerprint != TeacherEnsemble(files[:1]).fingerprint
    assert "40 bins, not 23" in refusal(other, X[..., :23], LENGTHS)


@pytest.mark.parametrize("loads_cuda", [True, False])
def test_onnx_asks_for_cuda_and_says_if_it_did_not_get_it(loads_cuda, monkeypatch, caplog):
    runtime, cuda = mock.Mock(), "CUDAExecutionProvider"
    runtime.get_available_providers.return_value = [cuda, "CPUExecutionProvider"]
    runtime.InferenceSession().get_providers.return_value = [cuda] * loads_cuda
    monkeypatch.setitem(sys.modules, "onnxruntime", runtime)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    exports._session(Path("model.onnx"), torch.device("cuda", 3))
    options = {"device_id": 3, "cudnn_conv_algo_search": "HEURISTIC"}
    assert runtime.InferenceSession.call_args_list[1].args[2][0] == (cuda, options)
    assert runtime.SessionOptions().intra_op_num_threads == (1 if loads_cuda else 16)
    assert ("on the CPU, in 16 threads" in caplog.text) != loads_cuda


def linear_onnx(path, inputs, to_frames, from_frames, output_shape):
    """x · WEIGHT, with the axes of its input and output permuted, and its lengths given first."""
    onnx = pytest.importorskip("onnx", reason="needs the onnx extra")
    node, info = onnx.helper.make_node, onnx.helper.make_tensor_value_info
    features, lengths = (next(n for n in inputs if len(inputs[n]) == rank) for rank in (3, 1))
    nodes = [
        node("Transpose", [features], ["a"], perm=to_frames),
        node("MatMul", ["a", "w"], ["b"]),
        node("Transpose", ["b"], ["logits"], perm=from_frames),
        node("Identity", [lengths], ["out_lens"]),
    ]
    real, whole = onnx.TensorProto.FLOAT, onnx.TensorProto.INT32
    graph = onnx.helper.make_graph(
        nodes,
        "ctc",
        [info(name, real if name == features else whole, shape) for name, shape in inputs.items()],
        [info("out_lens", whole, ["N"]), info("logits", real, output_shape)],
        [onnx.numpy_helper.from_array(WEIGHT.numpy(), "w")],
    )
    opsets = [onnx.helper.make_opsetid("", 13)]
    onnx.save(onnx.helper.make_model(graph, opset_imports=opsets, ir_version=8), path)
    return path


@pytest.mark.parametrize(
    ("inputs", "to_frames", "from_frames", "output_shape"),
    [
        ({"n": ["N"], "x": ["N", "T", 40]}, [0, 1, 2], [0, 1, 2], ["N", "T", 5]),
        ({"x": ["N", 40, "T"], "n": ["N"]}, [0, 2, 1], [0, 2, 1], ["N", 5, "T"]),
        ({"audio_signal": ["a", "c", "d"], "n": ["a"]}, [0, 2, 1], [0, 1, 2], ["a", "d", 5]),
        ({"x": ["T", "N", 40], "n": ["N"]}, [1, 0, 2], [1, 0, 2], ["T", "N", 5]),
    ],
)
def test_onnx_is_read_by_its_layout(tmp_path, inputs, to_frames, from_frames, output_shape):
    path = linear_onnx(tmp_path / "a.onnx", inputs, to_frames, from_frames, output_shape)
    (scores,) = TeacherEnsemble([path])(X, LENGTHS)
    assert torch.equal(scores.lengths, LENGTHS)
    assert torch.allclose(scores.log_probs, X[:, :60] @ WEIGHT, atol=1e-4)


def test_other_inputs_are_named(tmp_path):
    inputs = {"x": ["N", "T", 40], "n": ["N"], "language": ["N"]}
    message = refusal(linear_onnx(tmp_path / "a.onnx", inputs, [0, 1, 2], [0, 1, 2], ["N", "T", 5]))
    assert "language [N]" in message and "streaming" not in message


def test_our_own_onnx(tmp_path):
    pytest.importorskip("onnx", reason="needs the onnx extra")
    from icefall_ts.recipe.data.features import FrontEnd
    from icefall_ts.recipe.export.convert import to_onnx as export
    from icefall_ts.recipe.models.networks import make_network
    from icefall_ts.recipe.settings.training import ModelSettings

    model = make_network(40, 5, ModelSettings(network="tdnn", width=8)).eval()
    (tmp_path / "model.onnx").write_bytes(export(model, FrontEnd(16000, 40, None, 1.0)))
    assert_teaches_as(
        model, TeacherEnsemble([tmp_path / "model.onnx"]), X[:1, :48], torch.tensor([48])
    )


def test_onnx_that_cannot_teach(tmp_path):
    path = tmp_path / "model.onnx"
    assert "dynamic" in refusal(to_onnx(path, ForOnnx(), axes=[0]))
    assert "streaming" in refusal(to_onnx(path, Streaming(), (*ONE, torch.zeros(1))))
    assert "transducer" in refusal(to_onnx(path, ForOnnx(), outputs=["encoder_out", "lens"]))
    path.write_bytes(path.read_bytes()[:200])
    assert "onnxruntime cannot load" in refusal(path)


@pytest.mark.skipif(not hasattr(torch, "export"), reason="this torch has no torch.export")
def test_torch_export(tmp_path):
    def save(model, **options):
        torch.export.save(torch.export.export(model, (X, LENGTHS), **options), tmp_path / "a.pt2")
        return tmp_path / "a.pt2"

    auto = torch.export.Dim.AUTO
    dynamic = {"dynamic_shapes": ({0: auto, 1: auto}, {0: auto})}
    ensemble = TeacherEnsemble([save(Network().eval(), **dynamic)]).train()
    assert_teaches_as(Network(), ensemble)
    assert_teaches_as(Network(), ensemble, X[:1, :31], LENGTHS[1:2])
    assert "training mode" in refusal(save(Network(), **dynamic))
    assert "dynamic" in refusal(save(Network().eval()))


def test_torchscript_that_cannot_teach():
    class FixedLength(Network):
        def forward(self, x, lengths):
            return super().forward(x + torch.zeros(int(x.size(1)), 1), lengths)

    assert "torch.jit.trace" in refusal(torch.jit.trace(FixedLength().eval(), ONE))
    scripted = torch.jit.script(Network())
    assert "40 bins, not 23" in refusal(scripted, X[..., :23], LENGTHS)
    assert 'adapter="plain"' in refusal(scripted, adapter="conformer_ctc")
