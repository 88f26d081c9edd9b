"""Tells a divergence that rounding took below zero from one that is wrong."""

from torch import Tensor

from icefall_ts.engine.device import to_device

ROUNDING = 1e-5
"""What float32 may lose for each frame or token of a sum, and for each unit of its size."""


def non_negative(kl: Tensor, lengths: Tensor, log_z: Tensor | None = None) -> Tensor:
    """`kl`, with 0 where it is negative by less than ROUNDING · (lengths + |log_z|).

    Anything lower is returned as it is, because it means that the two distributions were not
    normalised over the same paths. The gradient is never changed.

    Args:
        kl: [B].
        lengths: [B], on any device: the number of frames or tokens over which `kl` was summed.
        log_z: [B], if `kl` is a difference of sums of about this size.
    """
    value = kl.detach()
    size = to_device(lengths, value.device).to(value.dtype)
    if log_z is not None:
        size = size + log_z.detach().abs()
    rounding_error = value.clamp(max=0).masked_fill_(value <= -ROUNDING * size, 0)
    return kl - rounding_error
