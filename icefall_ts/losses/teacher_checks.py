"""Checks that teachers' scores and weights fit one another and the student."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine import Scores
from icefall_ts.engine.device import to_device
from icefall_ts.errors import InputError
from icefall_ts.weights import checked_weights

LENGTH_TOLERANCE = 3
"""Front ends round lengths differently. Beyond this many frames, the frame rates must differ."""

OTHER_RATE = (
    'A teacher at another frame rate can be retimed, by TeacherEnsemble(retime="student") or '
    "Retiming, or can teach through TokenKLLoss or WordKLLoss"
)


@contextmanager
def naming_teacher(index: int) -> Iterator[None]:
    """Make an error say which teacher, counted from 1, it is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"teacher {index + 1}: {error}") from error


def teacher_weights(weights: Sequence[float] | Tensor | None, count: int) -> list[float]:
    """λ_m: equal by default, and summing to one."""
    values = checked_weights(weights, count, "teacher")
    if not values:
        raise InputError("at least one teacher is needed")
    return [value / sum(values) for value in values]


def check_weights(weights: Sequence[float] | Tensor | None, count: int | None = None) -> None:
    """Refuse weights before any teacher is seen. `count` is the number of teachers, if known."""
    if isinstance(weights, Iterator):  # The check would use it up.
        raise InputError(f"weights must be a list of numbers, not {weights!r}")
    checked_weights(weights, count, "teacher")


def check_combine(combine: str) -> None:
    if combine not in ("sum", "product"):
        raise InputError(f'combine must be "sum" or "product", not {combine!r}')


def shortest_lengths(lengths: np.ndarray, others: np.ndarray, whose: str) -> np.ndarray:
    """The smaller of each pair of lengths, if they are near enough to be of the same frames."""
    if len(lengths) != len(others):
        raise InputError(f"it has {len(lengths)} utterances, but {whose} has {len(others)}")
    for utterance in np.flatnonzero(abs(lengths - others) > LENGTH_TOLERANCE):
        raise InputError(
            f"utterance {utterance} has {lengths[utterance]} frames, but {others[utterance]} for "
            f"{whose}. Use the same order of utterances and the same frame rate. {OTHER_RATE}"
        )
    return np.minimum(lengths, others)


def padded_to(values: Tensor, frames: int) -> Tensor:
    """[B, T, C] cut or extended to so many frames."""
    missing = frames - values.size(1)
    return torch.nn.functional.pad(values, (0, 0, 0, missing)) if missing else values


def teacher_scores(teachers: Sequence[Any]) -> list[Scores]:
    """Each teacher's `Scores`, from those or from a k2.DenseFsaVec."""
    if not isinstance(teachers, Sequence) or not teachers:
        raise InputError("teachers must be a list with the scores of at least one teacher")
    given = []
    for index, teacher in enumerate(teachers):
        with naming_teacher(index):
            given.append(Scores.of(teacher))
    return given


def same_frames(teachers: Sequence[Scores], student: Scores | None = None) -> list[Scores]:
    """The teachers, detached, each with the shortest lengths and the student's padding."""
    given = teacher_scores(teachers)
    model, whose = (given[0], "teacher 1") if student is None else (student, "the student")
    lengths = model.host_lengths
    for index, teacher in enumerate(given):
        with naming_teacher(index):
            shortest = shortest_lengths(teacher.host_lengths, model.host_lengths, whose)
        lengths = np.minimum(lengths, shortest)

    trimmed = []
    for index, teacher in enumerate(given):
        values = to_device(teacher.log_probs, model.log_probs.device)
        values = padded_to(values, model.log_probs.size(1))
        if values is not teacher.log_probs or values.requires_grad:
            teacher = Scores(values.detach(), lengths)
        trimmed.append(teacher.with_lengths(lengths))
        trimmed[-1].check_numbers(f"teacher {index + 1}")
    return trimmed
