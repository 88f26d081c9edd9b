"""Runs the teachers on the cuts of one shard, for the targets of sequence KL or of token KL."""

import logging
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine import Scores
from icefall_ts.errors import InputError
from icefall_ts.losses import SequenceKLLoss, TokenKLLoss
from icefall_ts.teachers.cuts import Utterance, frame_shift, supervised_frames, utterance_of
from icefall_ts.teachers.models.ensemble import TeacherEnsemble, fingerprint
from icefall_ts.teachers.models.front_end import FrontEnd
from icefall_ts.teachers.models.segments import likely_subsampling
from icefall_ts.teachers.stored import storage, token_storage
from icefall_ts.teachers.stored.hearing import Hearing
from icefall_ts.teachers.stored.identity import describe, describe_network, short_hash
from icefall_ts.teachers.stored.pruning import packed_frames, packed_tokens
from icefall_ts.teachers.stored.records import SEQUENCE_FIELD, TOKEN_FIELD
from icefall_ts.teachers.timing.overlap import timing_overlap

logger = logging.getLogger(__name__)

_SLACK = 0.03  # Seconds by which a supervision may fall short of its cut, and still count as all.


TOKENS = "set of transcripts or tokens"
NEW_IN_VERSION_2 = ("padding",)
"""Settings that the first marks of shards lack."""


class Made(NamedTuple):
    """A cut's targets, how many rows of them have a path, and the mass that those kept."""

    packed: bytes
    info: dict[str, Any]
    has_path: bool
    frames: int
    mass: float


class Heard(NamedTuple):
    """The teachers' input for one cut, whole or for each utterance: features, and audio."""

    features: list[dict[FrontEnd, Tensor]]
    audio: list[Utterance]

    def checksum(self) -> int:
        arrays = [x.detach().cpu().numpy() for each in self.features for x in each.values()]
        checksum = 0
        for array in [*arrays, *(each.samples for each in self.audio)]:
            checksum = zlib.crc32(array.tobytes(), checksum)
        return checksum


@dataclass(frozen=True)
class Options:
    """`generate_targets` describes them."""

    keep_mass: float
    max_outputs: int | None
    shard_size: int
    features: Callable[[Any], Any]
    padding: float


class Maker:
    """What the two kinds of target share.

    Attributes:
        settings: What all the targets depend on.
        sources: Hashes of the code that they depend on.
    """

    field: str
    drops_the_rest: bool
    """Whether the outputs that are not kept become impossible."""

    def __init__(self, members: list[Any], loss: Any, options: Options) -> None:
        self.options = options
        front_ends = [each for member in members for each in _front_ends(member)]
        self.hearing = Hearing(options.features, front_ends)
        # With no limit given, shards that were made with one are still used.
        limit = {} if options.max_outputs is None else {"max_outputs": options.max_outputs}
        self.settings: dict[str, Any] = {
            "list of weights": None if loss.weights is None else [float(w) for w in loss.weights],
            "combine": loss.combine,
            "keep_mass": options.keep_mass,
            **limit,
            "shard_size": options.shard_size,
            "padding": repr(float(options.padding)),
        }
        self.sources = {
            "teachers": short_hash([_construction(member) for member in members]),
            "features": short_hash([describe(options.features), describe(tuple(front_ends))]),
        }

    def shard_settings(self, cuts: list[Any]) -> dict[str, Any]:
        """What the targets of one shard depend on besides."""
        timing = [(cut.id, cut.start, cut.duration) for cut in cuts]
        return {"list of cuts or cut timing": short_hash(timing)}

    def check(self, cuts: list[Any]) -> None:
        """Every rank sees every cut, and so can tell that some do not go together."""
        for cut in cuts:
            self.hearing.check_rate(cut)

    def hear(self, cut: Any) -> Heard:
        raise NotImplementedError

    def make(self, cuts: list[Any], heard: list[Heard], check_timing: bool) -> list[Made]:
        """The targets of a batch of cuts."""
        raise NotImplementedError

    def _features(self, cut: Any) -> dict[FrontEnd, Tensor]:
        features = self.hearing(cut)
        for x in features.values():
            if x.dim() != 2:
                raise InputError(f"cut {cut.id!r}: features {list(x.shape)} are not [frames, bins]")
        return features

    def _teach(self, ensemble: Any, inputs: list[dict[FrontEnd, Tensor]], *where: Any) -> list[Any]:
        """`where` is the supervisions and their segments, if the inputs are not used whole."""
        front_ends = _front_ends(ensemble)
        device = next(iter([*ensemble.parameters(), *ensemble.buffers(), torch.empty(0)])).device
        padded, lengths = {}, {}
        for front_end in set(front_ends):
            rows = [each[front_end] for each in inputs]
            if len(bins := {x.size(1) for x in rows}) > 1:
                raise InputError(f"features of {sorted(bins)} bins do not fit each other")
            batch = torch.nn.utils.rnn.pad_sequence(rows, True, self.options.padding)
            padded[front_end], lengths[front_end] = (
                batch.to(device),
                torch.tensor([*map(len, rows)]),
            )

        def for_each(values: dict[FrontEnd, Tensor]) -> Any:
            return values[front_ends[0]] if len(values) == 1 else [values[f] for f in front_ends]

        teachers = ensemble(for_each(padded), *where or [for_each(lengths)])
        for number, teacher in enumerate(teachers, start=1):
            if isinstance(teacher, Scores):  # Under float16 too: a stored batch cannot be skipped.
                teacher.check_numbers(f"teacher {number}")
        return teachers


