"""Run an ensemble over a corpus once, and store its targets.

The cuts are taken in shards of a fixed size, and rank r of n makes shards r, r + n and so on.
Shard 7 is the folder shard-000007 of arrays, the manifest shard-000007.jsonl.gz, and
shard-000007.json, which is written last and so marks it as done. Shards do not depend on the
number of ranks, so a run can resume with another, and ranks need only share the folder.
"""

import hashlib
import itertools
import json
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from icefall_ts.engine import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import PathLike, atomic_path, write_text
from icefall_ts.losses import SequenceKLLoss, SequenceTargets
from icefall_ts.progress import progress
from icefall_ts.teachers import storage
from icefall_ts.teachers.cuts import load_features, read_cuts
from icefall_ts.teachers.ensemble import TeacherEnsemble
from icefall_ts.teachers.timing import timing_overlap

logger = logging.getLogger(__name__)

_LOG_EPSILON = math.log(1e-10)  # What lhotse pads features with.


@dataclass(frozen=True)
class TargetReport:
    """Sums over the shards that are done.

    Attributes:
        manifest: the cuts with their targets; None while other ranks still have shards to make.
        without_path: cuts that the denominator has no path for. The loss will drop them.
        frames, mass: of the other cuts; `mass` is the posterior that survived pruning.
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
    ensemble: TeacherEnsemble,
    loss: SequenceKLLoss,
    out_dir: PathLike,
    *,
    keep_mass: float = 0.99,
    max_outputs: int = 64,
    shard_size: int = 500,
    max_duration: float = 200.0,
    features: Callable[[Any], Any] = load_features,
    padding: float = _LOG_EPSILON,
) -> TargetReport:
    """Store `loss.targets` for every cut, and write `out_dir`/cuts.jsonl.gz with them attached.

    Finished shards are kept, so calling it again resumes. Under torchrun every rank calls it
    with the same cuts. If a process group exists, all return once all are done; otherwise the
    last to finish writes the manifest.

    Args:
        cuts: a lhotse CutSet, or its manifest.
        loss: the student's, with its teachers' trees, weights and way of combining them.
        keep_mass: each frame keeps its likeliest outputs until they hold this much probability,
        max_outputs: or until there are this many.
        shard_size: cuts a shard.
        max_duration: seconds of speech a batch, padding included.
        features: gives the teachers' features [T, D] of a cut; by default the stored ones.
        padding: the value that features are padded with.
    """
    if not 0 < keep_mass <= 1 or min(max_outputs, shard_size) < 1 or not max_duration > 0:
        raise InputError(
            "keep_mass must be in (0, 1], and max_outputs, shard_size and max_duration above zero"
        )
    maker = _ShardMaker(ensemble, loss, keep_mass, max_outputs, max_duration, features, padding)
    settings = {**maker.settings(), "shard_size": shard_size}
    folder, (rank, world_size) = Path(out_dir).resolve(), _rank()
    stream, total = _open(cuts, folder)

    expected: dict[Path, dict[str, Any]] = {}
    with progress(None, "targets", total=total, unit="cut", disable=rank > 0) as bar:
        for index, shard in enumerate(iter(lambda: list(itertools.islice(stream, shard_size)), [])):
            timing = json.dumps([(cut.id, cut.start, cut.duration) for cut in shard])
            stem = folder / f"shard-{index:06d}"
            expected[stem] = settings | {
                "list of cuts or cut timing": hashlib.sha256(timing.encode()).hexdigest()[:12],
                "folder": str(folder),
            }
            if finished_shard(stem, expected[stem]) is None and index % world_size == rank:
                sums = maker.make(shard, stem, bar.update, check_timing=index == 0)
                write_json(stem.with_suffix(".json"), {**sums, "for": expected[stem]})
            else:
                bar.update(len(shard))
    if not expected:
        raise InputError("there are no cuts to make targets for")
    if dist.is_available() and dist.is_initialized():
        dist.barrier()
    return _gather(folder, expected)


def _open(cuts: PathLike | Iterable[Any], folder: Path) -> tuple[Iterator[Any], int | None]:
    """The cuts, and their number if it is known."""
    if not isinstance(cuts, str | os.PathLike):
        lazy = getattr(cuts, "is_lazy", False)
        return iter(cuts), len(cuts) if isinstance(cuts, Sized) and not lazy else None
    if Path(cuts).resolve() == folder / "cuts.jsonl.gz":
        raise InputError(f"{cuts}: would be overwritten; choose another folder for the targets")
    # Counting also finds a damaged manifest before any work is done.
    return read_cuts(cuts), sum(1 for _ in read_cuts(cuts))


def _as_tensor(features: Any) -> Tensor:
    """An array is copied, since it may be a read-only view of a file."""
    return (features if torch.is_tensor(features) else torch.tensor(features)).float()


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
    if difference := storage.first_difference(made_for, expected):
        raise InputError(
            f"{path}: this shard was made with {difference}; use a new folder, or empty this one"
        )
    return sums


def _gather(folder: Path, expected: dict[Path, dict[str, Any]]) -> TargetReport:
    done = [sums for stem, wanted in expected.items() if (sums := finished_shard(stem, wanted))]
    totals: list[Any] = [sum(sums[column] for sums in done) for column in range(len(_SUMS))]
    if len(done) < len(expected):
        return TargetReport(None, *totals)
    with atomic_path(folder / "cuts.jsonl.gz") as scratch, open(scratch, "wb") as joined:
        for stem in expected:  # Gzip files, end to end, are a gzip file.
            joined.write(stem.with_suffix(".jsonl.gz").read_bytes())
    return TargetReport(folder / "cuts.jsonl.gz", *totals)


@dataclass
class _ShardMaker:
    ensemble: TeacherEnsemble
    loss: SequenceKLLoss
    keep_mass: float
    max_outputs: int
    max_duration: float
    features: Callable[[Any], Any]
    padding: float

    def settings(self) -> dict[str, Any]:
        """What the targets depend on."""
        student, weights = storage.student_identity(self.loss), self.loss.weights
        trees = [getattr(tree, "fingerprint", "")[:12] for tree in self.loss.teacher_trees or []]
        return {
            "format version": storage.FORMAT_VERSION,
            **student,
            "ensemble": self.ensemble.fingerprint[:12],
            "list of teacher trees": trees,
            "list of weights": None if weights is None else [float(each) for each in weights],
            "combine": self.loss.combine,
            "keep_mass": self.keep_mass,
            "max_outputs": self.max_outputs,
        }

    def make(
        self, cuts: list[Any], stem: Path, advance: Callable[[int], Any], check_timing: bool
    ) -> dict[str, float]:
        """Write a shard's arrays and manifest, and return its sums."""
        student, lines = storage.student_identity(self.loss), [""] * len(cuts)
        sums: dict[str, float] = dict.fromkeys(_SUMS, 0)
        for batch in self._batches(cuts):
            targets = self._targets([cuts[index] for index in batch], check_timing)
            check_timing = False
            for index, occupancy, frames, offset in zip(
                batch, targets.occupancy, targets.lengths.tolist(), targets.offset.tolist()
            ):
                usable = frames if math.isfinite(offset) else 0
                records, mass = storage.sparsify(
                    occupancy[:usable], self.keep_mass, self.max_outputs
                )
                path = stem / f"{index}.npy"
                cut = storage.attach(cuts[index], path, records, frames, offset, student)
                try:
                    lines[index] = json.dumps(cut.to_dict()) + "\n"
                except TypeError as error:
                    raise InputError(f"cut {cut.id!r} does not fit a manifest: {error}") from error
                if not usable:
                    logger.warning("cut %r has no path in its %d frames", cut.id, frames)
                values = 1, not usable, cut.duration, usable, mass, path.stat().st_size
                sums = {name: sums[name] + value for name, value in zip(_SUMS, values)}
            advance(len(batch))
        write_text(stem.with_suffix(".jsonl.gz"), "".join(lines))
        sums["bytes"] += stem.with_suffix(".jsonl.gz").stat().st_size
        return sums

    def _batches(self, cuts: list[Any]) -> Iterator[list[int]]:
        """Longest first, so that little is padding and a lack of memory shows at once."""
        waiting = sorted(range(len(cuts)), key=lambda index: -cuts[index].duration)
        while waiting:
            fitting = self.max_duration / max(cuts[waiting[0]].duration, 0.01)
            size = max(1, int(min(fitting, len(waiting))))
            yield waiting[:size]
            waiting = waiting[size:]

    def _targets(self, cuts: list[Any], check_timing: bool) -> SequenceTargets:
        inputs = [_as_tensor(self.features(cut)) for cut in cuts]
        for cut, x in zip(cuts, inputs):
            if x.dim() != 2 or x.shape[1:] != inputs[0].shape[1:]:
                raise InputError(f"cut {cut.id!r}: features {list(x.shape)} do not fit the others")
        padded = torch.nn.utils.rnn.pad_sequence(inputs, True, self.padding)
        device = next(self.ensemble.parameters(), padded).device
        try:
            teachers = self.ensemble(padded.to(device), torch.tensor([len(x) for x in inputs]))
            for name, scores in zip(self.ensemble.names, teachers):
                scores.check_numbers(name)  # Under float16 too: stored targets cannot be skipped.
            targets = self.loss.targets(teachers)
        except InputError as error:
            raise InputError(f"{error} (in the batch of cuts {[c.id for c in cuts]})") from error
        if check_timing and len(teachers) > 1 and targets.offset.isfinite().any():
            # A few utterances tell, and intersect states make this wide.
            sample = [Scores(t.log_probs[:8], t.lengths[:8]) for t in teachers]
            trees, scale = self.loss.teacher_trees, self.loss.acoustic_scale
            timing_overlap(sample, self.loss.graph_compiler, trees, scale)
        return targets
