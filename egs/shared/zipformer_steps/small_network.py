"""What makes zipformer_mmi learn within minutes on a CPU. icefall has no flags for any of it.

The small size copies this file into the recipe, whose train.py then imports these names from it.
"""

from typing import Any

import optim
import scaling
import torch
import zipformer
from torch import Tensor, nn

from icefall_ts.recipe.training.muon import Muon

_CHANNELS = (8, 16, 16)
_WARMED_UP = 100_000
_WARM_UP_SHARE = 0.05
_CHEAPER = {
    scaling.DoubleSwish: nn.SiLU,
    scaling.ActivationBalancer: nn.Identity,
    scaling.Whiten: nn.Identity,
}
"""These take half of a step on a CPU."""


class Zipformer(zipformer.Zipformer):
    """icefall's encoder behind a narrower front end, with none of its own warm-up.

    It takes the utterance's mean off the filterbanks, and pools them in pairs.
    """

    def __init__(self, num_features: int, **options: Any) -> None:
        super().__init__(num_features, dropout=0.0, **options)
        width = self.encoder_dims[0]
        self.encoder_embed = zipformer.Conv2dSubsampling(num_features // 2, width, *_CHANNELS, 0.0)
        with torch.no_grad():
            for module in self.encoder_embed.modules():
                if isinstance(module, nn.Conv2d):
                    module.weight *= 3
        self.encoder_embed.to(memory_format=torch.channels_last)
        for parent in list(self.modules()):
            for name, module in parent.named_children():
                if type(module) in _CHEAPER:
                    setattr(parent, name, _CHEAPER[type(module)]())

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        if self.training:
            for module in self.modules():
                if hasattr(module, "batch_count"):
                    module.batch_count = module.batch_count % _WARMED_UP + _WARMED_UP
        x = (x[..., 0::2] + x[..., 1::2]) / 2
        spoken = (torch.arange(x.size(1), device=x.device) < x_lens[:, None])[..., None].to(x)
        mean = (x * spoken).sum(dim=1, keepdim=True) / spoken.sum(dim=1, keepdim=True)
        return super().forward((x - mean) * spoken / 3, x_lens)


def make_optimizer(parameters: Any, lr: float, parameters_names: Any, **_: Any) -> Muon:
    """In the place of ScaledAdam: Muon for the encoder's matrices, and AdamW for the rest."""
    hidden, others = [], []
    for name, weights in zip(parameters_names[0], parameters):
        is_matrix = weights.dim() > 1 and min(weights.shape[:2]) > 1
        (hidden if is_matrix and "ctc_output" not in name else others).append(weights)
    groups = [
        {"params": hidden, "orthogonal": True, "weight_decay": 0.05},
        {"params": others, "weight_decay": 0.0},
    ]
    return Muon(groups, lr=lr, betas=(0.9, 0.98))


class LinearDecay(optim.LRScheduler):
    """In the place of Eden: a brief warm-up, and a straight line down to the last update."""

    def __init__(self, optimizer: torch.optim.Optimizer, *_: float) -> None:
        super().__init__(optimizer)

    def span(self, sampler: Any, epochs: int) -> None:
        self.updates = epochs * sum(1 for _ in sampler)

    def get_lr(self) -> list[float]:
        done = self.batch / self.updates
        factor = max(min(done / _WARM_UP_SHARE, 1 - done), 0.01)
        return [base * factor for base in self.base_lrs]
