"""Warps models that were trained apart to one timing and one frame rate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.adopt import adopt
from icefall_ts.decode.frames import check_utterances
from icefall_ts.engine.postponed import with_postponed_checks
from icefall_ts.engine.scores import NotFiniteError, Scores
from icefall_ts.errors import InputError
from icefall_ts.losses.overflow import in_float16_autocast, made_finite
from icefall_ts.losses.teacher_checks import LENGTH_TOLERANCE, naming_teacher, teacher_scores
from icefall_ts.teachers.timing.dtw import warp_paths
from icefall_ts.teachers.timing.overlap import one_utterance, phone_posteriors, trees_of


@dataclass(frozen=True)
class Retiming:
    """Gives each teacher the frames of a reference model, by repeating and skipping its own.

    The result serves frame KL, sequence KL and joint decoding. Give it to `TeacherEnsemble` as
    `retime=`, or call it on scores.

    Args:
        to: The reference: the "first" teacher, or the "student".
        graph_compiler: The student's. With it, models are compared by their posteriors of phones
            in the denominator graph, which suits LF-MMI models and different trees. Without it
            they are compared by the softmax of their outputs, which suits CTC.
        teacher_trees: As for `SequenceKLLoss`.
        max_shift: How far a teacher's frame may move, in frames of the reference.
    """

    to: str = "first"
    graph_compiler: Any = None
    teacher_trees: Sequence[Any] | None = None
    max_shift: int = 25

    def __post_init__(self) -> None:
        if self.to not in ("first", "student"):
            raise InputError(f'teachers are retimed to "first" or "student", not {self.to!r}')
        if not isinstance(self.max_shift, int) or self.max_shift < 1:
            raise InputError(f"max_shift must be 1 frame or more, not {self.max_shift!r}")
        if self.graph_compiler is not None:
            adopt(self.graph_compiler)
        elif self.teacher_trees is not None:
            raise InputError("retiming across teacher_trees needs the student's graph_compiler")

    @torch.no_grad()
    def __call__(self, teachers: Sequence[Any], student: Any = None) -> list[Scores]:
        """Each teacher's scores on the reference's frames.

        Args:
            teachers, student: Each a `Scores` or a k2.DenseFsaVec, of the same utterances.
        """
        return with_postponed_checks(lambda: self._retimed(teacher_scores(teachers), student))

    def _retimed(self, given: list[Scores], student: Any) -> list[Scores]:
        if self.to == "student" and student is None:
            raise InputError("retiming to the student needs its scores, as student=")
        if self.to == "first" and len(given) == 1:
            return given
        compiler = None if self.graph_compiler is None else adopt(self.graph_compiler)
        trees = trees_of(compiler, self.teacher_trees, len(given))
        if self.to == "student":
            reference, whose = Scores.of(student), "the student"
            wanted = self._posteriors(reference, getattr(compiler, "tree", None), whose)
            retimed = []
        else:
            reference, whose = given[0], "teacher 1"
            wanted = self._posteriors(reference, trees[0], whose)
            retimed = [reference]

        for index in range(len(retimed), len(given)):
            teacher = given[index]
            with naming_teacher(index):
                _check_lengths(teacher.host_lengths, reference.host_lengths, whose)
                found = self._posteriors(teacher, trees[index], "this teacher").to(wanted.device)
                if found.size(2) != wanted.size(2):
                    raise InputError(
                        f"it has {found.size(2)} outputs and {whose} has {wanted.size(2)}. Give "
                        "Retiming the graph_compiler and teacher_trees; a teacher with another "
                        "token table can teach through WordKLLoss"
                    )
            with torch.autocast("cuda" if found.is_cuda else "cpu", enabled=False):
                paths = warp_paths(
                    wanted, reference.host_lengths, found, teacher.host_lengths, self.max_shift
                )
            retimed.append(_along(teacher, paths, reference.host_lengths))
        return retimed

    def corpus(self, systems: Sequence[Mapping[str, Any]]) -> list[dict[str, np.ndarray]]:
        """The same for arrays [T, C] by utterance id, as `BeamSearch.decode_corpus` takes them."""
        check_utterances(systems)
        retimed: list[dict[str, np.ndarray]] = [{} for _ in systems]
        for name in systems[0]:
            try:
                warped = self([one_utterance(system[name]) for system in systems])
            except InputError as error:
                raise InputError(f"retiming {name}: {error}") from error
            for system, scores in zip(retimed, warped):
                system[name] = scores.log_probs[0].numpy()
        return retimed

    def _posteriors(self, scores: Scores, tree: Any, owner: str) -> Tensor:
        """[B, T, K], in float32."""
        try:
            scores.check_numbers(owner)
        except NotFiniteError:
            if not in_float16_autocast():  # There, the loss counts an overflow and goes on.
                raise
            scores = made_finite(scores)
        if self.graph_compiler is not None:
            compiler = adopt(self.graph_compiler)
            return phone_posteriors(scores.detach(), compiler, tree, owner).float().clamp(min=0)
        return scores.log_probs.float().softmax(dim=2).nan_to_num(nan=0.0)


def _check_lengths(lengths: np.ndarray, wanted: np.ndarray, whose: str) -> None:
    """Any frame rate will do, but it must be one rate, or these are other utterances."""
    if len(lengths) != len(wanted):
        raise InputError(f"it has {len(lengths)} utterances, but {whose} has {len(wanted)}")
    rate = lengths.sum() / max(wanted.sum(), 1)
    slack = LENGTH_TOLERANCE * (1 + rate) + 0.05 * lengths
    for utterance in np.flatnonzero(abs(lengths - rate * wanted) > slack):
        raise InputError(
            f"utterance {utterance} has {lengths[utterance]} frames for the {wanted[utterance]} of "
            f"{whose}, but the batch has {rate:.2f} for each. Give all models the same utterances "
            "in the same order"
        )


def _along(teacher: Scores, paths: Tensor, lengths: np.ndarray) -> Scores:
    """The teacher's frames that `paths` [B, T] names."""
    values = teacher.log_probs.detach()
    if not values.size(1):
        return Scores(values.new_zeros(*paths.shape, teacher.num_outputs), teacher.host_lengths)
    utterances = torch.arange(len(paths), device=values.device)[:, None]
    warped = values[utterances, paths.to(values.device)]
    if in_float16_autocast():  # The loss must see an overflow, even in a frame that was skipped.
        overflowed = (~(values.amax(dim=2) < math.inf) & teacher.mask).any(dim=1)
        warped = warped.masked_fill(overflowed[:, None, None], math.nan)
    return Scores(warped, np.where(teacher.host_lengths > 0, lengths, 0))
