import os
import socket
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from icefall_ts.cli.main import main
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe.data.batches import load_features, save_features
from icefall_ts.recipe.export.folder import load_torchscript, to_torchscript
from icefall_ts.recipe.models.checkpoints import load_model, read_checkpoint, save_checkpoint
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.settings.training import AugmentationSettings, ModelSettings
from icefall_ts.recipe.training.trainer import learning_rate_share

NETWORK = "systems.monophone.model.network"
OWN = "tests.recipe.own_network:Stacked"
SMALL = ModelSettings(width=12, cells=6, projection=3)


def size(network):
    return sum(weights.numel() for weights in network.parameters())


def test_the_tdnn_lstm_has_the_papers_sizes():
    with torch.device("meta") if torch.__version__ >= "2" else torch.no_grad():
        wong = make_network(40, 2000, ModelSettings("tdnn-lstm", width=600))
        wide = ModelSettings("tdnn-lstm", width=1024, blocks=(3, 2, 2), cells=1024, projection=256)
        weng = make_network(60, 5994, wide)  # Five frames of 40, and 100 of an i-vector.
    assert size(wong) == pytest.approx(9.6e6, rel=0.01)
    # Weng and Yu count a second output layer, for the cross-entropy.
    assert size(weng) + size(weng.output) == pytest.approx(39.5e6, rel=0.01)


@pytest.mark.parametrize("name", ["tdnn", "cnn-tdnn", "tdnn-lstm"])
def test_spliced_frames_train_as_the_convolution_does(name, monkeypatch):
    monkeypatch.setattr("icefall_ts.recipe.models.networks.cpu_has", lambda instructions: False)
    torch.manual_seed(0)
    settings = ModelSettings(name, width=8, dilations=(1, 3), dropout=0, cells=8, projection=4)
    network = make_network(10, 5, settings)
    torch.nn.init.normal_(network.output.weight)
    features, lengths, slope = torch.randn(2, 30, 10), torch.tensor([30, 19]), torch.randn(2, 10, 5)

    def scores_and_gradients():
        scores = network(features, lengths)[0]
        return scores, *torch.autograd.grad((scores * slope).sum(), list(network.parameters()))

    spliced = scores_and_gradients()
    for module in network.modules():
        if isinstance(module, torch.nn.Conv2d):
            module.__class__ = torch.nn.Conv2d
    torch.testing.assert_close(spliced, scores_and_gradients(), rtol=1e-3, atol=1e-3)


def test_the_projected_lstm_follows_its_equations():
    torch.manual_seed(0)
    lstm = make_network(8, 5, replace(SMALL, network="tdnn-lstm")).layers[2].eval()
    frames = torch.randn(2, 9, 12)
    cell, recurrence, expected = torch.zeros(2, 6), torch.zeros(2, 3), []
    for frame in frames.unbind(1):
        i, f, g, o = (lstm.from_input(frame) + lstm.from_recurrence(recurrence)).chunk(4, 1)
        cell = f.sigmoid() * cell + i.sigmoid() * g.tanh()
        expected.append(lstm.project(o.sigmoid() * cell.tanh()))
        recurrence = expected[-1][:, :3]
    found = lstm(frames.transpose(1, 2)[:, :, None])[:, :, 0]
    assert torch.allclose(found, torch.stack(expected, 2), atol=1e-5)
    gradients = (
        torch.autograd.grad(outputs.square().sum(), lstm.from_recurrence.weight)[0]
        for outputs in (found, torch.stack(expected))
    )
    assert torch.allclose(*gradients, atol=1e-5)


def test_the_tdnn_lstm_looks_as_far_ahead_as_its_contexts_add_up_to():
    torch.manual_seed(0)
    network = make_network(8, 5, replace(SMALL, network="tdnn-lstm", width=64)).eval()
    torch.nn.init.normal_(network.output.weight)
    features = torch.randn(1, 90, 8, requires_grad=True)
    network(features, torch.tensor([90]))[0][0, 10].sum().backward()
    heard = features.grad[0].abs().sum(1).nonzero()
    assert (heard.min(), heard.max()) == (0, 3 * 10 + 1 + (2 + 1 + 4 * 3))


