"""The training loop, which every criterion shares."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.errors import InputError
from icefall_ts.recipe.criteria import Criterion, Mmi, make_criterion
from icefall_ts.recipe.data import Epoch, Split, Utterance, plain_batches
from icefall_ts.recipe.model import Hardware, Tdnn, read_checkpoint, save_checkpoint
from icefall_ts.recipe.progress import progress
from icefall_ts.recipe.settings import SystemSettings
from icefall_ts.recipe.system import TrainedSystem, load_tree
from icefall_ts.recipe.tasks import write_json
from icefall_ts.scoring.wer import listing
from icefall_ts.teachers import average_checkpoints
from icefall_ts.trees import load_alignments

_HISTORY_VERSION = 1
_WARM_UP = 0.1
_LAST_RATE = 0.05
_MAX_GRADIENT_NORM = 1.0


def train_system(
    folder: Path,
    settings: SystemSettings,
    seed: int,
    hardware: Hardware,
    train: Split,
    dev: Split,
    lang: Path,
    topology: str,
    tree: Path | None,
    alignments: Path | None,
    teachers: Sequence[TrainedSystem],
    init: Path | None = None,
    lattices: Sequence[Path] = (),
) -> None:
    """Train to model.pt and history.json, or go on from the last epoch-N.pt.

    Args:
        init: a checkpoint of the same network to start from, in place of random weights.
        lattices: of the training set, for the criteria that need them.
    """
    compiler = MmiTrainingGraphCompiler(
        lang, device=hardware.device, topology=topology, tree=load_tree(tree)
    )
    utterances, held_out = train.load(), dev.load()
    if alignments:
        aligned = load_alignments(alignments)  # The aligner has named those that it left out.
        utterances = [
            replace(u, alignment=aligned[u.name]) for u in utterances if u.name in aligned
        ]
    _draw_from(seed, settings.seed, 0)
    model = Tdnn(utterances[0].features.shape[1], compiler.num_outputs, settings.model)
    if init:
        model.load_state_dict(read_checkpoint(init)["model"])
    criterion = make_criterion(compiler, settings, teachers, hardware, utterances, lattices)
    criterion.prepare(model)
    trainer = _Trainer(model.to(hardware.device), criterion, settings, hardware)

    training = settings.training
    kept = min(training.average, training.epochs)
    history = trainer.resume(folder, kept)
    epochs = range(len(history) + 1, training.epochs + 1)
    bar = progress(epochs, folder.name, initial=len(history), total=training.epochs, unit="epoch")
    for epoch in bar:
        start = time.process_time()
        rng = _draw_from(seed, settings.seed, epoch)
        batches = Epoch(utterances, training.batch_seconds, settings.augmentation, rng)
        record = trainer.train_epoch(batches, epoch, folder.name)
        record["dev_mmi"] = trainer.evaluate(Mmi(compiler), held_out)
        history.append(record | {"cpu_seconds": round(time.process_time() - start, 3)})
        bar.set_postfix(loss=record["loss"], dev_mmi=record["dev_mmi"], refresh=False)
        state = {"optimizer": trainer.optimizer.state_dict(), "history": history}
        save_checkpoint(folder / f"epoch-{epoch}.pt", model, **state)
        (folder / f"epoch-{epoch - kept}.pt").unlink(missing_ok=True)

    last = [folder / f"epoch-{training.epochs - back}.pt" for back in range(kept)]
    model.load_state_dict(average_checkpoints([read_checkpoint(path)["model"] for path in last]))
    save_checkpoint(folder / "model.pt", model)
    summary = {
        "version": _HISTORY_VERSION,
        "outputs": compiler.num_outputs,
        "parameters": sum(weights.numel() for weights in model.parameters()),
        "precision": "bfloat16" if hardware.bfloat16 else "float32",
    }
    write_json(folder / "history.json", summary | {"epochs": history})


def _draw_from(*seeds: int) -> np.random.Generator:
    """Seed torch and a generator. Each epoch starts afresh, so resuming changes nothing."""
    rng = np.random.default_rng(seeds)
    torch.manual_seed(int(rng.integers(2**62)))
    return rng


def learning_rate_share(done: float) -> float:
    """The share of the peak rate when the share `done` of training is over."""
    if done < _WARM_UP:
        return done / _WARM_UP
    return 1 - (1 - _LAST_RATE) * (done - _WARM_UP) / (1 - _WARM_UP)


@dataclass
class _Trainer:
    model: Tdnn
    criterion: Criterion
    settings: SystemSettings
    hardware: Hardware

    def __post_init__(self) -> None:
        decay = self.settings.training.weight_decay
        parameters = list(self.model.parameters())
        groups = [
            {"params": [p for p in parameters if p.dim() > 1], "weight_decay": decay},
            {"params": [p for p in parameters if p.dim() <= 1], "weight_decay": 0.0},
        ]
        self.optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.98), foreach=True)

    def resume(self, folder: Path, kept: int) -> list[dict[str, Any]]:
        """Load the newest checkpoint, if the run can go on from it, and return its history."""
        epochs = self.settings.training.epochs
        saved = [n for n in range(1, epochs + 1) if (folder / f"epoch-{n}.pt").exists()]
        if not saved or not set(saved) >= set(range(epochs - kept + 1, saved[-1])):
            return []
        content = read_checkpoint(folder / f"epoch-{saved[-1]}.pt")
        self.model.load_state_dict(content["model"])
        self.optimizer.load_state_dict(content["optimizer"])
        return content["history"]

    def train_epoch(self, batches: Epoch, epoch: int, name: str) -> dict[str, Any]:
        training = self.settings.training
        self.model.train()
        totals: Counter[str] = Counter()
        for step, batch in enumerate(batches, start=1):
            done = (epoch - 1 + step / len(batches)) / training.epochs
            for group in self.optimizer.param_groups:
                group["lr"] = training.learning_rate * learning_rate_share(done)
            scores = self.hardware.score(self.model, batch.features, batch.lengths)
            loss = self.criterion(scores, batch)
            self.optimizer.zero_grad()
            (loss / scores.lengths.sum()).backward()
            norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), _MAX_GRADIENT_NORM)
            if not math.isfinite(norm):
                raise InputError(
                    f"{name} diverged in epoch {epoch}, so lower training.learning_rate; the batch "
                    f"held {listing([utterance.name for utterance in batch.utterances])}"
                )
            self.optimizer.step()
            totals.update(self.criterion.loss.metrics)
        if not totals["frames"]:
            raise InputError(f"{name}: no training utterance is long enough for its transcript")
        return {
            "epoch": epoch,
            "updates": len(batches),
            "dropped": int(totals["dropped"]),
            "loss": totals["loss"] / totals["frames"],
        }

    @torch.no_grad()
    def evaluate(self, criterion: Criterion, utterances: Sequence[Utterance]) -> float:
        """The loss per frame."""
        self.model.eval()
        total, frames = 0.0, 0
        for batch in plain_batches(utterances):
            scores = self.hardware.score(self.model, batch.features, batch.lengths)
            total += criterion(scores, batch).item()
            frames += criterion.loss.metrics["frames"]
        return total / max(frames, 1)
