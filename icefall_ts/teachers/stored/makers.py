"""Runs the teachers on the cuts of one shard, for the targets of sequence KL or of token KL."""

import hashlib
import json
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from icefall_ts.engine import Scores
from icefall_ts.errors import InputError
from icefall_ts.losses import SequenceKLLoss, TokenKLLoss
from icefall_ts.teachers.cuts import frame_shift, load_samples, supervised_frames
from icefall_ts.teachers.models.ensemble import TeacherEnsemble, fingerprint
from icefall_ts.teachers.models.segments import likely_subsampling
from icefall_ts.teachers.stored import storage, token_storage
from icefall_ts.teachers.stored.records import sparsify
from icefall_ts.teachers.timing.overlap import timing_overlap

logger = logging.getLogger(__name__)

_SLACK = 0.03  # Seconds by which a supervision may fall short of its cut, and still count as all.


class Made(NamedTuple):
    """A cut with its targets, how many rows of them have a path, and the mass that those kept."""

    cut: Any
    has_path: bool
    frames: int
    mass: float


def short_hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:12]


@dataclass
class Maker:
    """What the two kinds of target share. `generate_targets` describes the fields."""

    ensemble: Any
    loss: Any
    keep_mass: float
    max_outputs: int | None
    features: Callable[[Any], Any]
    padding: float

    def settings(self) -> dict[str, Any]:
        """What all the targets depend on."""
        weights = self.loss.weights
        # With no limit given, shards that were made with one are still used.
        limit = {} if self.max_outputs is None else {"max_outputs": self.max_outputs}
        return {
            "list of weights": None if weights is None else [float(each) for each in weights],
            "combine": self.loss.combine,
            "keep_mass": self.keep_mass,
            **limit,
        }

    def shard_settings(self, cuts: list[Any]) -> dict[str, Any]:
        """What the targets of one shard depend on besides."""
        timing = [(cut.id, cut.start, cut.duration) for cut in cuts]
        return {"list of cuts or cut timing": short_hash(timing)}

    def make(self, cuts: list[Any], paths: list[Path], check_timing: bool) -> list[Made]:
        """Write the targets of a batch of cuts, each to its path."""
        raise NotImplementedError

    def _inputs(self, cuts: list[Any]) -> list[Tensor]:
        # An array is copied, since it may be a read-only view of a file.
        loaded = [self.features(cut) for cut in cuts]
        inputs = [(x if torch.is_tensor(x) else torch.tensor(x)).float() for x in loaded]
        for cut, x in zip(cuts, inputs):
            if x.dim() != 2 or x.shape[1:] != inputs[0].shape[1:]:
                raise InputError(f"cut {cut.id!r}: features {list(x.shape)} do not fit the others")
        return inputs

    def _teach(self, ensemble: Any, inputs: list[Tensor], *where: Any) -> list[Any]:
        """`where` is the supervisions and their segments, if the inputs are not used whole."""
        padded = torch.nn.utils.rnn.pad_sequence(inputs, True, self.padding)
        padded = padded.to(next(ensemble.parameters(), padded).device)
        teachers = ensemble(padded, *where or [torch.tensor([len(x) for x in inputs])])
        for number, teacher in enumerate(teachers, start=1):
            if isinstance(teacher, Scores):  # Under float16 too: a stored batch cannot be skipped.
                teacher.check_numbers(f"teacher {number}")
        return teachers


@contextmanager
def _naming(cuts: list[Any]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} (in the batch of cuts {[cut.id for cut in cuts]})") from error


def _shift(cut: Any, x: Tensor) -> float:
    """The seconds of one row of a cut's input, which need not be its stored features."""
    usual = frame_shift(cut)
    return usual if abs(cut.duration / usual - len(x)) <= 1 else cut.duration / max(len(x), 1)


def _fills_its_cut(cut: Any) -> bool:
    supervisions = cut.supervisions
    return len(supervisions) <= 1 and all(
        each.start < _SLACK and each.end > cut.duration - _SLACK for each in supervisions
    )


