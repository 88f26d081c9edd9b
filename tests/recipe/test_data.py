from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts.errors import InputError
from icefall_ts.recipe.data.augment import distort, shortest_length, stretch_alignment
from icefall_ts.recipe.data.batches import Batch, Epoch, Utterance
from icefall_ts.recipe.decoding.tuning import steadiest_minimum
from icefall_ts.recipe.models.checkpoints import load_model, save_checkpoint
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.settings.training import AugmentationSettings, ModelSettings
from icefall_ts.trees import Alignment

DATA = Path(__file__).parents[1] / "data/recipe"
NOTHING = dict.fromkeys(vars(AugmentationSettings()), 0)


def aligned(durations):
    position = np.repeat(np.arange(len(durations)), durations)
    states = np.append(0, np.diff(position) == 0)
    return Alignment(1 + np.arange(len(durations)), position, states)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=12), st.integers(0, 60))
def test_a_stretched_alignment_keeps_every_phone_in_order(durations, spare):
    alignment = aligned(durations)
    length = shortest_length(alignment) + spare
    stretched = stretch_alignment(alignment, length)
    assert stretched.num_frames == length
    assert (np.diff(stretched.position) >= 0).all()
    assert set(stretched.position) == set(range(len(durations)))
    same = stretch_alignment(alignment, alignment.num_frames)
    assert np.array_equal(same.position, alignment.position)


def test_alignments_follow_the_features_through_an_epoch():
    rng = np.random.default_rng(0)
    alignments = [aligned(rng.integers(5, 12, size)) for size in rng.integers(2, 20, 30)]
    # Each feature frame holds the position of its phone.
    utterances = [
        Utterance(str(i), np.repeat(a.position, 3)[:, None] * np.ones(8, np.float32), "", a)
        for i, a in enumerate(alignments)
    ]
    settings = AugmentationSettings(**NOTHING | {"stretch": 0.3})
    batches = list(Epoch(utterances, 10.0, settings, rng))
    seen = [utterance for batch in batches for utterance in batch.utterances]
    assert sorted(u.name for u in seen) == sorted(u.name for u in utterances)
    assert max(batch.lengths.sum() for batch in batches) <= 10.0 * 100
    ratios = [u.num_frames / alignments[int(u.name)].num_frames for u in seen]
    assert min(ratios) < 0.85 and max(ratios) > 1.15
    for utterance in seen:
        assert np.abs(utterance.features[1::3, 0] - utterance.alignment.position).max() < 0.51


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"shift": 50.0},
        {"warp": 1.0},
        {"gain": 1.0},
        {"frequency_masks": 5, "frequency_mask_bins": 99},
        {"time_masks_per_second": 20, "time_mask_frames": 99},
    ],
)
def test_each_distortion_acts_on_a_copy(changes):
    features = np.random.default_rng(0).normal(size=(60, 10)).astype(np.float32)
    original, settings = features.copy(), AugmentationSettings(**NOTHING | changes)
    distorted = distort(features, 60, settings, np.random.default_rng(1))
    assert np.array_equal(features, original)
    assert np.allclose(distorted, features, atol=1e-5) == (not changes)


@pytest.mark.parametrize("network", ["tdnn", "cnn-tdnn", "tdnn-lstm"])
def test_scores_do_not_depend_on_the_batch(tmp_path, network):
    torch.manual_seed(0)
    model = make_network(8, 5, ModelSettings(network, width=12, cells=6, projection=3))
    torch.nn.init.normal_(model.output.weight)
    save_checkpoint(tmp_path / "model.pt", model)
    rng = np.random.default_rng(0)
    utterances = [Utterance("", rng.normal(size=(n, 8))) for n in (1, 23, 24, 100)]
    batch = Batch.of(utterances)
    together, lengths = load_model(tmp_path / "model.pt")(batch.features, batch.lengths)
    assert lengths.tolist() == [u.num_frames for u in utterances] == [1, 8, 8, 34]
    for rows, utterance in zip(together, utterances):
        batch = Batch.of([utterance])
        alone = model.eval()(batch.features, batch.lengths)[0][0]
        assert torch.allclose(
            rows[: utterance.num_frames], alone[: utterance.num_frames], atol=1e-5
        )


def test_a_version_1_checkpoint_loads():
    scores, _ = load_model(DATA / "checkpoint-v1.pt")(torch.zeros(1, 3, 2), torch.tensor([3]))
    assert scores.tolist() == [[[1.0, 2.0]]]


@pytest.mark.parametrize("size", [0, 10, 500, -30])
def test_a_truncated_checkpoint_is_named(tmp_path, size):
    (tmp_path / "cut.pt").write_bytes((DATA / "checkpoint-v1.pt").read_bytes()[:size])
    with pytest.raises(InputError, match=r"cut\.pt: damaged"):
        load_model(tmp_path / "cut.pt")


def test_tuning_prefers_a_valley_to_a_lucky_dip():
    assert steadiest_minimum(np.array([40, 29, 40, 31, 30, 31, 40])) == (4,)
    assert steadiest_minimum(np.array([[9, 9], [9, 1]])) == (1, 1)


def test_workers_prepare_the_batches_that_the_release_did():
    features = np.random.default_rng(0).normal(size=(9, 90, 8)).astype(np.float16)
    utterances = [Utterance(str(n), rows, "", aligned([9, 21])) for n, rows in enumerate(features)]
    before, digests = torch.get_rng_state(), []
    for workers in (0, 2):
        rng = np.random.default_rng(1)
        batches = list(Epoch(utterances, 2.0, AugmentationSettings(), rng, workers=workers))
        digests.append([(b.features.tolist(), b.alignments[0].position.tolist()) for b in batches])
    assert digests[0] == digests[1]
    assert torch.equal(torch.get_rng_state(), before)
    assert sum(b.features.abs().double().sum() for b in batches) == pytest.approx(
        1647.3844, rel=1e-6
    )
