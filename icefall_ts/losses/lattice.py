"""Sequence criteria whose competing hypotheses come from a word lattice."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.decode.training_lattice import TrainingLattice
from icefall_ts.engine import Posteriors, Scores
from icefall_ts.errors import InputError
from icefall_ts.losses.base import LossBatch, SequenceLoss, in_range
from icefall_ts.losses.teacher_checks import (
    check_combine,
    check_weights,
    naming_teacher,
    same_frames,
    teacher_weights,
)
from icefall_ts.losses.timed_arcs import ContextArcs, TimedArcs, split_arcs
from icefall_ts.trees.tree import Tree


@dataclass(frozen=True)
class _Rescored:
    """A batch's lattices under the student's scores.

    Attributes:
        places, states, within: For each group of arcs: where its states are among the outputs,
            their scores, and their posteriors given the arc.
        scores: [A], log Z_a(x) + w_a.
        log_z: [B].
    """

    lattices: Sequence[TrainingLattice]
    arcs: TimedArcs
    places: list[Tensor]
    states: list[Tensor]
    within: list[Posteriors]
    scores: Tensor
    log_z: Tensor


class _LatticeLoss(SequenceLoss):
    """Rescores lattices, and finds the transcripts in them."""

    def __init__(self, graph_compiler: Any, **options: Any) -> None:
        super().__init__(graph_compiler, **options)
        if self.leaky_hmm:
            raise InputError("leaky_hmm is for lattice-free criteria; a lattice has no leak")

    def _fitted(self, tree: Tree | None) -> Tree:
        compiler = self._compiler
        key = "fitted", getattr(tree, "fingerprint", repr(tree))
        return compiler.derived(key, lambda: compiler.topology.fit(tree, compiler.tokens))

    def _rescore(
        self,
        batch: LossBatch,
        lattices: Sequence[TrainingLattice],
        teacher_trees: Sequence[Tree] = (),
        by_word: bool = False,
    ) -> _Rescored:
        compiler, scores, tree = self._compiler, batch.scores, self._fitted(self._compiler.tree)
        if len(lattices) != len(scores) or any(type(x) is not TrainingLattice for x in lattices):
            raise InputError(
                f"expected a TrainingLattice for each of {len(scores)} utterances; "
                "a LatticeGenerator makes them"
            )
        width, members = max(each.context_width for each in (tree, *teacher_trees)), []
        for utterance, (timed, length) in enumerate(zip(lattices, scores.host_lengths)):
            if not timed.lattice.is_empty and timed.state_frames[-1] != length:
                raise InputError(
                    f"utterance {utterance} has {length} frames, but its lattice has "
                    f"{timed.state_frames[-1]}; lattices allow no change of speed or frame rate"
                )
            build = partial(split_arcs, timed, width, by_word)
            members.append(timed.derived(("arcs", width, by_word), build))
            if members[-1].contexts.max(initial=0) >= len(compiler.tokens):
                raise InputError(f"the lattice of utterance {utterance} has another token table")
        arcs = TimedArcs(members, scores, compiler.topology, self.graph_scale, self.backend)
        places = arcs.places(tree, scores.num_outputs)
        states = arcs.read(scores.log_probs, places)
        within = arcs.within(states)
        total = arcs.by_arc([post.log_z for post in within]) + arcs.weights
        return _Rescored(lattices, arcs, places, states, within, total, arcs.across(total)[0])

    def _reference(self, batch: LossBatch, rescored: _Rescored) -> tuple[Tensor, Tensor]:
        """log Z [B] of the transcripts' paths, and which arcs [A] are on them, as 1 or 0."""
        if batch.texts is None:
            raise InputError(f"{type(self).__name__} needs texts with these weights")
        compiler, allowed = self._compiler, []
        names = compiler.derived("words", lambda: {i: w for w, i in compiler.lang.words.items()})
        for timed, arcs, text in zip(rescored.lattices, rescored.arcs.members, batch.texts):
            path = timed.path_of([names[word] for word in compiler.word_ids(text, spell=False)])
            allowed.append(np.isin(arcs.origin, [] if path is None else path))
        others = ~rescored.arcs.tensor(np.concatenate(allowed))
        log_z, posteriors = rescored.arcs.across(rescored.scores.masked_fill(others, -np.inf))
        return log_z, posteriors.round()

    def _cause(self, batch: LossBatch, utterance: int) -> str:
        numerator = batch.numerator
        if numerator is not None and not numerator.log_z[utterance].isfinite():
            return super()._cause(batch, utterance)
        return "its lattice is empty, lacks the transcript, or has no path that the scores allow"


