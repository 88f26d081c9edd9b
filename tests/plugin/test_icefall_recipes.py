"""icefall's own train.py of each family, patched: with no flags, teachers and targets."""

import contextlib
import io
import logging
import os
import subprocess
import sys
import types

import pytest
import torch

from icefall_ts import InputError
from icefall_ts.cli.main import main
from icefall_ts.compile import prepare_bpe_lang
from icefall_ts.deploy.sherpa import FILES
from icefall_ts.formats import read_frame_scores, read_transcripts
from icefall_ts.losses.native_ctc import native_ctc
from icefall_ts.plugin import patch_recipe
from icefall_ts.plugin.checkpoints import Checkpoint
from tests.losses.test_icefall_token_kl import swoosh  # noqa: F401
from tests.plugin.conftest import forget_modules
from tests.plugin.icefall_runs import IcefallRecipe, write_an4

CR_CTC = {"use_ctc": True, "use_cr_ctc": True, "enable_spec_aug": False}
FAMILIES = {
    "zipformer_mmi": ("librispeech/ASR/zipformer_mmi", {"warm_step": 0}),
    "conformer_mmi": ("librispeech/ASR/conformer_mmi", {}),
    "aishell's conformer_mmi": ("aishell/ASR/conformer_mmi", {}),
    "ami": ("ami/ASR/pruned_transducer_stateless7", {}),
    "aishell's zipformer": ("aishell/ASR/zipformer", {}),
    "lstm": ("librispeech/ASR/lstm_transducer_stateless", {"model_warm_step": 0.1}),
    "unpruned": ("aishell/ASR/transducer_stateless", {}),
    "packed": ("librispeech/ASR/transducer_stateless", {}),
    "transducer with CR-CTC": ("librispeech/ASR/zipformer", CR_CTC),
    "ctc": ("librispeech/ASR/zipformer", {"use_ctc": True, "use_transducer": False}),
    "conformer_ctc": ("librispeech/ASR/conformer_ctc", {}),
}


@pytest.fixture(scope="session")
def an4(shared, tmp_path_factory):
    return write_an4(shared, tmp_path_factory.mktemp("an4"))


@pytest.fixture
def optimized_transducer(k2, monkeypatch):
    """Stands in for that package by k2's loss. Like the real one, it overwrites its logits."""
    rnnt_loss = k2.rnnt_loss

    def transducer_loss(logits, targets, logit_lengths, target_lengths, blank, **_):
        total, sizes = 0, (logit_lengths * (target_lengths + 1)).tolist()
        for part, row, count in zip(logits.clone().split(sizes), targets, target_lengths.tolist()):
            whole = part.reshape(1, -1, count + 1, part.size(1))
            total = total + rnnt_loss(whole, row[None, :count].long(), blank, reduction="sum")
        logits.data.fill_(torch.nan)
        return total

    module = types.ModuleType("optimized_transducer")
    module.transducer_loss = transducer_loss
    monkeypatch.setitem(sys.modules, module.__name__, module)


@pytest.fixture
def recipe_of(icefall_root, an4, tmp_path, swoosh, optimized_transducer):  # noqa: F811
    def make(family, lang="lang_bpe", **more):
        folder, settings = FAMILIES[family]
        cuts = an4 / "cuts.jsonl.gz"
        lang = an4 / ("lang_phone" if family == "aishell's conformer_mmi" else lang)
        return IcefallRecipe(icefall_root / "egs" / folder, tmp_path, cuts, lang, **settings | more)

    return make


