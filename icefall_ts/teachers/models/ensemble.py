"""Frozen teachers that score a batch together."""

import hashlib
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from icefall_ts.engine.device import download, to_device
from icefall_ts.engine.scores import Scores, all_usable, holds_data, on_host
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, read_bytes
from icefall_ts.formats.tensors import read_tensors
from icefall_ts.losses.overflow import in_float16_autocast
from icefall_ts.losses.teacher_checks import LENGTH_TOLERANCE, OTHER_RATE
from icefall_ts.teachers.models.adapters import ADAPTERS, Adapter, call
from icefall_ts.teachers.models.checkpoints import parameters_of, recorded_outputs_id
from icefall_ts.teachers.models.diagnosis import FAILURES, diagnose
from icefall_ts.teachers.models.exports import GraphTeacher, check_not_streaming, load_export
from icefall_ts.teachers.models.front_end import declared_front_end
from icefall_ts.teachers.models.pinned import Pinned, is_pinned
from icefall_ts.teachers.models.segments import (
    at_own_rate,
    checked_segments,
    cut_out,
    sequence_lengths,
    supervised_lengths,
)
from icefall_ts.teachers.timing.retiming import Retiming

_log = logging.getLogger("icefall_ts")


class TeacherEnsemble(nn.Module):
    """Runs teachers without gradients and in eval mode, for the `teachers=` of the losses.

    Args:
        teachers: modules, which are frozen in place, icefall checkpoints, or exports: files of
            TorchScript, ONNX or torch.export.
        adapter: how a teacher is called, one for all or one each. "plain", "zipformer_mmi" and
            "conformer_ctc3" are `model(features, lengths) -> (log_probs, lengths)`. The others are
            "conformer_mmi", "conformer_ctc", "zipformer" (an encoder's CTC head), "tdnn",
            "tdnn_lstm_ctc", and any function of (model, features, lengths). ONNX and torch.export
            files need none.
        make_model: builds the untrained model that a checkpoint is loaded into, such as
            `lambda: get_ctc_model(params)`; one for all or one each.
        subsampling_factor: the student's. If given, a teacher at another frame rate is an error,
            unless it is retimed.
        retime: "first" or "student" warps the teachers to the timing and frame rate of that
            model. A `Retiming` has more options, which teachers with their own trees need.
    """

    def __init__(
        self,
        teachers: Sequence[nn.Module | PathLike],
        adapter: str | Adapter | Sequence[str | Adapter] = "plain",
        make_model: Callable[[], nn.Module]
        | Sequence[Callable[[], nn.Module] | None]
        | None = None,
        subsampling_factor: int | None = None,
        retime: str | Retiming | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(teachers, list | tuple | nn.ModuleList) or not len(teachers):
            raise InputError("teachers must be a list of at least one module or file")
        if subsampling_factor is not None and subsampling_factor < 1:
            raise InputError(f"subsampling_factor must be at least 1, not {subsampling_factor}")
        self.subsampling_factor = subsampling_factor
        self.retiming = (
            retime if retime is None or isinstance(retime, Retiming) else Retiming(retime)
        )
        self.names = [
            f"teacher {number} ({t if isinstance(t, str | os.PathLike) else type(t).__name__})"
            for number, t in enumerate(teachers, start=1)
        ]
        adapters = self._one_each(adapter, "adapter")
        self.adapters = [_adapter(each) for each in adapters]
        makers = self._one_each(make_model, "make_model")
        models, self._outputs_ids = zip(*map(_load, teachers, makers, self.names))
        self.models = nn.ModuleList(models)
        if len({id(model) for model in self.models}) < len({*teachers}):
            raise InputError("make_model must build a new model each time that it is called")
        for index, model in enumerate(self.models):
            if isinstance(adapters[index], str):  # A function may well know how to stream.
                check_not_streaming(model, self.names[index])
                if isinstance(model, GraphTeacher):
                    self.adapters[index] = ADAPTERS["plain"]
        paths = [Path(each) if isinstance(each, str | os.PathLike) else None for each in teachers]
        self.front_ends = list(map(declared_front_end, self.models, paths))
        for module in self.modules():
            _widen_context(module)
        for parameter in self.parameters():
            parameter.requires_grad_(False)
        self._pinned = {n: Pinned(m) for n, m in enumerate(self.models) if is_pinned(m)}
        # Exports may have no tensor that `to` moves, and then only this tells where they run.
        self.register_buffer("_placed", torch.zeros(0), persistent=False)
        self.eval()
        _log.info("Loaded %s", ", ".join(self.names))

    def __len__(self) -> int:
        return len(self.names)

    def train(self, mode: bool = True) -> "TeacherEnsemble":
        """Teachers stay in eval mode, even inside a module that is put in training mode."""
        return super().train(False)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Behind `to`, `cuda` and `cpu`."""
        device = fn(self.get_buffer("_placed")).device
        for index, pinned in self._pinned.items():
            if pinned.device != device:
                self.models[index] = pinned.moved(self.models[index], device)
        return super()._apply(fn, *args, **kwargs)

    @property
    def fingerprint(self) -> str:
        """A hash of the teachers' parameters and buffers, in order."""
        return fingerprint(self)

    @torch.no_grad()
    def forward(
        self,
        features: Tensor | Sequence[Tensor],
        lengths: Tensor | Sequence[Tensor] | Mapping[str, Any],
        supervision_segments: Tensor | None = None,
        student: Any = None,
    ) -> list[Scores]:
        """One `Scores` for each teacher.

        Args:
            features: [B, T, D], or a list with one for each teacher. They need not be the
                student's: clean for the teachers and noisy for the student, for example.
            lengths: [B] frames of `features`, or lhotse's `batch["supervisions"]`, or a list of
                either. With `supervision_segments`, also the supervisions' `num_frames` [N].
            supervision_segments: [N, 3], as given to the student's k2.DenseFsaVec: sequence,
                first frame and number of frames. The scores then hold those N segments in that
                order. Without it they hold the B sequences.
            student: its `Scores` or k2.DenseFsaVec, which only `retime="student"` needs.
        """
        if isinstance(lengths, list | tuple) and all(isinstance(n, Real) for n in lengths):
            lengths = torch.tensor(lengths)
        inputs = zip(self._one_each(features, "features"), self._one_each(lengths, "lengths"))
        runs = []
        for index, (x, x_lengths) in enumerate(inputs):
            if supervision_segments is not None:
                supervision_segments = checked_segments(supervision_segments, len(x))
            with self._naming(index):
                runs.append(self._run(index, x, x_lengths, supervision_segments))
        follows_student = self.retiming is not None and self.retiming.to == "student"
        student = Scores.of(student) if follows_student and student is not None else None

        results = []
        for index, run in enumerate(_on_the_host(runs, student)):
            with self._naming(index):
                scores = self._scores(index, run, supervision_segments)
            if run.is_usable:
                scores.mark_as_checked()
            elif not in_float16_autocast():  # There, the loss counts an overflow and goes on.
                scores.check_numbers(self.names[index])
            results.append(scores)
        if self.retiming is not None:
            results = self.retiming(results, student)
        for scores, outputs_id in zip(results, self._outputs_ids):
            scores.outputs_id = outputs_id
        return results

    @contextmanager
    def _naming(self, index: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise type(error)(f"{self.names[index]}: {error}") from error

    def _scores(self, index: int, run: "_Run", segments: Tensor | None) -> Scores:
        factor, x, lengths = self.subsampling_factor, run.features, run.input_lengths
        scores = _as_scores(run.log_probs, run.lengths)
        scores = Scores(scores.log_probs.detach().to(x.device), scores.lengths)
        if self.retiming is not None and (index > 0 or self.retiming.to == "student"):
            if segments is None:
                return scores
            return cut_out(scores, at_own_rate(segments, scores.lengths, lengths, factor))
        frames = scores.log_probs.size(1)
        widths = x.size(1), int(lengths.max())  # With any extra padding, and without.
        if factor and all(abs(frames - width / factor) > 2 * LENGTH_TOLERANCE for width in widths):
            raise InputError(
                f"gives {frames} frames for {x.size(1)}, but the student subsamples by {factor}. "
                f"{OTHER_RATE}"
            )
        return scores if segments is None else self._segments(scores, segments)

    def _one_each(self, value: Any, what: str) -> list[Any]:
        if not isinstance(value, list | tuple):
            return [value] * len(self)
        if len(value) != len(self):
            raise InputError(f"{what}: give one for all {len(self)} teachers, or one for each")
        return list(value)

    def _run(self, index: int, x: Tensor, lengths: Any, segments: Tensor | None) -> "_Run":
        """Start a teacher's work, without waiting for a GPU to finish it."""
        model, adapter = self.models[index], self.adapters[index]
        if isinstance(lengths, Mapping):
            lengths = supervised_lengths(x, lengths)
        elif segments is not None and torch.is_tensor(lengths):
            lengths = sequence_lengths(x, lengths, segments, self.subsampling_factor)
        if not (torch.is_tensor(x) and torch.is_tensor(lengths) and lengths.shape == x.shape[:1]):
            raise InputError("expected a tensor of features, with one length for each sequence")
        if model.training:
            model.eval()
        pinned = self._pinned.get(index)
        device = next(model.parameters(), x).device if pinned is None else pinned.device
        try:
            output = call(adapter, model, to_device(x, device), to_device(lengths, device))
        except InputError:
            raise
        except FAILURES as error:
            if "out of memory" in str(error):  # Training loops catch this one by its type.
                raise
            raise InputError(diagnose(model, adapter, x.to(device), error)) from error
        if isinstance(output, Scores):
            output = output.log_probs, output.lengths
        is_pair = isinstance(output, list | tuple) and (len(output) == 2 or _ends_in_states(output))
        if not is_pair or (_is_batch(output[0]) and len(output[0]) != len(x)):
            raise InputError(
                f"returned a {type(output).__name__}, not (log_probs [B, T, C], lengths [B]); "
                f"choose an adapter from {list(ADAPTERS)}, or give a function"
            )
        return _Run(x, lengths, *output[:2])

    def _segments(self, scores: Scores, segments: Tensor) -> Scores:
        """The segments of a teacher's scores, if it has the student's frame rate."""
        _, first, count = segments.unbind(dim=1)
        frames, needed = scores.log_probs.size(1), int((first + count).max())
        longest = int(scores.lengths.max())
        # icefall lets a segment overrun the student by 3 frames, and a teacher may be 3 shorter.
        too_few = needed > frames + 2 * LENGTH_TOLERANCE
        too_many = self.subsampling_factor is None and longest > 1.15 * needed + LENGTH_TOLERANCE
        if too_few or too_many:
            raise InputError(
                f"gives {longest} frames, but the last segment ends at frame {needed}. "
                f"{OTHER_RATE}. If the rates agree and the segments end early, give "
                "subsampling_factor"
            )
        return cut_out(scores, segments)


class _Run(NamedTuple):
    """A teacher's input, and its output, which is unchecked."""

    features: Tensor
    input_lengths: Tensor
    log_probs: Any
    lengths: Any
    is_usable: Any = False  # Whether `log_probs` is known to hold no NaN or +inf.


def _on_the_host(runs: list[_Run], student: Scores | None) -> list[_Run]:
    """The runs with their lengths read and their numbers checked, in one wait for a GPU."""

    def usable(log_probs: Any) -> Any:
        can_tell = _is_batch(log_probs) and log_probs.numel() and holds_data(log_probs)
        return all_usable(log_probs) if can_tell else False

    wanted = [x for run in runs for x in (run.input_lengths, run.lengths, usable(run.log_probs))]
    wanted.append(student is not None and usable(student.log_probs))
    away = [n for n, x in enumerate(wanted) if torch.is_tensor(x) and not on_host(x)]
    for n, values in zip(away, download([wanted[n] for n in away])):
        wanted[n] = torch.from_numpy(values).to(wanted[n].dtype)
    if student is not None and wanted[-1]:
        student.mark_as_checked()
    return [
        run._replace(input_lengths=given, lengths=lengths, is_usable=bool(is_usable))
        for run, given, lengths, is_usable in zip(runs, wanted[0::3], wanted[1::3], wanted[2::3])
    ]


def _is_batch(log_probs: Any) -> bool:
    return torch.is_tensor(log_probs) and log_probs.dim() == 3


def fingerprint(teachers: nn.Module) -> str:
    """A hash of all the parameters and buffers in a module, in order."""
    digest = hashlib.sha256()
    for name, value in teachers.state_dict().items():
        digest.update(name.encode())
        if torch.is_tensor(value):
            dense = value.dequantize() if value.is_quantized else value
            digest.update(dense.cpu().double().numpy().tobytes())
    for ensemble in (each for each in teachers.modules() if isinstance(each, TeacherEnsemble)):
        for model in ensemble.models:
            if isinstance(model, torch.jit.ScriptModule) and not model.state_dict():
                # Freezing an export turns its parameters into constants of its code.
                for value in model.code_with_constants[1].const_mapping.values():
                    if torch.is_tensor(value):
                        digest.update(value.detach().to_dense().cpu().double().numpy().tobytes())
    return digest.hexdigest()


def _ends_in_states(output: Sequence[Any]) -> bool:
    """Whether scores and lengths are followed by more, as by the states of an LSTM."""
    return len(output) > 2 and torch.is_tensor(output[1]) and output[1].dim() == 1


def _as_scores(log_probs: Any, lengths: Any) -> Scores:
    """A model that rounds its lengths up may declare a frame or two more than it gives."""
    if _is_batch(log_probs) and torch.is_tensor(lengths):
        frames = log_probs.size(1)
        if (lengths <= frames + LENGTH_TOLERANCE).all():
            lengths = lengths.clamp(max=frames)
    return Scores(log_probs, lengths)


def _adapter(adapter: str | Adapter) -> Adapter:
    if callable(adapter):
        return adapter
    if adapter not in ADAPTERS:
        raise InputError(f"adapter must be a function or one of {list(ADAPTERS)}, not {adapter!r}")
    return ADAPTERS[adapter]


def _widen_context(module: nn.Module) -> None:
    """icefall's causal encoders draw a chunk size even in eval mode. A teacher takes the widest."""
    held = vars(module)
    for name in ("chunk_size", "left_context_frames"):
        if isinstance(held.get(name), tuple | list) and len(held[name]) > 1:
            held[name] = (-1 if -1 in held[name] else max(held[name]),)
    if held.get("dynamic_chunk_training") is True:
        held["dynamic_chunk_training"] = False


def _load(
    teacher: Any, make_model: Callable[[], nn.Module] | None, name: str
) -> tuple[nn.Module, str | None]:
    """The model, and the name of its outputs if its checkpoint has one."""
    if isinstance(teacher, nn.parallel.DistributedDataParallel):
        return teacher.module, None
    if isinstance(teacher, nn.Module):
        return teacher, None
    if not isinstance(teacher, str | os.PathLike):
        raise InputError(f"{name}: expected an nn.Module, or the path of a model")
    data = read_bytes(teacher)
    try:
        exported = load_export(Path(teacher), data)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    if exported is not None:
        return exported, None
    content = read_tensors(teacher)
    parameters = parameters_of(content, teacher)
    if make_model is None or isinstance(make_model, nn.Module):
        raise InputError(
            f"{name}: a checkpoint holds parameters but no code. Give make_model, a function "
            "that builds the model (--make-model MODULE:FUNCTION), or give an export"
        )
    try:
        model = make_model()
    except TypeError as error:
        raise InputError(
            f"{name}: make_model must build the model from no arguments, as "
            f"`lambda: get_ctc_model(params)` does: {error}"
        ) from error
    try:
        model.load_state_dict(parameters)
    except RuntimeError as error:
        raise InputError(f"{name}: does not fit the model of make_model: {error}") from error
    return model, recorded_outputs_id(content)
