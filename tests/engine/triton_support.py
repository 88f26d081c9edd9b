"""Lets tests run Triton kernels: on a GPU if there is one, and otherwise in the interpreter.

Triton chooses its interpreter when it is first imported, so conftest.py imports this.
"""

import contextlib
import importlib.util
import os

import pytest
import torch

from benchmarks.triton_binaries import compiled
from benchmarks.triton_tools import tracing

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
if DEVICE == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"
with contextlib.suppress(ImportError):
    import triton.language  # noqa: F401  Now, before a test hides that variable.

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_interpreter = pytest.mark.skipif(DEVICE != "cpu", reason="watches Triton's interpreter")


@contextlib.contextmanager
def no_races():
    """Fail if a kernel in the interpreter strays from its arguments or lacks a barrier."""
    if DEVICE != "cpu":
        yield
        return
    with tracing() as traffic:
        yield
    assert not traffic.races


def assert_compiles_without_spills(variants, architectures=(80, 90)):
    """`variants` are the `kernels` that `counting_launches` saw."""
    assert variants
    binaries = compiled(variants, architectures)
    for (variant, number), binary in binaries.items():
        assert binary.spilled_bytes == binary.read_only_loads == 0, f"{variant} on sm_{number}"
    return binaries
