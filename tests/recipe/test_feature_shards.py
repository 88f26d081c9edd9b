"""Features are made in shards, which a rerun keeps and processes share."""

import json
from pathlib import Path

import numpy as np
import pytest

from icefall_ts.formats.files import write_lines
from icefall_ts.recipe.corpora import SPLITS
from icefall_ts.recipe.corpora.an4 import prepare_an4
from icefall_ts.recipe.corpora.loading import load_samples
from icefall_ts.recipe.data import features
from icefall_ts.recipe.data.batches import load_features
from icefall_ts.recipe.settings.data import CorpusSettings, FeatureSettings


@pytest.fixture
def cuts(an4_folder, monkeypatch):
    """Six utterances of three speakers, in three shards."""
    monkeypatch.setattr(features, "_SHARD_CUTS", 2)
    cuts = prepare_an4(an4_folder, CorpusSettings(dev_speakers=1)).cuts["train"]
    return cuts[::2] + cuts[1::2]


def compute(folder, cuts):
    write_lines(folder / "cuts.jsonl", (json.dumps(cut.to_dict()) for cut in cuts))
    manifests = dict.fromkeys(SPLITS, folder / "cuts.jsonl")
    features.compute_features(folder, manifests, FeatureSettings())


def assert_normalised_as_a_whole(folder, cuts):
    raw = [features.filterbanks(load_samples(cut), 16000, 40) for cut in cuts]
    centred = [rows - np.concatenate(raw[n % 3 :: 3]).mean(0) for n, rows in enumerate(raw)]
    stored = load_features(folder / "train.npz")
    assert list(stored) == [cut.id for cut in cuts]
    expected = np.concatenate(centred) / np.concatenate(centred).std()
    assert np.allclose(np.concatenate(list(stored.values())), expected, atol=3e-3)
    assert not list(folder.glob("*-shards"))


def test_a_rerun_makes_only_the_shards_that_are_missing_or_damaged(cuts, tmp_path, monkeypatch):
    heard = []

    def hear_until_the_sixth(cut):
        heard.append(cut.id)
        if len(heard) == 6:
            raise KeyboardInterrupt
        return load_samples(cut)

    monkeypatch.setattr(features, "load_samples", hear_until_the_sixth)
    with pytest.raises(KeyboardInterrupt):
        compute(tmp_path, cuts)
    (tmp_path / "train-shards/shard-000000.f32").write_bytes(b"")
    compute(tmp_path, cuts)
    assert heard[6:10] == [cuts[n].id for n in (0, 1, 4, 5)]
    assert_normalised_as_a_whole(tmp_path, cuts)


def test_each_rank_makes_its_own_shards(cuts, tmp_path, monkeypatch):
    made = []

    def two_ranks(work, shards):
        for rank in (1, 0):
            work(rank, 2)
            made.append(sorted(path.stem[-1] for path in tmp_path.glob("*-shards/*.f32")))

    monkeypatch.setattr(features, "share_out", two_ranks)
    compute(tmp_path, cuts)
    assert made[:2] == [["1"], ["0", "1", "2"]]
    assert_normalised_as_a_whole(tmp_path, cuts)


def test_a_shard_of_version_1_is_read():
    stem = Path(__file__).parents[1] / "data/recipe/filterbanks-v1/shard-000000"
    raw = features._RawFeatures([stem], FeatureSettings(bins=8))
    ((name, rows),) = raw.normalised(raw.front_end())
    assert (name, rows.shape) == ("a", (5, 8))
    assert rows.std() == pytest.approx(1, abs=0.01) and np.abs(rows.mean(0)).max() < 0.01
