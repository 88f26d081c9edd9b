"""The test over seeds: against t-tests where it must equal them, and by simulation."""

import math

import numpy as np
import pytest
from scipy import stats

from icefall_ts.errors import InputError
from icefall_ts.scoring.seeds import SeedComparison, compare_seeds


def experiment(random, seeds, units, seed_sd, unit_sd, gain=0.0, size=4500):
    """Errors of two systems at about 20% WER. Each has its luck with seeds, and with units."""
    words = np.ceil(size / units * random.gamma(4, 1 / 4, units))
    difficulty = 0.2 * random.gamma(16, 1 / 16, units)
    tables = []
    for shift in (0.0, -gain):
        luck = random.normal(0, seed_sd, (seeds, 1)) + random.normal(0, unit_sd, units)
        rates = np.clip(difficulty + luck + shift, 0, 1)
        tables.append(random.binomial(words.astype(int), rates))
    return tables[0], tables[1], words


def alarm_rate(trials, *shape, **options):
    random = np.random.default_rng(0)
    found = [
        SeedComparison.from_errors(*experiment(random, *shape, **options)) for _ in range(trials)
    ]
    return np.mean([each.p_value < 0.05 for each in found])


@pytest.mark.parametrize(
    ("seeds", "units", "seed_sd", "unit_sd"),
    [
        (3, 100, 0, 0),
        (3, 100, 0.02, 0),
        (3, 100, 0.005, 0.05),
        (5, 6, 0.005, 0.02),
        (3, 3, 0.01, 0.02),
    ],
)
def test_false_alarms_are_about_one_in_twenty_or_fewer(seeds, units, seed_sd, unit_sd):
    assert 0.005 < alarm_rate(1000, seeds, units, seed_sd, unit_sd) < 0.07


def test_a_real_gain_is_found():
    assert alarm_rate(200, 3, 100, 0.004, 0.0, gain=0.03) > 0.8


def test_with_one_source_of_luck_it_is_a_t_test():
    words, by_seed = np.full(4, 100.0), np.array([[20.0, 23, 21], [17, 19, 14]])
    first, second = (np.outer(each, np.ones(4)) for each in by_seed)
    welch, found = (
        stats.ttest_ind(*by_seed, equal_var=False),
        SeedComparison.from_errors(first, second, words),
    )
    assert found.p_value == pytest.approx(welch.pvalue)
    assert found.interval == pytest.approx(tuple(welch.confidence_interval()))
    paired = SeedComparison.from_errors(first, second, words, paired=True)
    assert paired.p_value == pytest.approx(stats.ttest_rel(*by_seed).pvalue)
    by_unit = SeedComparison.from_errors(first.T, second.T, words[:3])
    assert by_unit.p_value == pytest.approx(paired.p_value)


def test_transcripts_give_means_spreads_and_speakers():
    ref = {f"u{i}": ["a"] * 5 for i in range(4)}

    def run(*errors):
        return {name: ["b"] * wrong + ["a"] * (5 - wrong) for name, wrong in zip(ref, errors)}

    first, second = [run(2, 1, 0, 1), run(3, 1, 1, 1)], [run(1, 0, 0, 0), run(1, 1, 0, 1)]
    found = compare_seeds(ref, first, second, speakers=dict(zip(ref, "xyxy")))
    assert found.means == pytest.approx((25, 10)) and found.stds == pytest.approx(
        [math.sqrt(50)] * 2
    )
    tables = np.array([[2, 2], [4, 2]]), np.array([[1, 0], [1, 2]])
    assert found == SeedComparison.from_errors(*tables, np.array([10, 10]))
    assert compare_seeds(ref, first, second).units == 4
    assert compare_seeds(ref, [ref, ref], [ref, ref]).p_value == 1
    for arguments, options, message in [
        ((first[:1], second), {}, "two or more seeds"),
        ((first[0], second), {}, "a list for each system"),
        ((first * 2, second), {"paired": True}, "as many for each"),
        ((first, second), {"speakers": {}}, "'u0' has no speaker"),
        ((first, second), {"speakers": dict.fromkeys(ref, "x")}, "two speakers"),
    ]:
        with pytest.raises(InputError, match=message):
            compare_seeds(ref, *arguments, **options)
