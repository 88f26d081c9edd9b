"""Patched recipes train on a GPU as they do on a CPU, with few waits in a step."""

import argparse
import shutil
import threading
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from icefall_ts import MmiTrainingGraphCompiler
from icefall_ts.losses import StudentRecorder
from icefall_ts.losses.native_ctc import ctc_gradient_error
from icefall_ts.plugin import TokenTraining, patch_recipe
from tests.device_waits import waits
from tests.on_a_device.support import GPU, HOST, IS_REAL, on_triton, quick_kernels  # noqa: F401
from tests.oracle import assert_close, randn
from tests.plugin.conftest import TOY_RECIPE, ToyRecipe, run_script
from tests.plugin.toy_recipe.stock import AttributeDict

STEPS = 4


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    """With `on_gpu`, a patched copy that uses the device as icefall's recipes do, and `teacher`."""
    toy = ToyRecipe(tmp_path_factory.mktemp("recipe"))
    stock = shutil.copytree(TOY_RECIPE, toy.root / "stock")
    source = (stock / "train.py").read_text()
    for old, new in {
        'uniq_filename="lexicon.txt"': f'uniq_filename="lexicon.txt", device="{GPU}"',
        "    optimizer = ": f'    model.to("{GPU}")\n    optimizer = ',
        'model(batch["inputs"],': f'model(batch["inputs"].to("{GPU}"),',
    }.items():
        assert old in source
        source = source.replace(old, new)
    (stock / "train.py").write_text(source)
    toy.on_gpu = toy.root / "on_gpu"
    patch_recipe(stock).write_copy(toy.on_gpu)
    toy.train(toy.root / "teacher", "--topology=chain")
    toy.teacher = toy.root / "teacher/epoch-1.pt"
    return toy


@pytest.mark.usefixtures("quick_kernels")
@pytest.mark.parametrize("criterion", ["mmi", "bmmi", "smbr", "teachers", "targets"])
def test_an_lf_mmi_recipe(toy, criterion, tmp_path, monkeypatch):
    def train(name, code):
        flags = ["--criterion", criterion]
        if criterion in ("teachers", "targets"):
            flags = ["--teachers", toy.teacher, toy.teacher, "--teacher-weight=0.5"]
            flags += ["--targets", tmp_path / name / "targets"] * (criterion == "targets")
        data = ["--exp-dir", tmp_path / name, "--lang-dir", toy.lang, "--cuts", toy.cuts]
        return run_script(code / "train.py", *data, "--topology=chain", *flags, prepare=count)

    def count(script):
        compute_loss, script.waits = script.compute_loss, []

        def counted(*args, **kwargs):
            with waits() as waited:
                script.waits.append(waited)
                return compute_loss(*args, **kwargs)

        script.compute_loss = counted

    expected = train("cpu", toy.code)
    compile_one, threads = MmiTrainingGraphCompiler.joint_numerator, []

    def noting_the_thread(*args):
        threads.append(threading.current_thread())
        return compile_one(*args)

    monkeypatch.setattr(MmiTrainingGraphCompiler, "joint_numerator", noting_the_thread)
    found = train("gpu", toy.on_gpu)
    losses = [[info["loss"] for info in run.result["train"]] for run in (found, expected)]
    assert len(losses[0]) == STEPS and losses[0] == pytest.approx(losses[1], rel=1e-3)
    # The first step also compares the teachers' timing. Later, they add one wait for their lengths.
    assert {len(each) for each in found.waits[2:]} == {2 if criterion == "teachers" else 1}
    assert threads and threading.main_thread() not in threads


class CtcModel(nn.Module):
    """As in icefall's zipformer, `forward` gives the simple, pruned and CTC losses."""

    def __init__(self, params):
        super().__init__()
        torch.manual_seed(params.seed)
        self.encoder_layer = nn.Linear(4, 4)
        self.ctc_output = nn.Sequential(nn.Linear(4, 3), nn.LogSoftmax(dim=2))

    def forward_encoder(self, x, lengths):
        return self.encoder_layer(x), lengths

    def forward(self, x, lengths, y):
        log_p = self.ctc_output(self.forward_encoder(x, lengths)[0]).transpose(0, 1)
        tokens = torch.tensor([token for row in y.tolist() for token in row])
        counts = [*map(len, y.tolist())]
        return (
            None,
            None,
            nn.functional.ctc_loss(
                log_p, tokens.to(x.device), lengths.tolist(), counts, reduction="sum"
            ),
        )


@pytest.mark.skipif(not IS_REAL, reason="needs a GPU")
def test_ctc_has_the_cpus_gradient_in_a_patched_recipe_and_in_a_recorder():
    assert TokenTraining().forward(ctc_gradient_error, {}, True)(GPU) < 1e-4
    with StudentRecorder():
        assert ctc_gradient_error(GPU) < 1e-4


@pytest.mark.usefixtures("on_triton")
def test_a_ctc_recipe(tmp_path):
    """These are the patch's calls, since such a recipe itself needs k2, which needs a real GPU."""
    torch.save({"model": CtcModel(AttributeDict(seed=1)).state_dict()}, tmp_path / "teacher.pt")
    x, frames = randn(2, 3, 4).detach(), torch.tensor([3, 2])
    supervisions = {
        "sequence_idx": torch.arange(2),
        "start_frame": 0 * frames,
        "num_frames": frames,
    }
    batch, y = (
        {"inputs": x, "supervisions": supervisions},
        SimpleNamespace(tolist=lambda: [[1, 2], [2]]),
    )

    def step(device):
        ts, parser = TokenTraining(), argparse.ArgumentParser()
        ts.add_arguments(parser)
        flags = parser.parse_args(["--teachers", str(tmp_path / "teacher.pt")])
        ts.start(AttributeDict(vars(flags), seed=0))
        model = ts.model(CtcModel).to(device)
        for _ in range(2):  # The first step also moves the teacher.
            with waits() as waited:
                loss = ts.forward(model, batch, True)(x.to(device), frames, y=y)[2]
        loss.backward()
        return loss, model.encoder_layer.weight.grad, waited

    (loss, gradient, waited), expected = step(GPU), step(HOST)
    assert_close(loss.cpu(), expected[0], 1e-4)
    assert_close(gradient.cpu(), expected[1], 1e-4)
    assert len(waited) <= 6, waited
