"""The file that holds a network."""

from pathlib import Path
from typing import Any

from torch import nn

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import Fields, check_version
from icefall_ts.formats.tensors import read_tensors, write_tensors
from icefall_ts.recipe.models.networks import NETWORKS, make_network
from icefall_ts.recipe.settings.training import ModelSettings

_CHECKPOINT_VERSION = 1


def save_checkpoint(path: Path, model: nn.Module, **more: Any) -> None:
    """Write a dictionary with the weights under "model", as icefall does."""
    content = {"version": _CHECKPOINT_VERSION, "network": model.description}
    write_tensors(path, {**content, "model": model.state_dict(), **more})


def snapshot_name(epoch: int, back: int) -> str:
    """The file of a model from within an epoch; `back` is 1 for the last one."""
    return f"epoch-{epoch}-snapshot-{back}.pt"


def read_checkpoint(path: Path) -> dict[str, Any]:
    content = read_tensors(path)
    version = content.get("version") if isinstance(content, dict) else None
    check_version(version, _CHECKPOINT_VERSION, path)
    return Fields(path, content)


def load_model(path: Path, device: str = "cpu", network: str = "") -> nn.Module:
    """The model of a checkpoint, ready for inference.

    Args:
        network: the caller's `model.network`. A user's class is imported only if this names it:
            the word of a checkpoint is not enough to run code.
    """
    content = read_checkpoint(path)
    try:
        shape = dict(content["network"])
        sizes = shape.pop("num_features"), shape.pop("num_outputs")
        settings = ModelSettings(**shape)
        if settings.network not in (*NETWORKS, network):
            raise InputError(
                f"{path}: needs the class {settings.network!r}, which is not imported unasked; if "
                "you trust it, name it as the network"
            )
        model = make_network(*sizes, settings)
        model.load_state_dict(content["model"])
    except InputError:
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: the weights do not fit their network: {reason}") from error
    return model.to(device).eval()
