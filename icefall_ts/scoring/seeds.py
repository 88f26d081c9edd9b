"""Whether one way of training beats another, over both new seeds and new test data.

The errors of one system form a table of seeds by units, which are utterances or speakers. Both
are random, and they are crossed. The variance of a mean WER therefore has three parts: from the
units, from the seeds, and from their interaction. The spread between units shows the first and
the third; the spread between seeds shows the second and the third. So

    variance = between units + between seeds - interaction,

and the difference over its root is taken as Student's t, with Satterthwaite's degrees of freedom.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from icefall_ts.errors import InputError
from icefall_ts.formats.transcripts import Transcripts
from icefall_ts.scoring.wer import ErrorCounts, word_errors


class _Variance(NamedTuple):
    """An estimate, and its degrees of freedom."""

    value: float
    freedom: float


@dataclass(frozen=True)
class SeedComparison:
    """Two systems, each trained with several seeds. All rates are in percent.

    Attributes:
        means, stds: for the first and the second system, the mean WER of its seeds and their
            sample standard deviation.
        seeds: how many each has.
        units: the number of utterances or speakers.
        difference: the first mean less the second. A positive one favours the second system.
        interval: the 95% interval of `difference`.
        p_value: two-sided. It and the interval are NaN for a difference that varies neither
            between seeds nor between units.
    """

    means: tuple[float, float]
    stds: tuple[float, float]
    seeds: tuple[int, int]
    units: int
    difference: float
    interval: tuple[float, float]
    p_value: float

    @classmethod
    def from_counts(
        cls,
        first: Sequence[ErrorCounts],
        second: Sequence[ErrorCounts],
        speakers: Mapping[str, str] | None = None,
        paired: bool = False,
    ) -> "SeedComparison":
        """`compare_seeds` for runs that have been scored against one reference."""
        _check_seeds(len(first), len(second), paired)
        runs, names = [*first, *second], list(first[0].alignments)
        if any(run.alignments.keys() != first[0].alignments.keys() for run in runs):
            raise InputError("the runs were not all scored on the same utterances")
        if speakers is not None and (unknown := [name for name in names if name not in speakers]):
            raise InputError(f"utterance {unknown[0]!r} has no speaker")
        labels = names if speakers is None else [speakers[name] for name in names]
        unit = np.unique(labels, return_inverse=True)[1]
        errors, words = [], []
        for run in runs:
            aligned = [run.alignments[name] for name in names]
            errors.append(np.bincount(unit, [sum(r != h for r, h in own) for own in aligned]))
            words.append(np.bincount(unit, [sum(r is not None for r, _ in own) for own in aligned]))
        table = np.array(errors)
        # With alternatives in the reference, its length may differ a little from run to run.
        return cls.from_errors(table[: len(first)], table[len(first) :], np.mean(words, 0), paired)

    @classmethod
    def from_errors(
        cls, first: np.ndarray, second: np.ndarray, words: np.ndarray, paired: bool = False
    ) -> "SeedComparison":
        """The same from each system's errors [seeds, units], and the units' words [units]."""
        _check_seeds(len(first), len(second), paired)
        if not first.shape[1:] == second.shape[1:] == words.shape:
            raise InputError("expected errors [seeds, units] for each system, and words [units]")
        if np.count_nonzero(words) < 2:
            raise InputError(
                "the test needs two or more utterances with words, or two speakers; for one "
                "speaker, give no speakers"
            )
        # What each unit adds to each run's WER.
        one, other = 100 * first / words.sum(), 100 * second / words.sum()
        rates = one.sum(axis=1), other.sum(axis=1)
        difference = float(rates[0].mean() - rates[1].mean())
        variance = _variance([one - other] if paired else [one, -other], words / words.sum())
        if variance.value > 1e-18:
            error = math.sqrt(variance.value)
            margin = error * float(special.stdtrit(variance.freedom, 0.975))
            p_value = 2 * float(special.stdtr(variance.freedom, -abs(difference) / error))
        else:
            margin, p_value = math.nan, 1.0 if abs(difference) < 1e-9 else math.nan
        return cls(
            means=(float(rates[0].mean()), float(rates[1].mean())),
            stds=(float(rates[0].std(ddof=1)), float(rates[1].std(ddof=1))),
            seeds=(len(first), len(second)),
            units=len(words),
            difference=difference,
            interval=(difference - margin, difference + margin),
            p_value=p_value,
        )


def compare_seeds(
    ref: Transcripts,
    first: Sequence[Transcripts],
    second: Sequence[Transcripts],
    *,
    speakers: Mapping[str, str] | None = None,
    paired: bool = False,
    ignore_case: bool = False,
) -> SeedComparison:
    """Test two systems, given the hypotheses of two or more seeds of each.

    Args:
        speakers: by utterance id. With them the claim is about new speakers; without, about
            new utterances of these speakers.
        paired: whether first[i] and second[i] share their luck, as initial weights and batches.
    """
    if isinstance(first, Mapping) or isinstance(second, Mapping):
        raise InputError("expected a list for each system, with the hypotheses of each seed")
    one, other = (
        [word_errors(ref, hyp, ignore_case=ignore_case) for hyp in runs] for runs in (first, second)
    )
    return SeedComparison.from_counts(one, other, speakers, paired)


def _check_seeds(first: int, second: int, paired: bool) -> None:
    if min(first, second) < 2:
        raise InputError(
            f"the luck of training shows only in two or more seeds of each system, not {first} "
            f"and {second}; for single runs use matched_pairs"
        )
    if paired and first != second:
        raise InputError(f"paired seeds must be as many for each system, not {first} and {second}")


def _variance(tables: Sequence[np.ndarray], shares: np.ndarray) -> _Variance:
    """Of the sum of the tables' mean row totals. Their seeds are independent, their units shared.

    Args:
        tables: each [seeds, units].
        shares: [units], of the words.
    """
    unit_freedom = max(1 / (shares @ shares) - 1, 1.0)  # Unequal units count as fewer.
    by_unit, seeds, interactions = np.zeros(len(shares)), [], []
    for table in tables:
        size, rates = len(table), table.sum(axis=1)
        # A large unit draws the rate towards its own, which shrinks its residual by this root.
        residuals = (table - np.outer(rates, shares)) / np.sqrt(1 - shares)
        by_unit += residuals.mean(axis=0)
        seeds.append(_Variance(rates.var(ddof=1) / size, size - 1))
        interaction = residuals.var(axis=0, ddof=1).sum() / size
        interactions.append(_Variance(interaction, (size - 1) * unit_freedom))
    units = _Variance(float(by_unit @ by_unit), unit_freedom)
    between_seeds, counted_twice = (sum(v.value for v in part) for part in (seeds, interactions))
    # No part of the variance is negative, so it is at least what either spread shows.
    total = max(units.value + between_seeds - counted_twice, units.value, between_seeds)
    noise = sum(part.value**2 / part.freedom for part in (units, *seeds, *interactions))
    return _Variance(total, max(total**2 / noise, 1.0) if noise else 1.0)
