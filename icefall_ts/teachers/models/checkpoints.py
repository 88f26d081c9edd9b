"""The parameters of icefall's checkpoints, and their average: Wong et al. (2019), equation 4."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.tensors import read_tensors

Parameters = PathLike | nn.Module | Mapping[str, Any]


RECORD = "icefall_ts"
"""The key under which the checkpoint of a patched recipe has its tokens, topology and tree."""


def recorded_outputs_id(checkpoint: Any) -> str | None:
    """`Topology.outputs_id` of the model in a checkpoint's content, if it says."""
    record = checkpoint.get(RECORD) if isinstance(checkpoint, Mapping) else None
    return record.get("id") if isinstance(record, Mapping) else None


def load_parameters(source: Parameters) -> dict[str, Tensor]:
    """The state dict of a module, or of a checkpoint: icefall's {"model": ...} or a bare one."""
    if isinstance(source, nn.Module):
        content, name = source.state_dict(), type(source).__name__
    elif isinstance(source, Mapping):
        content, name = dict(source), "the checkpoint"
    else:
        content, name = read_tensors(source), str(source)
    return parameters_of(content, name)


def parameters_of(content: Any, name: PathLike) -> dict[str, Tensor]:
    """The same from what a file holds."""
    if isinstance(content, Mapping) and isinstance(content.get("model"), Mapping):
        content = content["model"]
    if not (
        isinstance(content, Mapping)
        and content
        and all(isinstance(k, str) and torch.is_tensor(v) for k, v in content.items())
    ):
        raise InputError(f"{name}: holds neither a state dict nor one under the key 'model'")
    wrapped = all(key.startswith("module.") for key in content)  # By DistributedDataParallel.
    return {key.removeprefix("module.") if wrapped else key: v for key, v in content.items()}


def average_checkpoints(
    filenames: Sequence[Parameters],
    device: torch.device | str = "cpu",
    weights: Sequence[float] | None = None,
) -> dict[str, Tensor]:
    """The weighted mean of models' parameters; with no weights, icefall's function of this name.

    It suits models from one initialisation and with one tree, such as the epochs of a run.
    Integer buffers are rounded down. One checkpoint is in memory at a time.

    Args:
        filenames: checkpoints, modules or state dicts.
        weights: one for each, not negative. They are scaled to sum to one.
    """
    shares = [1.0] * len(filenames) if weights is None else [float(w) for w in weights]
    if len(shares) != len(filenames) or not (0 < sum(shares) < math.inf and min(shares) >= 0):
        raise InputError(
            f"expected a weight of zero or more for each of {len(filenames)} checkpoints, and "
            f"one above zero, not {shares}"
        )
    sums: dict[str, Tensor] = {}
    dtypes: dict[str, torch.dtype] = {}
    for index, (source, share) in enumerate(zip(filenames, shares)):
        parameters = load_parameters(source)
        if index == 0:
            sums = {k: torch.zeros(v.shape, dtype=torch.float64) for k, v in parameters.items()}
            dtypes = {key: value.dtype for key, value in parameters.items()}
        for key in sorted(sums.keys() | parameters.keys()):
            shapes = [list(p[key].shape) if key in p else "absent" for p in (parameters, sums)]
            if shapes[0] != shapes[1]:
                name = f"model {index + 1}" if isinstance(source, nn.Module | Mapping) else source
                raise InputError(
                    f"{name}: {key} is {shapes[0]}, but {shapes[1]} in the first; only models "
                    "of one shape can be averaged"
                )
            if share:
                sums[key] += share * parameters[key].detach().cpu().double()
    means = {key: total / sum(shares) for key, total in sums.items()}
    return {
        key: (mean if dtypes[key].is_floating_point else (mean + 1e-6).floor()).to(
            device, dtypes[key]
        )
        for key, mean in means.items()
    }
