"""A patched LF-MMI recipe's train.py, on a toy recipe that needs neither icefall nor k2."""

import shutil
from functools import partial
from pathlib import Path

import pytest
import torch

from icefall_ts import (
    InputError,
    LFMMILoss,
    LFSMBRLoss,
    MmiTrainingGraphCompiler,
    SequenceKLLoss,
    TeacherEnsemble,
    Tree,
)
from icefall_ts.plugin.checkpoints import Checkpoint
from tests.plugin.conftest import TOY_RECIPE
from tests.plugin.toy_recipe import stock


def weights(path):
    return torch.load(path, weights_only=False)["model"]


def first_batch(toy, *checkpoints):
    """Each model's scores of the first batch, and its texts, by none of the plugin's code."""
    data = stock.DataModule(toy)
    batch, scores = next(iter(data.train_dataloaders(data.cuts))), []
    for stored in map(weights, checkpoints):
        model = stock.Network(*stored["output.weight"].shape[::-1])
        model.load_state_dict(stored)
        outputs = model(batch["inputs"], batch["supervisions"]["num_frames"])
        scores.append(stock.icefall_ts.Scores(*outputs))
    return scores, batch["supervisions"]["text"]


def test_with_no_flags_it_trains_as_before(toy, tmp_path):
    before = toy.run("train.py", tmp_path / "stock", code=TOY_RECIPE)
    after = toy.run("train.py", tmp_path / "patched")
    assert after.result == before.result and after.LFMMILoss.calls == before.LFMMILoss.calls == 5
    torch.testing.assert_close(
        weights(tmp_path / "patched/epoch-1.pt"),
        weights(tmp_path / "stock/epoch-1.pt"),
        atol=0,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("flags", "make_loss"),
    [
        (["--criterion=mmi", "--leaky-hmm=0.1"], lambda c: LFMMILoss(c, leaky_hmm=0.1)),
        (["--criterion=bmmi", "--boost=0.3"], lambda c: LFMMILoss(c, boost=0.3)),
        (["--criterion=smbr", "--mmi-weight=0.2"], lambda c: LFSMBRLoss(c, mmi_weight=0.2)),
    ],
)
def test_criteria_train_and_the_recipes_own_loss_validates(
    toy, trained, tmp_path, flags, make_loss
):
    script = toy.run("train.py", tmp_path, "--init-from", trained.ctc, *flags)
    (scores,), texts = first_batch(toy, trained.ctc)
    compiler, log = MmiTrainingGraphCompiler(toy.lang), script.result
    assert log["train"][0]["loss"] == pytest.approx(make_loss(compiler)(scores, texts).item(), 1e-4)
    assert log["valid"][0]["loss"] == pytest.approx(LFMMILoss(compiler)(scores, texts).item(), 1e-4)
    assert script.LFMMILoss.calls == 1


def test_teachers_of_other_sizes_and_trees_need_only_their_checkpoints(toy, trained, tmp_path):
    a = trained.teachers[0]
    taught = ["--teachers", *trained.teachers, "--temperature=2", "--teacher-weight=0.7"]
    log = toy.train(tmp_path, "--tree", trained.trees[0], "--init-from", a, *taught)

    (student, *teachers), texts = first_batch(toy, a, *trained.teachers)
    trees = [Tree.load(path) for path in trained.trees]
    compiler = MmiTrainingGraphCompiler(toy.lang, topology="chain", tree=trees[0])
    kl = SequenceKLLoss(compiler, trees, combine="product", temperature=2)(student, None, teachers)
    mmi = LFMMILoss(compiler)(student, texts)
    expected = {"kl_loss": kl.item(), "mmi_loss": mmi.item(), "loss": (2.8 * kl + 0.3 * mmi).item()}
    assert log["train"][0] == pytest.approx(expected, 1e-4)
    assert log["valid"][0] == pytest.approx({"loss": mmi.item(), "mmi_loss": mmi.item()}, 1e-4)


def test_stored_targets_teach_as_live_ones_and_bring_their_temperature(toy, trained, tmp_path):
    student = ["--tree", trained.intersect, "--teacher-weight=1"]
    taught, targets = ["--teachers", *trained.teachers, "--temperature=1.75"], tmp_path / "targets"
    live = toy.train(tmp_path / "live", *student, *taught)["train"]
    made = toy.train(tmp_path / "made", *student, *taught, "--targets", targets)["train"]
    read = toy.train(tmp_path / "read", *student, "--targets", targets)["train"]
    assert made == read and made[0] == pytest.approx(live[0], 0.03) and "mmi_loss" not in made[0]
    with pytest.raises(InputError, match="another tree"):
        toy.train(tmp_path / "other", "--tree", trained.trees[0], "--targets", targets)


