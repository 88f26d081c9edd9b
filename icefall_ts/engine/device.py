"""Moving data to and from a GPU, and sharing it, without making the host wait.

The host runs ahead of a GPU, and queues work for it. Reading a value makes it wait until the queue
is empty, and so does a plain `.to(device)`. From then on, the GPU idles through whatever the host
does next.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_ALIGNMENT = 16


class Joined(NamedTuple):
    """Arrays that are to become one flat tensor."""

    parts: Sequence[np.ndarray]
    dtype: Any


def upload(arrays: Sequence[np.ndarray | Joined], device: torch.device) -> list[Tensor]:
    """The arrays on the device, contiguous, in one copy that does not wait for it.

    Each is aligned, since Triton compiles a kernel again for every pattern of alignments.
    """
    groups = [each if isinstance(each, Joined) else Joined([each], each.dtype) for each in arrays]
    counts = [sum(part.size for part in group.parts) for group in groups]
    lengths = [count * np.dtype(group.dtype).itemsize for count, group in zip(counts, groups)]
    sizes = [(length // _ALIGNMENT + 1) * _ALIGNMENT for length in lengths]
    packed, host_bytes = _staging(sum(sizes), device)
    first = 0
    for (parts, dtype), length, size in zip(groups, lengths, sizes):
        own = host_bytes[first : first + length].view(dtype)
        np.concatenate(parts, axis=None, out=own, casting="unsafe")
        first += size

    tensors = []
    sent = packed.to(device, non_blocking=True).split(sizes)
    for array, group, count, part in zip(arrays, groups, counts, sent):
        flat = part.view(getattr(torch, np.dtype(group.dtype).name))[:count]
        tensors.append(flat if isinstance(array, Joined) else flat.view(array.shape))
    return tensors


def _staging(size: int, device: torch.device) -> tuple[Tensor, np.ndarray]:
    """Bytes on the host. CUDA may wait before it copies from any that are not pinned."""
    if device.type == "cuda":
        pinned = torch.empty(size, dtype=torch.uint8, pin_memory=True)
        return pinned, pinned.numpy()
    plain = np.empty(size, np.uint8)
    return torch.from_numpy(plain), plain


def to_device(values: Tensor | np.ndarray, device: torch.device) -> Tensor:
    """`values.to(device)`, with no wait if that is from the host to a GPU."""
    tensor = values if isinstance(values, Tensor) else torch.as_tensor(values)
    if tensor.device.type != "cpu" or device.type == "cpu":
        return tensor.to(device)
    if device.type == "cuda" and not tensor.is_pinned():
        tensor = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor)
    return tensor.to(device, non_blocking=True)


def download(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Small tensors as arrays of float64, in one wait for each device that has any."""
    found: dict[int, np.ndarray] = {}
    for device in {tensor.device for tensor in tensors}:
        own = {index: each for index, each in enumerate(tensors) if each.device == device}
        flat = torch.cat([each.detach().double().flatten() for each in own.values()]).cpu().numpy()
        parts = np.split(flat, np.cumsum([each.numel() for each in own.values()]))
        found |= {
            index: part.reshape(each.shape) for (index, each), part in zip(own.items(), parts)
        }
    return [found[index] for index in range(len(tensors))]


class Mark(NamedTuple):
    """A point in the queue of a GPU's current stream."""

    stream: Any
    event: Any


def mark(device: torch.device) -> Mark | None:
    """The point that the queue has reached, if the device has streams."""
    if device.type != "cuda":
        return None
    stream = torch.cuda.current_stream(device)
    return Mark(stream, stream.record_event())


@contextmanager
def beside(since: Mark | None) -> Iterator[list[Tensor | None]]:
    """Let the block's work run beside all that was queued since a mark. Later work waits for both.

    The block may read only what was complete at the mark. It must add the tensors that outlive it
    to the list that it is given, or torch could reuse their memory too soon.
    """
    kept: list[Tensor | None] = []
    if since is None:
        yield kept
        return
    second = _second_stream(since.stream.device)
    second.wait_event(since.event)
    try:
        with torch.cuda.stream(second):
            yield kept
    finally:
        since.stream.wait_stream(second)
    for tensor in kept:
        if tensor is not None:
            tensor.record_stream(since.stream)


@cache
def _second_stream(device: torch.device) -> Any:
    return torch.cuda.Stream(device)
