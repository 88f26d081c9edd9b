"""The mathematics of the criteria. Each returns a differentiable [B] tensor, to be minimised.

x is a model's frame scores, Z(x) the total weight of a graph's paths under them, and
γ(x) = ∂ log Z / ∂x the occupancy. Equation numbers refer to

- Weng and Yu (2018), "A comparison of lattice-free discriminative training criteria for purely
  sequence-trained neural network acoustic models";
- Wong, Gales and Wang (2019), "General sequence teacher-student learning".

For an acoustic scale and a graph scale, pass `scores.scaled(...)` and `graph.scaled(...)`.

Criteria that are added together can share one pass over the denominator: in place of its graph,
give each the `Posteriors` that `forward_backward` found under the same scores.

Token KL takes next-token distributions, whose equations and recursions are in `next_token`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from icefall_ts.engine import Graph, Posteriors, Scores, forward_backward
from icefall_ts.engine.dense import inner, mix
from icefall_ts.engine.device import to_device
from icefall_ts.engine.job import Backend
from icefall_ts.engine.log_domain import normalised, widened
from icefall_ts.engine.posteriors import StateMap, checked_map, transfer_together, with_gradient
from icefall_ts.errors import InputError
from icefall_ts.losses.divergence import non_negative
from icefall_ts.losses.next_token import ctc_next_token, transducer_next_token
from icefall_ts.losses.teacher_checks import (
    check_combine,
    naming_teacher,
    padded_to,
    same_frames,
    shortest_lengths,
    teacher_weights,
)
from icefall_ts.losses.tree_map import TreeMap

__all__ = [
    "SequenceTargets",
    "ctc_next_token",
    "frame_cross_entropy",
    "frame_targets",
    "kl_to_targets",
    "mmi",
    "sequence_kl",
    "sequence_targets",
    "smbr",
    "token_kl",
    "token_targets",
    "transducer_next_token",
]


@dataclass(frozen=True)
class SequenceTargets:
    """All that sequence KL needs from the teachers.

    Attributes:
        occupancy: [B, T, C], the teachers' occupancy in the student's outputs.
        lengths: [B].
        offset: [B], the part of the KL that the student cannot change; inf if there is no path.
    """

    occupancy: Tensor
    lengths: Tensor
    offset: Tensor

    def fitted_to(self, student: Scores) -> "SequenceTargets":
        """The targets with the student's padding and device, and no longer than the student."""
        if self.occupancy.size(2) != student.num_outputs:
            raise InputError(
                f"the targets have {self.occupancy.size(2)} outputs and the student has "
                f"{student.num_outputs}; they were made for another tree"
            )
        given = Scores(self.occupancy, self.lengths)
        try:
            lengths = shortest_lengths(given.host_lengths, student.host_lengths, "the student")
        except InputError as error:
            raise InputError(f"the batch of targets does not fit: {error}") from error
        device = student.log_probs.device
        padded = padded_to(to_device(given.log_probs, device), student.log_probs.size(1))
        fitted = Scores(padded, lengths)
        occupancy = fitted.log_probs
        if (lengths < given.host_lengths).any():
            occupancy = occupancy.masked_fill(~fitted.mask[..., None], 0)
        return replace(
            self, occupancy=occupancy, lengths=fitted.lengths, offset=to_device(self.offset, device)
        )


def mmi(
    den: Graph | Sequence[Graph] | Posteriors,
    num: Sequence[Graph] | Posteriors,
    scores: Scores,
    boost: float = 0.0,
    leaky_hmm: float = 0.0,
    den_scale: float = 1.0,
    backend: str | Backend = "auto",
) -> Tensor:
    """log Z_den(x - boost · γ_num) - log Z_num(x), with γ_num held constant.

    Weng and Yu, (1) and (6). It is not finite for an utterance that has no numerator path.

    Args:
        num: A graph for each utterance, or their posteriors under `scores`.
    """
    if not isinstance(num, Posteriors):
        num = forward_backward(num, scores, backend=backend)
    if not isinstance(den, Posteriors):
        if boost:
            scores = scores.with_log_probs(scores.log_probs.add(num.occupancy, alpha=-boost))
        den = forward_backward(den, scores, leaky_hmm=leaky_hmm, backend=backend)
    elif boost:
        raise InputError("boosting changes the denominator's scores, so give its graph")
    log_z_den = den.log_z if den_scale == 1 else den_scale * den.log_z
    return log_z_den - num.log_z


