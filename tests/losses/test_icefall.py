"""Against an icefall checkout: its compiler, its loss, and its LF-MMI recipes."""

import argparse
import re
import shutil
import sys
import textwrap
import types
from pathlib import Path

import pytest
import torch

import icefall_ts
from egs.shared.guide import patched
from tests.losses.test_functional import agree
from tests.oracle import randn
from tests.teachers.helpers import batch_of, tone_cuts
from tests.teachers.test_ensemble import recipe_modules  # noqa: F401
from tests.toy import random_tree

TEXTS = ["X Y", "", "X WHAT", "Z X", "X Y Z Z", "!SIL Y"]
SEGMENTS = torch.tensor([[b, 0, n] for b, n in enumerate([9, 8, 8, 7, 3, 3])], dtype=torch.int32)


@pytest.fixture
def stock(icefall_root):
    """icefall's classes."""
    from icefall.mmi import LFMMILoss
    from icefall.mmi_graph_compiler import MmiTrainingGraphCompiler

    return argparse.Namespace(loss=LFMMILoss, compiler=MmiTrainingGraphCompiler)


@pytest.fixture
def lang_dir(toy_lang, tmp_path):
    """A copy, because icefall writes Linv.pt into it."""
    return shutil.copytree(toy_lang, tmp_path / "lang")


def test_either_loss_takes_either_compiler(k2, stock, lang_dir):
    class Subclass(stock.compiler):
        pass

    x = randn(6, 9, 5, scale=2)
    dense, options = k2.DenseFsaVec(x, SEGMENTS), {"den_scale": 0.9, "beam_size": 1e4}
    expected = stock.loss(stock.compiler(lang_dir), **options)(dense, TEXTS)
    for compiler in (stock.compiler, Subclass, icefall_ts.MmiTrainingGraphCompiler):
        for loss in (stock.loss, icefall_ts.LFMMILoss):
            agree(loss(compiler(lang_dir), **options)(dense, TEXTS), expected, x, 1e-4)
        assert compiler(lang_dir).texts_to_ids(TEXTS) == stock.compiler(lang_dir).texts_to_ids(
            TEXTS
        )


def test_every_criterion_takes_icefalls_compiler(k2, stock, lang_dir):
    class Subclass(stock.compiler):
        pass

    x = randn(6, 9, 5, scale=2)
    dense, teacher = k2.DenseFsaVec(x, SEGMENTS), k2.DenseFsaVec(randn(6, 9, 5, seed=1), SEGMENTS)

    def total(compiler):
        return (
            icefall_ts.LFSMBRLoss(compiler, silence_scale=0.1)(dense, TEXTS)
            + icefall_ts.SequenceKLLoss(compiler, teacher_weight=0.5)(dense, TEXTS, [teacher])
            + icefall_ts.FrameKLLoss(compiler, hard_weight=0.5)(dense, TEXTS, [teacher])
            + icefall_ts.WordKLLoss(compiler)(dense, teachers=[[["X", "X", "Y X"]] * 6])
        )

    expected = total(icefall_ts.MmiTrainingGraphCompiler(lang_dir))
    for compiler in (stock.compiler, Subclass):
        agree(total(compiler(lang_dir)), expected, x, 1e-4)


def test_icefalls_loss_takes_context_dependent_graphs(k2, stock, lang_dir):
    tree = random_tree("chain", 3, 0)
    compiler = icefall_ts.MmiTrainingGraphCompiler(lang_dir, topology="chain", tree=tree)
    x = randn(6, 9, compiler.num_outputs)
    dense = k2.DenseFsaVec(x, SEGMENTS)
    expected = stock.loss(compiler, beam_size=1e4)(dense, TEXTS)
    agree(icefall_ts.LFMMILoss(compiler)(dense, TEXTS), expected, x, 1e-4)


