"""The trellis's backends, against finite differences and one another."""

import math

import pytest
import torch

from icefall_ts.engine.trellis import forward_scores
from tests.losses.test_devices import WAITS, Recorder
from tests.oracle import assert_close, randn


def trellis(steps, states, scale=1.0, dtype=torch.float64):
    """The stays, moves and skips of two utterances, with some arcs forbidden."""
    stay, move = (randn(2, steps, states, seed=seed, scale=scale, dtype=dtype) for seed in (0, 1))
    stay.data[randn(2, steps, states, seed=2) > 1.3] = -math.inf
    move.data[randn(2, steps, states, seed=3) > 1.3] = -math.inf
    return stay, move, randn(2, states, seed=4) > 0


def values_and_gradients(backend, stay, move, skips, num_starts=2):
    alpha = forward_scores(stay, move, skips, num_starts, backend)
    upstream = randn(*alpha.shape, seed=5).detach().to(alpha)
    return alpha, *torch.autograd.grad(alpha, [stay, move], upstream)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_gradients_are_finite_differences(backend):
    stay, move, skips = trellis(4, 5)

    def reachable(stay, move):
        return forward_scores(stay, move, skips, 2, backend).clamp(min=-1e3)

    assert torch.autograd.gradcheck(reachable, (stay, move))


@pytest.mark.parametrize(("steps", "states"), [(0, 3), (3, 1), (9, 2), (40, 17), (70, 33)])
@pytest.mark.parametrize("scale", [1, 1000])
def test_the_backends_agree(steps, states, scale):
    weights = trellis(steps, states, scale)
    on_cpu, in_torch = (values_and_gradients(name, *weights) for name in ("cpu", "torch"))
    for ours, theirs in zip(on_cpu, in_torch):
        assert_close(ours, theirs, 1e-9)


def test_torch_takes_few_launches_a_step_and_never_waits():
    def record(steps):
        weights = trellis(steps, 5)
        with Recorder() as recorder:
            values_and_gradients("torch", *weights)
        return recorder.calls

    extra = record(40) - record(20)
    assert not WAITS & set(extra)
    assert extra.total() / 20 <= 10
