"""How the targets of sequence KL are kept with lhotse's cuts, and turned into `SequenceTargets`.

`teacher_targets_info` holds the number of frames, the constant of the KL, and what the targets are
valid for. It may also list `segments`: the start, duration, frames and constant of each supervision
that does not fill its cut. Their rows follow those of the cut. Version 3 has the rows in a store;
versions 1 and 2, without `segments` and with them, have a file of records for each cut.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.adopt import adopt
from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import format_array
from icefall_ts.formats.files import normalise, write_bytes
from icefall_ts.losses import SequenceKLLoss, SequenceTargets
from icefall_ts.losses.teacher_checks import LENGTH_TOLERANCE
from icefall_ts.losses.time_warp import UnverifiedTargets
from icefall_ts.teachers.cuts import frame_shift, require_lhotse
from icefall_ts.teachers.models.segments import likely_subsampling
from icefall_ts.teachers.stored.records import (
    SEQUENCE_FIELD,
    TIME_TOLERANCE,
    blaming_the_targets,
    check_made_for,
    cuts_of_sequences,
    first_difference,
    first_track,
    owners,
    read_rows,
    supervision_numbers,
    with_fields,
)
from icefall_ts.teachers.stored.sparse import sparsify
from icefall_ts.teachers.stored.warp_search import searched_times
from icefall_ts.teachers.stored.warping import Times, warped

__all__ = ["attach", "collate_targets", "first_difference", "sparsify", "student_identity"]

FORMAT_VERSION = 3
_MAX_FRAME_RATE = 1000
_SHORTEST_WARPED = 1.62  # Seconds. At icefall's default factor, lhotse warps nothing shorter.


class Span(NamedTuple):
    """A stretch of a cut, in seconds, with its frames and the constant of its KL."""

    start: float
    duration: float
    frames: int
    offset: float


def student_identity(loss: SequenceKLLoss) -> dict[str, Any]:
    """What targets must share with the loss that uses them, part by part, to name a mismatch."""
    if not isinstance(loss, SequenceKLLoss):
        raise InputError(
            f"these targets belong to a SequenceKLLoss, not {type(loss).__name__}; "
            "collate_token_targets gives those of TokenKLLoss"
        )
    compiler = adopt(loss.graph_compiler)
    # Version 1 composed a token's accents, unless the table has both spellings.
    known = set(compiler.tokens)
    tokens = [token if normalise(token) in known else normalise(token) for token in compiler.tokens]
    return {
        "token table": hashlib.sha256(" ".join(tokens).encode()).hexdigest()[:12],
        "topology": compiler.topology.name,
        "tree": compiler.tree and compiler.tree.fingerprint[:12],
        "denominator graph": compiler.lang.token_lm.fingerprint[:12],
        "acoustic_scale": float(loss.acoustic_scale),
        "graph_scale": float(loss.graph_scale),
        "leaky_hmm": float(loss.leaky_hmm),
        # With a leak, a triphone teacher changes the student's graph.
        "use of triphone teacher_trees": loss.student_graph()[1] is not None,
    }


@dataclass(frozen=True)
class Student:
    """What collating needs to know of a loss. A loader's workers can have it without the graphs."""

    identity: dict[str, Any]
    num_outputs: int
    has_blank: bool

    @classmethod
    def of(cls, loss: SequenceKLLoss, num_outputs: int | None) -> "Student":
        identity, compiler = student_identity(loss), adopt(loss.graph_compiler)
        return cls(identity, num_outputs or compiler.num_outputs, compiler.topology.has_blank)


def frame_info(
    cut: Any, frames: int, offset: float, student: dict[str, Any], segments: Sequence[Span]
) -> dict[str, Any]:
    delay, owner = first_track(cut)
    info = {
        "version": FORMAT_VERSION,
        "frames": frames,
        "offset": _finite_or_none(offset),
        "timing": [owner.start, owner.duration, delay, cut.duration],
        "student": student,
    }
    if segments:
        info["segments"] = [
            [s.start, s.duration, s.frames, _finite_or_none(s.offset)] for s in segments
        ]
    return info


def attach(
    cut: Any,
    path: Path,
    records: np.ndarray,
    frames: int,
    offset: float,
    student: dict[str, Any],
    segments: Sequence[Span] = (),
) -> Any:
    """Write the `records` of `sparsify` to `path`, and return a copy of the cut that has them."""
    write_bytes(path, format_array(records))
    array = require_lhotse().array.Array("numpy_files", str(path.parent), path.name, [len(records)])
    info = frame_info(cut, frames, offset, student, segments) | {"version": 2 if segments else 1}
    return with_fields(cut, {SEQUENCE_FIELD: array, f"{SEQUENCE_FIELD}_info": info})


