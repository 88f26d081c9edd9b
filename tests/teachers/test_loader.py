"""attach_targets, with lhotse's own dataset and transforms, in worker processes."""

import pytest
import torch

from icefall_ts import (
    InputError,
    MmiTrainingGraphCompiler,
    SequenceKLLoss,
    TeacherEnsemble,
    TokenKLLoss,
)
from icefall_ts.teachers import (
    attach_targets,
    collate_targets,
    collate_token_targets,
    generate_targets,
    read_targets,
)
from tests.teachers.helpers import ToneReader, tone_cuts
from tests.teachers.test_stored_batches import store, student_of, wrong_frames

lhotse = pytest.importorskip("lhotse", reason="stored targets need lhotse")
pytestmark = pytest.mark.filterwarnings("ignore:__array_wrap__", "ignore:This DataLoader")


@pytest.fixture(scope="module")
def loss(toy_lang):
    return SequenceKLLoss(MmiTrainingGraphCompiler(toy_lang))


@pytest.fixture(scope="module")
def cuts(tmp_path_factory):
    return tone_cuts(tmp_path_factory.mktemp("cuts"), [6.0, 4.0, 3.0, 3.0, 2.0, 1.0])


@pytest.fixture(scope="module")
def stored(cuts, loss, tmp_path_factory):
    return store(cuts, loss, tmp_path_factory.mktemp("targets"))


def loader_of(cuts, cut_transforms=(), warps=1, **options):
    """Its masks have no width, so that the teacher can still read the warped batch."""
    lhotse.utils.fix_random_seed(0)
    augment = [lhotse.dataset.SpecAugment(80, 1, 1, 1, 1, p=0.9) for _ in range(warps)]
    dataset = lhotse.dataset.K2SpeechRecognitionDataset(False, list(cut_transforms), augment)
    sampler = [lhotse.CutSet.from_cuts(cuts[n : n + 3]) for n in range(0, len(cuts), 3)]
    return torch.utils.data.DataLoader(dataset, sampler=sampler, batch_size=None, **options)


def segments_of(batch):
    said = batch["supervisions"]
    return torch.stack([said["sequence_idx"], said["start_frame"] // 4, said["num_frames"] // 4], 1)


@pytest.mark.parametrize(
    ("warps", "options"),
    [
        (1, {"num_workers": 2}),
        (1, {"num_workers": 1, "multiprocessing_context": "spawn"}),
        (2, {}),
    ],
)
def test_each_frame_has_the_targets_of_what_it_now_holds(cuts, stored, loss, warps, options):
    noise = lhotse.CutSet.from_cuts([cuts[0].drop_supervisions().with_id("noise")])
    mix = lhotse.dataset.CutMix(noise, snr=60, p=0.5, preserve_id=True)
    loader = loader_of(stored, [lhotse.dataset.CutConcatenate(0.2, 1.5), mix], warps, **options)
    assert attach_targets(attach_targets(loader, loss, 4), loss, 4) is loader
    unwarped = []
    for batch in loader:
        own = segments_of(batch)
        for segments in (own[own[:, 2].argsort(descending=True)], own.flip(0), None):
            targets = batch["targets"].for_loss(loss, segments)
            student = student_of(batch, own if segments is None else segments)
            assert wrong_frames(targets, student) < 0.06 * warps
        cuts_of_batch = batch["supervisions"]["cut"]
        unwarped.append(wrong_frames(collate_targets(cuts_of_batch, loss, own), student))
        assert loss(student, targets=targets).isfinite()
    assert len(unwarped) == 2 and max(unwarped) > 0.3


def test_the_masks_stay_and_an_unwarped_batch_is_left_alone(stored, loss):
    loader = loader_of(stored[:3], warps=0)
    loader.dataset.input_transforms = [lhotse.dataset.SpecAugment(1000, 2, 5, p=1)]
    (batch,) = attach_targets(loader, loss, 4)
    assert (batch["inputs"] == batch["inputs"][..., :1]).all(2)[0].any()
    expected = collate_targets(stored[:3], loss).occupancy
    assert torch.equal(batch["targets"].for_loss(loss).occupancy, expected)


def test_token_targets(cuts, tmp_path):
    loss, ensemble = TokenKLLoss(temperature=2.0), TeacherEnsemble([ToneReader()])
    generate_targets(cuts[3:], ensemble, loss, tmp_path, tokenize=lambda _: [1, 2])
    stored = list(read_targets(tmp_path))
    expected = collate_token_targets(stored, loss)[1]
    stored[0].supervisions[0].text = "x y"  # As a recipe that normalises its texts does.
    (batch,) = attach_targets(loader_of(stored, num_workers=1), loss)
    tokens, log_p = batch["targets"].for_loss(loss, segments_of(batch).flip(0), [[1, 2]] * 3)
    assert tokens == [[1, 2]] * 3 and torch.equal(log_p, expected.flip(0))
    for arguments, cause in [
        ((loss,), "cut-3'.* texts have changed"),
        ((loss, None, [[1, 2], [2], [1, 2]]), "cut-4'.* other tokens"),
        ((TokenKLLoss(),), "another temperature"),
        ((loss, segments_of(batch)[:2]), "not those of this batch"),
    ]:
        with pytest.raises(InputError, match=cause):
            batch["targets"].for_loss(*arguments)


def test_refusals(cuts, stored, loss):
    with pytest.raises(InputError, match="subsampling_factor"):
        attach_targets(loader_of(stored), loss)
    with pytest.raises(InputError, match="K2SpeechRecognitionDataset"):
        attach_targets(torch.utils.data.DataLoader([1]), loss, 4)
    with pytest.raises(InputError, match="frame rate"):
        next(iter(attach_targets(loader_of(stored), loss, 2)))
    with pytest.raises(InputError, match="no stored targets"):
        next(iter(attach_targets(loader_of(cuts, num_workers=1), loss, 4)))
