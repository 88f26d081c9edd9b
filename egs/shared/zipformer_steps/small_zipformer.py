"""The encoder of `zipformer` for a CPU. The driver copies this file into the recipe.

With SiLU in the place of Swoosh, it needs no more than k2 1.23.
"""

from typing import Any

import scaling
import subsampling
import zipformer
from fast_start import pooled, replace_modules, start_fast
from torch import Tensor, nn

_CHANNELS = (8, 16, 16)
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
        super().__init__(in_channels // 2, out_channels, *_CHANNELS, dropout=0.0)
        replace_modules(self, _CHEAPER)
        start_fast(self)

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        return super().forward(pooled(x, x_lens), x_lens)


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
