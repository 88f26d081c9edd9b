"""Sequence criteria whose competing hypotheses come from a word lattice.

The notation is that of `timed_arcs`: x is a model's frame scores, s_a the score of arc a, γ_a its
posterior, and Z the total of a lattice's paths.

    B  utterances       T  frames of the batch          C  outputs of a model
    A  arcs of all B lattices, split by phone or by word
    N  arcs of a group  D  frames of its longest arc    K  labels of its HMM
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.decode.training_lattice import TrainingLattice, check_pronunciations
from icefall_ts.engine import Posteriors, Scores
from icefall_ts.errors import InputError
from icefall_ts.losses.base import LossBatch, Scales, SequenceLoss, in_range
from icefall_ts.losses.context_arcs import split_arcs
from icefall_ts.losses.divergence import non_negative
from icefall_ts.losses.phone_accuracy import (
    NO_PHONE,
    fewest_phone_errors,
    phone_accuracy,
    word_phones,
)
from icefall_ts.losses.teacher_checks import (
    check_combine,
    check_weights,
    naming_teacher,
    same_frames,
    teacher_weights,
)
from icefall_ts.losses.temperature import TemperedSequenceLoss
from icefall_ts.losses.timed_arcs import TimedArcs
from icefall_ts.trees.tree import Tree


@dataclass(frozen=True)
class _Denominator:
    """A batch's lattices under the student's scores.

    Attributes:
        output_indices, frame_scores: For each group, [N, D, K]: where x lies, and x.
        within: For each group, the posteriors of the states given the arc.
        arc_scores: [A], s_a.
        log_z: [B].
    """

    lattices: Sequence[TrainingLattice]
    context_width: int
    arcs: TimedArcs
    output_indices: list[Tensor]
    frame_scores: list[Tensor]
    within: list[Posteriors]
    arc_scores: Tensor
    log_z: Tensor


@dataclass(frozen=True)
class _Numerator:
    """The paths of a batch's lattices that say the transcripts.

    Attributes:
        words: Each transcript, as the lattices spell it.
        has_arc: For each utterance, whether each of its arcs is on such a path.
        log_z: [B], -inf if there is none.
        posteriors: [A], γ_a among those paths.
    """

    words: list[list[str]]
    has_arc: list[np.ndarray]
    log_z: Tensor
    posteriors: Tensor


class _Teacher(NamedTuple):
    weight: float
    frame_scores: list[Tensor]  # For each group, [N, D, K].


class _LatticeLoss(SequenceLoss):
    """Rescores lattices, and finds the transcripts in them."""

    def __init__(
        self, graph_compiler: Any, *, pronunciations: str = "best", **options: Any
    ) -> None:
        super().__init__(graph_compiler, **options)
        if self.leaky_hmm:
            raise InputError("leaky_hmm is for lattice-free criteria; a lattice has no leak")
        check_pronunciations(pronunciations)
        self.pronunciations = pronunciations

    @property
    def _uses_numerators(self) -> bool:
        return bool(self.xent_weight)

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
        scales: Scales | None = None,
    ) -> _Denominator:
        """Under `scales`, or else under those of the batch."""
        compiler, tree = self._compiler, self._fitted(self._compiler.tree)
        scores = batch.outputs.scaled(scales.acoustic) if scales else batch.scores
        graph_scale = (scales or self._scales).graph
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

        arcs = TimedArcs(members, scores, compiler.topology, graph_scale, self.backend)
        output_indices = arcs.output_indices(tree, scores.num_outputs)
        frame_scores = arcs.read(scores.log_probs, output_indices)
        within = arcs.within(frame_scores)
        arc_scores = arcs.arc_scores(within)
        log_z, _ = arcs.across(arc_scores)
        return _Denominator(
            lattices=lattices,
            context_width=width,
            arcs=arcs,
            output_indices=output_indices,
            frame_scores=frame_scores,
            within=within,
            arc_scores=arc_scores,
            log_z=log_z,
        )

    def _reference(self, batch: LossBatch, den: _Denominator) -> _Numerator:
        compiler, sentences, has_arc = self._compiler, [], []
        names = compiler.derived("words", lambda: {i: w for w, i in compiler.lang.words.items()})
        for timed, arcs, text in zip(den.lattices, den.arcs.members, self._required_texts(batch)):
            words = [names[word] for word in compiler.word_ids(text, spell=False)]
            found = timed.arcs_of(words) if self.pronunciations == "all" else timed.path_of(words)
            sentences.append(words)
            has_arc.append(np.isin(arcs.origin, [] if found is None else found))
        competitors = ~den.arcs.tensor(np.concatenate(has_arc))
        log_z, posteriors = den.arcs.across(den.arc_scores.masked_fill(competitors, -np.inf))
        return _Numerator(sentences, has_arc, log_z, posteriors)

    def _cause(self, batch: LossBatch, utterance: int) -> str:
        numerator = batch.numerator
        if numerator is not None and not numerator.log_z[utterance].isfinite():
            return super()._cause(batch, utterance)
        return "its lattice is empty, lacks the transcript, or has no path that the scores allow"


class LatticeMMILoss(_LatticeLoss):
    """log Z_den - log Z_num: minus the log posterior of the transcript.

    `SequenceLoss` lists more options.

    Args:
        pronunciations: The numerator is the lattice's "best" path with the transcript's words, or
            "all" such paths. For several, give `LatticeGenerator` the same option.
    """

    def forward(
        self, dense_fsa_vec: Any, texts: Sequence[str], lattices: Sequence[TrainingLattice]
    ) -> Tensor:
        """
        Args:
            dense_fsa_vec: A `Scores` or a k2.DenseFsaVec.
            lattices: For each utterance, one that holds its transcript.
        """
        batch = self._batch(dense_fsa_vec, texts, None)
        den = self._rescore(batch, lattices)
        num = self._reference(batch, den)
        batch.terms["mmi"] = 1.0, den.log_z - num.log_z
        return self._finish(batch)


class LatticeMBRLoss(_LatticeLoss):
    """Minus the expected accuracy of a lattice's paths. `SequenceLoss` lists more options.

    Args:
        unit: "state" gives sMBR: a frame's accuracy is the numerator's occupancy of its output.
            "phone" gives MPE, with the approximate accuracy of `phone_accuracy`.
        pronunciations: As in `LatticeMMILoss`. With "all", MPE counts a phone's errors against the
            pronunciation of the transcript that gives the fewest.
        silence_scale: For sMBR, multiplies the accuracy of the frames between words.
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
        den = self._rescore(batch, lattices)
        num = self._reference(batch, den)
        if self.unit == "state":
            name, accuracy = "smbr", self._expected_state_accuracy(den, num, batch.scores)
        elif self.pronunciations == "best":
            name, accuracy = "mpe", _expected_phone_accuracy(den, num)
        else:
            name, accuracy = "mpe", _expected_accuracy_over_pronunciations(den, num)
        batch.terms[name] = 1 - self.mmi_weight, -accuracy.masked_fill(num.log_z.isinf(), np.inf)
        if self.mmi_weight:
            batch.terms["mmi"] = self.mmi_weight, den.log_z - num.log_z
        return self._finish(batch)

    def _expected_state_accuracy(self, den: _Denominator, num: _Numerator, x: Scores) -> Tensor:
        """[B]: E[Σ_t γ_num(t, output at t)], with γ_num held constant."""
        arcs = den.arcs
        scale = np.where(np.concatenate(_in_word(den)), 1.0, self.silence_scale)
        arc_weights = arcs.by_group(num.posteriors * arcs.tensor(scale))
        gamma_num = x.log_probs.new_zeros(x.log_probs.numel())  # [B, T, C], flattened.
        for indices, within, weights in zip(den.output_indices, den.within, arc_weights):
            occupancy = weights[:, None, None] * within.occupancy
            gamma_num.index_add_(0, indices.flatten(), occupancy.flatten().to(gamma_num))
        scored = arcs.within(den.frame_scores, accuracy=arcs.read(gamma_num, den.output_indices))
        arc_accuracy = arcs.by_arc([each.expected_accuracy for each in scored])
        return arcs.expectation(den.arc_scores, arc_accuracy)


