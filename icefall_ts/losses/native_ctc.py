"""Keeps `torch.nn.functional.ctc_loss` away from cuDNN.

icefall's `zipformer` gives it targets and lengths in int32. torch then takes cuDNN's kernel, which
is meant for utterances of one length, and recent releases do so for a padded batch too. The value
is right, but the gradient is not, so a model trains badly with no error. torch's own kernel takes
targets in int64.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import torch
from torch import Tensor


@contextmanager
def native_ctc() -> Iterator[None]:
    functional: Any = torch.nn.functional
    real = functional.ctc_loss

    @wraps(real)
    def ctc_loss(log_probs: Tensor, targets: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return real(log_probs, targets.long(), *args, **kwargs)

    functional.ctc_loss = ctc_loss
    try:
        yield
    finally:
        functional.ctc_loss = real


def ctc_gradient_error(device: torch.device | str) -> float:
    """The largest error in the gradient of torch's CTC loss, when called as `zipformer` does."""
    logits = torch.randn(4, 50, 20, generator=torch.Generator().manual_seed(0))
    targets = torch.arange(1, 17, dtype=torch.int32)
    frames, counts = torch.tensor([[50, 40, 30, 20], [4, 4, 4, 4]], dtype=torch.int32)

    def gradient(x: Tensor) -> Tensor:
        log_probs = x.requires_grad_().log_softmax(dim=2).transpose(0, 1)
        used = [torch.rand_like(x) for _ in range(8)]
        del used  # As in training, new tensors now hold old values, and not zeros.
        loss = torch.nn.functional.ctc_loss(log_probs, targets, frames, counts, reduction="sum")
        return torch.autograd.grad(loss, x)[0].cpu()

    return (gradient(logits.to(device, copy=True)) - gradient(logits)).abs().max().item()
