"""Error rates and their significance."""

from icefall_ts.scoring.seeds import SeedComparison, compare_seeds
from icefall_ts.scoring.significance import (
    MatchedPairs,
    bootstrap_interval,
    matched_pairs,
    probability_of_improvement,
)
from icefall_ts.scoring.stm import stm_errors
from icefall_ts.scoring.wer import ErrorCounts, character_errors, cross_wer, word_errors

__all__ = [
    "ErrorCounts",
    "MatchedPairs",
    "SeedComparison",
    "bootstrap_interval",
    "character_errors",
    "compare_seeds",
    "cross_wer",
    "matched_pairs",
    "probability_of_improvement",
    "stm_errors",
    "word_errors",
]
