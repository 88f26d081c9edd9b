"""`criterion: package.module:Class`, and the registry that it joins."""

import re
from pathlib import Path

import pytest
import torch

from icefall_ts import InputError, LFMMILoss, MmiTrainingGraphCompiler, Scores, SequenceKLLoss
from icefall_ts.cli.main import main
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.config import format_settings
from icefall_ts.recipe.criteria import make_criterion
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.models.checkpoints import save_checkpoint
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.models.system import TrainedSystem
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.settings.training import ModelSettings, TrainingSettings
from tests.oracle import randn
from tests.recipe.test_training import history, monophone

OWN = "tests.recipe.own_criteria"
PLAIN = TrainingSettings(l2_weight=0)


@pytest.fixture
def case(toy_lang, tmp_path):
    """A compiler, a student's scores, a teacher's, and the loss that a system gives them."""
    compiler = MmiTrainingGraphCompiler(toy_lang)
    teacher = make_network(2, compiler.num_outputs, ModelSettings(width=4)).eval()
    torch.nn.init.normal_(teacher.output.weight)
    save_checkpoint(tmp_path / "model.pt", teacher)
    batch = Batch.of([Utterance("", randn(36, 2).detach().numpy(), "X Y")])
    scores = Scores(randn(1, 12, compiler.num_outputs), [12])

    def loss_of(name, **settings):
        system = SystemSettings(name, **{"training": PLAIN} | settings)
        teachers = [TrainedSystem(tmp_path / "model.pt", None)] * len(system.teachers)
        criterion = make_criterion(compiler, system, teachers, Hardware(), [], [])
        loss = criterion(scores, batch).item()
        assert criterion.loss.metrics["frames"] == 12
        return pytest.approx(loss, rel=1e-6)

    heard = Hardware().score(teacher, batch.features, batch.lengths).detach()
    return compiler, scores, heard, loss_of


def test_a_class_is_given_what_its_signatures_name(case):
    compiler, scores, heard, loss_of = case
    mmi = LFMMILoss(compiler)(scores, ["X Y"]).item()
    assert loss_of(f"{OWN}:ScaledMmi", options={"scale": 3}) == 3 * mmi
    squares = (scores.log_probs - heard.log_probs).square().sum().item()
    assert loss_of(f"{OWN}:SquaredError", teachers=("a",)) == squares
    boosted = LFMMILoss(compiler, boost=0.6)(scores, ["X Y"]).item()
    assert loss_of(f"{OWN}:StrongBoost", boost=0.3) == boosted != pytest.approx(mmi)

    taught = {"temperature": 2, "teacher_weight": 0.5, "balanced": True}
    expected = SequenceKLLoss(compiler, l2_weight=0.1, **taught)(scores, ["X Y"], [heard]).item()
    taught |= {"teachers": ("a",), "training": TrainingSettings(l2_weight=0.1)}
    assert loss_of("icefall_ts:SequenceKLLoss", **taught) == expected


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (f"{OWN}:Unreduced", r"must give one number, the sum over a batch, not \[1\]"),
        (f"{OWN}:Learned", "has parameters, which the recipe would neither train nor store"),
        ("lattice-typo", "names 'lattice-typo', which is not among"),
    ],
)
def test_a_loss_that_cannot_train_says_why(case, name, message):
    with pytest.raises(InputError, match=message):
        case[3](name)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ("criterion: 'absent:Loss'", "systems.a.criterion absent:Loss cannot be imported"),
        ("criterion: 'a b:Loss'", "is not of the form"),
        ("criterion: 'builtins:max'", "neither a loss"),
        (f"criterion: '{OWN}:OfSpeakers'", "but it needs speakers"),
        (f"criterion: '{OWN}:SquaredError'", "teachers must name a system"),
        (f"criterion: '{OWN}:ScaledMmi', teachers: baseline", "teachers must be empty"),
        (f"criterion: '{OWN}:ScaledMmi', temperature: 2", "temperature is not read"),
        (f"criterion: '{OWN}:ScaledMmi', options: {{scal: 2}}", "scal is no keyword .* scale"),
        ("options: {scale: 2}", "options is not read by mmi"),
    ],
)
def test_misfits_are_named_before_any_work(system, message):
    with pytest.raises(InputError, match=message):
        load_settings("an4", assignments=[f"systems.a={{{system}}}"])


def test_the_manual_s_criterion_trains_and_is_described(an4_folder, tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text()
    (example,) = [x for x in re.findall(r"```python\n(.*?)```", page, re.S) if "class Self" in x]
    (tmp_path / "my_losses.py").write_text(example.partition("\ncompiler = ")[0])
    monkeypatch.syspath_prepend(tmp_path)
    flags = ["systems.monophone.criterion=my_losses:SelfTrainingLoss"]
    flags += ["decoding={lm_scales: 1, word_penalties: 0}"]
    assert main([*monophone(an4_folder, tmp_path / "exp", *flags), "--stop-stage=6"]) == 0
    first, *_, last = history(tmp_path / "exp")["epochs"]
    assert last["dev_mmi"] < first["dev_mmi"]
    assert "SelfTrainingLoss, monophone tree" in capsys.readouterr().out

    settings = load_settings("an4", assignments=[*flags, "systems.monophone.options.beam_size=5"])
    (tmp_path / "all.yaml").write_text(format_settings(settings))
    assert load_settings("an4", [tmp_path / "all.yaml"]) == settings
