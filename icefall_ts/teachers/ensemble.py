"""Frozen teachers that score a batch together."""

import hashlib
import io
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, read_bytes
from icefall_ts.formats.tensors import is_torchscript
from icefall_ts.losses.ensemble import LENGTH_TOLERANCE
from icefall_ts.losses.overflow import in_float16_autocast
from icefall_ts.teachers.adapters import ADAPTERS, Adapter
from icefall_ts.teachers.checkpoints import load_parameters
from icefall_ts.teachers.segments import (
    checked_segments,
    cut_out,
    sequence_lengths,
    supervised_lengths,
)


class TeacherEnsemble(nn.Module):
    """Runs teachers without gradients and in eval mode, for the `teachers=` of the losses.

    Args:
        teachers: modules, which are frozen in place, TorchScript files, or icefall checkpoints.
        adapter: how a teacher is called, one for all or one each. "plain" and "zipformer_mmi"
            are `model(features, lengths) -> (log_probs, lengths)`. The others are
            "conformer_mmi", "conformer_ctc", "zipformer" (its CTC head), and any function of
            (model, features, lengths).
        make_model: builds the untrained model that a checkpoint is loaded into, such as
            `lambda: get_ctc_model(params)`; one for all or one each.
        subsampling_factor: the student's. If given, a teacher at another frame rate is an error.
    """

    def __init__(
        self,
        teachers: Sequence[nn.Module | PathLike],
        adapter: str | Adapter | Sequence[str | Adapter] = "plain",
        make_model: Callable[[], nn.Module]
        | Sequence[Callable[[], nn.Module] | None]
        | None = None,
        subsampling_factor: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(teachers, list | tuple | nn.ModuleList) or not len(teachers):
            raise InputError("teachers must be a list of at least one module or file")
        if subsampling_factor is not None and subsampling_factor < 1:
            raise InputError(f"subsampling_factor must be at least 1, not {subsampling_factor}")
        self.subsampling_factor = subsampling_factor
        self.names = [
            f"teacher {number} ({t if isinstance(t, str | os.PathLike) else type(t).__name__})"
            for number, t in enumerate(teachers, start=1)
        ]
        self._adapters = [_adapter(each) for each in self._one_each(adapter, "adapter")]
        makers = self._one_each(make_model, "make_model")
        self.models = nn.ModuleList(map(_load, teachers, makers, self.names))
        if len({id(model) for model in self.models}) < len({*teachers}):
            raise InputError("make_model must build a new model each time that it is called")
        for parameter in self.parameters():
            parameter.requires_grad_(False)
        self.eval()

    def __len__(self) -> int:
        return len(self.names)

    def train(self, mode: bool = True) -> "TeacherEnsemble":
        """Teachers stay in eval mode, even inside a module that is put in training mode."""
        return super().train(False)

    @property
    def fingerprint(self) -> str:
        """A hash of the teachers' parameters and buffers, in order."""
        digest = hashlib.sha256()
        for name, value in self.state_dict().items():
            digest.update(name.encode())
            if torch.is_tensor(value):
                dense = value.dequantize() if value.is_quantized else value
                digest.update(dense.cpu().double().numpy().tobytes())
        for model in self.models:
            if isinstance(model, torch.jit.ScriptModule) and not model.state_dict():
                # Freezing an export turns its parameters into constants of its code.
                for value in model.code_with_constants[1].const_mapping.values():
                    if torch.is_tensor(value):
                        digest.update(value.detach().to_dense().cpu().double().numpy().tobytes())
        return digest.hexdigest()

    @torch.no_grad()
    def forward(
        self,
        features: Tensor | Sequence[Tensor],
        lengths: Tensor | Sequence[Tensor] | Mapping[str, Any],
        supervision_segments: Tensor | None = None,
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
        """
        if isinstance(lengths, list | tuple) and all(isinstance(n, Real) for n in lengths):
            lengths = torch.tensor(lengths)
        inputs = zip(self._one_each(features, "features"), self._one_each(lengths, "lengths"))
        results = []
        for name, model, adapter, (x, x_lengths) in zip(
            self.names, self.models, self._adapters, inputs
        ):
            if supervision_segments is not None:
                supervision_segments = checked_segments(supervision_segments, len(x))
            if isinstance(x_lengths, Mapping):
                x_lengths = supervised_lengths(x, x_lengths)
            elif supervision_segments is not None and torch.is_tensor(x_lengths):
                factor = self.subsampling_factor
                x_lengths = sequence_lengths(x, x_lengths, supervision_segments, factor)
            if model.training:
                model.eval()
            try:
                scores = self._score(model, adapter, x, x_lengths)
                if supervision_segments is not None:
                    scores = self._segments(scores, supervision_segments)
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
            if not in_float16_autocast():  # There, the loss counts an overflow and goes on.
                scores.check_numbers(name)
            results.append(scores)
        return results

    def _one_each(self, value: Any, what: str) -> list[Any]:
        if not isinstance(value, list | tuple):
            return [value] * len(self)
        if len(value) != len(self):
            raise InputError(f"{what}: give one for all {len(self)} teachers, or one for each")
        return list(value)

    def _score(self, model: nn.Module, adapter: Adapter, x: Tensor, lengths: Tensor) -> Scores:
        if not (torch.is_tensor(x) and torch.is_tensor(lengths) and lengths.shape == x.shape[:1]):
            raise InputError("expected a tensor of features, with one length for each sequence")
        device = next(model.parameters(), x).device
        try:
            output = adapter(model, x.to(device), lengths.to(device))
        except (
            AssertionError,
            AttributeError,
            IndexError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as e:
            if "out of memory" in str(e):  # Training loops catch this one by its type.
                raise
            raise InputError(
                f"failed on features {list(x.shape)} with {type(e).__name__}: {e}. "
                "Check its feature dimension and device, and `adapter`."
            ) from e
        if isinstance(output, list | tuple) and len(output) == 2:
            output = _as_scores(*output)
        if not isinstance(output, Scores) or len(output) != len(x):
            raise InputError(
                f"returned a {type(output).__name__}, not (log_probs [B, T, C], lengths [B]); "
                f"choose an adapter from {list(ADAPTERS)}, or give a function"
            )
        frames, factor = output.log_probs.size(1), self.subsampling_factor
        if factor and abs(frames - x.size(1) / factor) > 2 * LENGTH_TOLERANCE:
            raise InputError(
                f"gives {frames} frames for {x.size(1)}, but the student subsamples by {factor}; "
                "a teacher at another frame rate can teach through WordKLLoss"
            )
        return Scores(output.log_probs.detach().to(x.device), output.lengths)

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
                f"gives {longest} frames, but the last segment ends at frame {needed}. A teacher "
                "at another frame rate than the student's can teach through WordKLLoss; if the "
                "rates agree and the segments end early, give subsampling_factor"
            )
        return cut_out(scores, segments)


def _as_scores(log_probs: Any, lengths: Any) -> Scores:
    """A model that rounds its lengths up may declare a frame or two more than it gives."""
    if torch.is_tensor(log_probs) and log_probs.dim() == 3 and torch.is_tensor(lengths):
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


def _load(teacher: Any, make_model: Callable[[], nn.Module] | None, name: str) -> nn.Module:
    if isinstance(teacher, nn.parallel.DistributedDataParallel):
        return teacher.module
    if isinstance(teacher, nn.Module):
        return teacher
    if not isinstance(teacher, str | os.PathLike):
        raise InputError(f"{name}: expected an nn.Module, or the path of a model")
    if is_torchscript(data := read_bytes(teacher)):
        try:
            return torch.jit.load(io.BytesIO(data), map_location="cpu")
        except RuntimeError as error:
            raise InputError(f"{name}: torch cannot load this TorchScript file: {error}") from error
    parameters = load_parameters(teacher)
    if make_model is None or isinstance(make_model, nn.Module):
        raise InputError(
            f"{name}: a checkpoint holds parameters but no code. Give make_model, a function "
            "that builds the model (--make-model MODULE:FUNCTION), or export it as TorchScript"
        )
    model = make_model()
    try:
        model.load_state_dict(parameters)
    except RuntimeError as error:
        raise InputError(f"{name}: does not fit the model of make_model: {error}") from error
    return model
