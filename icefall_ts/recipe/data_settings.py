"""The settings of an experiment's data, networks and training."""

from dataclasses import dataclass
from typing import Annotated, Literal

from icefall_ts.recipe.schema import Range

Count = Annotated[int, Range(1, 10**9)]
Whole = Annotated[int, Range(0, 10**9)]
Fraction = Annotated[float, Range(0, 1)]
NonNegative = Annotated[float, Range(0)]
Positive = Annotated[float, Range(1e-9)]


@dataclass(frozen=True)
class CorpusSettings:
    dev_speakers: Count = 10  # Held out of training, where the corpus has no dev set.
    train_utterances: Whole = 0  # Use only so many; 0 for all.
    test_utterances: Whole = 0  # The same for each of dev and test.


@dataclass(frozen=True)
class FeatureSettings:
    bins: Annotated[int, Range(8, 128)] = 40
    subtract_mean: Literal["speaker", "utterance", "global"] = "speaker"


@dataclass(frozen=True)
class LangSettings:
    phone_lm_order: Annotated[int, Range(1, 6)] = 2
    silence_probability: Annotated[float, Range(0, 0.99)] = 0.5


@dataclass(frozen=True)
class LmSettings:
    pass


@dataclass(frozen=True)
class ModelSettings:
    network: str = "tdnn"
    width: Count = 128
    dilations: tuple[Count, ...] = (1, 1, 1, 2, 2)  # One hidden layer each.
    dropout: Annotated[float, Range(0, 0.5)] = 0.15
    # Of the feed-forward and tandem networks:
    layers: Annotated[int, Range(1, 100)] = 4
    splice: Annotated[int, Range(0, 100)] = 7  # Feature frames on either side.
    activation: Literal["relu", "sigmoid"] = "relu"
    bottleneck: Whole = 0  # The width of a linear layer before the last hidden one.
    components: Annotated[int, Range(1, 1024)] = 4  # Gaussians for each output.


@dataclass(frozen=True)
class AugmentationSettings:
    stretch: Annotated[float, Range(0, 0.5)] = 0.15  # Durations change by up to this share.
    shift: NonNegative = 1.5  # In feature frames.
    warp: NonNegative = 1.5  # In filterbank bins.
    gain: NonNegative = 0.2  # In standard deviations of the features.
    frequency_masks: Whole = 2
    frequency_mask_bins: Whole = 6
    time_masks_per_second: Annotated[float, Range(0, 100)] = 1.0
    time_mask_frames: Whole = 6


@dataclass(frozen=True)
class TrainingSettings:
    epochs: Count = 32
    average: Count = 5  # The final model is the mean of so many last epochs.
    batch_seconds: Positive = 40.0
    learning_rate: Positive = 0.004  # At its peak.
    weight_decay: NonNegative = 0.05
    leaky_hmm: NonNegative = 0.0
    xent_weight: NonNegative = 0.0
    l2_weight: NonNegative = 0.00005
    tolerance: Whole = 2  # Output frames by which a phone may stray from the alignment.
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
