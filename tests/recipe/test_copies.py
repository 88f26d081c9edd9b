"""Labelled copies of the training set: what they teach, and who shares them."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from icefall_ts import InputError, Scores
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import load_settings, run_experiment
from icefall_ts.recipe.data.batches import Batch, Epoch, Split, Utterance, save_features
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem, load_tree, training_compiler
from icefall_ts.recipe.plan.training import copy_folders
from icefall_ts.recipe.runner.cost import cost_of
from icefall_ts.recipe.settings.seeds import with_seed_runs
from icefall_ts.recipe.training.copies import AS_STORED, Copy, _save_occupancy
from icefall_ts.recipe.training.criteria import make_criterion
from icefall_ts.trees import Alignment, load_alignments

VERSION_1 = Path(__file__).parents[1] / "data/copy-v1"
FLAGS = [
    "corpus={train_utterances: 12, test_utterances: 2}",
    "model={network: tdnn, width: 8, dilations: [1]}",
    "training={epochs: 3, precision: float32, leaky_hmm: 0.1, xent_weight: 0.1}",
    "systems.monophone.training.epochs=1",
    "tree={leaves: 100, min_count: 1}",
    "decoding={beam: 6, max_active: 100, lm_scales: 1, word_penalties: 0}",
    "lang.lexicon=corpus",
    "systems.student={teachers: [teacher-1, teacher-2], weights: [1, 3], temperature: 2}",
    "systems.student={copies: 2, seeds: 2, training: {epochs: 3}, augmentation: {mix: 0.5}}",
]


@pytest.fixture
def run(tmp_path):
    def run_with(*more):
        settings = load_settings("synthetic", assignments=[*FLAGS, *more])
        results = run_experiment("synthetic", None, tmp_path / "exp", settings, systems=["student"])
        return tmp_path / "exp", settings, results["systems"]

    return run_with


@pytest.mark.parametrize(
    "change", ["combine: sum", "combine: product", "teacher_weight: 0.7, augmentation: {mix: 0}"]
)
def test_stored_targets_give_the_loss_and_gradient_of_the_teachers(run, change):
    root, settings, _ = run(f"systems.student={{{change}}}")
    tree, student = load_tree(root / "trees/greedy/greedy.npz"), settings.systems["student"]
    compiler = training_compiler(root / "lang", "cpu", settings.topology, tree)
    teachers = [
        TrainedSystem(root / f"models/teacher-{n}/model.pt", root / f"trees/random/random-{n}.npz")
        for n in (1, 2)
    ]
    aligned = load_alignments(root / "alignments/train.npz")
    originals = Split(root / "features/train.npz", root / "corpus/train.txt").load()
    originals = [replace(u, alignment=aligned[u.name]) for u in originals]
    stored = Copy.at(root / "copies/student/2").transcribed(originals)
    (batch,) = Epoch(stored, 100, AS_STORED, np.random.default_rng(0))
    assert [len(each.position) for each in batch.alignments] == (batch.lengths // 3).tolist()
    assert len({u.num_frames for u in stored}) > 1
    assert torch.equal(
        batch.features, Batch.of(sorted(stored, key=lambda u: u.num_frames)).features
    )

    def loss_and_gradient(system):
        criterion = make_criterion(compiler, system, teachers, Hardware(), [], [])
        torch.manual_seed(0)
        x = torch.randn(len(stored), batch.features.size(1) // 3, compiler.num_outputs)
        loss = criterion(Scores(x.requires_grad_(), batch.lengths // 3), batch)
        return loss.item(), torch.autograd.grad(loss, x)[0]

    found, expected = loss_and_gradient(student), loss_and_gradient(replace(student, copies=0))
    assert found[0] == pytest.approx(expected[0], rel=1e-3)
    torch.testing.assert_close(found[1], expected[1], atol=5e-4, rtol=0)


def test_copies_are_made_once_and_taken_in_turn(run, monkeypatch, capsys):
    taken, load = [], Copy.load
    monkeypatch.setattr(Copy, "load", lambda self: taken.append(self.features) or load(self))
    root, _, rows = run()
    assert [path.parent.name for path in taken] == ["1", "2", "1"] * 2
    assert [path.name for path in (root / "copies").iterdir()] == ["student"]
    assert taken[0].read_bytes() != taken[1].read_bytes()
    labelling = sum(cost_of(root / f"copies/student/{n}") for n in (1, 2))
    models = ("teacher-1", "teacher-2", "student")
    epochs = [
        e for name in models for e in read_json(root / f"models/{name}/history.json")["epochs"]
    ]
    total = labelling + sum(epoch["cpu_seconds"] for epoch in epochs)
    assert rows["student"]["total_training_cpu_seconds"] == pytest.approx(total, abs=0.051)

    shutil.rmtree(root / "copies")
    capsys.readouterr()
    run()
    printed = capsys.readouterr().out
    assert "copies/student/1 " in printed and "models/" not in printed
    run("systems.student.copies=3")
    printed = capsys.readouterr().out
    assert "copies/student/3 " in printed and "copies/student/1 " not in printed


@pytest.mark.parametrize(
    ("change", "owner"),
    [
        ("model: {width: 9}, seed: 5, training: {learning_rate: 0.1}", "student"),
        ("teacher_weight: 0.9", "student"),
        ("temperature: 3", "other"),
        ("augmentation: {warp: 9}", "other"),
        ("training: {leaky_hmm: 0.3}", "other"),
        ("tree: random-1", "other"),
        ("combine: product", "other"),
    ],
)
def test_students_share_copies_only_if_they_would_store_the_same(change, owner):
    same = "{criterion: sequence-kl, combine: sum, temperature: 1, teachers: teacher-1, copies: 1}"
    flags = [f"systems.student={same}", f"systems.other={same}", f"systems.other={{{change}}}"]
    settings = with_seed_runs(load_settings("synthetic", assignments=flags))
    assert copy_folders(settings, "other") == [f"copies/{owner}/1"]
    assert copy_folders(settings, "baseline") == []


@pytest.mark.parametrize(("phones", "is_kept"), [(2, True), (3, False)])
def test_a_copy_keeps_only_an_alignment_that_fits_its_frames(phones, is_kept):
    position = np.arange(phones).repeat(2)
    alignment = Alignment(np.arange(1, phones + 1), position, np.zeros_like(position))
    original = Utterance("u", np.zeros((3 * len(position), 2)), "A WORD", alignment)
    (batch,) = Epoch(
        Copy.at(VERSION_1).transcribed([original]), 9, AS_STORED, np.random.default_rng(0)
    )
    assert (batch.texts, batch.lengths.tolist()) == (["A WORD"], [6])
    assert (batch.alignments is not None) == is_kept


def test_a_copy_of_version_1_opens_and_a_truncated_one_is_named(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    (utterance,) = Copy.at(folder).load()
    assert (utterance.name, utterance.features.shape) == ("u", (6, 2))
    assert utterance.frame_targets.occupancy.tolist() == [[1, 0], [0.25, 0.75]]
    assert utterance.frame_targets.offset == -1.5
    (folder / "occupancy.f16").write_bytes(b"\0\0")
    with pytest.raises(InputError, match=r"occupancy\.f16: missing or truncated"):
        Copy.at(folder).load()


def test_a_copy_in_a_store_opens_and_damage_is_named(tmp_path):
    folder = shutil.copytree(VERSION_1.with_name("copy-store-v1"), tmp_path / "copy")
    (utterance,) = Copy.at(folder).load()
    found = np.asarray(utterance.frame_targets.occupancy)
    assert np.allclose(found, [[1, 0], [0.25, 0.75]], atol=5e-4)
    for size in (30, 0):
        os.truncate(folder / "occupancy.store", size)
        with pytest.raises(InputError, match=r"occupancy\.store: .*(damaged|truncated)"):
            Copy.at(folder).load()


def test_a_copy_that_is_made_again_has_its_old_index_so_nothing_is_retrained(tmp_path):
    rows = [("u", np.random.default_rng(0).dirichlet(np.ones(5), 4).astype(np.float32))]
    _save_occupancy(tmp_path / "new.npz", rows)
    save_features(tmp_path / "old.npz", rows)
    assert (tmp_path / "new.npz").read_bytes() == (tmp_path / "old.npz").read_bytes()
