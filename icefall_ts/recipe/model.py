"""The acoustic model, and the file that holds one."""

import io
import pickle
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_bytes, write_bytes
from icefall_ts.recipe.data_settings import ModelSettings

SUBSAMPLING = 3
"""Feature frames for each output frame."""

_CHECKPOINT_VERSION = 1
_BYPASS_SCALE = 0.66


class Tdnn(nn.Module):
    """A residual time-delay network that runs at a third of the frame rate."""

    def __init__(self, num_features: int, num_outputs: int, settings: ModelSettings) -> None:
        super().__init__()
        self.description = {"num_features": num_features, "num_outputs": num_outputs}
        self.description |= asdict(settings)
        self.dropout = settings.dropout
        width = settings.width
        self.front = _layer(num_features, width, taps=3 * SUBSAMPLING, stride=SUBSAMPLING)
        self.layers = nn.ModuleList(_layer(width, width, dilation=d) for d in settings.dilations)
        self.output = nn.Linear(width, num_outputs)
        nn.init.zeros_(self.output.weight)  # A flat start: at first every output is as likely.
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Unnormalised scores [B, T, C] and lengths, from zero-padded features [B, 3 T, F]."""
        lengths = (lengths + SUBSAMPLING - 1) // SUBSAMPLING
        hidden = self.front(features[:, None].permute(0, 3, 1, 2))  # [B, width, 1, T]
        frames = torch.arange(hidden.size(3), device=hidden.device)
        real = (frames < lengths.to(hidden.device).view(-1, 1, 1, 1)).to(hidden.dtype)
        for layer in self.layers:
            hidden = hidden * real
            hidden = torch.add(self._drop(layer(hidden)), hidden, alpha=_BYPASS_SCALE)
        with torch.autocast(features.device.type, enabled=False):
            return self.output(hidden.permute(0, 2, 3, 1).flatten(1, 2).float()), lengths

    def _drop(self, hidden: Tensor) -> Tensor:
        """Dropout as a random gain on each channel, held for the whole utterance."""
        if not self.training or not self.dropout:
            return hidden
        gain = hidden.new_empty(*hidden.shape[:2], 1, 1)
        return hidden * gain.uniform_(1 - 2 * self.dropout, 1 + 2 * self.dropout)


def _layer(
    inputs: int, outputs: int, taps: int = 3, stride: int = 1, dilation: int = 1
) -> nn.Module:
    """A convolution over time. It is two-dimensional because channels-last is faster."""
    padding = dilation * (taps - stride) // 2
    convolution = nn.Conv2d(inputs, outputs, (1, taps), (1, stride), (0, padding), (1, dilation))
    convolution.weight.data = convolution.weight.data.to(memory_format=torch.channels_last)
    return nn.Sequential(convolution, nn.ReLU(inplace=True), nn.BatchNorm2d(outputs))


@dataclass(frozen=True)
class Hardware:
    """Where models run, and whether their hidden layers multiply in bfloat16."""

    device: str = "cpu"
    bfloat16: bool = False

    @classmethod
    def choose(cls, device: str, precision: str) -> "Hardware":
        """Precision "auto" is bfloat16 only on hardware that has it: emulating it is slow."""
        try:
            torch.zeros(1, device=device).item()
        except (AssertionError, ImportError, RuntimeError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"the device {device!r} cannot be used: {reason}") from error
        if precision != "auto":
            return cls(device, precision == "bfloat16")
        if torch.device(device).type == "cuda":
            return cls(device, torch.cuda.get_device_capability(device)[0] >= 8)
        cpu = Path("/proc/cpuinfo")
        return cls(device, device == "cpu" and cpu.exists() and "avx512_bf16" in cpu.read_text())

    def score(self, model: nn.Module, features: Tensor, lengths: Tensor) -> Scores:
        """Run a model that is on this device."""
        features = features.to(self.device)
        mixed = torch.autocast(features.device.type, torch.bfloat16) if self.bfloat16 else None
        with mixed or nullcontext():
            return Scores(*model(features, lengths))


def save_checkpoint(path: Path, model: Tdnn, **more: Any) -> None:
    """Write a dictionary with the weights under "model", as icefall does."""
    content = {"version": _CHECKPOINT_VERSION, "network": model.description}
    buffer = io.BytesIO()
    torch.save({**content, "model": model.state_dict(), **more}, buffer)
    write_bytes(path, buffer.getvalue())


def read_checkpoint(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, LookupError) as error:
        raise InputError(f"{path}: damaged or truncated checkpoint; delete it") from error
    if not isinstance(content, dict) or content.get("version") != _CHECKPOINT_VERSION:
        raise InputError(f"{path}: not a checkpoint of this release of icefall_ts")
    return content


def load_model(path: Path, device: str = "cpu", network: str = "tdnn") -> Tdnn:
    """The model of a checkpoint, ready for inference."""
    content = read_checkpoint(path)
    shape = dict(content["network"]) | {"network": network}
    model = Tdnn(shape.pop("num_features"), shape.pop("num_outputs"), ModelSettings(**shape))
    model.load_state_dict(content["model"])
    return model.to(device).eval()