def test_nearly_all_recipes_are_patched_and_only_once(icefall_root, tmp_path):
    scripts, refused = sorted(icefall_root.glob("egs/*/ASR/*/train.py")), []
    for number, script in enumerate(scripts):
        try:
            patch_recipe(script.parent).write_copy(tmp_path / str(number))
        except InputError:
            refused.append(script.parent.name)
        else:
            assert patch_recipe(tmp_path / str(number)).scripts == {}
    assert scripts and set(refused) <= {"whisper", "zipformer_ctc"}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_trains_as_before_and_as_a_student(recipe_of, family, caplog):
    recipe = recipe_of(family, enable_spec_aug=False)
    with native_ctc():  # On a GPU, the stock recipe may otherwise take a wrong gradient.
        stock, stock_valid = recipe.train("stock", stock=True)
    plain, plain_valid = recipe.train("plain")
    assert len(plain) == len(stock) > 1
    if torch.cuda.is_available():  # There, two stock runs round differently, and then drift apart.
        expected = [pytest.approx(step, rel=1e-3) for step in stock[:3] + stock_valid]
        assert plain[:3] + plain_valid == expected
    else:
        assert (plain, plain_valid) == (stock, stock_valid)

    teacher = recipe.checkpoint("stock")
    taught = ["--teachers", teacher, recipe.checkpoint("plain"), "--temperature=2"]
    with caplog.at_level(logging.INFO):
        live, _ = recipe.train("live", "--seed=1", *taught)
    recipe.train("made", "--seed=1", *taught, "--targets=targets")
    stored, _ = recipe.train("stored", "--seed=1", "--targets=targets")
    if "kl_loss" in live[-1]:
        assert live[-1]["kl_loss"] > 0
        assert stored[-1]["kl_loss"] == pytest.approx(live[-1]["kl_loss"], rel=0.05)
    else:
        assert "kl_loss=" in caplog.text
    assert stored[-1]["loss"] == pytest.approx(live[-1]["loss"], rel=0.05)
    alone, _ = recipe.train("alone", "--seed=1")
    assert live[-1]["loss"] != pytest.approx(alone[-1]["loss"], rel=0.01)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(
    ("family", "flag"),
    [
        *((family, "--use-fp16=1") for family in ("zipformer_mmi", "ami", "ctc")),
        *(("transducer with CR-CTC", flag) for flag in ("--use-fp16=1", "--use-bf16=1")),
    ],
)
def test_a_student_in_16_bits_has_nearly_the_same_loss(recipe_of, family, flag, caplog):
    recipe = recipe_of(family, enable_spec_aug=False)
    recipe.train("teacher")
    live = ["--seed=1", "--teachers", recipe.checkpoint("teacher")]
    for name, taught in {"live": live, "stored": [*live, "--targets=targets"]}.items():
        found, _ = recipe.train(name, *taught, flag)
        expected, _ = recipe.train(f"{name}-32", *taught)
        assert found[-1]["loss"] == pytest.approx(expected[-1]["loss"], rel=0.1)
    assert "Dropped the" not in caplog.text


