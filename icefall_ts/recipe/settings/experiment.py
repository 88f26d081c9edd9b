"""The settings of an experiment's trees, systems and decoding, with types, limits and defaults."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from icefall_ts.recipe.settings.data import (
    CorpusSettings,
    FeatureSettings,
    LangSettings,
    LmSettings,
)
from icefall_ts.recipe.settings.limits import (
    STAMPED_IF_SET,
    Count,
    Fraction,
    NonNegative,
    Positive,
    Whole,
)
from icefall_ts.recipe.settings.schema import Range
from icefall_ts.recipe.settings.training import (
    AugmentationSettings,
    ModelSettings,
    TrainingSettings,
)

MONOPHONE = "monophone"
"""The tree that needs no growing. Systems on it train from a flat start, without alignments."""

BASELINE = "baseline"
"""The system that the others are tested against."""

MMI = "mmi"
"""The default criterion, and that of an aligner."""

NO_BLANK_PENALTY = (0.0,)

OwnTopology = Literal["auto", "chain", "ctc", "three-state"]
Size = Annotated[int, Range(1, 1000)]

OF_HYPOTHESES = ("mbr", "cnc", "rover")
"""The methods that combine finished searches, and leave no lattices."""


@dataclass(frozen=True)
class TreeSettings:
    """One tree, or a random forest, whose trees are called NAME-1, NAME-2 and so on."""

    method: Literal["greedy", "random-forest", "directed", "intersect"] = "greedy"
    topology: OwnTopology = "auto"  # By default the experiment's.
    context: Literal["left-biphone", "triphone"] = "left-biphone"
    statistics: Literal["viterbi", "soft"] = "viterbi"
    questions: str = ""  # A file; by default they come from clustering the phones.
    leaves: Count = 200
    min_count: Count = 20  # The fewest frames in a leaf.
    min_gain: NonNegative = 0.0  # In log likelihood.
    forest_size: Size = 4
    n_best: Annotated[int, Range(2, 1000)] = 5  # A forest draws each split from so many.
    seed: Whole = 0
    systems: tuple[str, ...] = ()  # Whose errors direct the tree, or whose trees it intersects.
    alpha: NonNegative = 1.0  # Of a directed tree.

    def names(self, name: str) -> list[str]:
        """The trees that these settings grow."""
        if self.method != "random-forest":
            return [name]
        return [f"{name}-{number}" for number in range(1, self.forest_size + 1)]


@dataclass(frozen=True)
class DecodingSettings:
    beam: Positive = 18.0
    max_active: Count = 5000
    lattice_beam: Positive = 8.0
    acoustic_scale: Positive = 1.0  # Multiplies a model's scores before any search.
    mbr: bool = False  # Take the words of least risk from a search's lattices, not the best path.
    # The candidates that dev chooses from.
    lm_scales: tuple[Positive, ...] = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)
    word_penalties: tuple[float, ...] = (-2.0, -1.0, 0.0, 1.0, 2.0)
    posterior_scales: tuple[Positive, ...] = (0.25, 0.5, 1.0)  # For MBR and CNC.
    # Taken off the blank's log score before the search, so each candidate costs a search.
    blank_penalties: tuple[float, ...] = field(default=NO_BLANK_PENALTY, metadata=STAMPED_IF_SET)


@dataclass(frozen=True)
class LatticeSettings:
    """The searches of the training set: for lattice criteria, word KL and directed trees."""

    beam: Positive = 14.0
    max_active: Count = 3000
    lattice_beam: Positive = 6.0


@dataclass(frozen=True)
class SystemSettings:
    """One model. Its last four sections start from those at the top of the settings."""

    criterion: str = MMI  # One of `CRITERIA`, or `package.module:Class`.
    # The keywords of such a class.
    options: dict[str, Any] = field(default_factory=dict, metadata=STAMPED_IF_SET, kw_only=True)
    tree: str = "greedy"
    topology: OwnTopology = "auto"  # By default its tree's.
    seed: Whole = 0
    # How often it is trained; by default the experiment's `seeds`, unless it is part of another.
    seeds: Annotated[int, Range(0, 100)] = field(default=0, compare=False, kw_only=True)
    init: str = ""  # The system whose weights it starts from, and whose lattices it trains on.
    checkpoint: Whole = 0  # Of `init`: 1 is its last epoch, 2 the one before; 0 its final model.
    # Of `init`'s `training.snapshots`: 1 is the last, 2 the one before.
    snapshot: Whole = field(default=0, metadata=STAMPED_IF_SET, kw_only=True)
    # Candidates for some of its settings. Each combination is trained briefly, and dev chooses.
    trials: dict[str, Any] = field(default_factory=dict, compare=False, kw_only=True)
    trial_epochs: Count = field(default=2, compare=False, kw_only=True)
    listed: bool = True  # Whether it is decoded for a row of its own.
    acoustic_scale: Positive = 1.0
    graph_scale: NonNegative = 1.0
    # icefall prunes to it.
    beam_size: Positive = field(default=8.0, metadata=STAMPED_IF_SET, kw_only=True)
    boost: NonNegative = 0.1
    mmi_weight: Fraction = 0.0
    silence_scale: NonNegative = 1.0
    teachers: tuple[str, ...] = ()
    weights: tuple[NonNegative, ...] = ()  # Of the teachers; equal by default.
    combine: Literal["sum", "product"] = "sum"
    teacher_weight: Fraction = 1.0  # The rest is the student's own MMI, cross-entropy or CTC.
    temperature: Positive = 1.0
    # Whether the KL is multiplied by the temperature squared, and no other term is flattened.
    balanced: bool = field(default=False, metadata=STAMPED_IF_SET, kw_only=True)
    # So many augmented copies of the training set are labelled and stored. 0 labels every batch,
    # and -1 makes a copy for every two epochs, up to six.
    copies: Annotated[int, Range(-1, 1000)] = field(
        default=0, metadata=STAMPED_IF_SET, kw_only=True
    )
    # Whose timing the teachers are warped to: the first one's, or the student's.
    retime: Literal["none", "first", "student"] = field(
        default="none", metadata=STAMPED_IF_SET, kw_only=True
    )
    # A Hugging Face model's name or folder. A stamp holds the hash of its targets, not this name.
    pretrained: str = field(default="", compare=False, kw_only=True)
    # Whether it also trains on the transcripts beyond `corpus.transcribed_hours`.
    held_back: bool = field(default=False, metadata=STAMPED_IF_SET, kw_only=True)
    hypotheses: Literal["n-best", "samples"] = "n-best"
    num_hypotheses: Size = 8  # From each teacher.
    # The LM with which teachers search the training set. A stamp holds their lattices, not this.
    hypothesis_lm: Literal["decoding", "unigram"] = field(default="decoding", compare=False)
    # Whether the student's posterior is under the teachers' unigram too, not the token LM.
    shared_lm: bool = field(default=False, metadata=STAMPED_IF_SET, kw_only=True)
    # Over which sentences that posterior then sums to one: the lists', or all of the LM.
    normalise: Literal["lists", "lm"] = field(
        default="lists", metadata=STAMPED_IF_SET, kw_only=True
    )
    # Of each sentence of a lattice, the transcript among them.
    pronunciations: Literal["best", "all"] = field(
        default="best", metadata=STAMPED_IF_SET, kw_only=True
    )
    marks: Literal["word", "phone"] = "word"
    model: ModelSettings = field(default_factory=ModelSettings)
    augmentation: AugmentationSettings = field(default_factory=AugmentationSettings)
    training: TrainingSettings = field(default_factory=TrainingSettings)
    decoding: DecodingSettings = DecodingSettings()


@dataclass(frozen=True)
class EnsembleSettings:
    """A short way to write many systems, NAME-1, NAME-2 and so on. NAME stands for them all."""

    method: Literal["seeds", "trees", "checkpoints", "snapshots", "students"] = "seeds"
    of: tuple[str, ...] = ("baseline",)
    size: Size = 4  # Seeds, last epochs or snapshots, of each.
    trees: tuple[str, ...] = ()  # For the method "trees".
    members: dict[str, Any] = field(default_factory=dict)  # More settings for each new system.


@dataclass(frozen=True)
class CombinationSettings:
    """Several systems decoded as one."""

    method: Literal["joint", "mbr", "cnc", "rover", "log-linear", "cross-adaptation"] = "mbr"
    systems: tuple[str, ...] = ()
    weights: tuple[NonNegative, ...] = ()  # Equal by default. Log-linear training starts here.
    criterion: Literal["likelihood", "large-margin"] = "likelihood"  # Of log-linear weights.
    variance: Positive = 0.001  # Of their prior.
    stiffness: Positive = 1000.0  # Holds the transforms of cross-adaptation near the identity.
    # Whether a joint search first warps each system to the first one's timing.
    retime: bool = False
    mixing: Literal["log-linear", "linear"] = "log-linear"  # Of its log scores, or posteriors.
    variances: tuple[Positive, ...] = ()  # Held-out speakers choose `variance` from these.
    search: Literal["rescore", "joint"] = "rescore"  # How log-linear weights are applied.
    l2_weights: tuple[Positive, ...] = ()  # Dev chooses `stiffness` from these.
    confidences: bool = False  # Whether cross-adaptation weighs each word by its confidence.
    lattices_of: str = ""  # The system whose lattices the others rescore, in place of searching.


@dataclass(frozen=True)
class Settings:
    """A whole experiment. `load_settings` makes one, writes out its ensembles, and checks it."""

    seed: Whole = 1
    topology: Literal["chain", "ctc", "three-state"] = "chain"
    aligner: str = "monophone"  # The system whose alignments the others of its topology share.
    corpus: CorpusSettings = field(default_factory=CorpusSettings)
    features: FeatureSettings = field(default_factory=FeatureSettings)
    lang: LangSettings = field(default_factory=LangSettings)
    lm: LmSettings = field(default_factory=LmSettings)
    tree: TreeSettings = TreeSettings()  # What each of `trees` starts from.
    model: ModelSettings = field(default_factory=ModelSettings)
    augmentation: AugmentationSettings = field(default_factory=AugmentationSettings)
    training: TrainingSettings = field(default_factory=TrainingSettings)
    decoding: DecodingSettings = DecodingSettings()
    lattices: LatticeSettings = LatticeSettings()
    trees: dict[str, TreeSettings] = field(default_factory=dict)
    systems: dict[str, SystemSettings] = field(default_factory=dict)
    ensembles: dict[str, EnsembleSettings] = field(default_factory=dict)
    combinations: dict[str, CombinationSettings] = field(default_factory=dict)
    # How often the baseline, the students and the controls are trained.
    seeds: Annotated[int, Range(1, 100)] = field(default=1, metadata=STAMPED_IF_SET)
    # Whether searches are decoded by MBR too; "auto" is beside an MBR combination or CNC.
    mbr_figures: Literal["auto", "always", "never"] = field(default="auto", metadata=STAMPED_IF_SET)

    def group_of(self, tree: str) -> str | None:
        """The entry of `trees` that grows a tree; None for `MONOPHONE`."""
        return next((name for name, each in self.trees.items() if tree in each.names(name)), None)

    def tree_topology(self, group: str | None) -> str:
        own = self.trees[group].topology if group else "auto"
        return self.topology if own == "auto" else own

    def system_topology(self, name: str) -> str:
        own, tree = self.systems[name].topology, self.systems[name].tree
        return self.tree_topology(self.group_of(tree)) if own == "auto" else own

    def has_blank(self, name: str) -> bool:
        return self.system_topology(name) == "ctc"

    def aligner_of(self, topology: str) -> str | None:
        """`aligner` if it has this topology, or else the first flat-start system that has."""
        flat = [n for n, s in self.systems.items() if s.tree == MONOPHONE and s.criterion == MMI]
        return next((n for n in (self.aligner, *flat) if self.system_topology(n) == topology), None)

    def is_trial(self, name: str) -> bool:
        tried = self.systems.get(name.rpartition("-trial-")[0])
        return bool(tried and tried.trials)

    def sources(self, name: str) -> list[str]:
        """The systems that a system or combination is directly made from, but for its aligner."""
        if name in self.combinations:
            combination = self.combinations[name]
            return [*combination.systems, *filter(None, [combination.lattices_of])]
        system = self.systems[name]
        group = self.group_of(system.tree)
        directed = self.trees[group] if group and self.trees[group].method == "directed" else None
        return [
            *system.teachers,
            *filter(None, [system.init]),
            *(directed.systems if directed else ()),
        ]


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

WORD_PIECE_EXPERIMENT: dict[str, Any] = {
    "topology": "ctc",
    "systems": {
        "monophone": {"listed": False},  # It is trained only if some tree needs its alignments.
        **{name: {"tree": MONOPHONE} for name in (*_TEACHERS.values(), "baseline")},
        "student": {"tree": MONOPHONE, "combine": "product", "temperature": 2.0},
    },
}
"""What changes with BPE units. They have no silence and are too many to tie in context, so the
models are icefall's kind, and the teachers differ by their seeds."""
