"""Whether a difference in error rate is more than chance."""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import kaldialign
import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.transcripts import Transcripts
from icefall_ts.scoring.wer import ErrorCounts, word_errors
from icefall_ts.scoring.word_edits import Pair

# A segment ends where both systems have this many words right in a row.
_BOUNDARY_WORDS = 2

FEWEST_SAMPLES = 6
"""With fewer utterances or segments, all fall on one side of their median more than 5% of the
time, so they support no claim at the 95% level."""

# kaldialign's bootstrap compares all pairs of words in an utterance. It gets at most so many.
_MAX_PAIRS = 10**8


@dataclass(frozen=True)
class MatchedPairs:
    """The outcome of the matched-pairs sentence-segment word error test.

    Attributes:
        segments: the number of segments in which either system errs. The test assumes a normal
            mean, which takes about 50 of them.
        mean, std: of the first system's errors less the second's, per segment. A positive mean
            favours the second system.
        z: the mean over its standard error.
        p_value: the two-sided probability of such a `z` if the systems are equally good.
            If all segments differ by the same number there is no standard error, and `z` and
            `p_value` are those of the sign test.
    """

    segments: int
    mean: float
    std: float
    z: float
    p_value: float

    @classmethod
    def from_counts(cls, first: ErrorCounts, second: ErrorCounts) -> "MatchedPairs":
        """Test two systems that have been scored against one reference."""
        if first.alignments.keys() != second.alignments.keys():
            raise InputError("the two systems were not scored on the same utterances")
        differences = [
            difference
            for name, pairs in first.alignments.items()
            for difference in _segment_differences(pairs, second.alignments[name])
        ]
        count = len(differences)
        mean = statistics.fmean(differences) if count else 0.0
        std = statistics.stdev(differences) if count > 1 else 0.0
        if mean and not std:
            return cls(count, mean, std, math.copysign(math.sqrt(count), mean), 0.5 ** (count - 1))
        z = mean * math.sqrt(count) / std if std else 0.0
        return cls(count, mean, std, z, math.erfc(abs(z) / math.sqrt(2)))


def matched_pairs(
    ref: Transcripts, first: Transcripts, second: Transcripts, *, ignore_case: bool = False
) -> MatchedPairs:
    """The test of Gillick and Cox (1989), on sclite's alignments as in NIST's sc_stats."""
    ours, theirs = (
        word_errors(ref, h, ignore_case=ignore_case, sclite=True) for h in (first, second)
    )
    return MatchedPairs.from_counts(ours, theirs)


def bootstrap_interval(
    ref: Transcripts,
    hyp: Transcripts,
    *,
    replications: int = 10_000,
    seed: int = 0,
    ignore_case: bool = False,
) -> tuple[float, float]:
    """The 95% interval of the WER, in percent, from resampling utterances (Bisani and Ney).

    Both ends are NaN if the utterances cannot support one; see `supported_interval`.
    """
    counts = word_errors(ref, hyp, ignore_case=ignore_case)
    return supported_interval(counts, replications, seed) or (math.nan, math.nan)


def probability_of_improvement(
    ref: Transcripts,
    first: Transcripts,
    second: Transcripts,
    *,
    replications: int = 10_000,
    seed: int = 0,
    ignore_case: bool = False,
) -> float:
    """The share of resampled test sets on which `second` makes fewer errors than `first`.

    It is NaN if the utterances are too few to resample; see `can_resample`.
    """
    one, other = (word_errors(ref, hyp, ignore_case=ignore_case) for hyp in (first, second))
    share = improvement_of(one, other, replications, seed)
    return share if can_resample(one) else math.nan


def can_resample(counts: ErrorCounts) -> bool:
    """Whether enough utterances have words, and none of them has most of the words."""
    lengths = [length for length in _lengths(counts) if length]
    return len(lengths) >= FEWEST_SAMPLES and 2 * max(lengths) <= sum(lengths)


