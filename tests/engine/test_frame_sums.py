"""The sum over frames, on each backend and in each layout, against autograd on its formula."""

import logging
import math
from types import SimpleNamespace

import pytest
import torch

from benchmarks.triton_tools import counting_launches
from icefall_ts.engine import choice, passes
from icefall_ts.engine.frame_sums import backends, gpu, sum_over_frames, tensor
from tests.engine.triton_support import (
    DEVICE,
    assert_compiles_without_spills,
    needs_interpreter,
    needs_triton,
    no_races,
)
from tests.oracle import assert_close, randn

LAYOUTS = ["shared", "all prefixes", "ranges"]
PREFIXES = 4


def inputs(layout, scale=1, dtype=torch.float32):
    """α, log p and first, for two utterances of five frames and three outputs, with some zeros."""
    cells, first = PREFIXES, None
    if layout == "ranges":
        cells, first = 3, torch.tensor([[0, 0, 1, 1, 2], [0, 0, 0, 0, 0]])
    alpha = randn(2, 5, cells, scale=scale, dtype=torch.float64)
    log_p = randn(2, 5, 1 if layout == "shared" else cells, 3, seed=1, scale=scale, dtype=dtype)
    alpha.data[0, 4, 2] = alpha.data[1, :, 1] = log_p.data[0, 2:, 0, 2] = -math.inf
    return alpha, log_p, first


def by_formula(alpha, log_p, first):
    """It takes -1e30 for -inf, whose gradient would be NaN."""
    terms = (alpha[..., None] + log_p).clamp(min=-1e30)
    k = torch.arange(alpha.size(2)) + (torch.zeros(2, 5) if first is None else first)[..., None]
    each = [terms.masked_fill((k != prefix)[..., None], -1e30) for prefix in range(PREFIXES)]
    sums = torch.stack(each, dim=1).logsumexp(dim=(2, 3))
    return sums.masked_fill(sums < -1e29, -math.inf)


def with_gradients(sums, alpha, log_p):
    upstream = randn(*sums.shape, seed=2).detach().to(sums)
    return sums.cpu(), *torch.autograd.grad(sums, [alpha, log_p], upstream)


def on_backend(backend, alpha, log_p, first, device="cpu"):
    given = [None if each is None else each.to(device) for each in (alpha, log_p, first)]
    return with_gradients(sum_over_frames(*given, PREFIXES, backend), alpha, log_p)


def assert_is_the_formula(found, alpha, log_p, first, tolerance):
    for ours, theirs in zip(found, with_gradients(by_formula(alpha, log_p, first), alpha, log_p)):
        assert_close(ours, theirs, tolerance)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("scale", [1, 150, 5000])
def test_it_is_exact_over_any_range(layout, scale):
    given = inputs(layout, scale, torch.float64)
    assert_is_the_formula(on_backend("cpu", *given), *given, 1e-10)


@needs_triton
@pytest.mark.parametrize(
    ("layout", "scale", "dtype"),
    [
        ("shared", 1, torch.float32),
        ("all prefixes", 1000, torch.float64),
        ("ranges", 3, torch.float32),
    ],
)
def test_so_are_the_kernels(layout, scale, dtype, monkeypatch):
    monkeypatch.setattr(gpu, "TERMS", 2)
    monkeypatch.setattr(gpu, "OUTPUTS", 2)
    given = inputs(layout, scale, dtype)
    with no_races():
        found = on_backend("triton", *given, DEVICE)
    assert_is_the_formula(found, *given, 1e-10 if dtype == torch.float64 else 1e-6)


@needs_triton
@needs_interpreter
def test_kernels_compile_for_sm_80_and_sm_90_without_spills():
    with counting_launches(run_kernels=False) as launches:
        on_backend("triton", *inputs("shared"))
        on_backend("triton", *inputs("ranges"))
    assert_compiles_without_spills(launches.kernels)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """`auto` checks its backends, on small tiles."""
    monkeypatch.setattr(passes, "on_host", lambda _: False)
    monkeypatch.setattr(choice, "seconds_on", lambda device, work: 1.0)
    monkeypatch.setattr(gpu, "TERMS", 2)
    monkeypatch.setattr(gpu, "OUTPUTS", 4)
    monkeypatch.setattr(backends.OPERATION.chooser, "chosen", {})
    monkeypatch.setattr(backends.OPERATION.chooser, "_dropped", set())


def only_the_first_outputs(*arguments):
    to_alpha, to_log_p = tensor.backward(*arguments)
    to_log_p[..., gpu.OUTPUTS :] = 0
    return to_alpha, to_log_p


def test_a_fault_that_the_first_batch_would_hide_is_found(as_on_a_gpu, monkeypatch, caplog):
    faulty = SimpleNamespace(forward=tensor.forward, backward=only_the_first_outputs)
    monkeypatch.setitem(backends.BACKENDS, "triton", faulty)
    given = inputs("shared")
    assert_is_the_formula(on_backend("auto", *given), *given, 1e-6)
    (warning,) = caplog.messages
    assert "Dropped the triton backend" in warning
    assert "its gradient of log p differs" in warning


@needs_triton
@needs_interpreter
@pytest.mark.parametrize("layout", ["shared", "ranges"])
def test_the_real_kernels_pass_the_check(as_on_a_gpu, caplog, layout):
    with caplog.at_level(logging.INFO, "icefall_ts"):
        on_backend("auto", *inputs(layout))
    assert len(caplog.messages) == 2
    assert all("triton" in line and "Dropped" not in line for line in caplog.messages)
