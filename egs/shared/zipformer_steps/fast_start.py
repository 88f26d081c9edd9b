"""What makes a small zipformer learn within minutes on a CPU. icefall has no flags for any of it.

The small size copies this file into the recipe, whose train.py then imports from it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import optim
import torch
from torch import Tensor, nn

from icefall_ts import InputError
from icefall_ts.recipe.training.muon import Muon

WARMED_UP = 100_000
"""A count of batches by which all of a zipformer's schedules have ended."""

_WARM_UP_SHARE = 0.05
_NOT_HIDDEN = ("ctc_output", "decoder.", "joiner.output", "simple_")


def pooled(x: Tensor, x_lens: Tensor) -> Tensor:
    """The filterbanks pooled in pairs, less the utterance's mean."""
    x = (x[..., 0::2] + x[..., 1::2]) / 2
    spoken = (torch.arange(x.size(1), device=x.device) < x_lens[:, None])[..., None].to(x)
    mean = (x * spoken).sum(dim=1, keepdim=True) / spoken.sum(dim=1, keepdim=True)
    return (x - mean) * spoken / 3


@torch.no_grad()
def start_fast(front_end: nn.Module) -> None:
    """Triple the first weights of the input convolutions, and lay them out for a CPU."""
    for module in front_end.modules():
        if isinstance(module, nn.Conv2d):
            module.weight *= 3
    front_end.to(memory_format=torch.channels_last)


def replace_modules(model: nn.Module, others: Mapping[type, Callable[[], nn.Module]]) -> None:
    for parent in list(model.modules()):
        for name, module in parent.named_children():
            if type(module) in others:
                setattr(parent, name, others[type(module)]())


def make_optimizer(model: nn.Module, *_: Any, lr: float, **__: Any) -> Muon:
    """In the place of ScaledAdam: Muon for the encoder's matrices, and AdamW for the rest."""
    hidden, others = [], []
    for name, weights in model.named_parameters():
        is_matrix = weights.dim() > 1 and min(weights.shape[:2]) > 1
        is_hidden = not any(part in name for part in _NOT_HIDDEN)
        (hidden if is_matrix and is_hidden else others).append(weights)
    groups = [
        {"params": hidden, "orthogonal": True, "weight_decay": 0.05},
        {"params": others, "weight_decay": 0.0},
    ]
    return Muon(groups, lr=lr, betas=(0.9, 0.98))


class LinearDecay(optim.LRScheduler):
    """In the place of Eden: a brief warm-up, and a straight line down to the last update."""

    def __init__(self, optimizer: torch.optim.Optimizer, *_: float, **__: float) -> None:
        super().__init__(optimizer)

    def span(self, sampler: Any, epochs: int) -> None:
        self.updates = epochs * sum(1 for _ in sampler)
        if epochs and not self.updates:
            raise InputError("the training set fills no batch; lower --max-duration")

    def get_lr(self) -> list[float]:
        done = self.batch / self.updates
        factor = max(min(done / _WARM_UP_SHARE, 1 - done), 0.01)
        return [base * factor for base in self.base_lrs]
