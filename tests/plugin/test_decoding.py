"""A patched decode.py, and the commands that run a recipe's model over a corpus."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from lhotse import CutSet, load_manifest

from icefall_ts import InputError
from icefall_ts.formats import read_frame_scores, read_transcripts
from icefall_ts.formats.frame_scores import outputs_id_of
from icefall_ts.formats.shards import finished_shards
from icefall_ts.plugin.checkpoints import Checkpoint
from icefall_ts.trees import TreeStats, load_alignments
from tests.plugin.conftest import SPOKEN
from tests.plugin.test_mmi_training import first_batch
from tests.toy import TOKENS


def wrong(results):
    ((_, rows),) = results.items()
    assert len(rows) == 32
    return [name for name, reference, words in rows if reference != words]


def test_without_flags_the_recipe_searches_for_itself(toy, trained):
    assert toy.decode(trained.ctc.parent, "--epoch=8")["test"] == {"own": 5}
    with pytest.raises(InputError, match=r"tree of 10 leaves .* give a word n-gram by --lm"):
        toy.decode(trained.teachers[0].parent, "--epoch=6")


def test_a_model_with_a_tree_and_an_ensemble_find_the_words(toy, trained):
    a, b = trained.teachers
    assert wrong(toy.decode(b.parent, "--epoch=6", "--lm", toy.lm)["test"]) == []
    found = toy.decode(
        a.parent, "--epoch=6", "--lm", toy.lm, "--ensemble", b, "--retime=first", "--tune-on=dev"
    )
    assert wrong(found["test"]) == [] and found["dev"].keys() == found["test"].keys()
    assert next(iter(found["test"])).startswith("joint_lm_scale_")
    with pytest.raises(InputError, match="must name the first test set, dev"):
        toy.decode(a.parent, "--epoch=6", "--lm", toy.lm, "--tune-on=test")


def test_a_student_on_the_intersect_states_learns_from_its_teachers_alone(toy, trained, tmp_path):
    taught = ["--teachers", *trained.teachers, "--teacher-weight=1"]
    toy.train(tmp_path, "--tree", trained.intersect, *taught, "--num-epochs=8")
    assert wrong(toy.decode(tmp_path, "--epoch=8", "--lm", toy.lm)["test"]) == []


def test_an_export_teaches_by_itself(toy, trained, tmp_path):
    shutil.copy(trained.teachers[1], tmp_path)
    toy.decode(tmp_path, "--epoch=6", "--export=1")
    exported, whole = (
        toy.train(tmp_path / "student", "--topology=chain", "--teachers", tmp_path / name)
        for name in ("pretrained.pt", "epoch-6.pt")
    )
    assert exported == whole


def test_epochs_with_different_trees_are_not_averaged(toy, trained, tmp_path):
    for epoch, path in enumerate(trained.teachers, start=1):
        shutil.copy(path, tmp_path / f"epoch-{epoch}.pt")
    with pytest.raises(InputError, match="cannot be averaged"):
        toy.decode(tmp_path, "--epoch=2", "--avg=2", "--lm", toy.lm)


def test_scores_and_graphs_of_different_trees_do_not_mix(toy, trained, tmp_path, capsys):
    lang = ["--lang-dir", toy.lang]
    for name, teacher, tree in zip("ab", trained.teachers, trained.trees):
        scores = ["-o", tmp_path / name, "--shard-size=10"]
        assert toy.command("frame-scores", teacher, toy.cuts, *scores) == 0
        model = ["--topology=chain", "--tree", tree, "-o", tmp_path / f"{name}.npz"]
        assert toy.command("graph", *lang, "--lm", toy.lm, *model) == 0
    a, b, hyp = tmp_path / "a", tmp_path / "b", tmp_path / "hyp.txt"
    assert toy.command("decode", tmp_path / "a.npz", a, "-o", hyp) == 0
    spoken = {cut.id: cut.supervisions[0].text.split() for cut in load_manifest(toy.cuts)}
    assert {name: list(words) for name, words in read_transcripts(hyp).items()} == spoken

    swapped = ["--topology=chain", "--tree", trained.trees[1], "--tree", trained.trees[0]]
    for command, reason in [
        (["decode", tmp_path / "b.npz", a], "but the graph was built for chain-"),
        (["combine-frames", a, b, "-o", tmp_path / "mixed.npz"], "have different trees"),
        (["overlap", a, b, *lang, *swapped], "--topology and its --tree give"),
    ]:
        assert toy.command(*command) == 1 and reason in capsys.readouterr().err
    with pytest.raises(InputError, match="but the graph was built for"):
        toy.decode(trained.teachers[0].parent, "--epoch=6", "--graph", tmp_path / "b.npz")


def test_stored_scores_are_the_models_own(toy, trained, tmp_path):
    assert toy.command("frame-scores", trained.teachers[1], toy.cuts, "-o", tmp_path) == 0
    stored, ((scores,), _) = read_frame_scores(tmp_path), first_batch(toy, trained.teachers[1])
    assert outputs_id_of(stored) == Checkpoint.read(trained.teachers[1]).recorded.id
    longest = max(list(load_manifest(toy.cuts))[:8], key=lambda cut: cut.duration)
    np.testing.assert_allclose(stored[longest.id], scores.log_probs[0].detach(), atol=1e-4)


def test_alignments_follow_the_features_and_give_the_same_statistics_again(toy, trained, tmp_path):
    alignments = {}
    for stem in finished_shards(trained.ali, "alignments"):
        alignments |= load_alignments(stem.with_suffix(".npz"))
    for cut in load_manifest(toy.cuts):
        phones = [TOKENS[phone] for phone in alignments[cut.id].phones if TOKENS[phone] != "SIL"]
        assert phones == " ".join(SPOKEN[w] for w in cut.supervisions[0].text.split()).split()
    again = [toy.lang, toy.cuts, trained.ali, tmp_path / "stats.npz", "--subsampling-factor=4"]
    assert toy.command("tree", "stats", *again) == 0
    ours, theirs = TreeStats.load(trained.ali / "stats.npz"), TreeStats.load(tmp_path / "stats.npz")
    np.testing.assert_allclose(ours.moments, theirs.moments)


def test_a_ctc_model_aligns_and_is_told_how_to_reach_a_chain_tree(toy, trained, tmp_path, capsys):
    assert toy.command("align", trained.ctc, toy.cuts, "-o", tmp_path) == 0
    assert TreeStats.load(tmp_path / "stats.npz").num_states == 1
    again = [toy.lang, toy.cuts, tmp_path, tmp_path / "chain.npz", "--subsampling-factor=4"]
    assert toy.command("tree", "stats", *again) == 1
    assert "--topology chain --init-from" in capsys.readouterr().err


def test_ranks_divide_and_a_rerun_makes_only_what_changed(toy, trained, tmp_path, monkeypatch):
    folder, cuts = tmp_path / "ali", load_manifest(toy.cuts).to_eager()

    def made(rank=0, size=1, model=trained.first):
        monkeypatch.setenv("RANK", str(rank))
        monkeypatch.setenv("WORLD_SIZE", str(size))
        CutSet.from_cuts(cuts).to_file(tmp_path / "cuts.jsonl")
        before = {path: path.stat().st_ino for path in folder.glob("shard-??????.stats.npz")}
        arguments = [model, tmp_path / "cuts.jsonl", "-o", folder, "--shard-size=10"]
        assert toy.command("align", *arguments) == 0
        now = sorted(folder.glob("shard-??????.stats.npz"))
        return [int(path.name[6:12]) for path in now if before.get(path) != path.stat().st_ino]

    assert made(1, 2) == [1, 3] and not (folder / "stats.npz").exists()
    with pytest.raises(InputError, match="unfinished"):
        finished_shards(folder, "alignments")
    assert made(0, 2) == [0, 2] and made() == []
    whole = TreeStats.load(trained.ali / "stats.npz").moments
    np.testing.assert_allclose(TreeStats.load(folder / "stats.npz").moments, whole)

    (folder / "shard-000003.npz").write_bytes(b"cut short")
    cuts[12].supervisions[0].text = "Z " * 40
    cuts[13].supervisions[0].text = None
    assert made() == [1, 3]
    assert sorted((folder / "unaligned.txt").read_text().splitlines()) == [
        f"cut-12 {cuts[12].num_frames // 4} frames are too few for its 40 words",
        "cut-13 it has no transcript",
    ]
    assert made(model=trained.teachers[0]) == [0, 1, 2, 3]
    assert toy.command("frame-scores", trained.first, toy.cuts, "-o", folder) == 1


def test_shards_of_version_1_hold_frame_scores_of_version_2():
    stored = read_frame_scores(Path(__file__).parents[1] / "data/plugin/scores-v1")
    assert list(stored) == ["cut-0", "cut-1"] and outputs_id_of(stored) == "chain-fc0d11ab13dde705"
    np.testing.assert_allclose(np.exp(stored["cut-1"]).sum(axis=1), 1, atol=1e-5)