@pytest.mark.parametrize("family", ["zipformer_mmi", "conformer_mmi", "aishell's conformer_mmi"])
def test_phones_go_from_ctc_through_a_tree_to_sherpa(recipe_of, family, shared, tmp_path):
    recipe = recipe_of(family, "lang_phone", warm_step=2)
    recipe.train("ctc")
    recipe.train("mono", "--topology=chain", "--init-from", recipe.checkpoint("ctc"))
    command = [sys.executable, "-m", "icefall_ts", "align", recipe.checkpoint("mono"), recipe.cuts]
    subprocess.run(
        [*command, "--recipe-dir", recipe.code, "-o", tmp_path / "ali"],
        check=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    grow = ["tree", "grow", str(tmp_path / "ali/stats.npz"), "--min-count=2", "--num-leaves=80"]
    assert main([*grow, "-o", str(tmp_path / "tree.npz")]) == 0
    recipe.train("student", "--tree=tree.npz", "--teachers", recipe.checkpoint("mono"))

    epoch = recipe.checkpoint("student").stem.replace("epoch-", "--epoch=")
    model = [epoch, "--avg=1", "--lm", shared / "corpora/an4/etc/an4.lm", "--lm-scale=0.1"]
    alone = {"max_duration": 1, "use_averaged_model": False}  # A zipformer sees a batch's padding.
    recipe.run("decode.py", "student", *model, "--ensemble", recipe.checkpoint("mono"), **alone)
    assert any((tmp_path / "student").rglob("recogs-test*joint*"))
    recipe.run("decode.py", "student", *model, **alone)
    ours = min(x for x in (tmp_path / "student").rglob("recogs-test*") if "joint" not in x.name)
    assert len(read_transcripts(ours, "recogs")) == 12

    pytest.importorskip("onnxruntime", reason="needs the extra `onnx`")
    script = ["export.py"] if family == "zipformer_mmi" else ["decode.py", "--export=1"]
    recipe.run(script[0], "student", *script[1:], *model, "--sherpa-dir=served", **alone)
    assert Checkpoint.read(tmp_path / "student/pretrained.pt").recorded.tree is not None
    assert {path.name for path in (tmp_path / "served").iterdir()} == set(FILES)


def output_of(recipe, *command):
    """Of a command of ours that imports the recipe."""
    given = [*command, "--recipe-dir", recipe.code]
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as out:
        patch.setattr(sys, "path", list(sys.path))
        for setter in ("set_num_threads", "set_num_interop_threads"):
            patch.setattr(torch, setter, lambda _: None)
        status = main(list(map(str, given)))
        forget_modules(recipe.code)
    assert status == 0
    return out.getvalue()


@pytest.mark.parametrize("family", ["ami", "aishell's zipformer", "ctc", "conformer_ctc"])
def test_teachers_are_assessed_from_their_checkpoints(recipe_of, family):
    recipe = recipe_of(family, enable_spec_aug=False)
    for seed in "12":
        recipe.train(seed, "--seed", seed)
    where = ["--cuts", recipe.cuts, "--tokens", recipe.lang / "bpe.model"]
    table = output_of(recipe, "assess", *map(recipe.checkpoint, "12"), *where)
    assert "| All, by their sum |" in table
    assert ("overlaps by" in table) == ("ctc" in family)


def test_a_zipformers_ctc_head_gives_frame_scores(recipe_of, tmp_path):
    recipe = recipe_of("ctc")
    recipe.train("model")
    where = ["--lang-dir", recipe.lang, "-o", tmp_path / "scores"]
    output_of(recipe, "frame-scores", recipe.checkpoint("model"), recipe.cuts, *where)
    stored = read_frame_scores(tmp_path / "scores")
    assert set(stored) == set(read_transcripts(recipe.cuts))
    for rows in stored.values():
        assert torch.tensor(rows).logsumexp(dim=1).abs().max() < 1e-3


def test_an_offline_teacher_and_a_causal_one_teach_a_streaming_student(recipe_of):
    recipe = recipe_of("ctc")
    recipe.train("offline", encoder_dim="48,48")
    recipe.train("causal", "--causal=1", "--chunk-size=4,8,16")
    taught = ["--teachers", recipe.checkpoint("offline"), recipe.checkpoint("causal")]
    assert recipe.train("student", "--causal=1", *taught)[0][-1]["kl_loss"] > 0
    stores = []
    for seed in (1, 2):
        recipe.train(f"{seed}", *taught, f"--seed={seed}", f"--targets=targets-{seed}")
        stores += [path.read_bytes() for path in recipe.root.glob(f"targets-{seed}/*/*.store")]
    assert len(stores) == 2 and stores[0] == stores[1]


@pytest.mark.parametrize("family", ["ctc", "conformer_ctc"])
def test_frame_kl_and_untranscribed_cuts_are_flags(recipe_of, family, tmp_path):
    from lhotse import load_manifest

    recipe = recipe_of(family, enable_spec_aug=False, att_rate=0.0)
    recipe.train("teacher")
    taught = ["--teachers", recipe.checkpoint("teacher")]
    with_frames = recipe.train("frames", *taught, "--frame-kl-share=1", "--teacher-weight=1")[0][-1]
    assert with_frames["ctc_loss"] > 0
    assert with_frames["loss"] == pytest.approx(1.75**2 * with_frames["frame_kl_loss"], 1e-3)

    cuts = load_manifest(recipe.cuts).to_eager()
    for cut in cuts:
        cut.supervisions[0].text = ""
    recipe.cuts = tmp_path / "untranscribed.jsonl.gz"
    cuts.to_file(recipe.cuts)
    silence = recipe.train("silence", *taught)[0][0]
    live = recipe.train("live", *taught, "--untranscribed")[0][0]
    stored = recipe.train("stored", *taught, "--untranscribed", "--targets=targets")[0][0]
    assert live["ctc_loss"] != pytest.approx(silence["ctc_loss"], 0.05)
    assert stored["ctc_loss"] == pytest.approx(live["ctc_loss"], 0.05)


def test_a_teacher_with_other_tokens_is_refused(recipe_of, tmp_path):
    recipe = recipe_of("ami")
    recipe.train("teacher")
    prepare_bpe_lang(tmp_path / "other", ["THE QUICK BROWN FOX JUMPS OVER THE LAZY DOG"] * 9, 30)
    other = str(tmp_path / "other/bpe.model")
    with pytest.raises(InputError, match="was trained with other tokens"):
        recipe.train("student", "--teachers", recipe.checkpoint("teacher"), bpe_model=other)