def smbr(
    den: Graph | Sequence[Graph] | Posteriors,
    scores: Scores,
    accuracy: Tensor,
    leaky_hmm: float = 0.0,
    backend: str | Backend = "auto",
) -> Tensor:
    """-E_den[Σ_t accuracy_t(s_t)], with `accuracy` [B, T, C] held constant.

    Weng and Yu, (4) and (5), in one forward-backward pass.
    """
    if not isinstance(den, Posteriors):
        den = forward_backward(den, scores, leaky_hmm=leaky_hmm, backend=backend, accuracy=accuracy)
    if den.expected_accuracy is None:
        raise InputError("sMBR needs a graph, or posteriors from forward_backward(accuracy=...)")
    return -den.expected_accuracy


def sequence_kl(
    den: Graph | Sequence[Graph] | Posteriors,
    student: Scores,
    teachers: Sequence[Scores] | SequenceTargets,
    student_map: StateMap = None,
    teacher_maps: Sequence[StateMap] | None = None,
    weights: Sequence[float] | Tensor | None = None,
    combine: str = "sum",
    leaky_hmm: float = 0.0,
    backend: str | Backend = "auto",
) -> Tensor:
    """The KL divergence from the teachers' posteriors over paths to the student's.

    Wong et al., (28) and (29). The graph's weights cancel, which leaves, over labels,

        KL_m = ⟨γ(x_m), x_m - x⟩ - log Z(x_m) + log Z(x).

    An utterance with no path gives 0. Models whose lengths differ by up to three frames are
    trimmed to the shortest. The value can be negative only if the backend prunes, or if targets
    are not exactly those of these frames and this graph.

    Args:
        den: Labelled with intersect states. With targets, the student's own graph will do.
        teachers: Each one's scores, or the targets that `sequence_targets` made of them.
        student_map, teacher_maps: [L] each, from label to output. The default is the identity.
        weights: λ_m, equal by default, and normalised to sum to one.
        combine: "sum" for Σ_m λ_m KL_m, (30) and (31); "product" for one KL from the single
            teacher Σ_m λ_m x_m, (32).
    """
    student = Scores.of(student)
    if isinstance(teachers, SequenceTargets):
        targets = teachers.fitted_to(student)
        trimmed = student.with_lengths(targets.lengths)
    elif isinstance(den, Posteriors):
        raise InputError("the teachers' scores need the denominator's graph, not its posteriors")
    else:
        teachers = same_frames(teachers, student)
        trimmed = student.with_lengths(teachers[0].host_lengths)
        targets = sequence_targets(
            den,
            teachers,
            student.num_outputs,
            student_map,
            teacher_maps,
            weights,
            combine,
            leaky_hmm,
            backend,
        )
    if not isinstance(den, Posteriors):
        den = forward_backward(den, trimmed, student_map, leaky_hmm, backend)
    elif trimmed is not student:
        raise InputError("the student's posteriors cover more frames than the targets; trim them")
    kl = non_negative(kl_to_targets(den.log_z, trimmed, targets), targets.lengths, den.log_z)
    return kl.masked_fill(targets.offset == math.inf, 0)


def sequence_targets(
    den: Graph | Sequence[Graph],
    teachers: Sequence[Scores],
    num_outputs: int,
    student_map: StateMap = None,
    teacher_maps: Sequence[StateMap] | None = None,
    weights: Sequence[float] | Tensor | None = None,
    combine: str = "sum",
    leaky_hmm: float = 0.0,
    backend: str | Backend = "auto",
) -> SequenceTargets:
    """The teachers' half of `sequence_kl`, for a student with `num_outputs` outputs."""
    check_combine(combine)
    teachers = same_frames(teachers)
    maps = [None] * len(teachers) if teacher_maps is None else teacher_maps
    if len(maps) != len(teachers):
        raise InputError(f"{len(teachers)} teachers were given, but {len(maps)} trees or maps")
    members = []
    for number, weight in enumerate(teacher_weights(weights, len(teachers))):
        with naming_teacher(number):
            columns = checked_map(maps[number], den, teachers[number].num_outputs)
        if weight:
            members.append((teachers[number], columns, weight))

    if combine == "product" and len(members) > 1:
        scores, all_columns, all_weights = zip(*members)
        mixed = mix([each.log_probs for each in scores], all_columns, all_weights)
        members = [(scores[0].with_log_probs(mixed), checked_map(None, den, mixed.size(2)), 1.0)]

    scores, all_columns, all_weights = zip(*members)
    posteriors = transfer_together(
        den, scores, all_columns, student_map, num_outputs, leaky_hmm, backend
    )
    first = next(posteriors)
    occupancy, offset = first.occupancy, first.expected_score - first.log_z
    if all_weights[0] != 1:
        occupancy, offset = occupancy.mul_(all_weights[0]), offset.mul_(all_weights[0])
    for post, weight in zip(posteriors, all_weights[1:]):
        occupancy.add_(post.occupancy, alpha=weight)
        offset.add_(post.expected_score - post.log_z, alpha=weight)
    return SequenceTargets(occupancy, teachers[0].lengths, offset)


