"""Which backend runs a pass of the trellis. On a GPU, each is first checked against the CPU."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from icefall_ts.engine.passes import Operation, Pass, precision
from icefall_ts.engine.trellis import cpu, gpu, tensor

BACKENDS: dict[str, Any] = {"cpu": cpu, "triton": gpu, "torch": tensor}


def run(work: Pass, backend: str) -> Any:
    return OPERATION.run(work, backend, f"trellis, {precision(work.arguments[0])}")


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


OPERATION = Operation(BACKENDS, "forward score", ["staying", "moving"], _hard_cases)
