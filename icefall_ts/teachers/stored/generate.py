"""Run an ensemble over a corpus once, and store its targets.

The cuts are taken in shards of a fixed size, and rank r of n makes shards r, r + n and so on.
Shards do not depend on the number of ranks, so a run can resume with another, and ranks need only
share the folder. One shard's cuts are in memory at a time.
"""

import gzip
import itertools
import json
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import nn

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, atomic_path, read_bytes
from icefall_ts.launch import rank_and_size
from icefall_ts.losses import SequenceKLLoss, TokenKLLoss
from icefall_ts.progress import progress
from icefall_ts.teachers.cuts import load_features, read_cuts
from icefall_ts.teachers.stored.makers import Maker, Options, SequenceMaker, TokenMaker
from icefall_ts.teachers.stored.manifest import MANIFEST, folder_of, with_new_folder
from icefall_ts.teachers.stored.shards import SUMS, Shard, Wanted

logger = logging.getLogger(__name__)

_LOG_EPSILON = math.log(1e-10)  # What lhotse pads features with.
_LONGEST_WAIT = timedelta(days=14)
_MASS_SHORTFALL = 0.01  # Below `keep_mass`, from which `max_outputs` is warned about.


@dataclass(frozen=True)
class TargetReport:
    """Sums over the shards that are done.

    Attributes:
        manifest: the cuts with their targets; None while other ranks still have shards to make.
        without_path: cuts that the teachers have no path for. The loss will drop them.
        frames, mass: of the other cuts; `mass` is the posterior that survived pruning. For token
            targets, `frames` counts tokens and ends.
        bytes: of the targets and the manifest.
    """

    manifest: Path | None
    cuts: int
    without_path: int
    seconds: float
    frames: int
    mass: float
    bytes: int

    @property
    def mass_kept(self) -> float:
        return self.mass / max(self.frames, 1)

    @property
    def bytes_per_hour(self) -> float:
        return self.bytes * 3600 / self.seconds if self.seconds else 0.0

    def __str__(self) -> str:
        return (
            f"{self.cuts} cuts, {self.seconds / 3600:.2f} hours, "
            f"{self.without_path} that the teachers could not align; "
            f"{self.mass_kept:.2%} of the probability mass kept; "
            f"{self.bytes_per_hour / 1e6:.2f} MB an hour"
        )


def generate_targets(
    cuts: PathLike | Iterable[Any],
    ensemble: nn.Module | Sequence[nn.Module],
    loss: SequenceKLLoss | TokenKLLoss,
    out_dir: PathLike,
    *,
    keep_mass: float = 0.99,
    max_outputs: int | None = None,
    shard_size: int = 500,
    max_duration: float = 200.0,
    features: Callable[[Any], Any] = load_features,
    padding: float = _LOG_EPSILON,
    tokenize: Callable[[str], Sequence[int] | None] | None = None,
    copy_data: bool = True,
    share: tuple[int, int] | None = None,
) -> TargetReport:
    """Store `loss.targets` for every cut, and write `out_dir`/cuts.jsonl.gz with them attached.

    Calling it again resumes: shards that are whole and up to date are kept. Under torchrun or srun
    every rank calls it with the same cuts.
    If a process group exists, all return once all are done; otherwise the
    last to finish writes the manifest.

    Args:
        cuts: a lhotse CutSet, its manifest, or a Shar folder.
        ensemble: a `TeacherEnsemble`. For a `TokenKLLoss`, also `TokenTeachers`, a
            `PretrainedTeacher`, or a list of any of these.
        loss: the student's, with its teachers' trees, weights and way of combining them.
        keep_mass: each frame keeps its likeliest outputs until they hold this much probability,
        max_outputs: or until there are this many. A student learns that the other outputs of a
            frame are impossible, which harms it where posteriors are flat. Other tokens share what
            is left, and by default a second of speech keeps at most 3,500 of their probabilities.
            A `keep_mass` of 1 keeps everything, and more exactly.
        shard_size: cuts a shard.
        max_duration: seconds of speech a batch, padding included.
        features: gives the teachers' features [T, D] of a cut; by default the stored ones.
            `Filterbanks` computes them from the audio.
        padding: the value that features are padded with.
        tokenize: for a `TokenKLLoss`, gives the token ids of a transcript, as `sp.encode` does.
            Where there is no transcript, or it gives None, the teachers supply the tokens.
        copy_data: a manifest cannot hold audio or features that are in memory, as those from Shar
            are, so they are copied into the folder. If not, join the targets to the original cuts
            by `read_targets`.
        share: this process's number and the number of processes, in place of the launcher's. It
            then waits for no other.
    """
    counts = [shard_size] if max_outputs is None else [shard_size, max_outputs]
    if not 0 < keep_mass <= 1 or min(counts) < 1 or not max_duration > 0:
        raise InputError(
            "keep_mass must be in (0, 1], and max_outputs, shard_size and max_duration above zero"
        )
    options = Options(keep_mass, max_outputs, shard_size, features, padding)
    maker: Maker
    teachers: Any = ensemble
    if isinstance(loss, TokenKLLoss):
        members = list(teachers) if isinstance(teachers, list | tuple) else [teachers]
        maker = TokenMaker(members, loss, options, tokenize)
    else:
        maker = SequenceMaker(teachers, loss, options)
    folder = Path(out_dir).resolve()
    (rank, world_size), group = share or rank_and_size(), None if share else _patient_group()
    stream, total = _open(cuts, folder)

    wanted: list[Wanted] = []
    with progress(None, "targets", total=total, unit="cut", disable=rank > 0) as bar:
        for index, some in enumerate(iter(lambda: list(itertools.islice(stream, shard_size)), [])):
            maker.check(some)
            shard = Shard(folder / f"shard-{index:06d}", some, maker, copy_data)
            shard.check_settings()
            if index % world_size == rank and not shard.is_current():
                shard.make(max_duration, bar.update, is_first=index == 0)
            else:
                bar.update(len(some))
            wanted.append(shard.wanted)
            if index == rank == 0 and (maker.drops_the_rest or shard.wanted.takes_version_1):
                _warn_of_lost_mass(folder, dict(zip(SUMS, shard.wanted.sums() or ())), keep_mass)
    if not wanted:
        raise InputError("there are no cuts to make targets for")
    if group is None:
        return _gather(folder, wanted, writes=True)
    dist.barrier(group)
    report = _gather(folder, wanted, writes=rank == 0)
    dist.barrier(group)
    dist.destroy_process_group(group)
    return report


