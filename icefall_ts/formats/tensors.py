"""Files that `torch.save` writes, read without running what their pickles name."""

import io
import pickle
import zipfile
from collections import OrderedDict
from types import SimpleNamespace
from typing import Any

import torch

from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import check_members
from icefall_ts.formats.files import PathLike, read_bytes, write_bytes


def write_tensors(path: PathLike, content: Any) -> None:
    """`torch.save`, atomically. By way of memory, a full disk is the OSError that it should be."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


def read_tensors(path: PathLike) -> Any:
    """The tensors of a file, on the CPU, with the dictionaries, lists and numbers around them.

    Any other object is read as a stand-in that does nothing. A plain weights-only load would
    refuse icefall's checkpoints, which hold paths and options beside the model.
    """
    data = read_bytes(path)
    if is_torchscript(data):
        raise InputError(f"{path}: is a TorchScript export, not a checkpoint or a dict of tensors")
    check_members(_members(data), len(data), path)
    serialization: Any = torch.serialization
    try:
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
            f"{path}: damaged or truncated, or not tensors that torch saved "
            f"({type(error).__name__})"
        ) from error


def is_torchscript(data: bytes) -> bool:
    """Whether these bytes were written by torch.jit.save."""
    return any(member.filename.endswith("/constants.pkl") for member in _members(data))


def _members(data: bytes) -> list[zipfile.ZipInfo]:
    try:
        return zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, OSError, RuntimeError, ValueError):
        return []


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