def _finite_or_none(offset: float) -> float | None:
    return offset if math.isfinite(offset) else None


def collate_targets(
    cuts: Iterable[Any],
    loss: SequenceKLLoss,
    supervision_segments: Tensor | None = None,
    num_outputs: int | None = None,
    features: Tensor | None = None,
) -> SequenceTargets:
    """The stored targets of a batch, for `loss(scores, texts, targets=...)`.

    `attach_targets` does this in a loader's workers, and knows each time warp exactly.

    Noise may have been mixed into the cuts, and padding added on the right. With
    `supervision_segments` they may also have been joined, or padded on the left. Anything else that
    moves their frames, and any other tree, graph or scale than the loss has, is refused.

    Args:
        cuts: one for each utterance; in icefall, `batch["supervisions"]["cut"]`.
        supervision_segments: the student's. The targets are then those of its segments, in their
            order. Without them they are those of the whole cuts.
        num_outputs: the student's, if it has more than its graph compiler uses.
        features: [B, T, D], `batch["inputs"]`. They are compared with the cuts' own, and where
            SpecAugment has warped time, the targets are warped alike. Without them, the loss
            watches for signs of warping.
    """
    student, listed = Student.of(loss, num_outputs), list(cuts)
    by_sequence = _by_sequence(listed, supervision_segments)
    times = {} if features is None else searched_times(by_sequence, features)
    targets = collate_frames(listed, student, supervision_segments, times)
    if features is None and any(cut.duration > _SHORTEST_WARPED for cut in by_sequence.values()):
        return UnverifiedTargets(targets.occupancy, targets.lengths, targets.offset)
    return targets


def _by_sequence(cuts: list[Any], segments: Tensor | None) -> dict[int, Any]:
    return dict(enumerate(cuts)) if segments is None else cuts_of_sequences(cuts, segments)


def collate_frames(
    cuts: list[Any],
    student: Student,
    supervision_segments: Tensor | None,
    times: Times,
    subsampling_factor: int | None = None,
) -> SequenceTargets:
    """As `collate_targets`, for a batch whose time warps are known."""
    by_sequence = _by_sequence(cuts, supervision_segments)
    stored = {
        row: _load(cut, student.identity, student.num_outputs) for row, cut in by_sequence.items()
    }
    if supervision_segments is None:
        segments = [[row, 0, 0] for row in by_sequence]
        chosen = [_unmoved(by_sequence[row], stored[row]).whole() for row in by_sequence]
    else:
        segments = torch.as_tensor(supervision_segments).tolist()
        numbers = supervision_numbers(by_sequence, segments)
        chosen = [
            _of_segment(by_sequence[row], stored[row], number, first, count)
            for (row, first, count), number in zip(segments, numbers)
        ]

    lengths = [each.frames for each in chosen]
    occupancy = np.zeros((len(chosen), max(lengths, default=0), student.num_outputs), np.float32)
    for padded, each, (row, first, _) in zip(occupancy, chosen, segments):
        dense = each.source.rows[each.first : each.first + each.frames]
        if row in times and each.frames:
            whole = each.source.spans[0]
            inputs = round(whole.duration / frame_shift(by_sequence[row]))
            factor = subsampling_factor or likely_subsampling(inputs, whole.frames)
            dense = warped(dense, times[row], first, factor, student.has_blank)
        padded[: each.frames] = dense
    return SequenceTargets(
        torch.from_numpy(occupancy),
        torch.tensor(lengths).long(),
        torch.tensor([each.offset for each in chosen], dtype=torch.float64),
    )


@dataclass(frozen=True)
class _Stored:
    """The targets of one track.

    Attributes:
        spans: The whole cut as it was, and then any supervisions, in the order of the rows.
        shift: By how many seconds it now starts later.
    """

    rows: np.ndarray
    spans: list[Span]
    shift: float

    def whole(self) -> "_Chosen":
        return _Chosen(self, 0, self.spans[0].frames, self.spans[0].offset)

    def holds(self, supervision: Any) -> bool:
        start, end = supervision.start - self.shift, supervision.end - self.shift
        return start > -TIME_TOLERANCE and end < self.spans[0].duration + TIME_TOLERANCE