@dataclass
class SequenceMaker(Maker):
    ensemble: TeacherEnsemble
    loss: SequenceKLLoss

    def settings(self) -> dict[str, Any]:
        if not isinstance(self.ensemble, TeacherEnsemble):
            raise InputError(
                f"sequence KL needs a TeacherEnsemble, not {type(self.ensemble).__name__}"
            )
        trees = [getattr(tree, "fingerprint", "")[:12] for tree in self.loss.teacher_trees or []]
        retiming = self.ensemble.retiming
        if retiming is not None and retiming.to == "student":
            raise InputError('stored targets have no student to follow; use retime="first"')
        return {
            "format version": 1,
            **storage.student_identity(self.loss),
            **super().settings(),
            "ensemble": self.ensemble.fingerprint[:12],
            "list of teacher trees": trees,
            "retiming": retiming and [retiming.max_shift, retiming.graph_compiler is not None],
        }

    def make(self, cuts: list[Any], paths: list[Path], check_timing: bool) -> list[Made]:
        inputs, student = self._inputs(cuts), storage.student_identity(self.loss)
        with _naming(cuts):
            teachers = self._teach(self.ensemble, inputs)
            whole = self.loss.targets(teachers)
            parts = self._of_supervisions(cuts, inputs, whole.lengths.tolist())
        if check_timing and len(teachers) > 1 and whole.offset.isfinite().any():
            sample = [Scores(t.log_probs[:8], t.lengths[:8]) for t in teachers]  # A few tell.
            trees, scale = self.loss.teacher_trees, self.loss.acoustic_scale * self.loss.temperature
            timing_overlap(sample, self.loss.graph_compiler, trees, scale)

        made = []
        for row, (cut, path) in enumerate(zip(cuts, paths)):
            frames, offset = int(whole.lengths[row]), float(whole.offset[row])
            spans = [
                (storage.Span(0, cut.duration, frames, offset), whole.occupancy[row]),
                *parts[row],
            ]
            rows = [
                x[: s.frames] if math.isfinite(s.offset) else torch.zeros_like(x[: s.frames])
                for s, x in spans
            ]
            records, mass = sparsify(torch.cat(rows), self.keep_mass, self.max_outputs)
            usable = sum(span.frames for span, _ in spans if math.isfinite(span.offset))
            segments = [span for span, _ in parts[row]]
            stored = storage.attach(cut, path, records, frames, offset, student, segments)
            made.append(Made(stored, frames > 0 and math.isfinite(offset), usable, mass))
            if not made[-1].has_path:
                logger.warning("cut %r has no path in its %d frames", cut.id, frames)
        return made

    def _of_supervisions(
        self, cuts: list[Any], inputs: list[Tensor], frames: list[int]
    ) -> list[list[tuple[storage.Span, Tensor]]]:
        """For each cut, the targets of supervisions that do not fill it, as live teachers give."""
        parts: list[list[tuple[storage.Span, Tensor]]] = [[] for _ in cuts]
        found = [
            (row, supervision, start, count)
            for row, (cut, x) in enumerate(zip(cuts, inputs))
            if not _fills_its_cut(cut)
            for supervision, (start, count) in zip(
                cut.supervisions, supervised_frames(cut, len(x), _shift(cut, x))
            )
            if count
        ]
        if not found:
            return parts
        used = sorted({row for row, *_ in found})
        table = torch.tensor([(used.index(row), start, count) for row, _, start, count in found])
        supervisions = dict(zip(("sequence_idx", "start_frame", "num_frames"), table.T))
        factor = self.ensemble.subsampling_factor or likely_subsampling(len(inputs[0]), frames[0])
        segments = table // torch.tensor([1, factor, factor])
        targets = self.loss.targets(
            self._teach(self.ensemble, [inputs[row] for row in used], supervisions, segments)
        )
        for index, (row, supervision, _, _) in enumerate(found):
            length, offset = int(targets.lengths[index]), float(targets.offset[index])
            span = storage.Span(supervision.start, supervision.duration, length, offset)
            parts[row].append((span, targets.occupancy[index]))
        return parts


