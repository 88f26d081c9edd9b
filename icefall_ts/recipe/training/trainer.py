"""The updates of one network: its optimiser, schedule, mixed precision and ranks."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import NotFiniteError, Scores
from icefall_ts.errors import InputError
from icefall_ts.losses.overflow import MOST_IN_A_ROW
from icefall_ts.progress import progress
from icefall_ts.recipe.criteria import Criterion
from icefall_ts.recipe.data.batches import Batch, Epoch, Utterance, plain_batches
from icefall_ts.recipe.models.checkpoints import read_checkpoint
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.xent_branch import WithXentBranch
from icefall_ts.recipe.runner import ranks
from icefall_ts.recipe.settings.training import TrainingSettings
from icefall_ts.recipe.training.muon import Muon
from icefall_ts.scoring.wer import listing

Log = Callable[[str, float, int], object]
"""Takes a name, a value and the number of the update."""

_WARM_UP = 0.1
_LAST_RATE = 0.05
_MAX_GRADIENT_NORM = 1.0
_SMALLEST_LOSS_SCALE = 2.0**-10
_REMEDY = "set training.precision to bfloat16 or float32, or lower training.learning_rate"


def learning_rate_share(done: float, schedule: str = "linear") -> float:
    """The share of the peak rate when the share `done` of training is over."""
    if done < _WARM_UP:
        return done / _WARM_UP
    if schedule == "exponential":
        return _LAST_RATE ** ((done - _WARM_UP) / (1 - _WARM_UP))
    return 1 - (1 - _LAST_RATE) * (done - _WARM_UP) / (1 - _WARM_UP)


class Trainer:
    """Under torchrun each rank has one, and all make the same calls."""

    def __init__(
        self,
        model: nn.Module,
        criterion: Criterion,
        settings: TrainingSettings,
        hardware: Hardware,
        name: str,
    ) -> None:
        self.updates = 0
        self._model, self._criterion, self._settings = model, criterion, settings
        self._hardware, self._name = hardware, name
        self._branched = WithXentBranch(model) if settings.xent_branch else None
        self._trained = model if self._branched is None else self._branched
        self._optimizer = _optimizer(self._trained, settings, hardware)
        self._scaler = _gradient_scaler(hardware)
        self._parallel = self._trained
        if ranks.world_size() > 1:
            self._parallel = nn.parallel.DistributedDataParallel(
                self._trained, find_unused_parameters=True
            )

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs beside the weights, under icefall's names."""
        state = {
            "optimizer": self._optimizer.state_dict(),
            "grad_scaler": self._scaler.state_dict(),
        }
        if self._branched is not None:
            state["xent_branch"] = self._branched.branch.state_dict()
        return state

    def resume(self, folder: Path, kept: int) -> list[dict[str, Any]]:
        """Load the newest checkpoint, if the run can go on from it, and return its history."""
        epochs = self._settings.epochs
        saved = [n for n in range(1, epochs + 1) if (folder / f"epoch-{n}.pt").exists()]
        if not saved or not set(saved) >= set(range(epochs - kept + 1, saved[-1])):
            return []
        content = read_checkpoint(folder / f"epoch-{saved[-1]}.pt")
        self._model.load_state_dict(content["model"])
        if self._branched is not None:
            self._branched.branch.load_state_dict(content["xent_branch"])
        self._optimizer.load_state_dict(content["optimizer"])
        if content.get("grad_scaler"):  # Earlier epochs may have run on other hardware.
            self._scaler.load_state_dict(content["grad_scaler"])
        self.updates = sum(record["updates"] for record in content["history"])
        return content["history"]

    def train_epoch(
        self,
        batches: Epoch,
        epoch: int,
        log: Log,
        after_step: Callable[[int], None] = lambda step: None,
    ) -> dict[str, Any]:
        """`after_step` is told the number, from 1, of each update of this epoch once it is made."""
        settings, totals = self._settings, Counter[str]()
        self._parallel.train()
        bar = progress(batches, f"epoch {epoch}", delay=20, disable=ranks.rank() > 0)
        for step, (batch, frames) in enumerate(zip(bar, batches.frames, strict=True), 1):
            done = (epoch - 1 + step / len(batches)) / settings.epochs
            rate = settings.learning_rate * learning_rate_share(done, settings.schedule)
            self._optimizer.zero_grad()
            if batch is None:
                self._scaler.scale(self._idle_loss()).backward()
                self._update(rate, [], overflows=0)
                after_step(step)
                continue
            metrics = self._backward(batch, frames)
            norm = self._update(rate, batch.utterances, metrics["overflows"])
            after_step(step)
            if metrics["overflows"]:
                totals["overflows"] += 1
                continue
            totals.update(metrics)
            log("train/loss", metrics["loss"] / max(metrics["frames"], 1), self.updates)
            log("train/learning_rate", rate, self.updates)
            log("train/gradient_norm", norm, self.updates)
        summed = Counter(ranks.summed(totals))
        if summed["overflows"] and not summed["frames"]:
            raise InputError(f"{self._name}: all of epoch {epoch} overflowed in float16; {_REMEDY}")
        if not summed["frames"]:
            raise InputError(f"{self._name}: no training utterance is long enough for its text")
        return {
            "epoch": epoch,
            "updates": len(batches),
            "dropped": int(summed["dropped"]),
            "overflows": int(summed["overflows"]),
            "loss": summed["loss"] / summed["frames"],
            "criterion_cpu_seconds": round(summed["criterion_cpu_seconds"], 3),
        }

    @torch.no_grad()
    def evaluate(self, criterion: Criterion, utterances: Sequence[Utterance]) -> float:
        """The loss per frame."""
        self._model.eval()
        totals, share = {"loss": 0.0, "frames": 0}, utterances[ranks.rank() :: ranks.world_size()]
        for batch in plain_batches(share) if share else ():
            scores = self._hardware.score(self._model, batch.features, batch.lengths)
            if self._scaler.is_enabled() and not scores.log_probs.isfinite().all():
                in_float32 = Hardware(self._hardware.device)
                scores = in_float32.score(self._model, batch.features, batch.lengths)
            totals["loss"] += criterion(scores, batch).item()
            totals["frames"] += criterion.loss.metrics["frames"]
        summed = ranks.summed(totals)
        return summed["loss"] / max(summed["frames"], 1)

    def _backward(self, batch: Batch, frames: int) -> dict[str, float]:
        """Compute the gradient of the loss per frame, and return the criterion's metrics.

        The backward pass pauses at the scores, so that the criterion is timed on its own.
        """
        # An overflow would stay in batch normalisation's running statistics for good.
        buffers = list(self._model.buffers()) if self._scaler.is_enabled() else []
        before = [buffer.clone() for buffer in buffers]
        scores = self._hardware.score(self._parallel, batch.features, batch.lengths)
        start = time.process_time()
        log_probs = scores.log_probs.detach().requires_grad_()
        loss = self._loss(scores.with_log_probs(log_probs), batch)
        # The ranks' gradients are averaged, and their sum is wanted.
        self._scaler.scale(loss * ranks.world_size() / frames).backward()
        seconds = time.process_time() - start
        scores.log_probs.backward(log_probs.grad)
        metrics = self._criterion.loss.metrics
        if metrics["overflows"]:
            for buffer, value in zip(buffers, before):
                buffer.copy_(value)
        return metrics | {"criterion_cpu_seconds": seconds}

    def _loss(self, scores: Scores, batch: Batch) -> Tensor:
        """The criterion in full precision. If a model overflowed in float16, NaN."""
        criterion = self._criterion if self._branched is None else self._criterion.with_xent_branch
        try:
            return criterion(scores, batch)
        except NotFiniteError:
            if not self._scaler.is_enabled():
                raise
        try:
            # Under autocast the loss counts and warns, and raises only if overflows persist.
            with torch.autocast(scores.log_probs.device.type, torch.float16):
                return criterion(scores, batch)
        except NotFiniteError as error:
            raise InputError(
                f"{self._name}: {MOST_IN_A_ROW} batches in a row overflowed in float16; {_REMEDY}"
            ) from error

    def _idle_loss(self) -> Tensor:
        """Zero, by way of the network: the other ranks wait for a gradient from this one too."""
        description = vars(self._model)["description"]
        bins, subsampling = description["num_features"], description["subsampling"]
        features = torch.randn(20 * subsampling, bins).numpy()
        noise = Batch.of([Utterance("", features, subsampling=subsampling)] * 2)
        return (
            0 * self._hardware.score(self._parallel, noise.features, noise.lengths).log_probs.sum()
        )

    def _update(self, rate: float, utterances: Sequence[Utterance], overflows: float) -> float:
        """Take a step, and return the gradient's norm. In float16, an overflow skips it."""
        for group in self._optimizer.param_groups:
            group["lr"] = rate
        self._scaler.unscale_(self._optimizer)
        norm = float(nn.utils.clip_grad_norm_(self._trained.parameters(), _MAX_GRADIENT_NORM))
        self.updates += 1
        # All ranks have the same norm, so all of them ask.
        if not math.isfinite(norm) and ranks.summed({"overflows": overflows})["overflows"]:
            self._scaler.update(self._scaler.get_scale())  # The scale had no part in it.
            return norm
        can_rescale = self._scaler.is_enabled() and self._scaler.get_scale() > _SMALLEST_LOSS_SCALE
        if not math.isfinite(norm) and not can_rescale:
            raise InputError(
                f"{self._name} diverged at update {self.updates}, so lower "
                f"training.learning_rate; the batch held {listing([u.name for u in utterances])}"
            )
        self._scaler.step(self._optimizer)
        self._scaler.update()
        return norm


