"""The encoder of zipformer_mmi for a CPU. The small size copies this file into the recipe."""

from typing import Any

import scaling
import zipformer
from fast_start import WARMED_UP, pooled, replace_modules, start_fast
from torch import Tensor, nn

_CHANNELS = (8, 16, 16)
_CHEAPER = {
    scaling.DoubleSwish: nn.SiLU,
    scaling.ActivationBalancer: nn.Identity,
    scaling.Whiten: nn.Identity,
}
"""These take half of a step on a CPU."""


class Zipformer(zipformer.Zipformer):
    """icefall's encoder behind a narrower front end, with none of its own warm-up."""

    def __init__(self, num_features: int, **options: Any) -> None:
        super().__init__(num_features, dropout=0.0, **options)
        width = self.encoder_dims[0]
        self.encoder_embed = zipformer.Conv2dSubsampling(num_features // 2, width, *_CHANNELS, 0.0)
        start_fast(self.encoder_embed)
        replace_modules(self, _CHEAPER)

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        if self.training:
            for module in self.modules():
                if hasattr(module, "batch_count"):
                    module.batch_count = module.batch_count % WARMED_UP + WARMED_UP
        return super().forward(pooled(x, x_lens), x_lens)
