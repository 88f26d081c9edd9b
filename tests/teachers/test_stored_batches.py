"""Stored targets under what icefall's data modules do to cuts and batches."""

import copy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from icefall_ts import InputError, MmiTrainingGraphCompiler, Scores, SequenceKLLoss, TeacherEnsemble
from icefall_ts.teachers import collate_targets, generate_targets, read_targets
from tests.teachers.helpers import ToneReader, batch_of, make_loss, tone_cuts

lhotse = pytest.importorskip("lhotse", reason="stored targets need lhotse")
pytestmark = pytest.mark.filterwarnings("ignore:Found cut with", "ignore:__array_wrap__")
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def loss(toy_lang):
    return SequenceKLLoss(MmiTrainingGraphCompiler(toy_lang), reduction="none")


@pytest.fixture(scope="module")
def cuts(tmp_path_factory):
    return tone_cuts(tmp_path_factory.mktemp("cuts"), [6.0, 4.0, 3.0])


def store(cuts, loss, folder, **options):
    ensemble = TeacherEnsemble([ToneReader()])
    generate_targets(cuts, ensemble, loss, folder, keep_mass=1, **options)
    return list(read_targets(folder))


def student_of(batch, segments):
    """The teacher itself, live."""
    return TeacherEnsemble([ToneReader()])(batch["inputs"], batch["supervisions"], segments)[0]


def wrong_frames(targets, student):
    differing = targets.occupancy.argmax(2) != student.log_probs.argmax(2)
    return float(differing[student.mask].float().mean())


def test_supervisions_within_a_cut_get_the_targets_of_live_teachers(cuts, loss, tmp_path):
    a, b, c = cuts
    laid_out = [a.pad(7.03, direction="left"), b.pad(4.5).append(c), c.pad(4.0)]
    batch, segments = batch_of(store(laid_out, loss, tmp_path))
    student = student_of(batch, segments)
    targets = collate_targets(batch["supervisions"]["cut"], loss, segments)
    live = loss.targets([student])
    assert torch.equal(targets.lengths, live.lengths)
    assert torch.allclose(targets.occupancy, live.occupancy, atol=1e-3)
    assert loss(student, targets=targets).abs().max() < 0.05

    # Version 1 has only the targets of the whole cut, from which the segments are taken.
    older = [copy.deepcopy(cut) for cut in laid_out]
    bare = store([cut.drop_supervisions() for cut in older], loss, tmp_path / "1")
    for cut, stored in zip(older, bare):
        for track, other in zip(cut.tracks, stored.tracks):
            track.cut.custom = other.cut.custom
    batch, segments = batch_of(older)
    sliced = collate_targets(batch["supervisions"]["cut"], loss, segments)
    assert wrong_frames(sliced, student_of(batch, segments)) < 0.01


def test_cuts_may_be_joined_and_padded_afterwards(cuts, loss, tmp_path):
    a, b, c = store(cuts, loss, tmp_path)
    batch, segments = batch_of([b.pad(4.4).append(c), a.pad(6.8, direction="both")])
    targets = collate_targets(batch["supervisions"]["cut"], loss, segments)
    assert torch.equal(targets.occupancy, collate_targets([a, b, c], loss).occupancy)
    with pytest.raises(InputError, match="frame rate"):
        collate_targets([a], loss, torch.tensor([[0, 0, 75]]))


@pytest.mark.parametrize("seed", range(3))
def test_targets_are_warped_with_their_features(cuts, loss, tmp_path, caplog, seed):
    a, b, c = store(cuts, loss, tmp_path)
    laid_out = [a, b.append(c)]
    batches = []
    for masks in (0, 10):  # The same warps, without icefall's masks and with them.
        lhotse.utils.fix_random_seed(seed)
        augment = lhotse.dataset.SpecAugment(80, 2, 5, 10, 100, p=1)
        if not masks:
            augment = lhotse.dataset.SpecAugment(80, 1, 1, 1, 1, p=1)
        batches.append(batch_of(laid_out, augment))
    (unmasked, segments), (masked, _) = batches
    student, said = student_of(unmasked, segments), masked["supervisions"]["cut"]
    assert wrong_frames(collate_targets(said, loss, segments), student) > 0.3
    targets = collate_targets(said, loss, segments, features=3 * masked["inputs"] + 1)
    assert wrong_frames(targets, student) < 0.12
    loss(student, targets=targets)
    assert not caplog.text

    plain, _ = batch_of(laid_out, lhotse.dataset.SpecAugment(None, 2, 5, 10, 100, p=1))
    same = collate_targets(said, loss, segments, features=plain["inputs"])
    assert torch.equal(same.occupancy, collate_targets(said, loss, segments).occupancy)
    collate_targets(said, loss, segments, features=plain["inputs"].flip(0))
    assert seed or "not its own" in caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_a_warp_amid_digital_silence(loss, tmp_path, caplog, seed):
    (cut,) = tone_cuts(tmp_path, [8.0])
    values = cut.load_features()
    values[:250] = values[600:] = -23.0
    np.save(tmp_path / "cut-0.npy", values)
    lhotse.utils.fix_random_seed(seed)
    augment = lhotse.dataset.SpecAugment(80, 1, 1, 1, 1, p=1)
    batch, segments = batch_of(store([cut], loss, tmp_path / "out"), augment)
    found = collate_targets(batch["supervisions"]["cut"], loss, segments, features=batch["inputs"])
    differing = found.occupancy.argmax(2) != student_of(batch, segments).log_probs.argmax(2)
    assert differing[batch["inputs"][:, 2::4, 0] > -1].float().mean() < 0.12 and not caplog.text


