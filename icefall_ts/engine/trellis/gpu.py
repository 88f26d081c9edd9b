"""The trellis in Triton: one launch for each direction, with no wait for the device."""

import torch
from torch import Tensor

from icefall_ts.engine.gpu.runtime import launch, load_kernels

BLOCK = 256
"""States that a program takes at once, one to a thread. More are taken in turn."""

_KERNELS = "icefall_ts.engine.trellis.kernels"


def forward(stay: Tensor, move: Tensor, skips: Tensor, num_starts: int) -> Tensor:
    kernel = load_kernels(_KERNELS, stay.device).forward
    batch, steps, states = stay.shape
    alpha = stay.new_empty((batch, steps + 1, states), dtype=torch.float64)
    tensors = [stay, move, skips.view(torch.uint8), alpha]
    launch(kernel, batch, *tensors, steps, states, num_starts, num_warps=8, BLOCK=BLOCK)
    return alpha


def backward(
    stay: Tensor, move: Tensor, skips: Tensor, alpha: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor]:
    kernel = load_kernels(_KERNELS, stay.device).backward
    batch, steps, states = stay.shape
    flows = alpha.new_empty((batch, 2, states))
    to_stay, to_move = torch.empty_like(stay), torch.empty_like(move)
    tensors = [stay, move, skips.view(torch.uint8), alpha, upstream, flows, to_stay, to_move]
    launch(kernel, batch, *tensors, steps, states, num_warps=8, BLOCK=BLOCK)
    return to_stay, to_move
