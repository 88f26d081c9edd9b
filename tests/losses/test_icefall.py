"""Against an icefall checkout: its compiler, its loss, and its zipformer_mmi recipe."""

import argparse
import importlib
import re
import shutil
import sys
import textwrap
from pathlib import Path

import pytest
import torch

import icefall_ts
from egs.shared.guide import patched
from tests.losses.test_functional import agree
from tests.oracle import randn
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


@pytest.mark.parametrize("with_teachers", [False, True])
def test_zipformer_mmi_trains_with_the_guides_lines(
    icefall_root, shared, real_speech, with_teachers, tmp_path, monkeypatch
):
    recipe = icefall_root / "egs/librispeech/ASR/zipformer_mmi"
    source = patched((recipe / "train.py").read_text(), "Swap the import")
    if with_teachers:
        source = patched(source, "Add teachers")
    (tmp_path / "patched_train.py").write_text(source)
    monkeypatch.syspath_prepend(recipe)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    for setter in ("set_num_threads", "set_num_interop_threads"):  # train.py calls them on import.
        monkeypatch.setattr(torch, setter, lambda _: None)
    monkeypatch.delitem(sys.modules, "patched_train", raising=False)
    train = importlib.import_module("patched_train")
    assert train.LFMMILoss is icefall_ts.LFMMILoss

    sizes = {"num-encoder-layers": 1, "feedforward-dims": 32, "nhead": 2, "encoder-dims": 32}
    sizes |= {"attention-dims": 16, "encoder-unmasked-dims": 24, "cnn-module-kernels": 7}
    flags = [f"--{name}={size},{size}" for name, size in sizes.items()]
    params = train.get_params()
    params.update(
        vars(train.get_parser().parse_args([*flags, "--zipformer-downsampling-factors=1,2"]))
    )
    compiler = train.MmiTrainingGraphCompiler(shared / "reference/lang_phone")
    params.update(vocab_size=compiler.num_outputs, batch_idx_train=params.warm_step)

    torch.manual_seed(0)
    if with_teachers:
        for name in ("exp-a", "exp-b"):
            Path(name).mkdir()
            torch.save({"model": train.get_ctc_model(params).state_dict()}, f"{name}/pretrained.pt")
        (setup,) = re.findall(
            r" +mmi_graph_compiler\.teachers = .*?\.to\(device\)", source, re.DOTALL
        )
        local = {"params": params, "device": "cpu", "mmi_graph_compiler": compiler}
        exec(textwrap.dedent(setup), vars(train) | local)
    model = train.get_ctc_model(params)
    optimizer, losses = torch.optim.Adam(model.parameters(), lr=3e-3), []
    for _ in range(12):
        loss, info = train.compute_loss(params, model, None, compiler, real_speech, True)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(info["loss"] / info["frames"])
    print("loss a frame:", *(f"{loss:.3f}" for loss in losses))
    assert losses[-1] < 0.9 * losses[0]