def test_an_edited_denominator_is_respected(k2, stock, lang_dir):
    compiler, x = stock.compiler(lang_dir), randn(6, 9, 5)
    compiler.ctc_topo_P.scores *= 0.5
    dense = k2.DenseFsaVec(x, SEGMENTS)
    expected = stock.loss(compiler, beam_size=1e4)(dense, TEXTS)
    agree(icefall_ts.LFMMILoss(compiler)(dense, TEXTS), expected, x, 1e-4)


@pytest.fixture
def real_speech(shared):
    """A batch of AN4 as lhotse gives it to a recipe."""
    from lhotse import Fbank, Recording

    root = shared / "corpora" / "an4"
    names = (root / "etc/an4_test.fileids").read_text().split()[:4]
    lines = (root / "etc/an4_test.transcription").read_text().splitlines()[:4]
    audio = [Recording.from_file(root / "wav" / f"{name}.flac").load_audio() for name in names]
    features = [torch.from_numpy(Fbank().extract(samples, 16000)) for samples in audio]
    supervisions = {
        "sequence_idx": torch.arange(4),
        "start_frame": torch.zeros(4, dtype=torch.long),
        "num_frames": torch.tensor([len(each) for each in features]),
        "text": [line.split(" (")[0] for line in lines],
    }
    inputs = torch.nn.utils.rnn.pad_sequence(features, batch_first=True)
    return {"inputs": inputs, "supervisions": supervisions}


@pytest.fixture
def patched_recipe(icefall_root, recipe_modules, tmp_path, monkeypatch):  # noqa: F811
    """Imports a training script with the diffs of some sections of the guide applied to it."""
    monkeypatch.chdir(tmp_path)
    for setter in ("set_num_threads", "set_num_interop_threads"):  # train.py calls them on import.
        monkeypatch.setattr(torch, setter, lambda _: None)

    def load(script, *sections):
        source = (icefall_root / "egs" / script).read_text()
        for section in ("Swap the import", *sections):
            source = patched(source, section)
        recipe_modules((icefall_root / "egs" / script).parent)
        train = types.ModuleType("patched_train")
        exec(source, vars(train))
        assert train.LFMMILoss is icefall_ts.LFMMILoss
        return train, source

    return load


def add_teachers(train, source, teachers, **local):
    """Save the teachers where the guide looks for them, and run its lines that load them."""
    lines = r" +[\w.]+ = TeacherEnsemble\(.*?(?:\)\.to\(device\)|del ensemble)$"
    (setup,) = re.findall(lines, source, re.DOTALL | re.MULTILINE)
    for path, teacher in zip(re.findall(r'"(exp-.*?)"', setup), teachers, strict=True):
        Path(path).parent.mkdir()
        torch.save({"model": teacher.state_dict()}, path)
    names = vars(train) | local | {"device": "cpu"}
    exec(textwrap.dedent(setup), names)
    return names


