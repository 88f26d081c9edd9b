"""Warm-up, clipping and parameter averaging, each against what it should be."""

import copy

import numpy as np
import pytest
import torch

from icefall_ts import MmiTrainingGraphCompiler
from icefall_ts.cli.main import main
from icefall_ts.recipe.criteria import Mmi
from icefall_ts.recipe.data.batches import Epoch, Utterance
from icefall_ts.recipe.models.checkpoints import read_checkpoint
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.settings.training import ModelSettings, TrainingSettings
from icefall_ts.recipe.supervision.copies import AS_STORED
from icefall_ts.recipe.training.trainer import Trainer
from tests.recipe.test_training import OWN, monophone


def test_updates_are_adamw_s_with_a_warm_up_and_clipped_gradients(toy_lang):
    compiler, rng = MmiTrainingGraphCompiler(toy_lang), np.random.default_rng(0)
    speech = [Utterance("", rng.normal(size=(24, 2)), "X Y") for _ in range(30)]
    torch.manual_seed(0)
    model = make_network(2, compiler.num_outputs, ModelSettings(OWN, {"hidden": 4}))
    expected = copy.deepcopy(model)

    def batches():
        return Epoch(speech, 0.1, AS_STORED, np.random.default_rng(0))

    settings = TrainingSettings(epochs=1, learning_rate=0.03, weight_decay=0)
    criterion = Mmi(compiler, acoustic_scale=4)  # So some gradients are clipped, and some are not.
    trainer = Trainer(model, criterion, settings, Hardware(), "model")
    trainer.train_epoch(batches(), 1, lambda name, value, update: None)

    rates = [0.01, 0.02, *np.linspace(0.03, 0.03 / 20, 28)]
    optimizer, norms = torch.optim.Adam(expected.parameters(), betas=(0.9, 0.98)), []
    for batch, rate in zip(batches(), rates, strict=True):
        optimizer.zero_grad()
        scores = Hardware().score(expected, batch.features, batch.lengths)
        (criterion(scores, batch) / 8).backward()
        gradients = [each.grad for each in expected.parameters() if each.grad is not None]
        norms.append(torch.cat([each.flatten() for each in gradients]).norm())
        for each in gradients:
            each /= max(norms[-1], 1)
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
    assert min(norms) < 1 < max(norms)
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=1e-4)


def test_the_model_is_the_mean_of_its_last_epochs(an4_folder, tmp_path):
    assert (
        main(monophone(an4_folder, tmp_path / "exp", "systems.monophone.training.average=2")) == 0
    )
    folder = tmp_path / "exp/models/monophone"
    assert sorted(path.name for path in folder.glob("epoch-*")) == ["epoch-2.pt", "epoch-3.pt"]
    model, second, third = (
        read_checkpoint(folder / f"{name}.pt")["model"] for name in ("model", "epoch-2", "epoch-3")
    )
    assert (second["output.weight"] - third["output.weight"]).abs().max() > 1e-4
    for name, weights in model.items():
        assert weights == pytest.approx((second[name] + third[name]) / 2, abs=1e-6)