def _in_word(den: _Denominator) -> list[np.ndarray]:
    """For each utterance, whether each of its arcs is a part of a word."""
    return [
        timed.lattice.has_word[arcs.origin] for timed, arcs in zip(den.lattices, den.arcs.members)
    ]


def _expected_phone_accuracy(den: _Denominator, num: _Numerator) -> Tensor:
    """[B]: E[Σ_q A(q)], against the numerator's one path."""
    # Of the copies of the path's arcs, for each context, only one has the path's own context.
    on_path, ends = num.posteriors.cpu().numpy() > 0.5, np.cumsum([len(x) for x in num.has_arc])
    accuracy = [
        phone_accuracy(arcs, word_phones(arcs, in_word), reference)
        for arcs, in_word, reference in zip(
            den.arcs.members, _in_word(den), np.split(on_path, ends)
        )
    ]
    return den.arcs.expectation(den.arc_scores, den.arcs.tensor(np.concatenate(accuracy)))


def _expected_accuracy_over_pronunciations(den: _Denominator, num: _Numerator) -> Tensor:
    """[B]: n - E[Σ_q min_r E(q, r)], where the best pronunciation has n phones."""
    errors, num_phones = [], []
    for b, in_word in enumerate(_in_word(den)):
        timed, arcs, words = den.lattices[b], den.arcs.members[b], num.words[b]
        build = partial(fewest_phone_errors, arcs, word_phones(arcs, in_word), num.has_arc[b])
        errors.append(timed.derived(("phone errors", den.context_width, *words), build))
        best = timed.path_of(words)
        spoken = [] if best is None else best[timed.lattice.has_word[best]].tolist()
        num_phones.append(sum(p.token != NO_PHONE for arc in spoken for p in timed.phones(arc)))
    expected_errors = den.arcs.expectation(den.arc_scores, den.arcs.tensor(np.concatenate(errors)))
    return den.arcs.tensor(np.array(num_phones)) - expected_errors


