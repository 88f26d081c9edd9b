"""Teachers from exported files: TorchScript, ONNX and torch.export.

onnxruntime is imported on use. An export that can never teach is refused when it is loaded.
"""

import hashlib
import io
import logging
import os
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError, require
from icefall_ts.formats.tensors import is_torchscript
from icefall_ts.formats.torchscript import load_torchscript
from icefall_ts.teachers.models.signature import STREAMING, Port, Signature

logger = logging.getLogger(__name__)

_CUDA = "CUDAExecutionProvider"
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
                    raise InputError(f"{name}: {STREAMING}")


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
    """An exported graph from features to scores, each perhaps with its lengths.

    One that takes no lengths, gives none, or was exported for a batch of one, is run on each
    utterance in turn.
    """

    def __init__(self, inputs: list[Port], outputs: list[Port]) -> None:
        super().__init__()
        self._signature = Signature.of(inputs, outputs)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        signature = self._signature
        if signature.bins is not None and x.size(-1) != signature.bins:
            raise InputError(other_bins(signature.bins, x.size(-1)))

        def run(features: Tensor, frames: Tensor) -> tuple[Tensor, Any]:
            return signature.results(self._run(signature.arguments(features, frames)))

        if signature.takes_batches:
            return run(x[:, : int(lengths.max())], lengths)
        parts = []
        for row, length in enumerate(lengths.tolist()):
            scores, frames = run(x[row : row + 1, :length], lengths[row : row + 1])
            parts.append(scores[0] if frames is None else scores[0, : int(frames)])
        return nn.utils.rnn.pad_sequence(parts, True), torch.tensor([len(part) for part in parts])

    def _run(self, inputs: list[Tensor]) -> list[Tensor]:
        raise NotImplementedError


class OnnxTeacher(GraphTeacher):
    """Runs where the features are if onnxruntime was built for CUDA, and otherwise on the CPU."""

    def __init__(self, path: Path, data: bytes) -> None:
        session = _session(path, torch.device("cpu"))
        super().__init__(
            [Port(each.name, each.shape) for each in session.get_inputs()],
            [Port(each.name, each.shape) for each in session.get_outputs()],
        )
        self.onnx_metadata: dict[str, str] = dict(session.get_modelmeta().custom_metadata_map)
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
    if device.type == "cpu":
        return _open(runtime, path, [], torch.get_num_threads())
    if device.type == "cuda" and _CUDA in runtime.get_available_providers():
        # By default it would search for the best convolutions anew for every shape of batch.
        cuda = {"device_id": device.index or 0, "cudnn_conv_algo_search": "HEURISTIC"}
        session = _open(runtime, path, [(_CUDA, cuda)], torch.get_num_threads())
        if _CUDA in session.get_providers():  # If it cannot load its libraries, it raises nothing.
            return session
        remedy = "Install the onnxruntime-gpu that was built for torch's CUDA and cuDNN"
    else:
        remedy = "For CUDA, run: pip uninstall onnxruntime && pip install onnxruntime-gpu"
    # icefall holds torch to one thread, which is enough only while a GPU does the work.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = max(torch.get_num_threads(), (cores or 1) // max(torch.cuda.device_count(), 1))
    logger.warning(
        "%s runs on the CPU, in %d threads, because this onnxruntime cannot use %s. %s",
        *(path, threads, device, remedy),
    )
    return _open(runtime, path, [], threads)


def _open(runtime: Any, path: Path, providers: list[Any], threads: int) -> Any:
    options = runtime.SessionOptions()
    options.intra_op_num_threads = threads
    options.enable_mem_pattern = False  # Batches differ in shape.
    options.log_severity_level = 4
    try:
        return runtime.InferenceSession(str(path), options, [*providers, "CPUExecutionProvider"])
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
        values = {node.name: node.meta.get("val") for node in nodes}
        inputs: list[Any] = [values.get(name) for name in signature.user_inputs]

        def ports(names: Any) -> list[Port]:
            return [Port(str(n), list(getattr(values.get(n), "shape", ()))) for n in names]

        super().__init__(ports(signature.user_inputs), ports(signature.user_outputs))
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
        return torch.utils._pytree.tree_flatten(output)[0]


def _drops_out(_: Any, probability: float = 0.0, training: bool = False, *__: Any) -> bool:
    return bool(training and probability)


def _is_exported_program(data: bytes) -> bool:
    try:
        names = [Path(name).name for name in zipfile.ZipFile(io.BytesIO(data)).namelist()]
    except (zipfile.BadZipFile, OSError, RuntimeError, ValueError):
        return False
    return "archive_format" in names or "serialized_exported_program.json" in names
