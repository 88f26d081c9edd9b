"""The interface of a source of supervision, and the sources that are the transcripts themselves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.formats.arpa import ArpaModel
from icefall_ts.recipe.data import letters
from icefall_ts.recipe.data.batches import Batch, Split, Utterance
from icefall_ts.recipe.decoding.searching import SearchSpec
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem, load_tree
from icefall_ts.recipe.settings.experiment import LatticeSettings, Settings, SystemSettings
from icefall_ts.trees import Tree


class Planner(Protocol):
    """What an experiment's `Plan` offers to those who add tasks to it."""

    settings: Settings
    hardware: Hardware
    train: Split
    lang: Path
    corpus: Path

    def add(
        self, stage: int, name: str, function: Callable[..., None], /, **given: Any
    ) -> Path: ...

    def trained(self, name: str) -> TrainedSystem: ...

    def alignments(self, topology: str) -> Path: ...

    def search_spec(self, stage: int, name: str, beams: LatticeSettings) -> SearchSpec: ...


@dataclass
class Setup:
    """All that a system is trained with.

    Attributes:
        utterances: the transcribed training set, with its alignments if the system has any.
        lattices: the student's for a lattice criterion. For word KL, each teacher's, or its lists.
        word_lm: for word KL with `shared_lm`; by default the unigram of `train`.
        copies: the folders of a student's labelled copies.
        targets, held_back: a pretrained teacher's stored targets, or the true transcripts, for the
            utterances that `train` has no text for.
    """

    compiler: MmiTrainingGraphCompiler
    settings: SystemSettings
    teachers: Sequence[TrainedSystem] = ()
    hardware: Hardware = field(default_factory=Hardware)
    utterances: Sequence[Utterance] = ()
    lattices: Sequence[Path] = ()
    word_lm: ArpaModel | None = None
    train: Split | None = None
    copies: Sequence[Path] = ()
    targets: Path | None = None
    held_back: Path | None = None

    @cached_property
    def teacher_trees(self) -> list[Tree | None]:
        return [load_tree(teacher.tree) for teacher in self.teachers]


class Supervision:
    """One source of the arguments of a loss. The class plans, and an instance serves a training."""

    needs_alignments = False
    is_augmented = False
    """Whether the utterances that `speech` gives have been augmented already."""

    @classmethod
    def plan(cls, plan: Planner, name: str) -> dict[str, Any]:
        """Add the tasks that a system waits for, and return their files, as fields of `Setup`."""
        return {}

    @classmethod
    def folders(cls, settings: Settings, name: str) -> list[str]:
        """Those of the tasks, whose cost is a part of the system's."""
        return []

    def __init__(self, setup: Setup | None = None) -> None:
        """Load what `plan` has had made."""

    def speech(self, utterances: Sequence[Utterance], epoch: int) -> Sequence[Utterance]:
        """What an epoch, counted from 1, trains on in place of `utterances`."""
        return utterances

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        """The keywords for a call of the loss."""
        return {}


class Texts(Supervision):
    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        return {"texts": batch.texts}


class Alignments(Supervision):
    """Constrains numerators to the aligner's timing, where the batch has it."""

    needs_alignments = True

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        return {"alignments": batch.alignments}


class Tokens(Supervision):
    """Each word has one pronunciation, and no silence comes between words."""

    def __init__(self, setup: Setup) -> None:
        self._compiler, self._has_letters = setup.compiler, letters.are_letters(setup.compiler.lang)

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        return {"tokens": [self._tokens(utterance) for utterance in batch.utterances]}

    def _tokens(self, utterance: Utterance) -> list[int]:
        if utterance.targets:
            return utterance.targets.tokens
        if self._has_letters:  # Any word can be spelled, in the lexicon or not.
            return letters.token_ids(utterance.text, self._compiler.tokens)
        return self._compiler.texts_to_ids([utterance.text])[0]