def test_without_features_the_loss_notices_a_warp(cuts, loss, tmp_path, caplog):
    stored = store(cuts, loss, tmp_path)
    lhotse.utils.fix_random_seed(0)
    batch, segments = batch_of(stored)
    targets, student = collate_targets(stored, loss, segments), student_of(batch, segments)
    for delay in (0, 3):
        loss(student.with_log_probs(student.log_probs.roll(delay, 1)), targets=targets)
    assert not caplog.text
    warped, _ = batch_of(stored, lhotse.dataset.SpecAugment(80, 1, 1, 1, 1, p=1))
    loss(student_of(warped, segments), targets=targets)
    for _ in range(2):
        loss(Scores(torch.zeros_like(student.log_probs), student.lengths), targets=targets)
    first, second = caplog.messages
    assert "was warped in time, so" in first and "too far from its targets" in second


def through_shar(cuts, folder, **fields):
    folder.mkdir()
    lhotse.CutSet.from_cuts(cuts).to_shar(folder, fields={"features": "numpy", **fields})
    return lhotse.CutSet.from_shar(in_dir=folder)


def test_shar_and_memory(cuts, loss, tmp_path):
    late = [
        cut.truncate(offset=1.0, keep_excessive_supervisions=False, preserve_id=True)
        for cut in cuts
    ]
    stored = store(late, loss, tmp_path / "plain")
    expected = collate_targets(stored, loss).occupancy
    source = through_shar(late, tmp_path / "source", recording="flac")
    copied = store(tmp_path / "source", loss, tmp_path / "copied")
    store(source, loss, tmp_path / "bare", copy_data=False)
    assert len(list((tmp_path / "bare").glob("shard-*/*"))) == 1
    for each in (
        through_shar(stored, tmp_path / "packed", teacher_targets="numpy"),
        [cut.move_to_memory() for cut in stored],
        copied,
        read_targets(tmp_path / "bare", source),
    ):
        each = list(each)
        assert torch.equal(collate_targets(each, loss).occupancy, expected)
        assert np.array_equal(each[0].load_features(), late[0].load_features())
    assert np.allclose(copied[0].load_audio(), late[0].load_audio(), atol=1e-4)
    with pytest.raises(InputError, match="no targets for cut 'other'"):
        list(read_targets(tmp_path / "bare", lhotse.CutSet.from_cuts([late[0].with_id("other")])))


def test_a_folder_may_move(cuts, loss, tmp_path, monkeypatch):
    in_memory = [cut.move_to_memory(load_audio=False) for cut in cuts]
    expected = collate_targets(store(in_memory, loss, tmp_path / "old"), loss).occupancy
    new = shutil.move(tmp_path / "old", tmp_path / "new")
    with pytest.raises(InputError, match=r"has moved.*read_targets"):
        collate_targets(lhotse.CutSet.from_file(new / "cuts.jsonl.gz"), loss)
    assert torch.equal(collate_targets(read_targets(new), loss).occupancy, expected)
    monkeypatch.setattr(ToneReader, "forward", lambda *_: pytest.fail("nothing is made again"))
    store(in_memory, loss, new)
    mended = list(lhotse.CutSet.from_file(new / "cuts.jsonl.gz"))
    assert torch.equal(collate_targets(mended, loss).occupancy, expected)
    assert np.array_equal(mended[0].load_features(), cuts[0].load_features())


def test_version_2_stays_readable(toy_lang):
    (cut,) = lhotse.CutSet.from_file(DATA / "targets-v2/cuts.jsonl")
    cut.teacher_targets.storage_path = str(DATA / "targets-v2")
    whole = collate_targets([cut], make_loss(toy_lang))
    part = collate_targets([cut], make_loss(toy_lang), torch.tensor([[0, 1, 1]]))
    assert (whole.occupancy[0].argmax(1).tolist(), whole.offset.tolist()) == ([5, 0], [-1.5])
    assert (part.occupancy[0].argmax(1).tolist(), part.offset.tolist()) == ([7], [0.25])
