"""Stored targets in a DataLoader: its workers read, warp and pad them while the GPU trains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from icefall_ts.errors import InputError
from icefall_ts.losses import SequenceKLLoss, SequenceTargets, TokenKLLoss
from icefall_ts.teachers.models.segments import checked_segments
from icefall_ts.teachers.stored.records import first_difference
from icefall_ts.teachers.stored.storage import Student, collate_frames, student_identity
from icefall_ts.teachers.stored.token_storage import TokenBatch, token_identity
from icefall_ts.teachers.stored.warping import RecordedWarp, original_times, record_warps


def attach_targets(
    loader: Any,
    loss: SequenceKLLoss | TokenKLLoss,
    subsampling_factor: int | None = None,
    num_outputs: int | None = None,
) -> Any:
    """Make each batch carry its stored targets, as `batch["targets"]`, and return the loader.

    Their method `for_loss` gives what the loss takes. The time warp of SpecAugment is recorded as
    it is made, and frame targets are warped alike. The dataset also gets `return_cuts`.

    Args:
        loader: A DataLoader of lhotse's K2SpeechRecognitionDataset, whose cuts have targets. It is
            changed in place, so call this before its workers start.
        subsampling_factor: The student's, which sequence KL needs.
        num_outputs: The student's, if it has more than its graph compiler uses.
    """
    dataset: Any = getattr(loader, "dataset", None)
    while not hasattr(dataset, "input_transforms") and hasattr(dataset, "dataset"):
        dataset = dataset.dataset  # lhotse's IterableDatasetWrapper.
    if not hasattr(dataset, "input_transforms") or loader.batch_size is not None:
        raise InputError(
            "attach_targets needs a DataLoader of lhotse's K2SpeechRecognitionDataset with "
            f"batch_size=None, not a {type(loader).__name__} of {type(dataset).__name__}"
        )
    if getattr(loader, "_iterator", None) is not None:
        raise InputError("call attach_targets before the loader's persistent workers have started")
    collate = loader.collate_fn
    inner = collate.inner if isinstance(collate, _WithTokens | _WithFrames) else collate
    if isinstance(loss, TokenKLLoss):
        loader.collate_fn = _WithTokens(inner, token_identity(loss))
    else:
        student = Student.of(loss, num_outputs)
        if not isinstance(subsampling_factor, int) or subsampling_factor < 1:
            raise InputError("the targets of sequence KL need the student's subsampling_factor")
        dataset.input_transforms = record_warps(dataset.input_transforms)
        warps = [each for each in dataset.input_transforms if isinstance(each, RecordedWarp)]
        loader.collate_fn = _WithFrames(inner, student, subsampling_factor, warps)
    dataset.return_cuts = True
    return loader


@dataclass(frozen=True)
class FrameTargetsOfBatch:
    """
    Attributes:
        targets: Longest first, as icefall sorts its segments, so that usually nothing is copied.
        rows: For each of the batch's supervisions, its place in `targets`.
        segments: [N, 3], of the supervisions, in the student's frames.
    """

    targets: SequenceTargets
    rows: Tensor
    segments: Tensor
    student: dict[str, Any]

    def for_loss(
        self, loss: SequenceKLLoss, supervision_segments: Tensor | None = None
    ) -> SequenceTargets:
        """In the order of the student's segments, or else of the batch's supervisions."""
        _check_unchanged(self.student, student_identity(loss))
        rows, whole = self.rows[_supervisions(self.segments, supervision_segments)], self.targets
        if torch.equal(rows, torch.arange(len(rows))):
            return whole
        return SequenceTargets(whole.occupancy[rows], whole.lengths[rows], whole.offset[rows])


@dataclass(frozen=True)
class TokenTargetsOfBatch:
    """Those of the batch's supervisions, whose `segments` [N, 3] are in input frames."""

    batch: TokenBatch
    segments: Tensor
    student: dict[str, Any]

    def for_loss(
        self,
        loss: TokenKLLoss,
        supervision_segments: Tensor | None = None,
        tokens: Sequence[Sequence[int] | None] | None = None,
    ) -> tuple[list[list[int]], Tensor]:
        """What `collate_token_targets` returns for these arguments."""
        _check_unchanged(self.student, token_identity(loss))
        batch = self.batch.select(_supervisions(self.segments, supervision_segments))
        batch.check(tokens)
        return batch.tokens, batch.log_p


@dataclass(frozen=True)
class _WithFrames:
    """A loader's `collate_fn`, which runs in the process that has just made the batch."""

    inner: Callable[[Any], Any]
    student: Student
    subsampling_factor: int
    warps: list[RecordedWarp]

    def __call__(self, batch: dict[str, Any]) -> Any:
        factor = self.subsampling_factor
        divisors = torch.tensor([1, factor, factor])
        segments = torch.div(_segments(batch), divisors, rounding_mode="floor").int()
        order = segments[:, 2].argsort(descending=True)
        cuts, times = batch["supervisions"]["cut"], original_times(self.warps)
        targets = collate_frames(cuts, self.student, segments[order], times, factor)
        found = FrameTargetsOfBatch(targets, order.argsort(), segments, self.student.identity)
        return {**self.inner(batch), "targets": found}


@dataclass(frozen=True)
class _WithTokens:
    inner: Callable[[Any], Any]
    student: dict[str, Any]

    def __call__(self, batch: dict[str, Any]) -> Any:
        targets = TokenBatch.of(batch["supervisions"]["cut"], self.student)
        found = TokenTargetsOfBatch(targets, _segments(batch), self.student)
        return {**self.inner(batch), "targets": found}


def _segments(batch: dict[str, Any]) -> Tensor:
    said = batch["supervisions"]
    if "start_frame" in said:
        return torch.stack([said["sequence_idx"], said["start_frame"], said["num_frames"]], dim=1)
    # The inputs are audio. lhotse's features have 100 frames a second.
    hop = said["cut"][0].sampling_rate / 100
    frames = [(said[key] / hop).round().long() for key in ("start_sample", "num_samples")]
    return torch.stack([said["sequence_idx"].long(), *frames], dim=1)


def _supervisions(own: Tensor, segments: Tensor | None) -> list[int]:
    """Which supervision each of the student's segments is. They pair off in order of time."""
    if segments is None:
        return list(range(len(own)))
    ours, theirs = own.tolist(), checked_segments(segments).tolist()
    if sorted(row[0] for row in ours) != sorted(row[0] for row in theirs):
        raise InputError(
            f"the {len(theirs)} supervision_segments are not those of this batch's {len(ours)} "
            "supervisions"
        )
    in_time = (sorted(range(len(rows)), key=rows.__getitem__) for rows in (theirs, ours))
    return [supervision for _, supervision in sorted(zip(*in_time))]


def _check_unchanged(attached: dict[str, Any], now: dict[str, Any]) -> None:
    if difference := first_difference(attached, now):
        raise InputError(f"the batch's targets were made for {difference}; make them again")
