"""How each family of icefall's models is called.

An adapter takes a model, features [B, T, D] and their lengths [B]. It returns log scores
[B, T', C] and their lengths [B], or a `Scores`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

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


def _zipformer(model: Any, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The CTC head of a model whose `forward` computes losses."""
    # icefall's TorchScript export folds the subsampling into `encoder`.
    encode = model.encoder if isinstance(model, torch.jit.ScriptModule) else model.forward_encoder
    encoded, lengths = encode(features, lengths)
    return model.ctc_output(encoded), lengths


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
}
