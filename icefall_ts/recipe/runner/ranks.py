"""Working on several processes under torchrun.

Rank 0 runs the experiment. The others wait in `follow`, and join it in each function that is
marked `on_all_ranks`.
"""

import atexit
import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from icefall_ts.errors import InputError
from icefall_ts.launch import local_rank, rank_and_size

# In training, ranks wait only for each other's batches and checkpoints.
_TRAINING_TIMEOUT = timedelta(minutes=30)
# Followers also wait while rank 0 reads the corpus or decodes. That wait is on a socket, which
# closes as soon as rank 0 ends.
_IDLE_TIMEOUT = timedelta(days=14)
# The groups that carry Python values, on the CPU: rank 0's calls, and the counts of training.
_control: Any = None
_counts: Any = None
_followers_are_busy = False


def rank() -> int:
    return dist.get_rank() if _control else 0


def world_size() -> int:
    return dist.get_world_size() if _control else 1


@contextmanager
def joined(device: str) -> Iterator[None]:
    """Meet the other ranks, if torchrun has started any.

    After an error the process group is left as it is: destroying it would wait for the other
    ranks, which wait for this one. The caller prints the error, and the process then ends at once.
    """
    global _control, _counts
    if int(os.environ.get("WORLD_SIZE", "1")) < 2:
        yield
        return
    os.environ["RANK"], os.environ["LOCAL_RANK"] = str(rank_and_size()[0]), str(local_rank())
    if not ("MASTER_ADDR" in os.environ and "MASTER_PORT" in os.environ):
        raise InputError(
            "WORLD_SIZE is set, but the ranks cannot meet without MASTER_ADDR and MASTER_PORT; set "
            "them, start by torchrun, or unset WORLD_SIZE"
        )
    if device not in ("cpu", "cuda"):
        raise InputError(f"under torchrun, --device is cpu or cuda (one GPU a rank), not {device}")
    if device == "cuda":
        local = int(os.environ.get("LOCAL_RANK", "0"))
        if local >= torch.cuda.device_count():
            raise InputError(
                f"local rank {local} has no GPU: there are {torch.cuda.device_count()}"
            )
        torch.cuda.set_device(local)
    dist.init_process_group("nccl" if device == "cuda" else "gloo", timeout=_TRAINING_TIMEOUT)
    _control = dist.new_group(backend="gloo", timeout=_IDLE_TIMEOUT)
    _counts = dist.new_group(backend="gloo", timeout=_TRAINING_TIMEOUT)
    try:
        yield
    except BaseException:
        atexit.register(_exit_at_once)
        with suppress(RuntimeError):  # They may be gone already.
            _dismiss_followers()
        raise
    _dismiss_followers()
    _control = _counts = None
    dist.destroy_process_group()


def _dismiss_followers() -> None:
    if rank() == 0 and not _followers_are_busy:
        _from_leader(None)


def _exit_at_once() -> None:
    """End without NCCL's clean-up, which can hang. torchrun then ends the other ranks."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(1)


def follow(threads: int) -> None:
    """Run what rank 0 hands out, until it has finished."""
    torch.set_num_threads(max(threads, 1))
    while call := _from_leader(None):
        function, arguments, keywords = call
        function(*arguments, **keywords)


def on_all_ranks(function: Callable[..., None]) -> Callable[..., None]:
    """Make the followers call a module-level function whenever rank 0 does."""

    @functools.wraps(function)
    def together(*arguments: Any, **keywords: Any) -> None:
        global _followers_are_busy
        if _control and rank() == 0:
            _followers_are_busy = True
            _from_leader((together, arguments, keywords))
        function(*arguments, **keywords)
        _followers_are_busy = False

    return together


def wait_for_all() -> None:
    """Return once every rank has called this, however long that takes."""
    if _control:
        dist.barrier(group=_control)


def summed(counts: Mapping[str, float]) -> dict[str, float]:
    """Each count, added over the ranks."""
    if not _control:
        return dict(counts)
    parts: list[Any] = [None] * world_size()
    dist.all_gather_object(parts, dict(counts), group=_counts)
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: sum(part.get(name, 0) for part in parts) for name in names}


def _from_leader(value: Any) -> Any:
    box = [value]
    dist.broadcast_object_list(box, src=0, group=_control)
    return box[0]
