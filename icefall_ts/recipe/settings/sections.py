"""The settings of an experiment's data, networks and training."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from icefall_ts.recipe.settings.schema import Range

Count = Annotated[int, Range(1, 10**9)]
Whole = Annotated[int, Range(0, 10**9)]
Fraction = Annotated[float, Range(0, 1)]
NonNegative = Annotated[float, Range(0)]
Positive = Annotated[float, Range(1e-9)]

STAMPED_IF_SET = {"stamped_if_set": True}
"""Marks a setting that older stamps lack. At its default it is left out, so they stay current."""

CORPUS, TRAIN = "corpus", "train"
"""Sources of a lexicon or a language model: the corpus's own, and the training text."""


@dataclass(frozen=True)
class CorpusSettings:
    dev_speakers: Count = 10  # Held out of training, in AN4.
    train_utterances: Whole = 0  # Use only so many; 0 for all.
    test_utterances: Whole = 0  # The same for each of dev and test.
    letter_case: Literal["keep", "upper", "lower"] = "keep"
    speeds: tuple[Annotated[float, Range(0.5, 2)], ...] = (1.0,)  # A training copy at each.
    # Files for the test set: a Kaldi segmentation, and NIST's reference and word mapping.
    segments: str = ""
    stm: str = ""
    glm: str = ""
    excerpts: bool = False  # Whether AMI's meetings may be missing or cut short.
    # Kaldi data directories, or lists of MGB shows. By default, train, dev and test.
    train_set: str = ""
    dev_set: str = ""
    test_set: str = ""
    # Of MGB:
    dev_shows: Count = 4  # Held out of training, if there is no dev_set.
    annotation_id: str = "transcript_align"
    test_annotation_id: str = ""  # Of dev_set too. By default a manual one, if a show has it.
    hours: NonNegative = 0.0  # Keep so much training speech, lowest PMER first; 0 for all.
    max_pmer: NonNegative = 1e9  # In percent.
    min_awd: NonNegative = 0.165  # The average word duration, in seconds.
    max_awd: NonNegative = 0.66

    def set_name(self, split: str) -> str:
        return getattr(self, f"{split}_set") or split


@dataclass(frozen=True)
class FeatureSettings:
    bins: Annotated[int, Range(8, 128)] = 40
    subtract_mean: Literal["speaker", "utterance", "global"] = "speaker"


@dataclass(frozen=True)
class LangSettings:
    lexicon: str = CORPUS  # Or cmudict, graphemes or a file. CMUdict, if the corpus has none.
    missing_words: Literal["unknown", "derive"] = "unknown"
    max_unknown: Fraction = 0.2  # The share of a set's words that may be out of vocabulary.
    phone_lm_order: Annotated[int, Range(1, 6)] = 2
    phone_lm_min_count: Count = 1
    silence_probability: Annotated[float, Range(0, 0.99)] = 0.5


@dataclass(frozen=True)
class LmSettings:
    arpa: str = CORPUS  # Or train, or a file. Trained, if the corpus has none.
    rescoring: str = ""  # A second one, for the lattices: train, or a file.
    # Of those that are trained:
    texts: tuple[str, ...] = ()  # Files with more sentences, beside the training set's.
    order: Annotated[int, Range(2, 5)] = 3
    rescoring_order: Annotated[int, Range(2, 5)] = 4
    prune: Fraction = 0.0  # The entropy threshold of the first one, such as 1e-7.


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
    schedule: Literal["linear", "exponential"] = "linear"  # How it falls from there.
    weight_decay: NonNegative = 0.05
    leaky_hmm: NonNegative = 0.0
    xent_weight: NonNegative = 0.0
    l2_weight: NonNegative = 0.00005
    tolerance: Whole = 2  # Output frames by which a phone may stray from the alignment.
    precision: Literal["auto", "float32", "bfloat16", "float16"] = "auto"
    tensorboard: bool = field(default=False, compare=False)  # Changing it retrains nothing.
    optimizer: Literal["adamw", "muon"] = field(default="adamw", metadata=STAMPED_IF_SET)
