"""What the recipe asks of a criterion."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor, nn

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.engine.scores import Scores
from icefall_ts.losses import LFMMILoss
from icefall_ts.losses.overflow import OverflowSkippingLoss
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.settings.experiment import MONOPHONE, Settings, SystemSettings
from icefall_ts.recipe.supervision.base import Alignments, Planner, Setup, Supervision, Texts

Sources = list[type[Supervision]]

SCALES = ("acoustic_scale", "graph_scale")
TEACHING = ("teachers", "weights", "teacher_weight", "temperature")
REGULARISERS = ("leaky_hmm", "xent_weight", "xent_branch", "l2_weight", "tolerance")
"""The settings of `training` that only some criteria read."""

# Their scores are log posteriors over priors, which a penalty on size would only flatten.
_NORMALISED_NETWORKS = ("feed-forward", "tandem")


class Misfit(Exception):
    """A setting of a system, such as "training.leaky_hmm", that its criterion cannot work with."""

    def __init__(self, setting: str, cause: str) -> None:
        super().__init__(f"{setting} {cause}")
        self.setting, self.cause = setting, cause


class Criterion:
    """A way to train a system. The class describes it, and `build` gives an instance to train with.

    A subclass needs only `make_loss`. The rest has the answers for a loss on graphs.

    Attributes:
        name: What `criterion` is set to.
        title: For the table of results. It may hold the system's settings, as in "{boost}".
        reads: The settings of a system that it reads, of those that only some criteria do.
        regularisers: The same for `REGULARISERS`.
        is_trained: Whether by gradient descent, with seeds and epochs. If not, see `plan_model`.
        needs_init: Whether it must start from another system.
        changes_of_model: The settings of `model` in which it may differ from that system.
        has_tree: If not, it knows only the CTC topology on monophones.
        gives_posteriors: Whether a model's scores, after a softmax, are posteriors of its tokens.
        trains_transducers: Whether `model.head` may be a transducer.
        shares_frames: Whether teachers need their student's topology and frame rate.
        can_ignore_transcripts: Whether it reads none when `teacher_weight` is 1.
        loss: Of an instance. It leaves the counts behind each call in its `metrics`.
    """

    name: ClassVar[str] = ""
    title: ClassVar[str] = ""
    reads: ClassVar[tuple[str, ...]] = SCALES
    regularisers: ClassVar[tuple[str, ...]] = REGULARISERS
    is_trained: ClassVar[bool] = True
    needs_init: ClassVar[bool] = False
    changes_of_model: ClassVar[tuple[str, ...]] = ("dropout",)
    has_tree: ClassVar[bool] = True
    gives_posteriors: ClassVar[bool] = False
    trains_transducers: ClassVar[bool] = False
    shares_frames: ClassVar[bool] = True
    can_ignore_transcripts: ClassVar[bool] = False

    # Settings.

    @classmethod
    def inherit(cls, system: SystemSettings, values: dict[str, Any]) -> None:
        """Change the `values` that a system starts from, which its own settings then override."""

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        """Raise a `Misfit` for what it cannot work with."""

    @classmethod
    def learns_from_transducers(cls, system: SystemSettings) -> bool:
        return False

    @classmethod
    def require(cls) -> None:
        """Raise a `MissingDependencyError` if a package that it needs is missing."""

    @classmethod
    def describe(cls, settings: Settings, name: str) -> list[str]:
        """The first phrases of a system's description."""
        return [(cls.title or cls.name or cls.__name__).format(**vars(settings.systems[name]))]

    # Planning.

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        """What supplies the arguments of the loss."""
        return transcripts(system)

    @classmethod
    def needs_alignments(cls, system: SystemSettings) -> bool:
        return any(source.needs_alignments for source in cls.supervision(system))

    @classmethod
    def plan_model(cls, plan: Planner, name: str) -> None:
        """Add the task that fills models/NAME, for a criterion that is not trained."""
        raise NotImplementedError

    # Training.

    @classmethod
    def make_loss(cls, setup: Setup) -> OverflowSkippingLoss:
        """It is called as `loss(scores, **arguments)`, and gives the sum over a batch."""
        raise NotImplementedError

    @classmethod
    def build(cls, setup: Setup) -> "Criterion":
        sources = [source(setup) for source in cls.supervision(setup.settings)]
        return cls(cls.make_loss(setup), sources)

    @classmethod
    def on_dev(cls, setup: Setup) -> "Criterion":
        """Minus the log posterior of the transcript, for the learning curves."""
        return Mmi(setup.compiler)

    def __init__(
        self, loss: OverflowSkippingLoss, sources: Sequence[Supervision] | None = None
    ) -> None:
        self.loss, self.sources = loss, [Texts(), Alignments()] if sources is None else sources

    def prepare(self, model: nn.Module) -> None:
        """Set what the model needs before its first update."""

    def speech(self, utterances: Sequence[Utterance], epoch: int) -> Sequence[Utterance]:
        """What an epoch trains on, given the transcribed training set."""
        for source in self.sources:
            utterances = source.speech(utterances, epoch)
        return utterances

    def arguments(self, batch: Batch) -> dict[str, Any]:
        arguments: dict[str, Any] = {}
        for source in self.sources:
            arguments |= source.arguments(batch, self.loss)
        return arguments

    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        return self.loss(scores, **self.arguments(batch))

    def with_xent_branch(self, scores: Scores, batch: Batch) -> Tensor:
        """The same for the scores [B, T, 2 C] of a `WithXentBranch`."""
        main, branch = scores.log_probs.chunk(2, dim=2)
        return self.loss(scores.with_log_probs(main), xent_scores=branch, **self.arguments(batch))


class Mmi(Criterion):
    """LF-MMI with no system behind it."""

    def __init__(self, compiler: MmiTrainingGraphCompiler, **options: Any) -> None:
        super().__init__(LFMMILoss(compiler, **options))


def transcripts(system: SystemSettings) -> Sources:
    """Monophones train from a flat start. On a tree, numerators keep to the aligner's timing."""
    return [Texts] if system.tree == MONOPHONE else [Texts, Alignments]


def graph_options(system: SystemSettings) -> dict[str, Any]:
    """The keywords that every `SequenceLoss` takes."""
    training, is_normalised = system.training, system.model.network in _NORMALISED_NETWORKS
    return {
        "acoustic_scale": system.acoustic_scale,
        "graph_scale": system.graph_scale,
        "leaky_hmm": training.leaky_hmm,
        "xent_weight": training.xent_weight,
        "l2_weight": 0.0 if is_normalised else training.l2_weight,
        "tolerance": training.tolerance,
    }


def teaching_options(system: SystemSettings) -> dict[str, Any]:
    """The keywords of the KL losses that combine their teachers by a sum or a product."""
    return {
        "weights": system.weights or None,
        "combine": system.combine,
        "teacher_weight": system.teacher_weight,
        "temperature": system.temperature,
        "balanced": system.balanced,
    }
