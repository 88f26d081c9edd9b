"""The hardware that runs a network."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError


@cache
def cpu_has(instructions: str) -> bool:
    """Whether Linux lists that flag for this CPU. On other systems, never."""
    description = Path("/proc/cpuinfo")
    return description.exists() and instructions in description.read_text().split()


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
        is_able = device == "cpu" and cpu_has("avx512_bf16")
        return cls(device, "bfloat16" if is_able else "float32")

    def score(self, model: nn.Module, features: Tensor, lengths: Tensor) -> Scores:
        """Run a model that is on this device."""
        features = features.to(self.device)
        kind, dtype = features.device.type, getattr(torch, self.precision)
        with nullcontext() if dtype is torch.float32 else torch.autocast(kind, dtype):
            scores, lengths = model(features, lengths)
        return Scores(scores.float(), lengths)