class LatticeKLLoss(_LatticeLoss, TemperedSequenceLoss):
    """The KL divergence from teachers that rescore the student's lattices.

    `SequenceLoss` lists more options.

    Args:
        marks: What tells two paths apart. With "state", their states at every frame: Wong et al.
            (2019), equations 26 and 28. With "phone" or "word", only the phones or words and
            their times, equation 19; each model sums over its own states within them.
        teacher_trees: Each teacher's `Tree`, or None if it has no context. By default all
            teachers have the student's outputs.
        weights, combine, teacher_weight, temperature, balanced: As in `SequenceKLLoss`.
        pronunciations: As in `LatticeMMILoss`, for the MMI part.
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
        temperature: float = 1.0,
        balanced: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(graph_compiler, temperature=temperature, balanced=balanced, **options)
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
        teacher_scores = same_frames(teachers, batch.scores)
        if (teacher_scores[0].host_lengths != batch.scores.host_lengths).any():
            raise InputError("a teacher has fewer frames than the student and its lattices")
        trees = self._trees(teacher_scores, batch.scores)
        rescore = partial(self._rescore, batch, lattices, trees, self.marks == "word")
        den = rescore(Scales(self.acoustic_scale, self.graph_scale))
        weights, ensemble = teacher_weights(self.weights, len(trees)), []
        for scores, tree, weight in zip(teacher_scores, trees, weights):
            if weight:
                x = scores.scaled(self.acoustic_scale).log_probs
                indices = den.arcs.output_indices(tree, scores.num_outputs)
                ensemble.append(_Teacher(weight, den.arcs.read(x, indices)))

        kl = self._state_kl(den, ensemble) if self.marks == "state" else self._arc_kl(den, ensemble)
        kl = non_negative(kl, batch.scores.lengths, den.log_z)
        batch.terms["kl"] = self._kl_weight(self.teacher_weight), kl
        if self.teacher_weight < 1:
            if not self._shares_a_denominator:
                den = rescore()
            num = self._reference(batch, den)
            batch.terms["mmi"] = 1 - self.teacher_weight, den.log_z - num.log_z
        return self._finish(batch)

    def _state_kl(self, student: _Denominator, teachers: list[_Teacher]) -> Tensor:
        """log Z(x) + Σ_m λ_m (Σ_a γ_ma ⟨γ_m given a, x_m - x⟩ - log Z(x_m))."""
        arcs, kl = student.arcs, student.log_z
        if self.combine == "product":
            weighted = [[each.weight * x_m for x_m in each.frame_scores] for each in teachers]
            teachers = [_Teacher(1.0, [torch.stack(group).sum(dim=0) for group in zip(*weighted)])]
        for teacher in teachers:
            within = arcs.within(teacher.frame_scores)
            log_z, gamma = arcs.across(arcs.arc_scores(within))
            differences = []
            for given_arc, x_m, x in zip(within, teacher.frame_scores, student.frame_scores):
                difference = (x_m - x).masked_fill(given_arc.occupancy == 0, 0)
                differences.append((given_arc.occupancy * difference).sum(dim=(1, 2)))
            kl = kl + teacher.weight * (arcs.weighted_sum(gamma, arcs.by_arc(differences)) - log_z)
        return kl

    def _arc_kl(self, student: _Denominator, teachers: list[_Teacher]) -> Tensor:
        """log Z(x) + Σ_m λ_m (Σ_a γ_ma (s_ma - s_a) - log Z(x_m)). Its gradient is equation 21."""
        arcs, kl = student.arcs, student.log_z
        weights = [teacher.weight for teacher in teachers]
        scores = [arcs.arc_scores(arcs.within(teacher.frame_scores)) for teacher in teachers]
        if self.combine == "product":
            scores = [
                torch.stack([weight * s_m for weight, s_m in zip(weights, scores)]).sum(dim=0)
            ]
            weights = [1.0]
        for weight, s_m in zip(weights, scores):
            log_z, gamma = arcs.across(s_m)
            kl = kl + weight * (arcs.weighted_sum(gamma, s_m - student.arc_scores) - log_z)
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
