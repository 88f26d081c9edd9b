"""Builds the model of an icefall checkpoint again, from the `params` that icefall saved in it."""

import inspect
import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.tensors import read_tensors
from icefall_ts.plugin.outputs import Outputs
from icefall_ts.teachers.models.checkpoints import RECORD, parameters_of

logger = logging.getLogger(__name__)

Build = Callable[[Any], nn.Module]
"""The recipe's own way from `params` to an untrained model."""


@dataclass(frozen=True)
class Checkpoint:
    """An epoch-N.pt, a checkpoint-N.pt or a pretrained.pt.

    Attributes:
        params: the settings that it was trained with; none in a stock pretrained.pt.
        recorded: its outputs, unless a recipe without the patch saved it.
    """

    path: Path
    weights: dict[str, Tensor]
    params: dict[str, Any]
    recorded: Outputs | None

    @classmethod
    def read(cls, path: PathLike) -> "Checkpoint":
        content = read_tensors(path)
        weights = parameters_of(content, path)
        record, params = content.get(RECORD), plain_params(content)
        recorded = None if record is None else Outputs.from_record(record, path)
        if record and isinstance(record.get("lang_dir"), str):  # Some recipes save it as a Path.
            params["lang_dir"] = record["lang_dir"]
        return cls(Path(path), weights, params, recorded)

    def outputs(self, tokens: tuple[str, ...], claimed: Outputs | None = None) -> Outputs:
        """The recorded outputs, which must agree with the lang directory and with any flags."""
        if self.recorded is None:
            return claimed or Outputs(tokens)
        if self.recorded.tokens != tokens:
            named = self.params.get("lang_dir", "which it does not name")
            raise InputError(
                f"{self.path}: was trained with another tokens.txt than this one; give the lang "
                f"directory of its training, {named}"
            )
        if claimed is not None and claimed.id != self.recorded.id:
            raise InputError(
                f"{self.path}: was trained with {self.recorded}, but the flags give {claimed}"
            )
        return self.recorded

    def own_params(self, params: Any, num_outputs: int | None = None) -> Any:
        """A copy of the recipe's `params`, in which this model's settings count."""
        sized = {} if num_outputs is None else {"vocab_size": num_outputs}
        return type(params)({**params, **self.params, **sized})

    def rebuild(self, build: Build, params: Any, num_outputs: int | None = None) -> nn.Module:
        """The trained model, in eval mode."""
        model = build(self.own_params(params, num_outputs))
        if misfit := _first_misfit(self.weights, model.state_dict()):
            if not self.params:
                advice = "It holds only weights; give an epoch-N.pt, which holds its settings too"
            elif self.recorded is None and num_outputs is not None:
                advice = "If it has a tree, it does not say so, and a flag must name that tree"
            else:
                advice = "It must come from this recipe, or from one with the same network"
            raise InputError(f"{self.path}: does not fit the recipe's model: {misfit}. {advice}")
        model.load_state_dict(self.weights)
        return model.eval()

    def initialise(self, model: nn.Module, outputs: Outputs) -> None:
        """Copy the weights into `model`, whose outputs may be others.

        With another tree, each output starts as those that it replaces. With other tokens or
        another topology, the output layer stays as it is.
        """
        own, weights = model.state_dict(), dict(self.weights)
        theirs, fresh = self.recorded or Outputs(outputs.tokens), []
        for name in _output_weights(model, outputs.size):
            is_known = name in weights and len(weights[name]) == theirs.size
            if is_known and theirs.id == outputs.id:
                continue
            if is_known and theirs.share_states(outputs) and "decoder" not in name:
                weights[name] = outputs.rows_from(theirs, weights[name])
            else:
                weights[name] = own[name]
                fresh.append(name)
        if misfit := _first_misfit(weights, own):
            raise InputError(f"--init-from {self.path}: is of another network: {misfit}")
        model.load_state_dict(weights)
        new = f"; {', '.join(sorted(fresh))} start anew" if fresh else ""
        logger.info("Took the first weights from %s%s", self.path, new)


def plain_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are numbers, strings or lists of them, as all that shape a network are."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(map(is_plain, value))
        return isinstance(value, str | int | float)

    return {name: value for name, value in params.items() if is_plain(value)}


def numbered_checkpoint(exp_dir: PathLike, epoch: int, batch: int = 0) -> Path:
    """epoch-N.pt; or, if `batch` is above zero, the last checkpoint-N.pt up to that batch."""
    if batch <= 0:
        return Path(exp_dir, f"epoch-{epoch}.pt")
    found = (re.fullmatch(r"checkpoint-(\d+)\.pt", path.name) for path in Path(exp_dir).glob("*"))
    last = max((int(m[1]) for m in found if m and int(m[1]) <= batch), default=batch)
    return Path(exp_dir, f"checkpoint-{last}.pt")


def adapter_for(model: nn.Module) -> str:
    """How `TeacherEnsemble` calls a model for its frame scores."""
    if hasattr(model, "forward_encoder"):
        return "zipformer"
    arguments = inspect.signature(model.forward).parameters
    if "supervision" in arguments:
        return "conformer_mmi"
    if len(arguments) == 1:
        return "tdnn_lstm_ctc" if hasattr(model, "subsampling_factor") else "tdnn"
    return "plain"


def _output_weights(model: nn.Module, size: int) -> set[str]:
    """The weights that have a row for each output: the last layer's, and an attention decoder's.

    A hidden layer may happen to be as wide, so only those outside the encoder count.
    """
    return {
        name
        for name, value in model.state_dict().items()
        if value.shape[:1] == (size,)
        and not re.match(r"(encoder|encoder_embed|decoder|feat_batchnorm)\.", name)
    }


def _first_misfit(stored: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> str | None:
    for name in [*wanted, *stored]:
        if name not in stored or name not in wanted:
            return f"{name} is only in the {'checkpoint' if name in stored else 'model'}"
        if stored[name].shape != wanted[name].shape:
            return f"{name} is {list(stored[name].shape)}, not {list(wanted[name].shape)}"
    return None
