"""Which backend runs a pass of the trellis. On a GPU, each is first checked against the CPU."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from icefall_ts.engine.choice import Chooser
from icefall_ts.engine.log_domain import on_host
from icefall_ts.engine.scores import holds_data
from icefall_ts.engine.trellis import cpu, gpu, tensor
from icefall_ts.errors import InputError

BACKENDS: dict[str, Any] = {"cpu": cpu, "triton": gpu, "torch": tensor}


class Pass(NamedTuple):
    """A call of a backend's "forward" or "backward". Its first argument is `stay`."""

    direction: str
    arguments: tuple[Any, ...]


def run(work: Pass, backend: str) -> Any:
    if backend != "auto" and backend not in BACKENDS:
        raise InputError(f"unknown backend {backend!r}; use auto, {', '.join(BACKENDS)}")
    stay = work.arguments[0]
    if not holds_data(stay) or not stay.numel():
        return _run_on("torch", work)  # Only shapes are wanted.
    if backend != "auto":
        return _run_on(backend, work)
    if on_host(stay):
        return _run_on("cpu", work)
    precision = str(stay.dtype).removeprefix("torch.")
    return _chooser(work, stay.device, f"token KL's {work.direction} pass ({precision})")


def _run_on(backend: str, work: Pass) -> Any:
    return getattr(BACKENDS[backend], work.direction)(*work.arguments)


def _tensors(work: Pass, answer: Any) -> dict[str, Tensor]:
    """What backends must agree on. Gradients are compared as parts of the largest upstream."""
    if work.direction == "forward":
        return {"forward score": answer}
    largest = float(work.arguments[-1].abs().max())
    if not 0 < largest < math.inf:  # All was dropped, or overflowed. The hard case still counts.
        return {}
    return {"gradient of staying": answer[0] / largest, "gradient of moving": answer[1] / largest}


def _hard_cases(work: Pass) -> Iterator[Pass]:
    """More states than a block, with skips, forbidden arcs, and both mild and wild weights."""
    like, generator = work.arguments[0], torch.Generator().manual_seed(0)
    steps, states = 4, gpu.BLOCK + 5

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(like.device)

    def weights() -> Tensor:
        values = torch.stack([noise(steps, states), 1000 * noise(steps, states)])
        return values.masked_fill(noise(2, steps, states) > 1, -math.inf).to(like.dtype)

    stay, move, skips, num_starts = weights(), weights(), noise(2, states) > 0, states - 2
    if work.direction == "forward":
        yield Pass("forward", (stay, move, skips, num_starts))
    else:
        alpha = cpu.forward(stay, move, skips, num_starts)
        yield Pass("backward", (stay, move, skips, alpha, noise(2, steps + 1, states)))


_chooser = Chooser({name: partial(_run_on, name) for name in BACKENDS}, _tensors, _hard_cases)