def _optimizer(model: nn.Module, settings: TrainingSettings, hardware: Hardware) -> Any:
    """Only matrices decay. Muon leaves the last of them, the output layers, to AdamW."""
    matrices = [p for p in model.parameters() if p.dim() > 1]
    vectors: dict[str, Any] = {
        "params": [p for p in model.parameters() if p.dim() <= 1],
        "weight_decay": 0.0,
    }
    adam: dict[str, Any] = {
        "betas": (0.9, 0.98),
        "weight_decay": settings.weight_decay,
        "foreach": True,
    }
    if settings.optimizer == "adamw":
        return torch.optim.AdamW([{"params": matrices}, vectors], **adam)
    outputs = 2 if settings.xent_branch else 1
    hidden: dict[str, Any] = {"params": matrices[:-outputs], "orthogonal": True}
    dtype = torch.bfloat16 if hardware.precision == "bfloat16" else torch.float32
    return Muon([hidden, {"params": matrices[-outputs:]}, vectors], dtype, **adam)


def _gradient_scaler(hardware: Hardware) -> Any:
    """It keeps float16 gradients from vanishing, and with other types does nothing."""
    options: dict[str, Any] = {"init_scale": 2.0**10, "enabled": hardware.precision == "float16"}
    if hasattr(torch.amp, "GradScaler"):  # From torch 2.3.
        return torch.amp.GradScaler(torch.device(hardware.device).type, **options)
    return torch.cuda.amp.GradScaler(**options)
