"""The trellis's Triton kernels, and how a GPU checks them. The interpreter needs tiny cases."""

import logging
from types import SimpleNamespace

import pytest
import torch

from benchmarks.triton_tools import counting_launches
from icefall_ts.engine import choice, passes
from icefall_ts.engine.trellis import backends, cpu, gpu
from tests.engine.test_trellis import trellis, values_and_gradients
from tests.engine.triton_support import (
    DEVICE,
    assert_compiles_without_spills,
    needs_interpreter,
    needs_triton,
    no_races,
)
from tests.oracle import assert_close


@needs_triton
@pytest.mark.parametrize(
    ("steps", "states", "scale", "dtype"),
    [(3, 1, 1, torch.float32), (6, 7, 1, torch.float64), (5, 7, 1000, torch.float32)],
)
def test_equals_cpu(steps, states, scale, dtype, monkeypatch):
    monkeypatch.setattr(gpu, "BLOCK", 4)
    weights = trellis(steps, states, scale, dtype)
    with no_races():
        found = values_and_gradients("triton", *(each.to(DEVICE) for each in weights))
    for ours, theirs in zip(found, values_and_gradients("cpu", *weights)):
        assert_close(ours.cpu(), theirs, 1e-10 if dtype == torch.float64 else 1e-6)


@needs_triton
@needs_interpreter
def test_kernels_compile_for_sm_80_and_sm_90_without_spills():
    with counting_launches(run_kernels=False) as launches:
        values_and_gradients("triton", *trellis(2, 3, dtype=torch.float32))
    assert_compiles_without_spills(launches.kernels)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """`auto` checks its backends, and finds each one faster than the one before."""
    times = iter(range(99, 0, -1))
    monkeypatch.setattr(passes, "on_host", lambda _: False)
    monkeypatch.setattr(choice, "seconds_on", lambda device, work: next(times))
    monkeypatch.setattr(backends.OPERATION.chooser, "chosen", {})
    monkeypatch.setattr(backends.OPERATION.chooser, "_dropped", set())


def does_not_compile(*arguments):
    raise RuntimeError("PTX assembly failed")


def only_the_first_block(stay, move, skips, num_starts):
    alpha = cpu.forward(stay, move, skips, num_starts)
    alpha[..., gpu.BLOCK :] = 0
    return alpha


def never_skips(stay, move, skips, alpha, upstream):
    return cpu.backward(stay, move, torch.zeros_like(skips), alpha, upstream)


@pytest.mark.parametrize(
    ("forward", "backward", "complaint"),
    [
        (does_not_compile, cpu.backward, "PTX assembly failed"),
        (only_the_first_block, cpu.backward, "its forward score differs"),
        (cpu.forward, never_skips, "its gradient of staying differs"),
    ],
)
def test_a_faulty_backend_is_dropped_on_the_first_batch(
    as_on_a_gpu, monkeypatch, caplog, forward, backward, complaint
):
    faulty = SimpleNamespace(forward=forward, backward=backward)
    monkeypatch.setitem(backends.BACKENDS, "triton", faulty)
    weights = trellis(5, 7)
    for _ in range(2):
        for ours, theirs in zip(*(values_and_gradients(b, *weights) for b in ("auto", "cpu"))):
            assert_close(ours, theirs, 1e-9)
    (warning,) = caplog.messages
    assert "Dropped the triton backend" in warning
    assert complaint in warning


@needs_triton
@needs_interpreter
def test_the_real_kernels_pass_the_check(as_on_a_gpu, caplog):
    with caplog.at_level(logging.INFO, "icefall_ts"):
        values_and_gradients("auto", *trellis(2, 3, dtype=torch.float32))
    assert len(caplog.messages) == 2
    assert all("triton" in line and "Dropped" not in line for line in caplog.messages)
