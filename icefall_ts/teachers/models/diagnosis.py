"""Why a teacher failed on a batch, in one line with the remedy.

A model's own error seldom says, so the model is tried on small inputs of other kinds.
"""

from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.teachers.models.adapters import ADAPTERS, Adapter, encode
from icefall_ts.teachers.models.exports import one_line, other_bins

FAILURES = (
    AssertionError,
    AttributeError,
    IndexError,
    TypeError,
    ValueError,
    RuntimeError,
    torch.jit.Error,
)
"""How a model fails when it is called wrongly."""

_USUAL_BINS = (80, 40, 23, 64, 83, 128, 13, 39)
_TRACED_FRAMES = 100  # icefall traces its models on one utterance of this length.


def diagnose(model: nn.Module, adapter: Adapter, x: Tensor, error: Exception) -> str:
    """What to tell a user whose `adapter(model, x, lengths)` raised `error`."""
    failure = f"failed on features {list(x.shape)} with {type(error).__name__}: {one_line(error)}"
    is_script = isinstance(model, torch.jit.ScriptModule)
    if is_script and "same device" in str(error):
        return (
            "a traced export keeps its constants on the CPU. Give the module that "
            f"torch.jit.load(path, map_location=device) returns, or the checkpoint ({failure})"
        )
    if (
        adapter is ADAPTERS["zipformer"]
        and hasattr(model, "joiner")
        and not hasattr(model, "ctc_output")
    ):
        return (
            "it is a transducer with no CTC head, so it has no frame scores; "
            "it can teach through TokenKLLoss, by TokenTeachers"
        )
    if x.dim() != 3:
        return f"{failure}. Check its input and device, and `adapter`."

    bins = x.size(2)
    if _runs(model, adapter, x, bins):
        if is_script:
            return (
                f"it runs on one utterance of {_TRACED_FRAMES} frames but not on this batch, as "
                "when torch.jit.trace has fixed its shapes. Give the checkpoint that it came from, "
                f"with make_model, or export it by torch.jit.script ({failure})"
            )
        return f"{failure}. It runs on other features of {bins} bins, so check the lengths."
    for other in _USUAL_BINS:
        if other != bins and _runs(model, adapter, x, other):
            return other_bins(other, bins)
    if adapter is encode:
        return f"its encoder {failure}. It must take features and their lengths."
    for name in ("plain", "conformer_mmi", "zipformer", "tdnn_lstm_ctc", "tdnn"):
        if ADAPTERS[name] is not adapter and _runs(model, ADAPTERS[name], x, bins):
            return f'it is called in another way; give adapter="{name}" ({failure})'
    return f"{failure}. Check its feature dimension and device, and `adapter`."


def _runs(model: Any, adapter: Adapter, like: Tensor, bins: int) -> bool:
    try:
        lengths = torch.tensor([_TRACED_FRAMES], device=like.device)
        adapter(model, like.new_zeros(1, _TRACED_FRAMES, bins), lengths)
    except Exception:  # This is only a guess, so any failure just rules it out.
        return False
    return True