@pytest.fixture
def one_rank(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    meeting = (tmp_path / "meeting").as_uri()
    torch.distributed.init_process_group("gloo", meeting, rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


def tiny_zipformer(train, lang_dir):
    """The recipe's `params`, past the steps with CTC, and its graph compiler."""
    sizes = {"num-encoder-layers": 1, "feedforward-dims": 32, "nhead": 2, "encoder-dims": 32}
    sizes |= {"attention-dims": 16, "encoder-unmasked-dims": 24, "cnn-module-kernels": 7}
    flags = [f"--{name}={size},{size}" for name, size in sizes.items()]
    params = train.get_params()
    params.update(
        vars(train.get_parser().parse_args([*flags, "--zipformer-downsampling-factors=1,2"]))
    )
    compiler = train.MmiTrainingGraphCompiler(lang_dir)
    params.update(vocab_size=compiler.num_outputs, batch_idx_train=params.warm_step)
    return params, compiler


def test_zipformer_mmi_stores_targets_with_the_guides_lines(patched_recipe, lang_dir, tmp_path):
    from lhotse import CutSet

    script = "librispeech/ASR/zipformer_mmi/train.py"
    train, source = patched_recipe(script, "Store the teachers' targets", "Logging")
    params, compiler = tiny_zipformer(train, lang_dir)
    params.update(exp_dir=tmp_path, feature_dim=24)
    torch.manual_seed(0)
    teacher, stranger = (train.get_ctc_model(params).eval() for _ in range(2))
    cuts = CutSet.from_cuts(tone_cuts(tmp_path, [1.2, 0.8]))
    names = add_teachers(
        train, source, [teacher] * 2, params=params, mmi_graph_compiler=compiler, train_cuts=cuts
    )
    batch, _ = batch_of(names["train_cuts"])

    def divergence(model):
        loss, info = train.compute_loss(params, model, None, compiler, batch, True)
        loss.backward()
        return info["kl_loss"]

    assert abs(divergence(teacher)) < 0.2 * divergence(stranger)
    assert train.compute_loss(params, stranger, None, compiler, batch_of(cuts)[0], False)[0] > 0


@pytest.mark.parametrize("with_teachers", [False, True])
def test_zipformer_mmi_trains_with_the_guides_lines(
    patched_recipe, shared, real_speech, with_teachers, one_rank
):
    sections = ["Add teachers", "Logging"] if with_teachers else ["Logging"]
    train, source = patched_recipe("librispeech/ASR/zipformer_mmi/train.py", *sections)
    params, compiler = tiny_zipformer(train, shared / "reference/lang_phone")

    torch.manual_seed(0)
    if with_teachers:
        teachers = [train.get_ctc_model(params) for _ in range(2)]
        add_teachers(train, source, teachers, params=params, mmi_graph_compiler=compiler)
    model = train.DDP(train.get_ctc_model(params), find_unused_parameters=True)
    optimizer, losses = torch.optim.Adam(model.parameters(), lr=3e-3), []
    for _ in range(12):
        loss, info = train.compute_loss(params, model, None, compiler, real_speech, True)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(info["loss"] / info["frames"])
    print("loss a frame:", *(f"{loss:.3f}" for loss in losses))
    assert losses[-1] < 0.9 * losses[0]

    params.cur_epoch = 1
    validation = train.compute_validation_loss(params, model, None, compiler, [real_speech], 2)
    assert 0 < validation["loss"] / validation["frames"] < losses[0]


@pytest.mark.parametrize(
    "script",
    [
        "librispeech/ASR/conformer_mmi/train.py",
        "librispeech/ASR/conformer_mmi/train-with-attention.py",
        "aishell/ASR/conformer_mmi/train.py",
    ],
)
def test_conformer_mmi_trains_with_the_guides_lines(patched_recipe, shared, real_speech, script):
    train, source = patched_recipe(script, "Add teachers to conformer_mmi")
    params = train.get_params()
    params.update(vars(train.get_parser().parse_args([])))
    compiler = train.MmiTrainingGraphCompiler(shared / "reference/lang_phone")
    said = real_speech["supervisions"]
    said["start_frame"] += torch.tensor([0, 9, 22, 3])
    said["num_frames"] -= said["start_frame"] + torch.tensor([0, 5, 0, 11])

    def conformer(seed):
        torch.manual_seed(seed)
        sizes = {"d_model": 8, "nhead": 2, "dim_feedforward": 16, "num_encoder_layers": 1}
        layers = min(params.num_decoder_layers, 1)
        return train.Conformer(80, compiler.num_outputs, num_decoder_layers=layers, **sizes)

    def taught_loss(model, training):
        more = {"ali": None} if script.startswith("librispeech") else {}
        loss, second, *_ = train.compute_loss(
            params, model, real_speech, compiler, training, **more
        )
        return loss, float(second if more else second["mmi_loss"])

    teacher, student = conformer(0).eval(), conformer(1)
    add_teachers(
        train, source, [teacher] * 2, params=params, graph_compiler=compiler, model=student
    )
    assert taught_loss(teacher, training=False)[1] < 1e-3
    optimizer, losses = torch.optim.Adam(student.parameters(), lr=1e-2), []
    for _ in range(6):
        loss, taught = taught_loss(student, training=True)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(taught)
    assert losses[-1] < 0.9 * losses[0]
