"""Reading and averaging icefall's checkpoints, without running what their pickles name."""

import io
import math
import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, read_bytes

Parameters = PathLike | nn.Module | Mapping[str, Any]


def is_torchscript(data: bytes) -> bool:
    """Whether these bytes were written by torch.jit.save."""
    try:
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, OSError, RuntimeError, ValueError):
        return False
    return any(name.endswith("/constants.pkl") for name in names)


def load_parameters(source: Parameters) -> dict[str, Tensor]:
    """The state dict of a module, or of a checkpoint: icefall's {"model": ...} or a bare one."""
    if isinstance(source, nn.Module):
        content, name = source.state_dict(), type(source).__name__
    elif isinstance(source, Mapping):
        content, name = dict(source), "the checkpoint"
    else:
        content, name = _unpickle(read_bytes(source), source), str(source)
    if isinstance(content, Mapping) and isinstance(content.get("model"), Mapping):
        content = content["model"]
    if not (
        isinstance(content, Mapping)
        and content
        and all(isinstance(k, str) and torch.is_tensor(v) for k, v in content.items())
    ):
        raise InputError(f"{name}: holds neither a state dict nor one under the key 'model'")
    wrapped = all(key.startswith("module.") for key in content)  # By DistributedDataParallel.
    return {key.removeprefix("module.") if wrapped else key: v for key, v in content.items()}


def average_checkpoints(
    filenames: Sequence[Parameters],
    device: torch.device | str = "cpu",
    weights: Sequence[float] | None = None,
) -> dict[str, Tensor]:
    """The weighted mean of models' parameters; with no weights, icefall's function of this name.

    It suits models from one initialisation and with one tree, such as the epochs of a run.
    Integer buffers are rounded down. One checkpoint is in memory at a time.

    Args:
        filenames: checkpoints, modules or state dicts.
        weights: one for each, not negative. They are scaled to sum to one.
    """
    shares = [1.0] * len(filenames) if weights is None else [float(w) for w in weights]
    if len(shares) != len(filenames) or not (0 < sum(shares) < math.inf and min(shares) >= 0):
        raise InputError(
            f"expected a weight of zero or more for each of {len(filenames)} checkpoints, and "
            f"one above zero, not {shares}"
        )
    sums: dict[str, Tensor] = {}
    dtypes: dict[str, torch.dtype] = {}
    for index, (source, share) in enumerate(zip(filenames, shares)):
        parameters = load_parameters(source)
        if index == 0:
            sums = {k: torch.zeros(v.shape, dtype=torch.float64) for k, v in parameters.items()}
            dtypes = {key: value.dtype for key, value in parameters.items()}
        for key in sorted(sums.keys() | parameters.keys()):
            shapes = [list(p[key].shape) if key in p else "absent" for p in (parameters, sums)]
            if shapes[0] != shapes[1]:
                name = f"model {index + 1}" if isinstance(source, nn.Module | Mapping) else source
                raise InputError(
                    f"{name}: {key} is {shapes[0]}, but {shapes[1]} in the first; only models "
                    "of one shape can be averaged"
                )
            if share:
                sums[key] += share * parameters[key].detach().cpu().double()
    means = {key: total / sum(shares) for key, total in sums.items()}
    return {
        key: (mean if dtypes[key].is_floating_point else (mean + 1e-6).floor()).to(
            device, dtypes[key]
        )
        for key, mean in means.items()
    }


def _unpickle(data: bytes, path: PathLike) -> Any:
    if is_torchscript(data):
        raise InputError(f"{path}: is a TorchScript export, not a checkpoint")
    serialization: Any = torch.serialization
    try:
        # icefall stores its options beside the model: paths and other objects that a
        # weights-only load refuses. Each is read as a stand-in that does nothing.
        if not data.startswith(b"PK"):
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
        if not hasattr(serialization, "get_unsafe_globals_in_checkpoint"):  # Before torch 2.6.
            # torch.load of 1.13 ignores its pickle_module, so call what lies under it.
            archive = torch._C.PyTorchFileReader(io.BytesIO(data))
            return serialization._load(archive, "cpu", SimpleNamespace(Unpickler=_TensorUnpickler))
        names = serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data))
        with serialization.safe_globals([(_stand_in(name), name) for name in names]):
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged pickle fails with any type of error.
        raise InputError(
            f"{path}: cannot be loaded ({type(error).__name__}); it is damaged, or not a checkpoint"
        ) from error


class _TensorUnpickler(pickle.Unpickler):
    """Knows what builds a state dict, and imports nothing that a file names."""

    def find_class(self, module: str, name: str) -> Any:
        known = {
            "collections.OrderedDict": OrderedDict,
            "torch._utils._rebuild_tensor_v2": torch._utils._rebuild_tensor_v2,
        }
        return known.get(f"{module}.{name}") or _stand_in(name)


def _stand_in(name: str) -> type:
    class StandIn:
        def __new__(cls, *_: Any) -> Any:
            # The loader sets items only on the built-in dictionaries.
            return OrderedDict() if name.lower().endswith("dict") else super().__new__(cls)

        def __setstate__(self, _: Any) -> None:
            pass

    return StandIn
