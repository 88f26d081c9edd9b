"""Teachers from exported files: TorchScript, ONNX and torch.export.

onnxruntime is imported on use. An export that can never teach is refused when it is loaded.
"""

import hashlib
import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError, require
from icefall_ts.formats.tensors import is_torchscript
from icefall_ts.formats.torchscript import load_torchscript

_STREAMING = (
    "it is a streaming export, which takes one chunk at a time with its states. Give the "
    "checkpoint that it came from, with make_model, or export it without streaming"
)
_ONNX_TYPES = {"float": "f4", "float16": "f2", "double": "f8", "int64": "i8", "int32": "i4"}


def load_export(path: Path, data: bytes) -> nn.Module | None:
    """The model in a file with this content, or None if that is not an export."""
    if is_torchscript(data):
        try:
            return load_torchscript(data, "cpu")
        except RuntimeError as error:
            raise InputError(
                f"torch cannot load this TorchScript file: {one_line(error)}"
            ) from error
    if _is_exported_program(data):
        return ProgramTeacher(data)
    # An ONNX file opens with the tag of its version. torch's files are zips or pickles.
    if data.startswith(b"\x08") or path.suffix == ".onnx":
        return OnnxTeacher(path, data)
    return None


def check_not_streaming(model: nn.Module, name: str) -> None:
    """Refuse TorchScript that wants states, as icefall's export of a causal zipformer does."""
    if isinstance(model, torch.jit.ScriptModule):
        for part in (model, getattr(model, "encoder", None)):
            schema = getattr(getattr(part, "forward", None), "schema", None)
            for argument in getattr(schema, "arguments", ()):
                if argument.name == "states" and not argument.has_default_value():
                    raise InputError(f"{name}: {_STREAMING}")


