"""How every Triton kernel of the package is loaded and launched."""

import contextlib
import importlib
import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.errors import InputError, require

_REGISTERS = 65536
_ALIGNMENT = 16


def interpreted() -> bool:
    """Whether Triton's interpreter runs the kernels: on the CPU, slowly, one program at a time."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def load_kernels(module: str, device: torch.device) -> ModuleType:
    """Import a module of Triton kernels that are to run on `device`, or say why they cannot."""
    require("triton", "In the icefall_ts checkout, run: pip install '.[triton]'")
    if device.type != "cuda" and not (device.type == "cpu" and interpreted()):
        raise InputError(
            f'the triton backend needs scores on a GPU, not on {device}; use backend="auto". To '
            "test it on the CPU, set TRITON_INTERPRET=1 before Python starts"
        )
    return importlib.import_module(module)


def launch(kernel: Any, programs: int, *arguments: Any, num_warps: int, **constants: Any) -> None:
    """Start so many programs on the device of the first argument, which need not be the current.

    Loops are not pipelined, since that could move a load ahead of the barrier that guards it. A
    program may use all the registers of a multiprocessor: left to itself, the compiler spills in
    order to fit several programs on each, though a batch has too few for that to help.
    """
    options = {"num_warps": num_warps, "num_stages": 1, "enable_fp_fusion": True}
    if torch.version.hip is None:
        options["maxnreg"] = min(255, _REGISTERS // (32 * num_warps))
    device = arguments[0].device
    on_device = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
    with on_device, np.errstate(all="ignore"):  # The interpreter's NumPy would warn of log(0).
        kernel[(programs,)](*arguments, **constants, **options)


def upload(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """The arrays on the device, contiguous, in one copy that does not wait for it.

    Each is aligned, since Triton compiles a kernel again for every pattern of alignments.
    """
    sizes = [(array.nbytes // _ALIGNMENT + 1) * _ALIGNMENT for array in arrays]
    packed, first = np.zeros(sum(sizes), np.uint8), 0
    for array, size in zip(arrays, sizes):
        packed[first : first + array.nbytes] = array.ravel().view(np.uint8)
        first += size
    parts = torch.from_numpy(packed).to(device, non_blocking=True).split(sizes)
    return [
        part.view(getattr(torch, array.dtype.name))[: array.size].view(array.shape)
        for part, array in zip(parts, arrays)
    ]