class LatticeMMILoss(_LatticeLoss):
    """Minus the log posterior of the transcript's path. `SequenceLoss` lists the options."""

    def forward(
        self, dense_fsa_vec: Any, texts: Sequence[str], lattices: Sequence[TrainingLattice]
    ) -> Tensor:
        """
        Args:
            dense_fsa_vec: A `Scores` or a k2.DenseFsaVec.
            lattices: For each utterance, one that holds its transcript.
        """
        batch = self._batch(dense_fsa_vec, texts, None)
        rescored = self._rescore(batch, lattices)
        batch.terms["mmi"] = 1.0, rescored.log_z - self._reference(batch, rescored)[0]
        return self._finish(batch)


class LatticeMBRLoss(_LatticeLoss):
    """Minus the expected accuracy of a lattice's paths. `SequenceLoss` lists more options.

    Args:
        unit: "state" gives sMBR: each frame earns the occupancy of its output on the transcript's
            path. "phone" gives MPE: each phone earns Povey's approximate accuracy, and silence
            earns nothing.
        silence_scale: For sMBR, multiplies what the frames between words earn.
        mmi_weight: The loss is (1 - mmi_weight) · the above + mmi_weight · MMI.
    """

    def __init__(
        self,
        graph_compiler: Any,
        *,
        unit: str = "state",
        silence_scale: float = 1.0,
        mmi_weight: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(graph_compiler, **options)
        if unit not in ("state", "phone"):
            raise InputError(f'unit must be "state" (sMBR) or "phone" (MPE), not {unit!r}')
        self.unit, self.silence_scale = unit, in_range("silence_scale", silence_scale)
        self.mmi_weight = in_range("mmi_weight", mmi_weight, 1)

    def forward(
        self, dense_fsa_vec: Any, texts: Sequence[str], lattices: Sequence[TrainingLattice]
    ) -> Tensor:
        """The arguments are those of `LatticeMMILoss.forward`."""
        batch = self._batch(dense_fsa_vec, texts, None)
        rescored = self._rescore(batch, lattices)
        arcs, (log_z, reference) = rescored.arcs, self._reference(batch, rescored)
        in_word = [t.lattice.has_word[each.origin] for t, each in zip(lattices, arcs.members)]
        if self.unit == "state":
            worth = arcs.tensor(np.where(np.concatenate(in_word), 1.0, self.silence_scale))
            accuracy = _state_accuracy(rescored, reference * worth, batch.scores)
        else:
            right = np.split(reference.cpu().numpy() > 0, np.cumsum([*map(len, in_word)])[:-1])
            accuracy = arcs.tensor(
                np.concatenate([*map(_phone_accuracy, arcs.members, in_word, right)])
            )
        risk = -arcs.expectation(rescored.scores, accuracy).masked_fill(log_z.isinf(), np.inf)
        batch.terms["smbr" if self.unit == "state" else "mpe"] = 1 - self.mmi_weight, risk
        if self.mmi_weight:
            batch.terms["mmi"] = self.mmi_weight, rescored.log_z - log_z
        return self._finish(batch)


def _state_accuracy(rescored: _Rescored, reference: Tensor, scores: Scores) -> Tensor:
    """[A]: what each arc's frames earn on average. `reference` [A] weighs the correct arcs."""
    arcs, table = rescored.arcs, scores.log_probs.new_zeros(scores.log_probs.numel())
    for at, post, weight in zip(rescored.places, rescored.within, arcs.by_group(reference)):
        table.index_add_(
            0, at.flatten(), (post.occupancy * weight[:, None, None]).flatten().to(table)
        )
    within = arcs.within(rescored.states, arcs.read(table, rescored.places))
    return arcs.by_arc([post.expected_accuracy for post in within])


def _phone_accuracy(arcs: ContextArcs, in_word: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """[A]: the most, over correct phones, of 2 e - 1 for the same phone and e - 1 for another.

    e is the share of the correct phone's frames that the arc covers.
    """
    spoken = in_word & (np.diff(arcs.offsets) > 0)
    token = arcs.contexts[arcs.offsets[:-1][spoken], 1]
    first, end, right = arcs.first[spoken], arcs.end[spoken], reference[spoken]
    overlap = np.minimum(end[:, None], end[right]) - np.maximum(first[:, None], first[right])
    earned = overlap / (end - first)[right] * (1 + (token[:, None] == token[right]))
    accuracy = np.zeros(len(spoken))
    accuracy[spoken] = earned.max(axis=1, initial=0) - 1
    return accuracy


class LatticeKLLoss(_LatticeLoss):
    """The KL divergence from teachers that rescore the student's lattices.

    `SequenceLoss` lists more options.

    Args:
        marks: What tells two paths apart. With "state", their states at every frame: Wong et al.
            (2019), equations 26 and 28. With "phone" or "word", only the phones or words and
            their times, equation 19; each model sums over its own states within them.
        teacher_trees: Each teacher's `Tree`, or None if it has no context. By default all
            teachers have the student's outputs.
        weights, combine, teacher_weight: As in `SequenceKLLoss`.
    """

    def __init__(
        self,
        graph_compiler: Any,
        *,
        marks: str = "state",
        teacher_trees: Sequence[Tree | None] | None = None,
        weights: Sequence[float] | Tensor | None = None,
        combine: str = "sum",
        teacher_weight: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(graph_compiler, **options)
        if marks not in ("state", "phone", "word"):
            raise InputError(f'marks must be "state", "phone" or "word", not {marks!r}')
        check_combine(combine)
        check_weights(weights)
        self.marks, self.teacher_trees = marks, teacher_trees
        self.weights, self.combine = weights, combine
        self.teacher_weight = in_range("teacher_weight", teacher_weight, 1)

    def forward(
        self,
        dense_fsa_vec: Any,
        texts: Sequence[str] | None = None,
        lattices: Sequence[TrainingLattice] = (),
        teachers: Sequence[Any] = (),
    ) -> Tensor:
        """The arguments are those of `LatticeMMILoss.forward`, with each teacher's scores."""
        batch = self._batch(dense_fsa_vec, texts, None)
        taught = same_frames(teachers, batch.scores)
        if (taught[0].host_lengths != batch.scores.host_lengths).any():
            raise InputError("a teacher has fewer frames than the student and its lattices")
        trees = self._trees(taught, batch.scores)
        rescored = self._rescore(batch, lattices, trees, by_word=self.marks == "word")
        arcs, members = rescored.arcs, []
        for teacher, tree, weight in zip(taught, trees, teacher_weights(self.weights, len(trees))):
            if weight:
                places = arcs.places(tree, teacher.num_outputs)
                states = arcs.read(teacher.scaled(self.acoustic_scale).log_probs, places)
                members.append((weight, states))
        kl = (self._state_kl if self.marks == "state" else self._arc_kl)(rescored, members)
        kl = kl - kl.detach().clamp(max=0)  # Rounding can take a true zero just below it.
        batch.terms["kl"] = self.teacher_weight, kl
        if self.teacher_weight < 1:
            mmi = rescored.log_z - self._reference(batch, rescored)[0]
            batch.terms["mmi"] = 1 - self.teacher_weight, mmi
        return self._finish(batch)

    def _state_kl(self, student: _Rescored, members: list[tuple[float, list[Tensor]]]) -> Tensor:
        """Σ_m λ_m (⟨γ_m, x_m - x⟩ - log Z(x_m)) + log Z(x), with γ_m from both levels."""
        arcs, kl = student.arcs, student.log_z
        if self.combine == "product":
            weighted = ([weight * x for x in states] for weight, states in members)
            members = [(1.0, [torch.stack(group).sum(dim=0) for group in zip(*weighted)])]
        for weight, states in members:
            within = arcs.within(states)
            log_z, posteriors = arcs.across(arcs.by_arc([p.log_z for p in within]) + arcs.weights)
            leads = [
                (post.occupancy * (x - ours).masked_fill(post.occupancy == 0, 0)).sum(dim=(1, 2))
                for post, x, ours in zip(within, states, student.states)
            ]
            kl = kl + weight * (arcs.weighted_sum(posteriors, arcs.by_arc(leads)) - log_z)
        return kl

    def _arc_kl(self, student: _Rescored, members: list[tuple[float, list[Tensor]]]) -> Tensor:
        """The same with arcs for states, and log Z_a for x. Its gradient is equation 21."""
        arcs, kl = student.arcs, student.log_z
        teachers = [
            (weight, arcs.by_arc([post.log_z for post in arcs.within(states)]) + arcs.weights)
            for weight, states in members
        ]
        if self.combine == "product":
            teachers = [(1.0, torch.stack([w * scores for w, scores in teachers]).sum(dim=0))]
        for weight, scores in teachers:
            log_z, posteriors = arcs.across(scores)
            kl = kl + weight * (arcs.weighted_sum(posteriors, scores - student.scores) - log_z)
        return kl

    def _trees(self, teachers: Sequence[Scores], student: Scores) -> list[Tree]:
        compiler, given = self._compiler, self.teacher_trees
        if given is not None and len(given) != len(teachers):
            raise InputError(f"{len(teachers)} teachers were given, but {len(given)} trees")
        trees = []
        for index, teacher in enumerate(teachers):
            with naming_teacher(index):
                trees.append(self._fitted(compiler.tree if given is None else given[index]))
                size = compiler.topology.num_outputs(trees[-1], compiler.tokens)
                size = student.num_outputs if given is None else size
                if teacher.num_outputs != size:
                    raise InputError(
                        f"it has {teacher.num_outputs} outputs, not {size}; give its tree in "
                        "teacher_trees"
                    )
        return trees