@dataclass(frozen=True)
class _Chosen:
    """The rows that serve one utterance."""

    source: _Stored
    first: int
    frames: int
    offset: float


def _unmoved(cut: Any, stored: list[_Stored]) -> _Stored:
    """The targets of a cut that is used as a whole."""
    remedy = "give supervision_segments with one for each supervision"
    if len(stored) > 1:
        raise InputError(
            f"cut {cut.id!r} joins {len(stored)} cuts with targets; {remedy}, or do not "
            "concatenate them"
        )
    if abs(stored[0].shift) > TIME_TOLERANCE:
        raise InputError(
            f"cut {cut.id!r}: its targets were made for another cut timing, "
            f"{stored[0].shift:.3f} s earlier; {remedy}, or pad only on the right"
        )
    return stored[0]


def _of_segment(
    cut: Any, stored: list[_Stored], number: int | None, first: int, count: int
) -> _Chosen:
    """The targets of a segment, which is the cut's supervision of this `number` if it has one."""
    supervision = None if number is None else cut.supervisions[number]
    holders = [each for each in stored if supervision is not None and each.holds(supervision)]
    source = holders[0] if len(holders) == 1 else _unmoved(cut, stored)
    whole = source.spans[0]
    if supervision is not None and abs(source.shift) > TIME_TOLERANCE:
        first = max(0, round((supervision.start - source.shift) * count / supervision.duration))
    if first == 0 and abs(count - whole.frames) <= LENGTH_TOLERANCE:
        return source.whole()

    fits = first + count <= whole.frames + LENGTH_TOLERANCE
    if supervision is not None:
        row, times = whole.frames, [supervision.start - source.shift, supervision.duration]
        for span in source.spans[1:]:
            if np.allclose([span.start, span.duration], times, 0, TIME_TOLERANCE):
                return _Chosen(source, row, span.frames, span.offset)
            row += span.frames
        expected = whole.frames * supervision.duration / whole.duration
        fits = fits and abs(count - expected) <= LENGTH_TOLERANCE
    if not fits or (supervision is None and first == 0):
        raise InputError(
            f"cut {cut.id!r} has targets of {whole.frames} frames, which do not fit a segment of "
            f"{count} from frame {first}. The teachers must have the student's frame rate, and "
            "each segment must be a whole cut or one of its supervisions"
        )
    # The gradient is then that of the cut's posteriors. Its constant can only be shared out.
    frames = max(0, min(count, whole.frames - first))
    return _Chosen(
        source, first, frames, whole.offset * frames / whole.frames if frames else math.inf
    )


def _load(cut: Any, student: dict[str, Any], num_outputs: int) -> list[_Stored]:
    """The targets of each track that has some, after every check."""
    name, loaded = f"cut {cut.id!r}", []
    for delay, owner in owners(cut, SEQUENCE_FIELD):
        info = owner.custom[f"{SEQUENCE_FIELD}_info"]
        with blaming_the_targets(cut):
            check_made_for(cut, info, FORMAT_VERSION, student)
            start, duration, first_delay, total = info["timing"]
            shift = delay - first_delay
            if (
                # Shar and move_to_memory keep only the cut's own data, which then starts at 0.
                (owner.start != 0 and abs(owner.start - start) > TIME_TOLERANCE)
                or abs(owner.duration - duration) > TIME_TOLERANCE
                or cut.duration < shift + total - TIME_TOLERANCE
            ):
                raise InputError(
                    f"{name}: its targets were made for another cut timing (start and duration "
                    f"{[start, duration]}, not {[owner.start, owner.duration]}); make them after "
                    "speed perturbation and truncation"
                )
            listed = [[0.0, total, info["frames"], info["offset"]], *info.get("segments", ())]
            spans = [
                Span(
                    float(begin),
                    float(seconds),
                    int(frames),
                    math.inf if offset is None else float(offset),
                )
                for begin, seconds, frames, offset in listed
            ]
            if not all(0 <= s.frames <= _MAX_FRAME_RATE * (cut.duration + 1) for s in spans):
                raise ValueError("the manifest gives an impossible number of frames")
            rows = read_rows(owner, SEQUENCE_FIELD, sum(s.frames for s in spans), num_outputs)
            if rows.any(axis=1).sum() < sum(s.frames for s in spans if s.offset < math.inf):
                raise ValueError("the file does not match the manifest")
            loaded.append(_Stored(rows, spans, shift))
    return loaded