def test_a_checkpoint_alone_imports_nothing(tmp_path, monkeypatch):
    network = make_network(8, 5, ModelSettings(OWN, {"hidden": 4}))
    save_checkpoint(tmp_path / "own.pt", network)
    assert size(load_model(tmp_path / "own.pt", network=OWN)) == size(network)

    (tmp_path / "stranger.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    network.description["network"] = "stranger:Network"
    save_checkpoint(tmp_path / "strange.pt", network)
    for trusted in ("", OWN):
        with pytest.raises(InputError, match="'stranger:Network', which is not imported"):
            load_model(tmp_path / "strange.pt", network=trusted)


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        ("lstm", {}, "must be tdnn, tdnn-lstm"),
        ("tests.absent:Net", {}, "cannot be imported"),
        (OWN, {"depth": 2}, "keywords of model.options"),
        (OWN, {"stride": 2}, r"must give scores \[2, 20, 5\].*set model\.subsampling"),
        ("builtins:max", {}, "not an nn.Module"),
    ],
)
def test_a_network_that_does_not_fit_is_explained(network, options, message):
    with pytest.raises(InputError, match=message):
        make_network(8, 5, ModelSettings(network, options))


@pytest.mark.parametrize(
    "name", ["tdnn", "cnn-tdnn", "tdnn-lstm", "tests.recipe.own_network:Branching"]
)
def test_torchscript_agrees_at_any_shape(name):
    network = make_network(8, 5, replace(SMALL, network=name)).eval()
    torch.nn.init.normal_(network.output.weight)
    scripted = load_torchscript(to_torchscript(network, 8), "cpu")
    inputs = torch.randn(4, 300, 8), torch.tensor([300, 5, 17, 299])
    torch.testing.assert_close(scripted(*inputs), network(*inputs))


def test_stored_features_stay_on_the_disk(tmp_path):
    stored = load_features(Path(__file__).parents[1] / "data/recipe/features-v1.npz")
    assert {name: rows.tolist() for name, rows in stored.items()} == {
        "a": [[0.5, 1.0]],
        "b": [[2.0, 3.0], [4.0, 5.0]],
    }
    save_features(tmp_path / "copy.npz", iter(stored.items()))
    rows = load_features(tmp_path / "copy.npz")["b"]
    with open(tmp_path / "copy.f16", "r+b") as file:
        file.write(bytes(12))
    assert not rows.any() and not rows.flags.writeable
    os.truncate(tmp_path / "copy.f16", 10)
    with pytest.raises(InputError, match=r"copy\.f16: missing or truncated"):
        load_features(tmp_path / "copy.npz")


def test_the_exponential_schedule_falls_by_equal_factors():
    rates = np.array([learning_rate_share(done, "exponential") for done in (0.1, 0.4, 0.7, 1.0)])
    assert rates[[0, -1]] == pytest.approx([1, learning_rate_share(1.0)])
    assert np.diff(np.log(rates)) == pytest.approx([np.log(rates[1])] * 3)


ON_BY_DEFAULT = [f.name for f in fields(AugmentationSettings) if not f.metadata]


def monophone(an4_folder, exp_dir, *flags):
    """Arguments that train on six utterances, in batches of one and of five."""
    plain = [f"augmentation.{name}=0" for name in ON_BY_DEFAULT]
    tiny = ["corpus.dev_speakers=1", "training.batch_seconds=2.6", "training.precision=float32"]
    tiny += ["systems.monophone.training.epochs=3", f"{NETWORK}={OWN}", *plain, *flags]
    places = ["--corpus-dir", str(an4_folder), "--exp-dir", str(exp_dir), "--jobs=1"]
    options = ["--systems=monophone", "--stop-stage=2", *(f"--set={flag}" for flag in tiny)]
    return ["run", "an4", *places, *options]


def history(exp_dir):
    return read_json(exp_dir / "models/monophone/history.json")


