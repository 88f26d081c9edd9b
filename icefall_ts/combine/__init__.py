"""Combination of several recognisers."""

from icefall_ts.combine.cnc import cnc_combine
from icefall_ts.combine.cross_adaptation import FeatureDensity, FeatureTransform, adapt_to_speaker
from icefall_ts.combine.log_linear import LogLinearModel
from icefall_ts.combine.log_linear_training import train_log_linear
from icefall_ts.combine.log_linear_validation import CrossValidation, cross_validate_log_linear
from icefall_ts.combine.mbr import mbr_combine
from icefall_ts.combine.rover import rover_combine
from icefall_ts.combine.token_search import search_tokens
from icefall_ts.decode.frames import combine_frames

__all__ = [
    "CrossValidation",
    "FeatureDensity",
    "FeatureTransform",
    "LogLinearModel",
    "adapt_to_speaker",
    "cnc_combine",
    "combine_frames",
    "cross_validate_log_linear",
    "mbr_combine",
    "rover_combine",
    "search_tokens",
    "train_log_linear",
]
