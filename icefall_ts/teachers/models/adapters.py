"""How each family of icefall's models is called.

An adapter takes a model, features [B, T, D] and their lengths [B]. It returns log scores
[B, T', C] and their lengths [B], or a `Scores`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from icefall_ts.engine.device import to_device
from icefall_ts.errors import InputError
from icefall_ts.losses.next_token import Tokens

Adapter = Callable[[Any, Tensor, Tensor], Any]


def _plain(model: Any, features: Tensor, lengths: Tensor) -> Any:
    return model(features, lengths)


def _conformer(model: Any, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """It takes lhotse's supervisions, and gives a padding mask where others give lengths."""
    frames = lengths.cpu()
    supervisions = {
        "sequence_idx": torch.arange(len(frames)),
        "start_frame": torch.zeros_like(frames),
        "num_frames": frames,
    }
    # With its default `use_feat_batchnorm` it scales its input in place, and others need that too.
    log_probs, _, padding = model(features.clone(), supervisions)
    return log_probs, (~padding).sum(dim=1)


def _tdnn(model: Any, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """It takes no lengths and keeps the frame rate, as yesno's model does."""
    return model(features), lengths


def _tdnn_lstm(model: Any, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """It takes [B, D, T], and no lengths."""
    log_probs = model(features.transpose(1, 2))
    return log_probs, torch.div(lengths, model.subsampling_factor, rounding_mode="floor")


def _zipformer(model: Any, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The CTC head of a model whose `forward` computes losses."""
    encoded, lengths = encode(model, features, lengths)
    return model.ctc_output(encoded), lengths


def encode(model: Any, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The frames [B, T', D] of a model's encoder and their lengths, without its states."""
    # TorchScript exports, and the recipes before `zipformer`, subsample within `encoder`.
    if isinstance(model, torch.jit.ScriptModule) or not hasattr(model, "forward_encoder"):
        output = model.encoder(features, lengths)
    else:
        output = model.forward_encoder(features, lengths)
    if not isinstance(output, list | tuple) or len(output) < 2:
        raise InputError(
            f"its encoder returned a {type(output).__name__}, not frames and their lengths"
        )
    encoded, lengths = output[:2]
    # An encoder for codebook distillation gives several of its layers.
    return encoded[-1] if isinstance(encoded, list | tuple) else encoded, lengths


def after_start(tokens: Tokens, start: Sequence[int], device: torch.device) -> Tensor:
    """[B, len(start) + U]: a decoder's input. Its last start symbol also pads it."""
    longest = max(map(len, tokens))
    rows = [[*start, *row] + [start[-1]] * (longest - len(row)) for row in tokens]
    return to_device(torch.tensor(rows), device)


def call(adapter: Adapter, model: Any, features: Tensor, lengths: Tensor) -> Any:
    """`adapter` on a batch, without its extra padding if the model cannot take that."""
    try:
        return adapter(model, features, lengths)
    except (AssertionError, RuntimeError, torch.jit.Error) as error:
        # A zipformer asserts that the longest sequence fills the batch.
        if "out of memory" in str(error) or features.size(1) <= lengths.max():
            raise
    return adapter(model, features[:, : int(lengths.max())], lengths)


ADAPTERS: dict[str, Adapter] = {
    "plain": _plain,
    "zipformer_mmi": _plain,
    "conformer_mmi": _conformer,
    "conformer_ctc": _conformer,
    "conformer_ctc3": _plain,
    "zipformer": _zipformer,
    "tdnn": _tdnn,
    "tdnn_lstm_ctc": _tdnn_lstm,
}
