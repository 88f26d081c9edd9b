"""What every patched train.py shares: flags, teachers, stored targets and the log."""

import argparse
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from icefall_ts.errors import InputError
from icefall_ts.plugin.checkpoints import Build
from icefall_ts.plugin.flags import Flag, Flags, add_flags
from icefall_ts.teachers import (
    Filterbanks,
    TargetReport,
    attach_targets,
    generate_targets,
    read_targets,
)
from icefall_ts.teachers.stored.reading import stored_temperature

logger = logging.getLogger(__name__)


class Training:
    """The base of the object `ts` in a patched train.py. Until `start`, it has no flags."""

    _FLAGS: Sequence[Flag] = ()

    def __init__(self) -> None:
        self.flags = Flags(self._FLAGS, {})
        self.params: Any = None
        self._ensemble: Any = None
        self._kl: Any = None
        self._device = torch.device("cpu")
        self._collate: Callable[[Any], Any] | None = None
        self._parts: dict[str, float] = {}
        self._own_log: _OwnLog | None = None

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        add_flags(parser, self._FLAGS)

    def start(self, params: Any) -> None:
        """Read the flags, and refuse those that do not go together."""
        self.flags, self.params = Flags(self._FLAGS, params), params
        taught = "--teachers or --targets"
        self.flags.only_with(self.is_student, taught, "teacher_weight", "temperature")
        self.flags.only_with(self.flags.teachers, "--teachers", "combine", "ensemble_weights")

    @property
    def is_student(self) -> bool:
        return bool(self.flags.teachers or self.flags.targets)

    def model(self, build: Build) -> nn.Module:
        """The student, built as the recipe does it. The teachers are built in the same way."""
        return build(self.params)

    def loader(self, make_loader: Callable[..., Any]) -> Callable[..., Any]:
        """Wraps `train_dataloaders`, so that its batches carry the stored targets."""
        if not self.flags.targets:
            return make_loader

        def with_targets(cuts: Any, *args: Any, **kwargs: Any) -> Any:
            folder = Path(self.flags.targets)
            if self._ensemble is not None:
                logger.info("%s: %s", folder, self._store_targets(cuts, folder))
            loader = make_loader(read_targets(folder, cuts), *args, **kwargs)
            attach_targets(loader, self._kl, self.params.get("subsampling_factor"))
            self._collate = loader.collate_fn
            return loader

        return with_targets

    def report(self, info: Any) -> Any:
        """Add each part of the last loss to the recipe's MetricsTracker."""
        info.update(self._parts)
        self._parts = {}
        return info

    def log_to(self, tb_writer: Any) -> None:
        """Log the parts ourselves, for a recipe that has no MetricsTracker."""
        self._own_log = _OwnLog(self.params, tb_writer)

    @property
    def _temperature(self) -> float:
        """Stored targets bring their own, unless the flag insists on another."""
        if self.flags.teachers or "temperature" in self.flags.given:
            return self.flags.temperature
        return stored_temperature(self.flags.targets)

    def _store_targets(self, cuts: Any, folder: Path, **options: Any) -> TargetReport:
        """The teachers hear each cut as it is, whatever the student's augmentation."""
        if self.params.get("on_the_fly_feats"):
            options["features"] = Filterbanks(self.params.feature_dim)
        self._ensemble.to(self._device)
        report = generate_targets(
            cuts, self._ensemble, self._kl, folder, copy_data=False, **options
        )
        self._ensemble.cpu()
        return report

    def _stored_targets(self, batch: dict[str, Any]) -> Any:
        if self._collate is None:
            raise InputError("--targets needs a recipe that trains on one corpus, in one loader")
        # icefall's check of memory takes its batches from the dataset, and not from the loader.
        return (batch if "targets" in batch else self._collate(batch))["targets"]

    def _note(self, metrics: dict[str, float]) -> None:
        self._parts = {name: value for name, value in metrics.items() if name.endswith("_loss")}
        if self._own_log is not None:
            self._own_log.add(self._parts, metrics["frames"])


class _OwnLog:
    """The mean of each part for a frame, since the last line."""

    def __init__(self, params: Any, tb_writer: Any) -> None:
        self._params, self._tb_writer = params, tb_writer
        self._sums: Counter[str] = Counter()
        self._frames = 0.0
        self._batches = 0

    def add(self, parts: dict[str, float], frames: float) -> None:
        self._sums.update(parts)
        self._frames += frames
        if self._batches % self._params.log_interval == 0:
            means = {name: total / max(self._frames, 1) for name, total in self._sums.items()}
            step = self._params.batch_idx_train
            logger.info("Update %d, %s", step, ", ".join(f"{k}={v:.4g}" for k, v in means.items()))
            for name, mean in means.items() if self._tb_writer is not None else ():
                self._tb_writer.add_scalar(f"train/part_{name}", mean, step)
            self._sums, self._frames = Counter(), 0.0
        self._batches += 1
