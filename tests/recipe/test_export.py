"""Networks as ONNX and as TorchScript, and what they need in order to run on a GPU."""

import io
import json
import sys
from pathlib import Path

import pytest
import torch

from icefall_ts.deploy.onnx_network import load_onnx
from icefall_ts.errors import InputError, MissingDependencyError
from icefall_ts.formats.torchscript import load_torchscript
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.data.features import FrontEnd
from icefall_ts.recipe.export.convert import to_onnx, to_torchscript
from icefall_ts.recipe.export.folder import _converted
from icefall_ts.recipe.models.networks import NETWORKS, make_network
from icefall_ts.recipe.settings.training import ModelSettings
from tests.recipe.own_network import Stacked

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")

FRONT_END = FrontEnd(16000, 8, None, 2.0)
PINNED = 'Device = prim::Constant[value="cpu"]'


@pytest.fixture
def onnx():
    pytest.importorskip("onnxruntime", reason="needs the extra `onnx`")
    return pytest.importorskip("onnx", reason="needs the extra `onnx`")


def small(name):
    torch.manual_seed(0)
    settings = ModelSettings(name, width=8, blocks=(2, 1), cells=8, projection=4, bottleneck=4)
    network = make_network(8, 5, settings).eval()
    for weights in network.parameters():
        weights.data += 0.2 * torch.randn_like(weights)
    return network


@pytest.mark.parametrize("name", [*NETWORKS, "tests.recipe.own_network:Branching"])
def test_onnx_agrees_at_any_length_and_with_any_padding(onnx, name):
    network = small(name)
    data = to_onnx(network, FRONT_END)
    exported = load_onnx(data)
    for lengths in ([1], [2, 1], [12], [13, 50, 49, 3], [4001, 700]):
        rows = [torch.randn(length, 8) for length in lengths]
        batch = Batch.of([Utterance("", each.numpy()) for each in rows])
        expected, frames = network(batch.features, batch.lengths)
        as_lhotse_pads = torch.nn.utils.rnn.pad_sequence(rows, True, padding_value=-23.0)
        scores, found = exported(as_lhotse_pads, batch.lengths)
        assert found.tolist() == frames.tolist()
        torch.testing.assert_close(scores, expected[:, : max(frames)], rtol=1e-3, atol=1e-3)

    model = onnx.load_from_string(data)
    onnx.checker.check_model(model)
    names = [value.name for value in (*model.graph.input, *model.graph.output)]
    assert names == ["x", "x_lens", "log_probs", "log_probs_len"]
    properties = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert properties == {"subsampling_factor": 3, "vocab_size": 5, **vars(FRONT_END)}


class Median(Stacked):
    """ONNX has no such operator."""

    def forward(self, features, lengths):
        scores = self.output(self.front(features.transpose(1, 2)).transpose(1, 2))
        return scores - scores.median(), (lengths + 2) // 3


def test_a_network_that_onnx_cannot_hold_is_still_exported(onnx, caplog):
    assert list(_converted(Median(8, 5), FRONT_END, None)) == ["jit.pt"]
    assert "model.onnx is not written: the network cannot be turned into ONNX" in caplog.text
    with pytest.raises(InputError, match="cannot be turned into ONNX"):
        _converted(Median(8, 5), FRONT_END, True)


def test_without_the_extra_only_torchscript_is_written(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert list(_converted(Stacked(8, 5), FRONT_END, False)) == ["jit.pt"] and not caplog.text
    assert list(_converted(Stacked(8, 5), FRONT_END, None)) == ["jit.pt"]
    assert "pip install 'icefall_ts[onnx]'" in caplog.text
    with pytest.raises(MissingDependencyError):
        _converted(Stacked(8, 5), FRONT_END, True)


@pytest.mark.parametrize("name", NETWORKS)
def test_torchscript_names_no_device_even_to_plain_torch(name):
    network = small(name)
    module = torch.jit.load(io.BytesIO(to_torchscript(network, 8)))
    assert PINNED not in str(module.inlined_graph)
    inputs = torch.randn(2, 36, 8), torch.tensor([36, 20])
    torch.testing.assert_close(module(*inputs), network(*inputs))


@torch.no_grad()
def test_a_released_export_is_unpinned_as_it_is_loaded():
    data = (Path(__file__).parents[1] / "data/export-v1/jit.pt").read_bytes()
    pinned, unpinned = torch.jit.load(io.BytesIO(data)), load_torchscript(data, "cpu")
    assert PINNED in str(pinned.inlined_graph) and PINNED not in str(unpinned.inlined_graph)
    features, lengths = torch.randn(2, 36, 40), torch.tensor([36, 20])
    assert torch.equal(unpinned(features, lengths)[0], pinned(features, lengths)[0])


@torch.no_grad()
def test_a_traced_network_follows_its_input_to_another_device():
    class Ramp(torch.nn.Module):
        def forward(self, features):
            return features + torch.arange(features.size(0), device=features.device)

    buffer = io.BytesIO()
    torch.jit.save(torch.jit.trace(torch.nn.Sequential(Ramp()), torch.zeros(3)), buffer)
    assert load_torchscript(buffer.getvalue(), "cpu")(torch.zeros(4, device="meta")).is_meta


def test_the_lengths_of_a_packed_sequence_stay_on_the_cpu():
    class Packing(torch.nn.Module):
        def forward(self, features, lengths):
            pack = torch.nn.utils.rnn.pack_padded_sequence
            return pack(features, lengths.cpu(), True, enforce_sorted=False).data

    buffer = io.BytesIO()
    torch.jit.save(torch.jit.trace(Packing(), (torch.zeros(2, 3), torch.tensor([2, 3]))), buffer)
    graph = load_torchscript(buffer.getvalue(), "cpu").inlined_graph
    (pinned,) = [n for n in graph.findAllNodes("prim::Constant") if PINNED in str(n)]
    assert all("lengths" in use.user.inputsAt(0).debugName() for use in pinned.output().uses())
    assert graph.findNode("prim::device")  # For the order of the frames.


def test_the_lstm_is_never_given_bfloat16_and_trains_when_gradients_are_wanted(monkeypatch):
    calls, lstm = [], torch.lstm

    def watched(frames, state, weights, *options):
        result = lstm(frames, state, weights, *options)
        calls.append(({each.dtype for each in (frames, *state, *weights, *result)}, options[3]))
        return result

    network, inputs = small("tdnn-lstm"), (torch.randn(2, 36, 8), torch.tensor([36, 20]))
    exact = network(*inputs)[0]
    monkeypatch.setattr(torch, "lstm", watched)
    with torch.autocast("cpu", torch.bfloat16):
        scores = network(*inputs)[0]
    assert calls == [({torch.float32}, True)] * 2
    torch.testing.assert_close(scores, exact, rtol=0, atol=0.03)
    scores.sum().backward()
    assert network.layers[2].from_recurrence.weight.grad.abs().sum() > 0


@pytest.mark.parametrize("frames", [3, 13, 14, 36])
def test_the_frequency_front_sees_the_windows_of_unfold(frames):
    front, features, seen = small("cnn-tdnn").front, torch.randn(2, frames, 8), []
    front.layers.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    front(features[:, None].permute(0, 3, 1, 2))
    windows = torch.nn.functional.pad(features, (0, 0, 3, 3)).unfold(1, 9, 3)
    assert torch.equal(seen[0], windows.permute(0, 3, 1, 2))