def test_another_tree_of_the_same_size_is_refused(toy, trained, tmp_path):
    a, b = trained.trees
    assert Tree.load(a).num_leaves == Tree.load(b).num_leaves
    shutil.copy(trained.teachers[0], tmp_path)
    with pytest.raises(InputError, match=r"epoch-6.pt: was trained with .* but the flags give"):
        toy.train(tmp_path, "--tree", b, "--start-epoch=7", "--num-epochs=7")
    with pytest.raises(InputError, match=r"a/epoch-6.pt: was trained with"):
        toy.train(tmp_path, "--tree", a, "--teachers", *trained.teachers, "--teacher-trees", b, a)
    assert toy.train(tmp_path, "--tree", a, "--start-epoch=7", "--num-epochs=7")["train"]


@pytest.mark.parametrize("start", ["monophone", "teacher"])
def test_a_start_gives_a_finer_tree_its_own_loss(toy, trained, tmp_path, start):
    checkpoint = trained.first if start == "monophone" else trained.teachers[0]
    own = ["--topology=chain"] if start == "monophone" else ["--tree", trained.trees[0]]
    same, finer = (
        toy.train(tmp_path, *outputs, "--init-from", checkpoint, "--seed=1")["valid"][0]["loss"]
        for outputs in (own, ["--tree", trained.intersect])
    )
    assert finer == pytest.approx(same, 1e-3)
    assert toy.train(tmp_path, "--tree", trained.intersect)["valid"][0]["loss"] > 2 * same


def test_a_start_of_another_topology_gives_only_its_encoder(trained):
    checkpoint, model = Checkpoint.read(trained.ctc), stock.Network(24, 10)
    before = model.output.weight.clone()
    checkpoint.initialise(model, Checkpoint.read(trained.teachers[0]).recorded)
    assert model.encoder.weight.equal(checkpoint.weights["encoder.weight"])
    assert model.output.weight.equal(before)


def test_a_checkpoints_tree_counts_in_code_of_ones_own_too(toy, trained):
    a, b = map(Tree.load, trained.trees)
    ensemble = TeacherEnsemble(trained.teachers[:1], make_model=lambda: stock.Network(24, 10))
    teachers = ensemble(torch.zeros(1, 40, 8), [40])
    compiler = MmiTrainingGraphCompiler(toy.lang, topology="chain", tree=b)
    assert SequenceKLLoss(compiler, [a])(teachers[0], teachers=teachers).isfinite()
    for use in (
        SequenceKLLoss(compiler, [b]).targets,
        partial(SequenceKLLoss(compiler), teachers[0], None),
    ):
        with pytest.raises(InputError, match="teacher 1 was trained with the outputs chain-"):
            use(teachers)


def test_a_teacher_that_records_no_tree_is_asked_for_it(toy, trained, tmp_path):
    stored = torch.load(trained.teachers[1], weights_only=False)
    del stored["icefall_ts"]
    torch.save(stored, tmp_path / "old.pt")
    flags = ["--topology=chain", "--teachers", tmp_path / "old.pt"]
    with pytest.raises(InputError, match=r"old.pt: does not fit .* a flag must name that tree"):
        toy.train(tmp_path, *flags)
    assert (
        toy.train(tmp_path, *flags, "--teacher-trees", trained.trees[1])["train"][0]["kl_loss"] > 0
    )
    torch.save({"model": stored["model"]}, tmp_path / "old.pt")
    with pytest.raises(InputError, match="It holds only weights"):
        toy.train(tmp_path, *flags, "--teacher-trees", trained.trees[1])


def test_a_stock_checkpoint_teaches_only_its_own_topology(toy, trained, tmp_path):
    assert toy.train(tmp_path, "--teachers", trained.ctc, trained.ctc)["train"][0]["kl_loss"] > 0
    with pytest.raises(InputError, match="has the ctc topology, and this model has chain"):
        toy.train(tmp_path, "--topology=chain", "--teachers", trained.ctc)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--boost=0.1", "--boost goes only with --criterion bmmi"),
        ("--temperature=2", "--temperature goes only with --teachers or --targets"),
        ("--targets=x --combine=sum", "--combine goes only with --teachers"),
        ("--leaky-hmm=0.1", "--leaky-hmm goes only with our criteria"),
        ("--teachers=x.pt --criterion=smbr", "mixed with mmi, not with smbr"),
        ("--teachers=x.pt", "x.pt: cannot be read"),
        ("--targets=nowhere", "nowhere"),
        ("--ctc-updates=5", "a recipe that starts by CTC"),
    ],
)
def test_flags_that_nothing_would_read_are_refused(toy, tmp_path, flags, reason):
    with pytest.raises(InputError, match=reason):
        toy.train(tmp_path, *flags.split())


def test_a_checkpoint_of_version_1_knows_its_tree(tmp_path):
    kept = Path(__file__).parents[1] / "data/plugin/checkpoint-v1.pt"
    recorded = Checkpoint.read(kept).recorded
    assert (recorded.topology, recorded.size, recorded.id) == (
        "chain",
        10,
        "chain-fc0d11ab13dde705",
    )
    stored = torch.load(kept, weights_only=True)
    stored["icefall_ts"]["version"] = 2
    torch.save(stored, tmp_path / "later.pt")
    with pytest.raises(InputError, match=r"later.pt: format version 2 .* upgrade"):
        Checkpoint.read(tmp_path / "later.pt")