def supported_interval(
    counts: ErrorCounts, replications: int, seed: int
) -> tuple[float, float] | None:
    """The 95% interval; None unless the utterances can be resampled, and differ in error rate."""
    low, high = interval_of(counts, replications, seed)
    # Resampling shows no variation between equal rates, however much a new test set would.
    sizes, total = zip(_errors(counts), _lengths(counts)), counts.errors
    rates_differ = any(errors * counts.words != total * length for errors, length in sizes)
    return (low, high) if can_resample(counts) and rates_differ and low < high < math.inf else None


def interval_of(counts: ErrorCounts, replications: int, seed: int) -> tuple[float, float]:
    result = _bootstrap([counts], replications, seed)
    return max(100 * result["ci95min"], 0.0), 100 * result["ci95max"]


def improvement_of(first: ErrorCounts, second: ErrorCounts, replications: int, seed: int) -> float:
    return _bootstrap([first, second], replications, seed)["p_s2_improv_over_s1"]


def _bootstrap(systems: list[ErrorCounts], replications: int, seed: int) -> dict[str, float]:
    """kaldialign aligns for itself, so it gets sequences that have just the errors counted."""
    if not (0 < replications < 2**31 and 0 <= seed < 2**31):
        raise InputError("the bootstrap needs at least one replication, and a seed of 0 or more")
    lengths, errors = _lengths(systems[0]), [_errors(system) for system in systems]
    if sum(n * max(n, *wrong) for n, *wrong in zip(lengths, *errors)) > _MAX_PAIRS:
        return _bootstrap_of_counts(np.array(lengths), np.array(errors), replications, seed)
    sides = [[[0] * length for length in lengths]]
    for system in errors:
        sides.append([[1] * wrong + [0] * (n - wrong) for wrong, n in zip(system, lengths)])
    return kaldialign.bootstrap_wer_ci(*sides, replications=replications, seed=seed)


def _bootstrap_of_counts(
    lengths: np.ndarray, errors: np.ndarray, replications: int, seed: int
) -> dict[str, float]:
    """kaldialign's figures for long utterances, from `lengths` [U] and `errors` [systems, U]."""
    random = np.random.default_rng(seed)
    rates = np.empty((replications, len(errors)))
    with np.errstate(divide="ignore", invalid="ignore"):  # A resampled set may have no words.
        for rate in rates:
            drawn = random.integers(len(lengths), size=len(lengths))
            rate[:] = errors[:, drawn].sum(axis=1) / lengths[drawn].sum()
        mean, margin = float(rates[:, 0].mean()), 1.96 * float(rates[:, 0].std())
    improves = float(np.mean(rates[:, -1] < rates[:, 0]))
    return {"ci95min": mean - margin, "ci95max": mean + margin, "p_s2_improv_over_s1": improves}


def _lengths(counts: ErrorCounts) -> list[int]:
    return [sum(ref is not None for ref, _ in pairs) for pairs in counts.alignments.values()]


def _errors(counts: ErrorCounts) -> list[int]:
    return [sum(ref != hyp for ref, hyp in pairs) for pairs in counts.alignments.values()]


def _segment_differences(first: Sequence[Pair], second: Sequence[Pair]) -> Iterator[int]:
    """For each segment of one utterance that has errors, the first's less the second's."""
    ours, theirs = _errors_by_position(first), _errors_by_position(second)
    if len(ours) != len(theirs):
        # The systems chose alternatives of different lengths, so no boundary is common to both.
        if sum(ours) or sum(theirs):
            yield sum(ours) - sum(theirs)
        return
    difference, is_open, good_words = 0, False, 0
    for position, (a, b) in enumerate(zip(ours, theirs)):
        if a or b:
            difference, is_open, good_words = difference + a - b, True, 0
        elif position % 2:
            good_words += 1
            if is_open and good_words == _BOUNDARY_WORDS:
                yield difference
                difference, is_open = 0, False
    if is_open:
        yield difference


def _errors_by_position(pairs: Sequence[Pair]) -> list[int]:
    """[2N + 1]: insertions in the gaps at even positions, and errors on the N words at odd ones."""
    errors = [0]
    for ref, hyp in pairs:
        if ref is None:
            errors[-1] += 1
        else:
            errors += [int(ref != hyp), 0]
    return errors