@dataclass
class TokenMaker(Maker):
    ensemble: list[Any]
    loss: TokenKLLoss
    tokenize: Callable[[str], Sequence[int]] | None = None

    def settings(self) -> dict[str, Any]:
        return {
            "criterion": "token-kl",
            "format version": token_storage.FORMAT_VERSION,
            **token_storage.token_identity(self.loss),
            "ensemble": short_hash([_identity(member) for member in self.ensemble]),
            **super().settings(),
        }

    def shard_settings(self, cuts: list[Any]) -> dict[str, Any]:
        spoken = [(token_storage.transcripts_of(cut), self._tokens(cut)) for cut in cuts]
        return super().shard_settings(cuts) | {"set of transcripts or tokens": short_hash(spoken)}

    def _tokens(self, cut: Any) -> list[list[int] | None]:
        texts = token_storage.transcripts_of(cut)
        if self.tokenize is None:
            if any(texts):
                raise InputError(
                    f"cut {cut.id!r} has a transcript, which must be turned into tokens; give "
                    "tokenize=, such as sp.encode (--bpe-model or --lang-dir)"
                )
            return [None] * len(texts)
        return [None if text is None else list(map(int, self.tokenize(text))) for text in texts]

    def make(self, cuts: list[Any], paths: list[Path], check_timing: bool) -> list[Made]:
        transcripts = [self._tokens(cut) for cut in cuts]
        with _naming(cuts):
            teachers = self._teachers(cuts)
            tokens = self.loss.token_sequences(teachers, [t for own in transcripts for t in own])
            targets = self.loss.targets(teachers, tokens).exp()
            if targets.isnan().any():
                raise InputError("the teachers' scores hold NaN or +inf")

        made, first, student = [], 0, token_storage.token_identity(self.loss)
        for cut, path, own in zip(cuts, paths, transcripts):
            utterances, first = range(first, first + len(own)), first + len(own)
            rows = torch.cat([targets[index, : len(tokens[index]) + 1] for index in utterances])
            records, mass = sparsify(rows, self.keep_mass, self.max_outputs)
            sequences, usable = [tokens[index] for index in utterances], int(rows.any(dim=1).sum())
            stored = token_storage.attach_tokens(
                cut, path, records, sequences, rows.size(1), student
            )
            made.append(Made(stored, usable == len(rows), usable, mass))
            if not made[-1].has_path:
                logger.warning("cut %r: a teacher cannot produce its tokens in its frames", cut.id)
        return made

    def _teachers(self, cuts: list[Any]) -> list[Any]:
        """What each teacher says about each utterance, heard apart from the rest of its cut."""
        teachers: list[Any] = []
        inputs: list[Tensor] = []
        for member in self.ensemble:
            if hasattr(member, "token_map"):  # A PretrainedTeacher, which hears audio.
                rate = cuts[0].sampling_rate
                audio = [
                    x for cut in cuts for x in _utterances(cut, load_samples(cut, rate), 1 / rate)
                ]
                teachers.append(member(audio, sample_rate=rate))
            else:
                inputs = inputs or [
                    part
                    for cut, x in zip(cuts, self._inputs(cuts))
                    for part in _utterances(cut, x, _shift(cut, x))
                ]
                teachers += self._teach(member, inputs)
        return teachers


def _utterances(cut: Any, x: Any, shift: float) -> list[Any]:
    """The frames or samples of each supervision."""
    spans = [(0, len(x))] if _fills_its_cut(cut) else supervised_frames(cut, len(x), shift)
    return [x[start : start + count] for start, count in spans]


def _identity(member: Any) -> list[str]:
    """A teacher's parameters, and its choice of head or of the student's tokens."""
    if not isinstance(member, torch.nn.Module):
        raise InputError(
            "token targets are made by a TeacherEnsemble, TokenTeachers or a PretrainedTeacher, "
            f"or a list of those, not by {type(member).__name__}"
        )
    return [
        fingerprint(member),
        *(repr(getattr(member, key, None)) for key in ("heads", "token_map")),
    ]
