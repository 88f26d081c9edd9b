"""The hardware that runs a network, and the file that holds one."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import Fields, check_version
from icefall_ts.formats.tensors import read_tensors, write_tensors
from icefall_ts.recipe.models.networks import NETWORKS, make_network
from icefall_ts.recipe.settings.sections import ModelSettings

_CHECKPOINT_VERSION = 1


@dataclass(frozen=True)
class Hardware:
    """Where models run, and the type in which their hidden layers multiply."""

    device: str = "cpu"
    precision: str = "float32"

    @classmethod
    def choose(cls, device: str, precision: str) -> "Hardware":
        """Precision "auto" is a 16-bit type only on hardware that has it: emulating one is slow."""
        try:
            torch.zeros(1, device=device).item()
        except (AssertionError, ImportError, RuntimeError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"the device {device!r} cannot be used: {reason}") from error
        on_gpu = torch.device(device).type == "cuda"
        if precision == "float16" and not on_gpu and not hasattr(torch.amp, "GradScaler"):
            raise InputError("training.precision float16 needs a GPU, or torch 2.3 or later")
        if precision != "auto":
            return cls(device, precision)
        if on_gpu:
            major = torch.cuda.get_device_capability(device)[0]
            return cls(device, "bfloat16" if major >= 8 else "float16" if major == 7 else "float32")
        cpu = Path("/proc/cpuinfo")
        is_able = device == "cpu" and cpu.exists() and "avx512_bf16" in cpu.read_text()
        return cls(device, "bfloat16" if is_able else "float32")

    def score(self, model: nn.Module, features: Tensor, lengths: Tensor) -> Scores:
        """Run a model that is on this device."""
        features = features.to(self.device)
        kind, dtype = features.device.type, getattr(torch, self.precision)
        with nullcontext() if dtype is torch.float32 else torch.autocast(kind, dtype):
            scores, lengths = model(features, lengths)
        return Scores(scores.float(), lengths)


def save_checkpoint(path: Path, model: nn.Module, **more: Any) -> None:
    """Write a dictionary with the weights under "model", as icefall does."""
    content = {"version": _CHECKPOINT_VERSION, "network": model.description}
    write_tensors(path, {**content, "model": model.state_dict(), **more})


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
