"""Which of how many processes this one is, as torchrun or Slurm has started them."""

import os
import sys

from icefall_ts.errors import InputError


def rank_and_size() -> tuple[int, int]:
    """From torch's process group, or else RANK and WORLD_SIZE, or else Slurm's variables."""
    dist = sys.modules.get("torch.distributed")  # Without it, there is no group.
    if dist is not None and dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    # A batch script has its job's number of tasks too, but is a single process.
    is_script = (
        "SLURM_JOB_ID" in os.environ
        and not _first("SLURM_STEP_ID", "SLURM_STEPID")
        and os.environ.get("SLURM_PROCID", "0") == "0"
    )
    rank = _first("RANK", "SLURM_PROCID")
    tasks = _first("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS") if rank and not is_script else None
    size = _first("WORLD_SIZE") or tasks
    count = 1 if size is None else _number(size)
    if rank is None and count > 1:
        raise InputError(
            f"WORLD_SIZE is {count}, but neither RANK nor SLURM_PROCID says which process this is; "
            "start it by torchrun or srun, or unset WORLD_SIZE"
        )
    if rank is None or (rank == "SLURM_PROCID" and count == 1):
        return 0, 1
    if _number(rank) >= count:
        raise InputError(
            f"{rank}={_number(rank)} is not one of {size or 'WORLD_SIZE'}={count} ranks"
        )
    return _number(rank), count


def local_rank() -> int:
    """Its number among the processes of its machine."""
    name = _first("LOCAL_RANK", "SLURM_LOCALID")
    return 0 if name is None else _number(name)


def _first(*names: str) -> str | None:
    return next((name for name in names if os.environ.get(name)), None)


def _number(name: str) -> int:
    if not os.environ[name].isdecimal():
        raise InputError(f"{name}={os.environ[name]} is not a whole number")
    return int(os.environ[name])
