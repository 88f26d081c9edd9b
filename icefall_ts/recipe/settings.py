"""Every setting of an experiment, with its type, limits and default."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from icefall_ts.recipe.data_settings import (
    AugmentationSettings,
    CorpusSettings,
    Count,
    FeatureSettings,
    Fraction,
    LangSettings,
    LmSettings,
    ModelSettings,
    Positive,
    TrainingSettings,
    Whole,
)
from icefall_ts.recipe.schema import Range

MONOPHONE = "monophone"
"""The tree that needs no growing. Systems on it train from a flat start, without alignments."""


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
    lm: LmSettings = LmSettings()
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