def _warn_of_lost_mass(folder: Path, sums: dict[str, float], keep_mass: float) -> None:
    """The first shard tells, so the run can be stopped early."""
    if sums and sums["mass"] < (keep_mass - _MASS_SHORTFALL) * sums["frames"]:
        logger.warning(
            "%s: the targets keep %.0f%% of the probability mass, not %.0f%%, because they are "
            "made with a max_outputs. That can harm a student badly; make them without it, in a "
            "new folder",
            folder,
            100 * sums["mass"] / sums["frames"],
            100 * keep_mass,
        )


def _open(cuts: PathLike | Iterable[Any], folder: Path) -> tuple[Iterator[Any], int | None]:
    """The cuts, and their number if it is known."""
    if not isinstance(cuts, str | os.PathLike):
        lazy = getattr(cuts, "is_lazy", False)
        return iter(cuts), len(cuts) if isinstance(cuts, Sized) and not lazy else None
    if Path(cuts).resolve() == folder / MANIFEST:
        raise InputError(f"{cuts}: would be overwritten; choose another folder for the targets")
    if Path(cuts).is_dir():  # Counting Shar's cuts would read all their data.
        return read_cuts(cuts), None
    # Counting also finds a damaged manifest before any work is done.
    return read_cuts(cuts), sum(1 for _ in read_cuts(cuts))


def _patient_group() -> Any:
    """A process group in which ranks can wait for a slow one; None if they have no group.

    NCCL would end a rank that waits for minutes. Gloo's wait ends as soon as a rank has died.
    """
    if dist.is_available() and dist.is_initialized():
        return dist.new_group(backend="gloo", timeout=_LONGEST_WAIT)
    return None


def _gather(folder: Path, shards: list[Wanted], writes: bool) -> TargetReport:
    done = [sums for shard in shards if (sums := shard.sums())]
    totals: list[Any] = [sum(sums[column] for sums in done) for column in range(len(SUMS))]
    if len(done) < len(shards):
        return TargetReport(None, *totals)
    if writes:
        with atomic_path(folder / MANIFEST) as scratch, open(scratch, "wb") as joined:
            for shard in shards:  # Gzip files, end to end, are a gzip file.
                joined.write(_shard_manifest(shard.stem))
    return TargetReport(folder / MANIFEST, *totals)


def _shard_manifest(stem: Path) -> bytes:
    """A shard's manifest, compressed, with its paths mended if the folder has moved."""
    path, old = stem.with_suffix(".jsonl.gz"), folder_of(stem.with_suffix(".json"))
    if old == str(stem.parent):
        return path.read_bytes()
    cuts = [
        with_new_folder(json.loads(line), {old}, stem.parent)
        for line in read_bytes(path).splitlines()
    ]
    return gzip.compress("".join(json.dumps(cut) + "\n" for cut in cuts).encode())
