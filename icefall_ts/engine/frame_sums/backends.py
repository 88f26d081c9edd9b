"""Which backend sums over frames. On a GPU, each is first checked against the CPU."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from icefall_ts.engine.frame_sums import gpu, tensor
from icefall_ts.engine.passes import Operation, Pass, precision


def _on_the_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on copies of any tensors on another device, and copy its answer back."""
    device = arguments[0].device
    answer = function(*(each.cpu() if torch.is_tensor(each) else each for each in arguments))
    return answer.to(device) if torch.is_tensor(answer) else [each.to(device) for each in answer]


_cpu = SimpleNamespace(
    forward=partial(_on_the_cpu, tensor.forward), backward=partial(_on_the_cpu, tensor.backward)
)
BACKENDS: dict[str, Any] = {"cpu": _cpu, "triton": gpu, "torch": tensor}


def run(work: Pass, backend: str) -> Any:
    _, log_p, first, *_ = work.arguments
    layout = "ranges" if first is not None else "all prefixes"
    if tensor.is_shared(log_p, first):
        layout = "shared outputs"
    return OPERATION.run(work, backend, f"sum over frames, {layout}, {precision(log_p)}")


def _hard_cases(work: Pass) -> Iterator[Pass]:
    """More than a tile in each direction, with zeros, and both mild and wild probabilities."""
    _, like, ranged, *_ = work.arguments
    generator = torch.Generator().manual_seed(0)
    frames, cells, outputs = gpu.TERMS + 2, gpu.TERMS + 1, gpu.OUTPUTS + 1

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(like.device)

    def logs(*shape: int) -> Tensor:
        values = torch.stack([noise(*shape), 300 * noise(*shape)])
        return values.masked_fill(noise(2, *shape) > 1, -math.inf)

    alpha = logs(frames, cells)
    log_p = logs(frames, 1 if tensor.is_shared(like, ranged) else cells, outputs).to(like.dtype)
    first, prefixes = None, cells
    if ranged is not None:
        first, prefixes = (noise(2, frames) > 0).long(), cells + 1
    if work.direction == "forward":
        yield Pass("forward", (alpha, log_p, first, prefixes))
    else:
        sums = _cpu.forward(alpha, log_p, first, prefixes)
        yield Pass("backward", (alpha, log_p, first, sums, noise(2, prefixes, outputs)))


OPERATION = Operation(BACKENDS, "sum over frames", ["α", "log p"], _hard_cases)