def kl_to_targets(log_z: Tensor, student: Scores, targets: SequenceTargets) -> Tensor:
    """log Z(x) - ⟨targets, x⟩ + offset, given the student's `log_z` on the denominator."""
    occupancy = targets.occupancy.to(student.log_probs)
    agreement = with_gradient(inner(occupancy, student.log_probs), occupancy, student.log_probs)
    return log_z - agreement + targets.offset.to(log_z)


def token_targets(
    teachers: Sequence[Tensor],
    weights: Sequence[float] | Tensor | None = None,
    combine: str = "sum",
    temperature: float = 1.0,
) -> Tensor:
    """[B, U + 1, C]: the log of Σ_m λ_m P_m, or of Π_m P_m^λ_m renormalised.

    Args:
        teachers: Each one's next-token log P, as from `ctc_next_token` or `transducer_next_token`.
            P_m is that at the temperature. A row that is all -inf in one is so in the result.
    """
    check_combine(combine)
    weighted = zip(teacher_weights(weights, len(teachers)), teachers)
    members = [(weight, widened(x.detach()) / temperature) for weight, x in weighted if weight]
    if combine == "product":
        return normalised(torch.stack([weight * log_p for weight, log_p in members]).sum(dim=0))
    terms = torch.stack([math.log(weight) + normalised(log_p) for weight, log_p in members])
    impossible = terms.amax(dim=3, keepdim=True).amin(dim=0) == -math.inf
    return terms.logsumexp(dim=0).masked_fill(impossible, -math.inf)


def token_kl(student: Tensor, targets: Tensor, counts: Tensor, temperature: float = 1.0) -> Tensor:
    """Σ_k Σ_c P(c | y_<k) log(P(c | y_<k) / Q(c | y_<k)), over each prefix of y and y itself.

    By the chain rule, its mean over y drawn from P is the KL between the posteriors of whole token
    sequences. A token that Q rules out, as when its frames have run out, passes its probability
    in P to the others. The result is inf if that leaves a row with none, or it had none.

    Args:
        student: [B, U + 1, C], next-token log P. Q is that at the temperature.
        targets: [B, U + 1, C], log P from `token_targets`.
        counts: [B], the tokens in each y.
    """
    log_q = widened(student) if temperature == 1 else normalised(widened(student) / temperature)
    log_p = normalised(
        to_device(targets.detach(), log_q.device)
        .to(log_q)
        .masked_fill(log_q == -math.inf, -math.inf)
    )
    padding = torch.arange(student.size(1), device=student.device) > counts[:, None]
    p = log_p.exp().masked_fill_(padding[..., None], 0)
    kl = with_gradient(inner(p, log_p - log_q.detach()), -p, log_q)
    kl = non_negative(kl, counts + 1)
    return kl.masked_fill(~(p.any(dim=2) | padding).all(dim=1), math.inf)


def frame_targets(
    teachers: Sequence[Scores],
    tree_maps: Sequence[TreeMap | None] | None = None,
    weights: Sequence[float] | Tensor | None = None,
) -> Tensor:
    """[B, T, C]: Σ_m λ_m Σ_s' P(s | s') P_m(s' | frame). Wong et al., (6) and (15)."""
    teachers = same_frames(teachers)
    maps = [None] * len(teachers) if tree_maps is None else tree_maps
    if len(maps) != len(teachers):
        raise InputError(f"{len(teachers)} teachers were given, but {len(maps)} tree maps")
    parts: list[Tensor] = []
    for number, weight in enumerate(teacher_weights(weights, len(teachers))):
        teacher, tree_map = teachers[number], maps[number]
        posterior = teacher.log_probs.softmax(dim=2).masked_fill(~teacher.mask[..., None], 0)
        with naming_teacher(number):
            parts.append(weight * (posterior if tree_map is None else tree_map(posterior)))
            if parts[-1].shape != parts[0].shape:
                raise InputError(
                    f"it has {parts[-1].size(2)} outputs and teacher 1 has {parts[0].size(2)}; "
                    "give each teacher with its own tree a TreeMap"
                )
    return sum(parts[1:], parts[0])


def frame_cross_entropy(scores: Scores, targets: Tensor) -> Tensor:
    """-Σ_t Σ_s targets_t(s) log softmax(x_t)(s). Wong et al., (5) and (11)."""
    if targets.shape != scores.log_probs.shape:
        raise InputError(
            f"the targets are {list(targets.shape)} but the scores {list(scores.log_probs.shape)}; "
            "a teacher with another tree needs a TreeMap"
        )
    padding = ~scores.mask[..., None]
    log_posterior = scores.log_probs.masked_fill(padding, 0).log_softmax(dim=2)
    targets = targets.detach().to(log_posterior).masked_fill(padding, 0)
    return -with_gradient(inner(targets, log_posterior), targets, log_posterior)
