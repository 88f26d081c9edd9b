"""The settings of a network and of its training."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from icefall_ts.recipe.settings.limits import (
    STAMPED_IF_SET,
    Count,
    Fraction,
    NonNegative,
    Positive,
    Whole,
)
from icefall_ts.recipe.settings.schema import Range

SUBSAMPLING = 3
"""Feature frames for each output frame, unless `model.subsampling` says otherwise."""


@dataclass(frozen=True)
class ModelSettings:
    network: str = "tdnn"  # One of `NETWORKS`, or `package.module:Class`.
    options: dict[str, Any] = field(default_factory=dict)  # The keywords of such a class.
    width: Count = 128
    dilations: tuple[Count, ...] = (1, 1, 1, 2, 2)  # One hidden layer each.
    dropout: Annotated[float, Range(0, 0.5)] = 0.15
    # Of the TDNN-LSTM:
    blocks: tuple[Annotated[int, Range(1, 100)], ...] = (2, 2, 2)  # TDNN layers before each LSTM.
    cells: Count = 512
    projection: Count = 128  # The size of each of the two, recurrent and not.
    # Of the feed-forward and tandem networks:
    layers: Annotated[int, Range(1, 100)] = 4
    splice: Annotated[int, Range(0, 100)] = 7  # Feature frames on either side.
    activation: Literal["relu", "sigmoid"] = "relu"
    bottleneck: Whole = 0  # The width of a linear layer before the last hidden one.
    components: Annotated[int, Range(1, 1024)] = 4  # Gaussians for each output.
    # Whether no output depends on a later frame than its own.
    causal: bool = field(default=False, metadata=STAMPED_IF_SET)
    # What follows the network: its own output layer, or a stateless predictor and a joiner.
    head: Literal["linear", "transducer"] = field(default="linear", metadata=STAMPED_IF_SET)
    joiner_width: Count = field(default=64, metadata=STAMPED_IF_SET)
    # The size of a learned summary of the voice, which every frame is given; 0 for none.
    speaker_embedding: Whole = field(default=0, metadata=STAMPED_IF_SET)
    # Of the CNN-TDNN: those of each convolution over frequency.
    channels: tuple[Count, ...] = field(default=(24, 24), metadata=STAMPED_IF_SET)
    # Of the TDNN-LSTM: whether each LSTM has a twin that runs backwards.
    bidirectional: bool = field(default=False, metadata=STAMPED_IF_SET)
    # Feature frames for each output frame. icefall's encoders have 4.
    subsampling: Annotated[int, Range(1, 8)] = field(default=SUBSAMPLING, metadata=STAMPED_IF_SET)

    @property
    def is_transducer(self) -> bool:
        return self.head == "transducer"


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
    # Tempo and frequency change together by up to this share, as in resampled audio.
    speed: Annotated[float, Range(0, 0.5)] = field(default=0.0, metadata=STAMPED_IF_SET)
    # The rest is for students that need no transcript.
    # The share of utterances into which another is mixed, with up to `mix_weight` of the mixture.
    mix: Fraction = field(default=0.0, metadata=STAMPED_IF_SET)
    mix_weight: Annotated[float, Range(1e-6, 0.5)] = field(default=0.3, metadata=STAMPED_IF_SET)
    mix_domain: Literal["power", "log"] = field(default="power", metadata=STAMPED_IF_SET)
    # The share of utterances that go on in pieces of others, each about `splice_seconds` long.
    splice: Fraction = field(default=0.0, metadata=STAMPED_IF_SET)
    splice_seconds: Annotated[float, Range(0.1, 100)] = field(default=2.0, metadata=STAMPED_IF_SET)
    # Each utterance's warp, gain and masks grow by a factor from 1 to this.
    severity: Annotated[float, Range(1, 10)] = field(default=1.0, metadata=STAMPED_IF_SET)

    @property
    def voiding_transcripts(self) -> list[str]:
        """The settings in use after which an utterance may no longer say its words."""
        names = ("mix", "splice", "severity")
        return [name for name in names if getattr(self, name) != getattr(type(self), name)]


@dataclass(frozen=True)
class TrainingSettings:
    epochs: Count = 32
    average: Count = 5  # The final model is the mean of so many last epochs.
    batch_seconds: Positive = 40.0
    learning_rate: Positive = 0.004  # At its peak.
    schedule: Literal["linear", "exponential"] = "linear"  # How it falls from there.
    weight_decay: NonNegative = 0.05
    leaky_hmm: NonNegative = 0.0
    xent_weight: NonNegative = 0.0
    l2_weight: NonNegative = 0.00005
    tolerance: Whole = 2  # Output frames by which a phone may stray from the alignment.
    precision: Literal["auto", "float32", "bfloat16", "float16"] = "auto"
    tensorboard: bool = field(default=False, compare=False)  # Changing it retrains nothing.
    # Processes that prepare batches; -1 is two on a GPU and none on a CPU. It changes no result.
    workers: Annotated[int, Range(-1, 64)] = field(default=-1, compare=False, kw_only=True)
    # Each epoch's loss on dev is of only so many utterances; 0 for all. It changes no model.
    dev_utterances: Whole = field(default=0, compare=False, kw_only=True)
    optimizer: Literal["adamw", "muon"] = field(default="adamw", metadata=STAMPED_IF_SET)
    # Whether `xent_weight` applies to a second output layer, which only training has.
    xent_branch: bool = field(default=False, metadata=STAMPED_IF_SET)
    # So many models are kept, from evenly spaced updates of the last epoch.
    snapshots: Annotated[int, Range(0, 1000)] = field(default=0, metadata=STAMPED_IF_SET)
