"""How every Triton kernel of the package is loaded and launched."""

import contextlib
import importlib
import os
import re
import shutil
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

from icefall_ts.errors import InputError, MissingDependencyError, require

OLDEST_TRITON = (2, 1)
"""That of torch 2.1. Triton 2.0 refuses the kernels as they are written."""

REGISTERS = 65536
"""Of a multiprocessor."""


def interpreted() -> bool:
    """Whether Triton's interpreter runs the kernels: on the CPU, slowly, one program at a time."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def triton_release() -> tuple[int, ...]:
    """The first two numbers of Triton's version, if that can compile the kernels."""
    suitable = ".".join(map(str, _triton_of(torch.__version__)))
    remedy = f"Keep your torch, and run: pip install --no-deps 'triton=={suitable}.*'"
    version = require("triton", remedy).__version__
    if _release(version) < OLDEST_TRITON:
        raise MissingDependencyError(f"Triton {version} is too old. {remedy}")
    return _release(version)


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def _triton_of(torch_version: str) -> tuple[int, ...]:
    """The release that this torch was built with, or else the oldest that will do."""
    release = _release(torch_version)
    return (3, release[1] - 4) if release >= (2, 4) else max(release, OLDEST_TRITON)


def missing_build_tools() -> str | None:
    """Triton builds a small C module for each kernel. What it would lack for that, if anything."""
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "needs a C compiler: install gcc, or set CC"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "needs Python.h: install Python's headers, such as Debian's python3-dev"
    return None


def load_kernels(module: str, device: torch.device) -> ModuleType:
    """Import a module of Triton kernels that are to run on `device`, or say why they cannot."""
    triton_release()
    if device.type != "cuda" and not interpreted():
        raise InputError(
            f'the triton backend needs scores on a GPU, not on {device}; use backend="auto". To '
            "test it on the CPU, set TRITON_INTERPRET=1 before Python starts"
        )
    return importlib.import_module(module)


def launch(
    kernel: Any,
    programs: int | tuple[int, int],
    *arguments: Any,
    num_warps: int,
    sharing: int = 1,
    **constants: Any,
) -> None:
    """Start so many programs on the device of the first argument, which need not be the current.

    Loops are not pipelined, since that could move a load ahead of the barrier that guards it. Where
    Triton can be told so, a multiprocessor's registers are divided among `sharing` programs: left
    to itself, the compiler spills in order to fit more programs on each than a batch has.
    """
    options, release = {"num_warps": num_warps, "num_stages": 1}, triton_release()
    if release >= (2, 2):
        options["enable_fp_fusion"] = True
    if release >= (3, 0) and torch.version.hip is None:
        options["maxnreg"] = min(255, REGISTERS // (32 * num_warps * sharing))
    grid = programs if isinstance(programs, tuple) else (programs,)
    device = arguments[0].device
    on_device = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
    with on_device, np.errstate(all="ignore"):  # The interpreter's NumPy would warn of log(0).
        kernel[grid](*arguments, **constants, **options)
