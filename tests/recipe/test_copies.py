"""Labelled copies of the training set: what they teach, and who shares them."""

import os
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from icefall_ts import InputError, MmiTrainingGraphCompiler, Scores
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import load_settings, run_experiment
from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.data.batches import Batch, Epoch, Split, Utterance
from icefall_ts.recipe.models.system import TrainedSystem, load_tree, training_compiler
from icefall_ts.recipe.runner.cost import cost_of
from icefall_ts.recipe.runs.seeds import with_seed_runs
from icefall_ts.recipe.supervision import copies
from icefall_ts.recipe.supervision.base import Setup
from icefall_ts.recipe.supervision.copies import AS_STORED, Copy, LabelledCopies, open_copy
from icefall_ts.recipe.training import clustering
from icefall_ts.teachers import read_targets
from icefall_ts.teachers.stored.makers import SequenceMaker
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
    setup = Setup(compiler, student, teachers, copies=[root / "copies/student/2"])
    stored = LabelledCopies(setup).speech(originals, epoch=1)
    (batch,) = Epoch(stored, 100, AS_STORED, np.random.default_rng(0))
    assert [len(each.position) for each in batch.alignments] == (batch.lengths // 3).tolist()
    assert len({u.num_frames for u in stored}) > 1
    assert torch.equal(
        batch.features, Batch.of(sorted(stored, key=lambda u: u.num_frames)).features
    )

    def loss_and_gradient(system):
        criterion = criterion_of(system).build(replace(setup, settings=system))
        torch.manual_seed(0)
        x = torch.randn(len(stored), batch.features.size(1) // 3, compiler.num_outputs)
        loss = criterion(Scores(x.requires_grad_(), batch.lengths // 3), batch)
        return loss.item(), torch.autograd.grad(loss, x)[0]

    found, expected = loss_and_gradient(student), loss_and_gradient(replace(student, copies=0))
    assert found[0] == pytest.approx(expected[0], rel=1e-3)
    torch.testing.assert_close(found[1], expected[1], atol=5e-4, rtol=0)


def test_copies_are_made_once_and_taken_in_turn(run, monkeypatch, capsys):
    taken, speech = [], LabelledCopies.speech

    def spy(self, utterances, epoch):
        found = speech(self, utterances, epoch)
        taken.append(found[0].features.tobytes())
        return found

    monkeypatch.setattr(LabelledCopies, "speech", spy)
    root, _, rows = run()
    first, second = (
        [rows.tobytes() for rows in Copy(root / f"copies/student/{n}").features().values()]
        for n in (1, 2)
    )
    assert [(each in first, each in second) for each in taken] == [(1, 0), (0, 1), (1, 0)] * 2
    assert [path.name for path in (root / "copies").iterdir()] == ["student"]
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
    assert LabelledCopies.folders(settings, "other") == [f"copies/{owner}/1"]
    assert LabelledCopies.folders(settings, "baseline") == []


def test_a_copy_that_its_alignment_does_not_fit_frees_only_itself(monkeypatch):
    def original(name, phones):
        position = np.arange(phones).repeat(2)
        alignment = Alignment(np.arange(1, phones + 1), position, np.zeros_like(position))
        return Utterance(name, np.zeros((3 * len(position), 2)), "A WORD", alignment)

    two_frames = np.zeros((6, 2))
    monkeypatch.setattr(Copy, "features", lambda self: {"fits": two_frames, "long": two_frames})
    source = LabelledCopies(Setup(None, None, copies=[Path("copy")]))
    stored = source.speech([original("fits", 2), original("long", 3)], epoch=1)
    (batch,) = Epoch(stored, 9, AS_STORED, np.random.default_rng(0))
    kept, freed = batch.alignments
    assert batch.texts == ["A WORD"] * 2 and kept.frame_phones.tolist() == [1, 2] and freed is None


def test_shards_of_copies_and_alignments_outlast_an_interruption(run, monkeypatch, tmp_path):
    monkeypatch.setattr(copies, "_IN_A_SHARD", 5)
    monkeypatch.setattr(clustering, "_IN_A_SHARD", 5)
    calls = Counter()

    def failing_once(owner, method):
        """Its second call is that for the second shard of three."""
        real = getattr(owner, method)

        def counted(*given, **more):
            calls[method] += 1
            if calls[method] == 2:
                raise OSError("No space left on device")
            return real(*given, **more)

        monkeypatch.setattr(owner, method, counted)

    failing_once(MmiTrainingGraphCompiler, "align")
    failing_once(copies, "save_features")
    failing_once(SequenceMaker, "make")
    for _ in range(3):
        with pytest.raises(OSError, match="No space"):
            run("systems.student={copies: 1, seeds: 1}")
    root, _, _ = run("systems.student={copies: 1, seeds: 1}")
    assert calls == {"align": 4, "save_features": 4, "make": 4}
    names = Split(root / "features/train.npz", root / "corpus/train.txt").texts().keys()
    assert load_alignments(root / "alignments/train.npz").keys() == names
    assert {cut.id for cut in read_targets(root / "copies/student/1/targets")} == names
    assert {path.name for path in (root / "alignments").iterdir()} == {"stamp.json", "train.npz"}


def stored_targets(folder):
    return open_copy(folder).targets([Utterance("u", open_copy(folder).features()["u"])], None)


def test_a_copy_of_version_1_opens_and_a_truncated_one_is_named(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    assert open_copy(folder).features()["u"].shape == (6, 2)
    assert stored_targets(folder).occupancy.tolist() == [[[1, 0], [0.25, 0.75]]]
    assert stored_targets(folder).offset.tolist() == [-1.5]
    (folder / "occupancy.f16").write_bytes(b"\0\0")
    with pytest.raises(InputError, match=r"occupancy\.f16: missing or truncated"):
        open_copy(folder)


def test_a_copy_in_a_store_opens_and_damage_is_named(tmp_path):
    folder = shutil.copytree(VERSION_1.with_name("copy-store-v1"), tmp_path / "copy")
    assert np.allclose(stored_targets(folder).occupancy, [[[1, 0], [0.25, 0.75]]], atol=5e-4)
    for size in (30, 0):
        os.truncate(folder / "occupancy.store", size)
        with pytest.raises(InputError, match=r"occupancy\.store: .*(damaged|truncated)"):
            open_copy(folder)
