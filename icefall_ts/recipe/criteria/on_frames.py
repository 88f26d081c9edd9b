"""Cross-entropy and frame KL. Scores are scaled likelihoods, so the priors go back on."""

from typing import ClassVar

from torch import Tensor, nn

from icefall_ts import losses
from icefall_ts.engine.scores import Scores
from icefall_ts.recipe.criteria.base import TEACHING, Criterion, Sources
from icefall_ts.recipe.data.batches import Batch
from icefall_ts.recipe.models.hybrid import FeedForward, log_state_priors
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.supervision.base import Alignments, Setup, Texts
from icefall_ts.recipe.supervision.teachers import LiveTeachers
from icefall_ts.trees import Alignment, Tree


class CrossEntropy(Criterion):
    name = title = "cross-entropy"
    reads: ClassVar[tuple[str, ...]] = ()
    regularisers = ()

    _log_priors: list[Tensor]  # The student's, and then each teacher's.

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Texts, Alignments]

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        return losses.FrameKLLoss(setup.compiler, hard_weight=1.0)

    @classmethod
    def build(cls, setup: Setup) -> Criterion:
        sources = [source(setup) for source in cls.supervision(setup.settings)]
        criterion, compiler = cls(cls.make_loss(setup), sources), setup.compiler
        criterion._log_priors = [
            log_state_priors(
                (compiler.topology.aligned(tree, each) for each in _alignments(setup)),
                compiler.topology.num_outputs(tree, compiler.tokens),
            ).to(setup.hardware.device)
            for tree in _trees(setup)
        ]
        return criterion

    def prepare(self, model: nn.Module) -> None:
        if isinstance(model, FeedForward):  # Any other network learns to take them off.
            model.log_prior.copy_(self._log_priors[0])

    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        arguments = self.arguments(batch)
        student, *teachers = (
            each.with_log_probs(each.log_probs + log_prior)
            for each, log_prior in zip([scores, *arguments.pop("teachers", ())], self._log_priors)
        )
        return self.loss(student, teachers=teachers, **arguments)


class FrameKl(CrossEntropy):
    name, title = "frame-kl", "frame KL"
    reads = (*TEACHING, "balanced")
    can_ignore_transcripts = True

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Texts, Alignments, LiveTeachers]

    @classmethod
    def make_loss(cls, setup: Setup) -> losses.SequenceLoss:
        system, (own, *others) = setup.settings, _trees(setup)
        maps = [
            None
            if tree.fingerprint == own.fingerprint
            else losses.TreeMap.estimate(setup.compiler, tree, _alignments(setup))
            for tree in others
        ]
        return losses.FrameKLLoss(
            setup.compiler,
            tree_maps=maps,
            weights=system.weights or None,
            temperature=system.temperature,
            balanced=system.balanced,
            hard_weight=1 - system.teacher_weight,
        )


def _trees(setup: Setup) -> list[Tree]:
    """The student's, and then each teacher's."""
    compiler = setup.compiler
    trees = [compiler.tree, *setup.teacher_trees]
    return [compiler.topology.fit(tree, compiler.tokens) for tree in trees]


def _alignments(setup: Setup) -> list[Alignment]:
    return [u.alignment for u in setup.utterances if u.alignment is not None]
