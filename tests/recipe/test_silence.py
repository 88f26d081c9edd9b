"""Silence leaves the samples as they would have been without it, and times come back right."""

import numpy as np
import pytest
import soundfile

from icefall_ts.recipe.export.silence import SilenceRemover

RATE = 16000
STEP = 2.0**-15


def noise(seconds, deviation, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, round(seconds * RATE))


def speech(seconds=2.0):
    """Syllables at up to -23 dB, over a background of -66 dB that has a pause at either end."""
    time = np.arange(round(seconds * RATE)) / RATE
    loudness = np.sin(4 * np.pi * time) ** 2 * ((time > 0.25) & (time < seconds - 0.25))
    return 0.1 * loudness * np.sin(2 * np.pi * 300 * time) + noise(seconds, 5e-4, seed=1)


def remove(*parts):
    remover, samples = SilenceRemover(RATE), np.concatenate(parts).astype(np.float32)
    return np.concatenate([[], *remover.remove(np.array_split(samples, 7))]), remover


SILENCES = {
    "zeros": lambda seconds: 0 * noise(seconds, 1),
    "an offset": lambda seconds: 0 * noise(seconds, 1) + 0.01,
    "rare steps": lambda seconds: noise(seconds, 0.25).round() * STEP,
    "dither": lambda seconds: noise(seconds, 1).round() * STEP,
    "hiss": lambda seconds: noise(seconds, 1e-4),
}


@pytest.mark.parametrize("kind", SILENCES)
@pytest.mark.parametrize("seconds", [0.5, 3.003, 70])
@pytest.mark.parametrize("place", [0, 14_001, 32_000], ids=["before", "within", "after"])
def test_silence_is_cut_out_to_the_sample(kind, seconds, place):
    said, silence = speech(), SILENCES[kind](seconds)
    sound, remover = remove(said[:place], silence, said[place:])
    slack = 0 if kind in ("zeros", "an offset") else 16
    assert abs(len(sound) - len(said)) <= slack
    for first, last in ((5000, 9000), (20_000, 24_000)):
        later = len(silence) if place < first else 0
        assert remover.restore((first, last)) == pytest.approx(
            (first + later, last + later), abs=slack
        )


@pytest.mark.parametrize("deviation", [0, STEP, 5e-4, 5e-3])
@pytest.mark.parametrize("seconds", [0.3, 130])
def test_silence_alone_leaves_nothing(deviation, seconds):
    samples = noise(seconds, deviation)
    samples[len(samples) // 2 :][:50] += 20 * deviation  # A click.
    assert not len(remove(samples)[0])


def test_silences_of_several_kinds_go_together():
    said, dither, zeros = speech(), SILENCES["dither"](0.2), np.zeros(RATE)
    sound, remover = remove(dither, zeros, said, dither, said, zeros, dither)
    assert len(sound) == pytest.approx(2 * len(said), abs=16)
    assert remover.restore((40_000, 41_000)) == pytest.approx((62_400, 63_400), abs=16)


def test_a_long_pause_keeps_half_a_second_beside_speech():
    pause = noise(20, 5e-4)
    sound, remover = remove(pause, speech(), pause, speech(), pause)
    assert len(sound) / RATE == pytest.approx(2 * (0.5 + 1.5 + 0.5), abs=0.1)
    assert remover.restore((3 * RATE, 4 * RATE))[0] / RATE == pytest.approx(42.25, abs=0.1)


@pytest.mark.parametrize("gain", [5, 1, 0.1, 0.01])
def test_speech_is_kept_however_quiet(gain):
    assert len(remove(gain * speech(10))[0]) == 10 * RATE


def test_a_short_and_faint_pause_is_kept():
    assert len(remove(speech(), SILENCES["hiss"](0.3), speech())[0]) == 4.3 * RATE


def test_speech_under_noise_is_kept():
    assert len(remove(0.1 * (speech(10) + noise(10, 0.04)))[0]) == 10 * RATE


def test_a_word_is_not_stretched_over_a_long_silence():
    said = speech()
    _, remover = remove(said[:14_000], np.zeros(RATE), said[14_000:])
    assert remover.restore((11_000, 14_500)) == (11_000, 14_000)
    assert remover.restore((13_500, 17_000)) == (14_000 + RATE, 17_000 + RATE)
    _, remover = remove(said[:14_000], np.zeros(800), said[14_000:])
    assert remover.restore((11_000, 14_500)) == (11_000, 15_300)


def test_real_utterances_lose_nothing_and_gain_nothing(shared):
    for path in sorted((shared / "corpora/an4/wav/an4test_clstk").glob("*/*.flac"))[::10]:
        said, dither = soundfile.read(path)[0], SILENCES["dither"](2)
        assert np.array_equal(remove(said)[0], said)
        padded, _ = remove(dither, said[:9000], dither, said[9000:], dither)
        assert len(padded) == pytest.approx(len(said), abs=16)
