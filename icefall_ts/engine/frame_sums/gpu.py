"""The sum over frames in Triton: one launch for each direction, with no wait for the device."""

import math

import torch
from torch import Tensor

from icefall_ts.engine.frame_sums.tensor import is_shared
from icefall_ts.engine.gpu.runtime import launch, load_kernels

TERMS, OUTPUTS = 16, 32
"""A program takes so many frames or cells at once, for so many outputs."""

_KERNELS = "icefall_ts.engine.frame_sums.kernels"


def forward(alpha: Tensor, log_p: Tensor, first: Tensor | None, prefixes: int) -> Tensor:
    kernel = load_kernels(_KERNELS, alpha.device).forward
    (batch, frames, cells), outputs = alpha.shape, log_p.size(3)
    sums = alpha.new_empty((batch, prefixes, outputs))
    tensors = [alpha, log_p, alpha if first is None else first.contiguous(), sums]
    programs = batch * prefixes * math.ceil(outputs / OUTPUTS)
    launch(kernel, programs, *tensors, frames, cells, prefixes, outputs, **_form(log_p, first))
    return sums


def backward(
    alpha: Tensor, log_p: Tensor, first: Tensor | None, sums: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor]:
    kernel = load_kernels(_KERNELS, alpha.device).backward
    (batch, frames, cells), (_, prefixes, outputs) = alpha.shape, sums.shape
    to_alpha, to_log_p = torch.empty_like(alpha), torch.empty_like(log_p)
    tensors = [alpha, log_p, alpha if first is None else first.contiguous(), sums.contiguous()]
    tensors += [upstream, to_alpha, to_log_p]
    launch(
        kernel, batch * frames, *tensors, frames, cells, prefixes, outputs, **_form(log_p, first)
    )
    return to_alpha, to_log_p


def _form(log_p: Tensor, first: Tensor | None) -> dict[str, int]:
    """The kernels' constants. Without RANGES they do not read their argument `first`."""
    layout = {"RANGES": first is not None, "SHARED": is_shared(log_p, first)}
    return {**layout, "TERMS": TERMS, "OUTPUTS": OUTPUTS, "num_warps": 4}