def _hears_audio(member: Any) -> bool:
    return hasattr(member, "token_map")  # A PretrainedTeacher.


def _front_ends(member: Any) -> list[FrontEnd]:
    """That of each of its models."""
    if _hears_audio(member):
        return []
    return getattr(getattr(member, "encoders", member), "front_ends", [FrontEnd()])


def _construction(member: Any) -> list[Any]:
    """What decides a teacher's scores, besides its parameters."""
    if _hears_audio(member):
        recogniser = member.recogniser
        front_end = {k: v for k, v in vars(recogniser.front_end).items() if np.isscalar(v)}
        return [recogniser.language, getattr(recogniser, "task", None), sorted(front_end.items())]
    ensemble = getattr(member, "encoders", member)
    retiming = getattr(ensemble, "retiming", None)
    trees = [
        getattr(tree, "fingerprint", None) for tree in (retiming and retiming.teacher_trees) or ()
    ]
    return [describe_network(member), describe(tuple(getattr(ensemble, "adapters", ()))), trees]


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


class SequenceMaker(Maker):
    field, drops_the_rest = SEQUENCE_FIELD, True

    def __init__(self, ensemble: TeacherEnsemble, loss: SequenceKLLoss, options: Options) -> None:
        if not isinstance(ensemble, TeacherEnsemble):
            raise InputError(f"sequence KL needs a TeacherEnsemble, not {type(ensemble).__name__}")
        retiming = ensemble.retiming
        if retiming is not None and retiming.to == "student":
            raise InputError('stored targets have no student to follow; use retime="first"')
        self.ensemble, self.loss, self.student = ensemble, loss, storage.student_identity(loss)
        super().__init__([ensemble], loss, options)
        trees = [getattr(tree, "fingerprint", "")[:12] for tree in loss.teacher_trees or []]
        self.settings = {
            **self.student,
            **self.settings,
            "ensemble": ensemble.fingerprint[:12],
            "list of teacher trees": trees,
            "retiming": retiming and [retiming.max_shift, retiming.graph_compiler is not None],
        }

    def hear(self, cut: Any) -> Heard:
        return Heard([self._features(cut)], [])

    def make(self, cuts: list[Any], heard: list[Heard], check_timing: bool) -> list[Made]:
        inputs = [each.features[0] for each in heard]
        with _naming(cuts):
            teachers = self._teach(self.ensemble, inputs)
            whole = self.loss.targets(teachers)
            parts = self._of_supervisions(cuts, inputs, whole.lengths.tolist())
        if check_timing and len(teachers) > 1 and whole.offset.isfinite().any():
            sample = [Scores(t.log_probs[:8], t.lengths[:8]) for t in teachers]  # A few tell.
            trees, scale = self.loss.teacher_trees, self.loss.acoustic_scale * self.loss.temperature
            timing_overlap(sample, self.loss.graph_compiler, trees, scale)

        made, occupancy = [], whole.occupancy.float().cpu().numpy()
        for cut, own, frames, offset, of_supervisions in zip(
            cuts, occupancy, whole.lengths.tolist(), whole.offset.tolist(), parts
        ):
            spans = [(storage.Span(0, cut.duration, frames, offset), own), *of_supervisions]
            rows = [
                x[: s.frames] if math.isfinite(s.offset) else np.zeros_like(x[: s.frames])
                for s, x in spans
            ]
            limits = self.options.keep_mass, self.options.max_outputs
            packed, mass = packed_frames(np.concatenate(rows), *limits)
            usable = sum(span.frames for span, _ in spans if math.isfinite(span.offset))
            segments = [span for span, _ in of_supervisions]
            info = storage.frame_info(cut, frames, offset, self.student, segments)
            made.append(Made(packed, info, frames > 0 and math.isfinite(offset), usable, mass))
            if not made[-1].has_path:
                logger.warning("cut %r has no path in its %d frames", cut.id, frames)
        return made

    def _of_supervisions(
        self, cuts: list[Any], inputs: list[dict[FrontEnd, Tensor]], frames: list[int]
    ) -> list[list[tuple[storage.Span, np.ndarray]]]:
        """For each cut, the targets of supervisions that do not fill it, as live teachers give."""
        parts: list[list[tuple[storage.Span, np.ndarray]]] = [[] for _ in cuts]
        features = [each[self.hearing.front_ends[0]] for each in inputs]
        found = [
            (row, supervision, start, count)
            for row, (cut, x) in enumerate(zip(cuts, features))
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
        factor = self.ensemble.subsampling_factor or likely_subsampling(len(features[0]), frames[0])
        segments = table // torch.tensor([1, factor, factor])
        targets = self.loss.targets(
            self._teach(self.ensemble, [inputs[row] for row in used], supervisions, segments)
        )
        for index, (row, supervision, _, _) in enumerate(found):
            length, offset = int(targets.lengths[index]), float(targets.offset[index])
            span = storage.Span(supervision.start, supervision.duration, length, offset)
            parts[row].append((span, targets.occupancy[index].float().cpu().numpy()))
        return parts


class TokenMaker(Maker):
    field, drops_the_rest = TOKEN_FIELD, False

    def __init__(
        self,
        members: list[Any],
        loss: TokenKLLoss,
        options: Options,
        tokenize: Callable[[str], Sequence[int] | None] | None,
    ) -> None:
        identities = [_identity(member) for member in members]
        self.members, self.loss, self.tokenize = members, loss, tokenize
        self.student = token_storage.token_identity(loss)
        super().__init__(members, loss, options)
        ensemble = {"ensemble": short_hash(identities)}
        self.settings = {"criterion": "token-kl", **self.student, **ensemble, **self.settings}

    def shard_settings(self, cuts: list[Any]) -> dict[str, Any]:
        spoken = [(token_storage.transcripts_of(cut), self._tokens(cut)) for cut in cuts]
        return super().shard_settings(cuts) | {TOKENS: short_hash(spoken)}

    def _tokens(self, cut: Any) -> list[list[int] | None]:
        texts = token_storage.transcripts_of(cut)
        if self.tokenize is None:
            if any(texts):
                raise InputError(
                    f"cut {cut.id!r} has a transcript, which must be turned into tokens; give "
                    "tokenize=, such as sp.encode (--bpe-model or --lang-dir)"
                )
            return [None] * len(texts)
        spelt = [None if text is None else self.tokenize(text) for text in texts]
        return [None if tokens is None else list(map(int, tokens)) for tokens in spelt]

    def hear(self, cut: Any) -> Heard:
        """Each utterance apart from the rest of its cut, and on its own channel."""
        has_channels = isinstance(getattr(cut, "channel", None), list) and cut.supervisions
        parts = (
            [replace(cut, supervisions=[s]) for s in cut.supervisions] if has_channels else [cut]
        )
        heard = Heard([], [])
        for part in parts:
            if features := self._features(part):
                pieces = [_utterances(part, x, _shift(part, x)) for x in features.values()]
                heard.features.extend(dict(zip(features, each)) for each in zip(*pieces))
            if any(map(_hears_audio, self.members)):
                whole = utterance_of(part)
                samples = _utterances(part, whole.samples, 1 / whole.sample_rate)
                languages = [each.language for each in part.supervisions] or [None]
                heard.audio.extend(
                    whole._replace(samples=x, language=language)
                    for x, language in zip(samples, languages)
                )
        return heard

    def make(self, cuts: list[Any], heard: list[Heard], check_timing: bool) -> list[Made]:
        transcripts = [self._tokens(cut) for cut in cuts]
        with _naming(cuts):
            teachers: list[Any] = []
            for member in self.members:
                if _hears_audio(member):
                    teachers.append(member([x for each in heard for x in each.audio]))
                else:
                    teachers += self._teach(member, [x for each in heard for x in each.features])
            tokens = self.loss.token_sequences(teachers, [t for own in transcripts for t in own])
            targets = self.loss.targets(teachers, tokens).exp()
            if targets.isnan().any():
                raise InputError("the teachers' scores hold NaN or +inf")

        made, first, probabilities = [], 0, targets.float().cpu().numpy()
        for cut, own in zip(cuts, transcripts):
            utterances, first = range(first, first + len(own)), first + len(own)
            rows = np.concatenate([probabilities[u, : len(tokens[u]) + 1] for u in utterances])
            limits = self.options.keep_mass, self.options.max_outputs
            packed, mass = packed_tokens(rows, cut.duration, *limits, self.loss.blank)
            sequences, usable = [tokens[u] for u in utterances], int(rows.any(axis=1).sum())
            info = token_storage.token_info(cut, sequences, rows.shape[1], self.student)
            made.append(Made(packed, info, usable == len(rows), usable, mass))
            if not made[-1].has_path:
                logger.warning("cut %r: a teacher cannot produce its tokens in its frames", cut.id)
        return made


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
