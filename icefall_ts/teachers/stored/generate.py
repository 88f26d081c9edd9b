"""Run an ensemble over a corpus once, and store its targets.

The cuts are taken in shards of a fixed size, and rank r of n makes shards r, r + n and so on.
Shard 7 is the folder shard-000007 of arrays, the manifest shard-000007.jsonl.gz, and
shard-000007.json, which is written last and so marks it as done. Shards do not depend on the
number of ranks, so a run can resume with another, and ranks need only share the folder.
"""

import gzip
import itertools
import json
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import nn

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import PathLike, atomic_path, read_bytes, write_text
from icefall_ts.losses import SequenceKLLoss, TokenKLLoss
from icefall_ts.progress import progress
from icefall_ts.teachers.cuts import load_features, read_cuts
from icefall_ts.teachers.stored.makers import Maker, SequenceMaker, TokenMaker
from icefall_ts.teachers.stored.manifest import MANIFEST, folder_of, manifest_line, with_new_folder
from icefall_ts.teachers.stored.records import first_difference

logger = logging.getLogger(__name__)

_LOG_EPSILON = math.log(1e-10)  # What lhotse pads features with.
_MASS_SHORTFALL = 0.01  # Below `keep_mass`, from which `max_outputs` is warned about.


@dataclass(frozen=True)
class TargetReport:
    """Sums over the shards that are done.

    Attributes:
        manifest: the cuts with their targets; None while other ranks still have shards to make.
        without_path: cuts that the teachers have no path for. The loss will drop them.
        frames, mass: of the other cuts; `mass` is the posterior that survived pruning. For token
            targets, `frames` counts tokens and ends.
        bytes: of the arrays and the manifest.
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
            f"{self.cuts} cuts, {self.seconds / 3600:.2f} hours, {self.without_path} with no path; "
            f"{self.mass_kept:.2%} of the probability mass kept; "
            f"{self.bytes_per_hour / 1e6:.2f} MB an hour"
        )


_SUMS = [part.name for part in fields(TargetReport)][1:]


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
    tokenize: Callable[[str], Sequence[int]] | None = None,
    copy_data: bool = True,
) -> TargetReport:
    """Store `loss.targets` for every cut, and write `out_dir`/cuts.jsonl.gz with them attached.

    Finished shards are kept, so calling it again resumes. Under torchrun every rank calls it
    with the same cuts. If a process group exists, all return once all are done; otherwise the
    last to finish writes the manifest.

    Args:
        cuts: a lhotse CutSet, its manifest, or a Shar folder.
        ensemble: a `TeacherEnsemble`. For a `TokenKLLoss`, also `TokenTeachers`, a
            `PretrainedTeacher`, or a list of any of these.
        loss: the student's, with its teachers' trees, weights and way of combining them.
        keep_mass: each frame keeps its likeliest outputs until they hold this much probability,
        max_outputs: or until there are this many. A student learns that the rest are impossible,
            which harms it where posteriors are flat, as a temperature makes them.
        shard_size: cuts a shard.
        max_duration: seconds of speech a batch, padding included.
        features: gives the teachers' features [T, D] of a cut; by default the stored ones.
        padding: the value that features are padded with.
        tokenize: for a `TokenKLLoss`, gives the token ids of a transcript, as `sp.encode` does.
            Where there is no transcript, the teachers supply the tokens.
        copy_data: a manifest cannot hold audio or features that are in memory, as those from Shar
            are, so they are copied into the folder. If not, join the targets to the original cuts
            by `read_targets`.
    """
    counts = [shard_size] if max_outputs is None else [shard_size, max_outputs]
    if not 0 < keep_mass <= 1 or min(counts) < 1 or not max_duration > 0:
        raise InputError(
            "keep_mass must be in (0, 1], and max_outputs, shard_size and max_duration above zero"
        )
    maker: Maker
    teachers: Any = ensemble
    if isinstance(loss, TokenKLLoss):
        members = list(teachers) if isinstance(teachers, list | tuple) else [teachers]
        maker = TokenMaker(members, loss, keep_mass, max_outputs, features, padding, tokenize)
    else:
        maker = SequenceMaker(teachers, loss, keep_mass, max_outputs, features, padding)
    settings = {**maker.settings(), "shard_size": shard_size}
    folder, (rank, world_size) = Path(out_dir).resolve(), _rank()
    stream, total = _open(cuts, folder)

    expected: dict[Path, dict[str, Any]] = {}
    with progress(None, "targets", total=total, unit="cut", disable=rank > 0) as bar:
        for index, shard in enumerate(iter(lambda: list(itertools.islice(stream, shard_size)), [])):
            stem = folder / _shard_name(index)
            expected[stem] = settings | maker.shard_settings(shard)
            if finished_shard(stem, expected[stem]) is None and index % world_size == rank:
                sums = _make_shard(maker, shard, stem, max_duration, copy_data, bar.update)
                made_for = expected[stem] | {"folder": str(folder)}
                write_json(stem.with_suffix(".json"), {**sums, "for": made_for})
            else:
                bar.update(len(shard))
            if index == rank == 0 and (first := finished_shard(stem, expected[stem])):
                _warn_of_lost_mass(folder, dict(zip(_SUMS, first)), keep_mass)
    if not expected:
        raise InputError("there are no cuts to make targets for")
    if dist.is_available() and dist.is_initialized():
        dist.barrier()
    return _gather(folder, expected)


def _warn_of_lost_mass(folder: Path, sums: dict[str, float], keep_mass: float) -> None:
    """The first shard tells, so the run can be stopped early."""
    if sums["mass"] < (keep_mass - _MASS_SHORTFALL) * sums["frames"]:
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


def _rank() -> tuple[int, int]:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    rank, size = os.environ.get("RANK", "0"), os.environ.get("WORLD_SIZE", "1")
    if not (rank.isdecimal() and size.isdecimal() and int(rank) < int(size)):
        raise InputError(f"RANK={rank} is not one of WORLD_SIZE={size} ranks")
    return int(rank), int(size)


def finished_shard(stem: Path, expected: dict[str, Any]) -> list[float] | None:
    """The sums of a finished shard, or None. One that was made for something else is an error."""
    path = stem.with_suffix(".json")
    if not (path.exists() and stem.with_suffix(".jsonl.gz").exists()):
        return None
    try:
        stored = read_json(path)
        sums, made_for = [stored[name] + 0 for name in _SUMS], stored["for"]
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot be used; delete it to make that shard again") from error
    if difference := first_difference(made_for, expected):
        raise InputError(
            f"{path}: this shard was made with {difference}; use a new folder, or empty this one"
        )
    return sums


def _gather(folder: Path, expected: dict[Path, dict[str, Any]]) -> TargetReport:
    done = [sums for stem, wanted in expected.items() if (sums := finished_shard(stem, wanted))]
    totals: list[Any] = [sum(sums[column] for sums in done) for column in range(len(_SUMS))]
    if len(done) < len(expected):
        return TargetReport(None, *totals)
    with atomic_path(folder / MANIFEST) as scratch, open(scratch, "wb") as joined:
        for stem in expected:  # Gzip files, end to end, are a gzip file.
            joined.write(_shard_manifest(stem))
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


def _make_shard(
    maker: Maker,
    cuts: list[Any],
    stem: Path,
    max_duration: float,
    copy_data: bool,
    advance: Callable[[int], Any],
) -> dict[str, float]:
    """Write a shard's arrays and manifest, and return its sums."""
    lines = [""] * len(cuts)
    sums: dict[str, float] = dict.fromkeys(_SUMS, 0)
    for number, batch in enumerate(_batches(cuts, max_duration)):
        paths = [stem / f"{index}.npy" for index in batch]
        first_of_all = number == 0 and stem.name == _shard_name(0)
        made = maker.make([cuts[index] for index in batch], paths, check_timing=first_of_all)
        for index, path, (cut, has_path, frames, mass) in zip(batch, paths, made):
            lines[index] = manifest_line(cut, path.with_suffix(""), copy_data)
            values = 1, not has_path, cut.duration, frames, mass, path.stat().st_size
            sums = {name: sums[name] + value for name, value in zip(_SUMS, values)}
        advance(len(batch))
    write_text(stem.with_suffix(".jsonl.gz"), "".join(lines))
    sums["bytes"] += stem.with_suffix(".jsonl.gz").stat().st_size
    return sums


def _shard_name(index: int) -> str:
    return f"shard-{index:06d}"


def _batches(cuts: list[Any], max_duration: float) -> Iterator[list[int]]:
    """Longest first, so that little is padding and a lack of memory shows at once."""
    waiting = sorted(range(len(cuts)), key=lambda index: -cuts[index].duration)
    while waiting:
        fitting = max_duration / max(cuts[waiting[0]].duration, 0.01)
        size = max(1, int(min(fitting, len(waiting))))
        yield waiting[:size]
        waiting = waiting[size:]
