"""The models of icefall's LF-MMI recipes in a form that ONNX can hold."""

import copy
import importlib
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.plugin.checkpoints import adapter_for


def exportable(model: nn.Module) -> nn.Module:
    """A copy that takes (features, lengths), and gives (log scores, lengths)."""
    model = copy.deepcopy(model).cpu().eval()
    if adapter_for(model) == "conformer_mmi":
        return _Conformer(model)
    try:  # A zipformer's recipe has this module, which strips what only training needs.
        converter = importlib.import_module("scaling_converter")
    except ModuleNotFoundError:
        return model
    return converter.convert_scaled_to_non_scaled(model, inplace=True)


class _Conformer(nn.Module):
    """Its own `forward` reads lhotse's supervisions in Python, which a trace would freeze."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        for module in model.modules():
            if hasattr(module, "rel_shift"):
                vars(module)["rel_shift"] = _by_distance

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        model: Any = self.model
        if model.use_feat_batchnorm:
            x = model.feat_batchnorm(x.transpose(1, 2)).transpose(1, 2)
        x, positions = model.encoder_pos(model.encoder_embed(x))
        lengths = torch.div(x_lens - 3, 4, rounding_mode="floor")
        padding = torch.arange(x.size(1)) >= lengths[:, None]
        x = model.encoder(x.transpose(0, 1), positions, src_key_padding_mask=padding)
        return model.ctc_output(model.after_norm(x) if model.normalize_before else x), lengths


def _by_distance(scores: Tensor) -> Tensor:
    """[B, H, T, 2T - 1] by distance, to [B, H, T, T] by frame. icefall does it by strides."""
    frames = scores.size(2)
    steps = torch.arange(frames)
    distances = frames - 1 - steps[:, None] + steps
    return scores.gather(3, distances.expand(scores.size(0), scores.size(1), frames, frames))