def test_two_ranks_train_the_model_that_one_process_does(an4_folder, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2"]
    launcher += ["--master_addr=127.0.0.1", f"--master_port={port}", "-m", "icefall_ts"]
    interface = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    finished = subprocess.run(
        [*launcher, *monophone(an4_folder, tmp_path / "two")],
        cwd=Path(__file__).parents[2],
        env=os.environ | interface,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert finished.returncode == 0, finished.stderr
    assert main(monophone(an4_folder, tmp_path / "one")) == 0

    one, two = (history(tmp_path / name) for name in ("one", "two"))
    assert (one["ranks"], two["ranks"]) == (1, 2)
    for key in ("updates", "loss", "dev_mmi"):
        expected = [epoch[key] for epoch in one["epochs"]]
        assert [epoch[key] for epoch in two["epochs"]] == pytest.approx(expected, rel=1e-4)
    paths = (tmp_path / name / "models/monophone/model.pt" for name in ("one", "two"))
    torch.testing.assert_close(*(read_checkpoint(p)["model"] for p in paths), rtol=0, atol=1e-4)


@pytest.mark.skipif(torch.__version__ < "2.3", reason="float16 on a CPU needs torch 2.3")
@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_mixed_precision_follows_float32(an4_folder, tmp_path, precision):
    losses = []
    for chosen in ("float32", precision):
        flags = [f"{NETWORK}=tdnn-lstm", "model.cells=8", f"training.precision={chosen}"]
        assert main(monophone(an4_folder, tmp_path / "exp", *flags, "model.blocks=[1]")) == 0
        assert history(tmp_path / "exp")["precision"] == chosen
        losses.append([epoch["loss"] for epoch in history(tmp_path / "exp")["epochs"]])
    assert losses[1] != losses[0] and losses[1] == pytest.approx(losses[0], abs=0.01)
    assert losses[1][-1] < losses[1][0] - 0.02
    scaler = read_checkpoint(tmp_path / "exp/models/monophone/epoch-3.pt")["grad_scaler"]
    assert bool(scaler) == (precision == "float16")


def test_tensorboard_gets_every_update_and_retrains_nothing(an4_folder, tmp_path, capsys):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    exp_dir = tmp_path / "exp"
    assert main(monophone(an4_folder, exp_dir, "training.tensorboard=true")) == 0
    events = reader.EventAccumulator(str(exp_dir / "models/monophone/tensorboard")).Reload()
    assert [event.step for event in events.Scalars("train/loss")] == [1, 2, 3, 4, 5, 6]
    expected = [epoch["dev_mmi"] for epoch in history(exp_dir)["epochs"]]
    assert [event.value for event in events.Scalars("dev/mmi")] == pytest.approx(expected)
    capsys.readouterr()
    assert main(monophone(an4_folder, exp_dir)) == 0
    assert "done in" not in capsys.readouterr().out


def test_a_part_of_dev_changes_the_dev_loss_alone(an4_folder, tmp_path, capsys):
    whole, part = tmp_path / "whole", tmp_path / "part"
    assert main(monophone(an4_folder, whole)) == 0
    assert main(monophone(an4_folder, part, "training.dev_utterances=1")) == 0
    assert history(whole)["epochs"][0]["dev_mmi"] != history(part)["epochs"][0]["dev_mmi"]
    paths = (each / "models/monophone/model.pt" for each in (whole, part))
    torch.testing.assert_close(*(read_checkpoint(p)["model"] for p in paths), rtol=0, atol=0)
    capsys.readouterr()
    assert main(monophone(an4_folder, part)) == 0
    assert "done in" not in capsys.readouterr().out


def test_training_goes_on_without_tensorboard(an4_folder, tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    assert main(monophone(an4_folder, tmp_path / "exp", "training.tensorboard=true")) == 0
    assert "pip install tensorboard" in caplog.text


@pytest.mark.parametrize("precision", ["float32", "bfloat16", "float16"])
def test_muon_trains_a_network(an4_folder, tmp_path, precision):
    if precision == "float16" and torch.__version__ < "2.3":
        pytest.skip("float16 on a CPU needs torch 2.3")
    flags = [f"{NETWORK}=cnn-tdnn", "training.optimizer=muon", f"training.precision={precision}"]
    exp_dir = tmp_path / "exp"
    assert main(monophone(an4_folder, exp_dir, *flags)) == 0
    first, *_, last = history(exp_dir)["epochs"]
    assert last["loss"] < first["loss"] - 0.02
    groups = read_checkpoint(exp_dir / "models/monophone/epoch-3.pt")["optimizer"]["param_groups"]
    assert [len(group["params"]) for group in groups[:2]] == [8, 1] and groups[0]["orthogonal"]
