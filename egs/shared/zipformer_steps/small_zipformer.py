"""The encoder of `zipformer` for a CPU. The driver copies this file into the recipe.

With SiLU in the place of Swoosh, it needs no more than k2 1.23.
"""

from typing import Any

import scaling
import subsampling
import torch
import zipformer
from fast_start import replace_modules, start_fast
from torch import Tensor, nn

_CHANNELS = (8, 16, 16)  # For each 96 of the encoder's width.
_ABOVE_PADDING = -20.0  # lhotse pads with -23, and no filterbank is under -16.
_CHEAPER = {
    scaling.SwooshL: nn.SiLU,
    scaling.SwooshR: nn.SiLU,
    scaling.Balancer: nn.Identity,
    scaling.Whiten: nn.Identity,
    scaling.ScaleGrad: nn.Identity,
    subsampling.ConvNeXt: nn.Identity,
}


class Conv2dSubsampling(subsampling.Conv2dSubsampling):
    def __init__(self, in_channels: int, out_channels: int, **_: Any) -> None:
        channels = [each * max(out_channels // 96, 1) for each in _CHANNELS]
        super().__init__(in_channels // 2, out_channels, *channels, dropout=0.0)
        replace_modules(self, _CHEAPER)
        start_fast(self)

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        return super().forward(_pooled(x), x_lens)


def _pooled(x: Tensor) -> Tensor:
    """The filterbanks pooled in pairs, less their mean so far, which a streaming model can know."""
    x = (x[..., 0::2] + x[..., 1::2]) / 2
    spoken = x.amax(dim=2, keepdim=True) > _ABOVE_PADDING
    mean = x.cumsum(dim=1) / torch.arange(1, x.size(1) + 1, device=x.device)[:, None]
    return (x - mean) * spoken / 3


class _ActivationAndLinear(scaling.ActivationDropoutAndLinear):
    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(nn.functional.silu(x), self.weight, self.bias)


class Zipformer2(zipformer.Zipformer2):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options | {"dropout": 0.0})
        replace_modules(self, _CHEAPER)
        for module in self.modules():
            if type(module) is scaling.ActivationDropoutAndLinear:
                module.__class__ = _ActivationAndLinear
