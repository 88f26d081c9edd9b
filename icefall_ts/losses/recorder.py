"""Reads a student's outputs from a model whose `forward` returns only losses."""

import inspect
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from icefall_ts.engine import Scores
from icefall_ts.errors import InputError
from icefall_ts.losses.native_ctc import native_ctc
from icefall_ts.losses.next_token import transducer_next_token

_CTC, _TRANSDUCER = "torch.nn.functional.ctc_loss", "k2.rnnt_loss_pruned"
_PACKED = "optimized_transducer.transducer_loss"
_UNPRUNED = ("k2.rnnt_loss", "torchaudio.functional.rnnt_loss", _PACKED)


class StudentRecorder:
    """Within a `with` block, notes the arguments of the model's own CTC or transducer loss.

    icefall's models compute their logits and pruned ranges inside `forward`, and hand them only to
    `torch.nn.functional.ctc_loss` and `k2.rnnt_loss_pruned`, or to an unpruned loss of k2,
    torchaudio or optimized_transducer. For the length of the block, those names stand for functions
    that note their arguments and then call the real ones. So `model.py` needs no change, its losses
    are as before, and it may be wrapped in DistributedDataParallel.
    """

    def __init__(self) -> None:
        self._calls: dict[str, list[dict[str, Any]]] = {
            name: [] for name in (_CTC, _TRANSDUCER, *_UNPRUNED)
        }
        self._undo = ExitStack()

    def __enter__(self) -> "StudentRecorder":
        self._undo.enter_context(native_ctc())
        for name, calls in self._calls.items():
            calls.clear()
            module_name, _, attribute = name.rpartition(".")
            module = sys.modules.get(module_name)  # A model that calls k2 has imported it.
            if real := getattr(module, attribute, None):
                self._undo.callback(setattr, module, attribute, real)
                setattr(module, attribute, _noting(real, calls, copies=name == _PACKED))
        return self

    def __exit__(self, *error: object) -> None:
        self._undo.close()

    @property
    def heads(self) -> list[str]:
        """Those of "transducer" and "ctc" whose loss the model has called."""
        losses = {"transducer": (_TRANSDUCER, *_UNPRUNED), "ctc": (_CTC,)}
        return [head for head, names in losses.items() if any(map(self._calls.get, names))]

    def ctc(self) -> Scores:
        """The scores of the CTC head. With CR-CTC they hold both copies of the batch."""
        call = self._only_call(_CTC)
        return Scores(call["log_probs"].transpose(0, 1), call["input_lengths"])

    def transducer(self) -> Tensor:
        """[B, U + 1, C]: the transducer's next-token log P, on its pruned ranges if it has any."""
        name = next((x for x in (_TRANSDUCER, *_UNPRUNED) if self._calls[x]), _TRANSDUCER)
        call = self._only_call(name)
        if not name.startswith("k2."):
            return _as_in_torchaudio(call)
        logits, symbols, boundary = call["logits"], call["symbols"].tolist(), call["boundary"]
        if call.get("rnnt_type", "regular") != "regular" or call.get("modified"):
            raise InputError(f'token KL needs a transducer of rnnt_type "regular" in {name}')
        if call.get("use_hat_loss"):
            raise InputError("token KL needs one softmax over the blank and the tokens, not HAT")
        if boundary is None:
            boundary = torch.tensor([[0, 0, len(row), logits.size(1)] for row in symbols])
        _, _, counts, lengths = boundary.T.tolist()
        tokens = [row[:count] for row, count in zip(symbols, counts)]
        blank = call["termination_symbol"]
        return transducer_next_token(logits, lengths, tokens, blank, call.get("ranges"))

    def _only_call(self, name: str) -> dict[str, Any]:
        calls = self._calls[name]
        if len(calls) != 1:
            raise InputError(
                f"the model called {name} {len(calls)} times within `with StudentRecorder()`, not "
                "once. Check that this head is switched on; if the model has several, or another "
                "loss, give TokenKLLoss its outputs directly"
            )
        return calls[0]


def _as_in_torchaudio(call: dict[str, Any]) -> Tensor:
    logits, lengths = call["logits"], call["logit_lengths"].tolist()
    counts = call["target_lengths"].tolist()
    if logits.dim() == 2:  # One row for each pair of a frame and a prefix, with no padding.
        parts = logits.split([frames * (count + 1) for frames, count in zip(lengths, counts)])
        padded = [
            torch.nn.functional.pad(
                part.reshape(frames, count + 1, -1),
                (0, 0, 0, max(counts) - count, 0, max(lengths) - frames),
            )
            for part, frames, count in zip(parts, lengths, counts)
        ]
        logits = torch.stack(padded)
    tokens = [row[:count] for row, count in zip(call["targets"].tolist(), counts)]
    return transducer_next_token(logits, lengths, tokens, call["blank"] % logits.size(3))


def _noting(
    function: Callable[..., Any], calls: list[dict[str, Any]], copies: bool
) -> Callable[..., Any]:
    """With `copies`, the logits are kept from a function that overwrites them."""
    signature = inspect.signature(function)

    def noted(*args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        calls.append(dict(bound.arguments))
        if copies:
            calls[-1]["logits"] = calls[-1]["logits"].clone()
        return function(*args, **kwargs)

    noted.__signature__ = signature  # type: ignore[attr-defined]  # For a block within a block.
    return noted
