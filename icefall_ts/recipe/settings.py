"""Every setting of an experiment, with its type, limits and default."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from icefall_ts.recipe.schema import Range

Count = Annotated[int, Range(1, 10**9)]
Whole = Annotated[int, Range(0, 10**9)]
Fraction = Annotated[float, Range(0, 1)]
NonNegative = Annotated[float, Range(0)]
Positive = Annotated[float, Range(1e-9)]

MONOPHONE = "monophone"
"""The tree that needs no growing. Systems on it train from a flat start, without alignments."""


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
class TreeSettings:
    """One greedy tree, or a random forest, whose trees are called NAME-1, NAME-2 and so on."""

    method: Literal["greedy", "random-forest"] = "greedy"
    context: Literal["left-biphone", "triphone"] = "left-biphone"
    leaves: Count = 200
    min_count: Count = 20  # The fewest frames in a leaf.
    forest_size: Annotated[int, Range(1, 1000)] = 4
    n_best: Annotated[int, Range(2, 1000)] = 5  # A forest draws each split from so many.
    seed: Whole = 0

    def names(self, name: str) -> list[str]:
        """The trees that these settings grow."""
        if self.method == "greedy":
            return [name]
        return [f"{name}-{number}" for number in range(1, self.forest_size + 1)]


@dataclass(frozen=True)
class ModelSettings:
    width: Count = 128
    dilations: tuple[Count, ...] = (1, 1, 1, 2, 2)  # One hidden layer each.
    dropout: Annotated[float, Range(0, 0.5)] = 0.15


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


@dataclass(frozen=True)
class DecodingSettings:
    beam: Positive = 18.0
    max_active: Count = 5000
    lattice_beam: Positive = 8.0
    # The candidates that dev chooses from.
    lm_scales: tuple[Positive, ...] = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)
    word_penalties: tuple[float, ...] = (-2.0, -1.0, 0.0, 1.0, 2.0)
    posterior_scales: tuple[Positive, ...] = (0.25, 0.5, 1.0)  # For MBR combination.


@dataclass(frozen=True)
class SystemSettings:
    """One model. Its last three sections start from those at the top of the settings."""

    criterion: Literal["mmi", "sequence-kl"] = "mmi"
    tree: str = "greedy"
    seed: Whole = 0
    teachers: tuple[str, ...] = ()
    combine: Literal["sum", "product"] = "sum"
    teacher_weight: Fraction = 1.0  # The rest of the criterion is MMI.
    model: ModelSettings = ModelSettings()
    augmentation: AugmentationSettings = AugmentationSettings()
    training: TrainingSettings = TrainingSettings()


@dataclass(frozen=True)
class CombinationSettings:
    """Several systems decoded as one: in a joint search, or by MBR over their lattices."""

    method: Literal["joint", "mbr"] = "mbr"
    systems: tuple[str, ...] = ()


@dataclass(frozen=True)
class Settings:
    """A whole experiment. `load_settings` makes one, and checks it."""

    seed: Whole = 1
    topology: Literal["chain", "ctc", "three-state"] = "chain"
    aligner: str = "monophone"  # The system whose alignments all the others share.
    corpus: CorpusSettings = CorpusSettings()
    features: FeatureSettings = FeatureSettings()
    lang: LangSettings = LangSettings()
    tree: TreeSettings = TreeSettings()  # What each of `trees` starts from.
    model: ModelSettings = ModelSettings()
    augmentation: AugmentationSettings = AugmentationSettings()
    training: TrainingSettings = TrainingSettings()
    decoding: DecodingSettings = DecodingSettings()
    trees: dict[str, TreeSettings] = field(default_factory=dict)
    systems: dict[str, SystemSettings] = field(default_factory=dict)
    combinations: dict[str, CombinationSettings] = field(default_factory=dict)


_TEACHERS = {number: f"teacher-{number}" for number in (1, 2, 3, 4)}

STANDARD_EXPERIMENT: dict[str, Any] = {
    "trees": {"greedy": {}, "random": {"method": "random-forest"}},
    "systems": {
        "monophone": {
            "tree": MONOPHONE,
            "model": {"width": 96},
            "training": {"epochs": 10, "average": 1},
        },
        **{name: {"tree": f"random-{n}", "seed": n} for n, name in _TEACHERS.items()},
        "baseline": {},
        "student": {"criterion": "sequence-kl", "teachers": [*_TEACHERS.values()]},
    },
    "combinations": {
        "joint": {"method": "joint", "systems": [*_TEACHERS.values()]},
        "ensemble": {"method": "mbr", "systems": [*_TEACHERS.values()]},
    },
}
"""The random-forest ensemble and its student, as in Wong et al. (2019), section V."""