def one_line(error: BaseException) -> str:
    """The cause of an error. TorchScript puts it last, below two tracebacks."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if "TorchScript" in str(error) and len(lines) > 1:
        lines = lines[-1:]
    return " ".join(lines)[:300].rstrip(".")


def other_bins(takes: int, given: int) -> str:
    return (
        f"it takes features of {takes} bins, not {given}. Give it features of its own, in a list "
        "with one for each teacher"
    )


class GraphTeacher(nn.Module):
    """An exported graph from features [B, T, D] to scores, each perhaps with its lengths.

    One that takes no lengths, gives none, or was exported for a batch of one, is run on each
    utterance in turn.
    """

    def __init__(self, input_shapes: list[list[Any]], num_outputs: int) -> None:
        """In a shape, a fixed size is an int, and a dynamic one is anything else."""
        super().__init__()
        if len(input_shapes) > 2:
            raise InputError(_STREAMING)
        if [len(shape) for shape in input_shapes] not in ([3], [3, 1]):
            raise InputError(
                f"its inputs have the shapes {input_shapes}, but a teacher takes features "
                "[batch, frames, bins] and their lengths [batch]; export a CTC model in that form"
            )
        batch, frames, bins = (size if type(size) is int else None for size in input_shapes[0])
        if frames is not None or batch not in (None, 1):
            raise InputError(
                f"it was exported for features of one shape, {input_shapes[0]}. Export it again "
                "with dynamic batch and time axes"
            )
        self._bins, self._num_inputs = bins, len(input_shapes)
        self._takes_batches = batch is None and len(input_shapes) == 2 and num_outputs > 1

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if self._bins is not None and x.size(-1) != self._bins:
            raise InputError(other_bins(self._bins, x.size(-1)))
        if self._takes_batches:
            scores, frames, *_ = self._run([x[:, : int(lengths.max())], lengths])
            return scores, frames
        parts = []
        for row, length in enumerate(lengths.tolist()):
            inputs = [x[row : row + 1, :length], lengths[row : row + 1]]
            scores, *others = self._run(inputs[: self._num_inputs])
            parts.append(scores[0, : int(others[0])] if others else scores[0])
        return nn.utils.rnn.pad_sequence(parts, True), torch.tensor([len(part) for part in parts])

    def _run(self, inputs: list[Tensor]) -> list[Tensor]:
        raise NotImplementedError


class OnnxTeacher(GraphTeacher):
    """Runs where the features are if onnxruntime was built for CUDA, and otherwise on the CPU."""

    def __init__(self, path: Path, data: bytes) -> None:
        session = _session(path, torch.device("cpu"))
        outputs = session.get_outputs()
        super().__init__([each.shape for each in session.get_inputs()], len(outputs))
        if outputs[0].name == "encoder_out":
            raise InputError(
                "it is a transducer's encoder, which gives no scores of tokens. Export the model's "
                "CTC head, as export-onnx-ctc.py does"
            )
        self._path, self._sessions = path.resolve(), {torch.device("cpu"): session}
        digest = hashlib.sha256(data)
        for weights in sorted(
            path.parent.glob("*data")
        ):  # Large models keep them beside the graph.
            if weights.is_file() and weights.name.encode() in data:
                digest.update(weights.read_bytes())
        # The ensemble's fingerprint covers buffers.
        self.register_buffer("digest", torch.tensor(list(digest.digest()), dtype=torch.uint8))

    def __getstate__(self) -> dict[str, Any]:
        """Sessions cannot be copied or pickled."""
        return vars(self) | {"_sessions": {}}

    def _run(self, inputs: list[Tensor]) -> list[Tensor]:
        device = inputs[0].device
        if device not in self._sessions:
            self._sessions[device] = _session(self._path, device)
        session = self._sessions[device]
        feed = {}
        for wanted, tensor in zip(session.get_inputs(), inputs):
            kind = _ONNX_TYPES.get(wanted.type.removeprefix("tensor(").removesuffix(")"))
            feed[wanted.name] = tensor.cpu().double().numpy().astype(kind)
        try:
            return [torch.from_numpy(output) for output in session.run(None, feed)]
        except Exception as error:  # onnxruntime's errors derive from nothing closer.
            raise RuntimeError(str(error)) from error


def _session(path: Path, device: torch.device) -> Any:
    runtime = require("onnxruntime", "Install it with `pip install 'icefall_ts[onnx]'`.")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.enable_mem_pattern = False  # Batches differ in shape.
    options.log_severity_level = 4
    providers: list[Any] = ["CPUExecutionProvider"]
    if device.type == "cuda" and "CUDAExecutionProvider" in runtime.get_available_providers():
        providers.insert(0, ("CUDAExecutionProvider", {"device_id": device.index or 0}))
    try:
        return runtime.InferenceSession(str(path), options, providers=providers)
    except Exception as error:
        raise InputError(f"onnxruntime cannot load this file: {one_line(error)}") from error


class ProgramTeacher(GraphTeacher):
    """What `torch.export.save` wrote."""

    def __init__(self, data: bytes) -> None:
        if not hasattr(torch, "export"):
            raise InputError(
                f"torch {torch.__version__} cannot read the files of torch.export; upgrade it, or "
                "export the teacher as ONNX"
            )
        try:
            program = torch.export.load(io.BytesIO(data))
        except Exception as error:  # A damaged archive fails with any type of error.
            raise InputError(
                f"torch {torch.__version__} cannot load this file of torch.export "
                f"({one_line(error)}); export it again with this release"
            ) from error
        nodes, signature = list(program.graph.nodes), program.graph_signature
        inputs = [node.meta["val"] for node in nodes if node.name in signature.user_inputs]
        shapes = [list(getattr(value, "shape", ())) for value in inputs]
        super().__init__(shapes, len(signature.user_outputs))
        if any("dropout" in str(node.target) and _drops_out(*node.args) for node in nodes):
            raise InputError("it was exported in training mode; call eval() and export it again")
        self._dtypes = [value.dtype for value in inputs]
        self._program, self._device = program, inputs[0].device
        self.module = program.module()

    def train(self, mode: bool = True) -> "ProgramTeacher":
        """An exported graph has one mode, and refuses to be told another."""
        self.training = False
        return self

    def _run(self, inputs: list[Tensor]) -> list[Tensor]:
        if (
            inputs[0].device != self._device
        ):  # The graph names its device wherever it makes tensors.
            from torch.export.passes import move_to_device_pass

            self._device = inputs[0].device
            self._program = move_to_device_pass(self._program, self._device)
            self.module = self._program.module()
        output = self.module(*(tensor.to(dtype) for tensor, dtype in zip(inputs, self._dtypes)))
        return [output] if torch.is_tensor(output) else list(output)


def _drops_out(_: Any, probability: float = 0.0, training: bool = False, *__: Any) -> bool:
    return bool(training and probability)


def _is_exported_program(data: bytes) -> bool:
    try:
        names = [Path(name).name for name in zipfile.ZipFile(io.BytesIO(data)).namelist()]
    except (zipfile.BadZipFile, OSError, RuntimeError, ValueError):
        return False
    return "archive_format" in names or "serialized_exported_program.json" in names
