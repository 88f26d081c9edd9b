"""Runs `tests/on_a_device` in a process of its own, since torch never forgets a device.

On a real GPU, `make test-gpu` runs those checks.
"""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.engine.triton_support import needs_interpreter, needs_triton

backend_registration = pytest.importorskip(
    "torch.utils.backend_registration", reason="this torch cannot simulate a device"
)


@needs_triton
@needs_interpreter
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device; `make test` has one that can",
)
def test_losses_teachers_and_patched_recipes_on_a_simulated_gpu():
    checks = sorted(Path(__file__).with_name("on_a_device").glob("check_*.py"))
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *checks]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr[-2000:]
