"""Speed perturbation, and the mixtures and splices that only a student can learn from."""

import numpy as np
import pytest

from icefall_ts.recipe.data.augment import Filterbank
from icefall_ts.recipe.data.batches import Epoch, Utterance
from icefall_ts.recipe.data.blending import Blend, Piece
from icefall_ts.recipe.data.features import filterbanks
from icefall_ts.recipe.settings.training import AugmentationSettings

PLAIN = {"stretch": 0, "shift": 0, "warp": 0, "gain": 0}
PLAIN |= {"frequency_masks": 0, "time_masks_per_second": 0}
CONSTANT = [Utterance(str(n), np.full((300, 4), n, np.float16), "A") for n in range(6)]


def epoch(utterances, seed=0, workers=0, **settings):
    augmentation, rng = AugmentationSettings(**settings), np.random.default_rng(seed)
    batches = Epoch(utterances, 7, augmentation, rng, workers=workers)
    return [utterance for batch in batches for utterance in batch.utterances]


def tone(hertz, seconds=0.6):
    return np.sin(2 * np.pi * hertz * np.arange(round(16000 * seconds)) / 16000)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_speed_moves_tempo_and_frequency_as_resampling_does():
    original = Utterance("", filterbanks(tone(2000, 3), 16000, 80))
    heard = epoch([original] * 6, **PLAIN, speed=0.3)
    assert len({len(utterance.features) for utterance in heard}) > 3
    for utterance in heard:
        speed = len(original.features) / len(utterance.features)
        resampled = filterbanks(tone(2000 * speed), 16000, 80)
        assert abs(utterance.features[20].argmax() - resampled[20].argmax()) <= 1
    assert Filterbank().source_bins(80, 1.0) == pytest.approx(np.arange(80))


def test_a_mixture_adds_energies_or_logarithms():
    corpus = [np.log([[1.0], [4.0]]) / 2, np.log([[8.0], [4.0]]) / 2]
    own, other = [Piece(0, 0, 2)], Piece(1, 0, 2)
    mixed = Blend(own, other, 0.25).apply(corpus, scale=2)
    assert np.exp(2 * (mixed[1] - mixed[0])) == pytest.approx(4 / (0.75 * 1 + 0.25 * 8))
    assert mixed.mean() == pytest.approx(corpus[0].mean())
    mixup = Blend(own, other, 0.25, in_power=False).apply(corpus, scale=2)
    assert mixup == pytest.approx(0.75 * corpus[0] + 0.25 * corpus[1])


def test_a_splice_goes_on_in_other_utterances_and_has_no_transcript():
    for utterance in epoch(CONSTANT, **PLAIN, splice=1, splice_seconds=0.5):
        sources, own = utterance.features[:, 0], int(utterance.name)
        assert len(sources) == 300 and not utterance.text
        assert (sources[:25] == own).all() and (sources[75:] != own).all()
    assert {u.text for u in epoch(CONSTANT * 4, **PLAIN, mix=0.5)} == {"", "A"}


def test_severity_widens_the_distortions():
    def spread(severity):
        heard = epoch(CONSTANT[:1] * 60, **PLAIN | {"gain": 1}, severity=severity)
        return np.std([utterance.features[0] for utterance in heard])

    assert 2 < spread(5) / spread(1) < 4.5


@pytest.mark.filterwarnings("ignore")
def test_the_seed_decides_and_the_workers_do_not():
    def heard(seed, workers):
        drawn = epoch(CONSTANT, seed, workers, mix=0.5, splice=0.5, severity=2, speed=0.1)
        return b"".join(utterance.features.tobytes() for utterance in drawn)

    assert heard(0, 0) == heard(0, 2) != heard(1, 0)
