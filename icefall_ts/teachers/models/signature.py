"""What an exported graph's inputs and outputs are, from the names and shapes that it declares."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from icefall_ts.errors import InputError

STREAMING = (
    "it is a streaming export, which takes one chunk at a time with its states. Give the "
    "checkpoint that it came from, with make_model, or export it without streaming"
)
_STATE = re.compile(r"state|cache|^(prev_|init_)?[hc]\d*$|processed_lens", re.IGNORECASE)
_LENGTHS = re.compile(r"len|frames|size|^n$", re.IGNORECASE)
_SCORES = re.compile(r"prob|logit|score|ctc", re.IGNORECASE)
_TIME_AXIS = re.compile(r"^[tl](_|\d*$)|time|frame|len|seq", re.IGNORECASE)
_BATCH_AXIS = re.compile(r"^[nb]$|batch", re.IGNORECASE)


class Port(NamedTuple):
    """An input or output. In its shape a fixed size is an int, and a dynamic one anything else."""

    name: str
    shape: list[Any]

    def __str__(self) -> str:
        return f"{self.name} [{', '.join(map(str, self.shape))}]"


@dataclass(frozen=True)
class Signature:
    """
    Attributes:
        features, scores, frames: Their places among the inputs and the outputs.
        input_axes, output_axes: Where the batch, the time and the bins or tokens are.
    """

    features: int
    takes_lengths: bool
    input_axes: tuple[int, ...]
    scores: int
    frames: int | None
    output_axes: tuple[int, ...]
    bins: int | None
    takes_batches: bool

    @classmethod
    def of(cls, inputs: list[Port], outputs: list[Port]) -> "Signature":
        features = _features_among(inputs)
        # NeMo's exports have the bins first, and may give their axes no telling names.
        is_nemo = inputs[features].name == "audio_signal"
        axes = _axes(inputs[features].shape, (0, 2, 1) if is_nemo else (0, 1, 2))
        batch, time, bins = (_fixed(inputs[features].shape[axis]) for axis in axes)
        if time is not None or batch not in (None, 1):
            raise InputError(
                f"it was exported for features of one shape, {inputs[features]}. Export it again "
                "with dynamic batch and time axes"
            )
        scores, frames = _results_among(outputs)
        takes_lengths = len(inputs) == 2
        takes_batches = batch is None and takes_lengths and frames is not None
        output_axes = _output_axes(outputs[scores].shape)
        return cls(features, takes_lengths, axes, scores, frames, output_axes, bins, takes_batches)

    def arguments(self, x: Tensor, lengths: Tensor) -> list[Tensor]:
        """The graph's inputs for features [B, T, D] and their lengths."""
        given = [lengths] if self.takes_lengths else []
        given.insert(self.features, x.movedim((0, 1, 2), self.input_axes).contiguous())
        return given

    def results(self, outputs: list[Tensor]) -> tuple[Tensor, Tensor | None]:
        """Scores [B, T, C], and their lengths if the graph gives them."""
        frames = None if self.frames is None else outputs[self.frames]
        return outputs[self.scores].permute(self.output_axes), frames


def _features_among(inputs: list[Port]) -> int:
    """Only their lengths may come with them."""
    if any(_STATE.search(port.name) for port in inputs[1:]):
        raise InputError(STREAMING)
    ranks = [len(port.shape) for port in inputs]
    if sorted(ranks) not in ([3], [1, 3]) or any("lang" in port.name for port in inputs):
        raise InputError(
            f"its inputs are {'; '.join(map(str, inputs))}, but a teacher is given only features "
            "[batch, frames, bins] and their lengths [batch]. Export it with any others as "
            "constants, or give a module that supplies them"
        )
    return ranks.index(3)


def _results_among(outputs: list[Port]) -> tuple[int, int | None]:
    """The places of the scores and their lengths. ONNX may leave out an output's shape."""

    def find(rank: int, usual_name: re.Pattern[str], among: list[int]) -> int | None:
        fitting = [index for index in among if len(outputs[index].shape) in (rank, 0)]
        named = [index for index in fitting if usual_name.search(outputs[index].name)]
        return next(iter(named or fitting), None)

    places = list(range(len(outputs)))
    scores = find(3, _SCORES, [i for i in places if "len" not in outputs[i].name] or places)
    if scores is None:
        raise InputError(
            f"none of its outputs ({'; '.join(map(str, outputs))}) is [batch, frames, tokens]"
        )
    if outputs[scores].name == "encoder_out":
        raise InputError(
            "it is a transducer's encoder, which gives no scores of tokens. Export the model's "
            "CTC head, as export-onnx-ctc.py does"
        )
    return scores, find(1, _LENGTHS, [index for index in places if index != scores])


def _axes(shape: list[Any], usual: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of the batch, the time and the bins: by their names, or by which size is fixed."""
    times = [axis for axis, size in enumerate(shape) if _is_named(size, _TIME_AXIS)]
    if _is_named(shape[1], _BATCH_AXIS) or (times == [0] and shape[1] == 1):
        return 1, 0, 2
    if _fixed(shape[1]) is not None and _fixed(shape[2]) is None:
        return 0, 2, 1
    if _fixed(shape[2]) is not None or times == [1]:
        return 0, 1, 2
    return (0, 2, 1) if times == [2] else usual


def _output_axes(shape: list[Any]) -> tuple[int, ...]:
    # An exporter may keep the frames of its example, and fail to infer the number of tokens.
    if len(shape) != 3 or (_fixed(shape[1]) is not None and not _is_named(shape[2], _TIME_AXIS)):
        return 0, 1, 2
    return _axes(shape, (0, 1, 2))


def _fixed(size: Any) -> int | None:
    return size if type(size) is int else None


def _is_named(size: Any, name: re.Pattern[str]) -> bool:
    """Exporters make up names such as "Addlog_probs_len_dim_0", which tell nothing."""
    return isinstance(size, str) and "_dim_" not in size and bool(name.search(size))
