"""The task that trains a system, whatever its criterion: epochs, checkpoints and logs."""

import functools
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from icefall_ts.errors import InputError, MissingDependencyError, require
from icefall_ts.formats.documents import write_json
from icefall_ts.progress import progress
from icefall_ts.recipe.corpora.corpus import evenly_spaced
from icefall_ts.recipe.criteria import criterion_of
from icefall_ts.recipe.data.batches import Epoch, Split
from icefall_ts.recipe.data.features import filterbank_for
from icefall_ts.recipe.models.checkpoints import read_checkpoint, save_checkpoint, snapshot_name
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.models.system import TrainedSystem, load_tree, training_compiler
from icefall_ts.recipe.runner import ranks
from icefall_ts.recipe.runner.cost import cpu_seconds
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.supervision.base import Setup
from icefall_ts.recipe.supervision.copies import AS_STORED
from icefall_ts.recipe.training.trainer import Log, Trainer
from icefall_ts.teachers import average_checkpoints
from icefall_ts.trees import load_alignments

logger = logging.getLogger(__name__)


@ranks.on_all_ranks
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
    targets: Path | None = None,
    held_back: Path | None = None,
    copies: Sequence[Path] = (),
) -> None:
    """Train to model.pt and history.json, or go on from the last epoch-N.pt.

    Args:
        init: a checkpoint of the same network to start from, in place of random weights.
        lattices, targets, held_back, copies: as in `Setup`.
    """
    compiler = training_compiler(lang, hardware.device, topology, load_tree(tree))
    utterances = train.load(settings.model.subsampling)
    held_out = evenly_spaced(dev.load(settings.model.subsampling), settings.training.dev_utterances)
    if alignments:
        aligned = load_alignments(alignments)  # The aligner has named those that it left out.
        utterances = [
            replace(u, alignment=aligned[u.name]) for u in utterances if u.name in aligned
        ]
    _draw_from(seed, settings.seed, 0)
    model = make_network(utterances[0].features.shape[1], compiler.num_outputs, settings.model)
    if init:
        model.load_state_dict(read_checkpoint(init)["model"])
    setup = Setup(
        compiler,
        settings,
        teachers,
        hardware,
        utterances,
        lattices,
        train=train,
        copies=copies,
        targets=targets,
        held_back=held_back,
    )
    criterion = criterion_of(settings).build(setup)
    dev_criterion = criterion.on_dev(setup)
    criterion.prepare(model)
    training, leads = settings.training, ranks.rank() == 0
    trainer = Trainer(model.to(hardware.device), criterion, training, hardware, folder.name)

    workers = training.workers
    if workers < 0:  # On a CPU they would only take cores from the network.
        workers = 0 if hardware.device == "cpu" else 2
    is_augmented = any(source.is_augmented for source in criterion.sources)
    augmentation = AS_STORED if is_augmented else settings.augmentation
    filterbank = filterbank_for(train.features, augmentation)
    kept = min(training.average, training.epochs)
    history = trainer.resume(folder, kept)
    epochs = range(len(history) + 1, training.epochs + 1)
    shown = {"initial": len(history), "total": training.epochs, "disable": not leads}
    with _tensorboard(folder, training.tensorboard and leads, trainer.updates) as log:
        for epoch in (bar := progress(epochs, folder.name, unit="epoch", **shown)):
            start = cpu_seconds()
            rng = _draw_from(seed, settings.seed, epoch)
            batches = Epoch(
                criterion.speech(utterances, epoch),
                training.batch_seconds,
                augmentation,
                rng,
                rank=ranks.rank(),
                world_size=ranks.world_size(),
                workers=workers,
                filterbank=filterbank,
            )
            if epoch == 1 and training.snapshots > len(batches):
                raise InputError(
                    f"{folder.name}: an epoch has {len(batches)} updates, too few for "
                    f"{training.snapshots} snapshots; lower training.snapshots or batch_seconds"
                )
            snapshots = training.snapshots if leads and epoch == training.epochs else 0
            due = snapshot_steps(len(batches), snapshots)
            save = functools.partial(_save_snapshots, folder, model, epoch, due)
            record = trainer.train_epoch(batches, epoch, log, save)
            record["dev_mmi"] = trainer.evaluate(dev_criterion, held_out)
            log("dev/mmi", record["dev_mmi"], trainer.updates)
            spent = ranks.summed({"cpu_seconds": cpu_seconds() - start})
            history.append(record | {"cpu_seconds": round(spent["cpu_seconds"], 3)})
            bar.set_postfix(loss=record["loss"], dev_mmi=record["dev_mmi"], refresh=False)
            if leads:
                state = trainer.state() | {"history": history}
                save_checkpoint(folder / f"epoch-{epoch}.pt", model, **state)
                (folder / f"epoch-{epoch - kept}.pt").unlink(missing_ok=True)
    if not leads:
        return

    last = [folder / f"epoch-{training.epochs - back}.pt" for back in range(kept)]
    model.load_state_dict(average_checkpoints([read_checkpoint(path)["model"] for path in last]))
    save_checkpoint(folder / "model.pt", model)
    summary = {
        "outputs": compiler.num_outputs,
        "parameters": sum(weights.numel() for weights in model.parameters()),
        "precision": hardware.precision,
        "ranks": ranks.world_size(),
    }
    write_json(folder / "history.json", summary | {"epochs": history})


def snapshot_steps(updates: int, snapshots: int) -> list[int]:
    """Evenly spaced updates of an epoch, counted from 1, from its last one backwards."""
    return [math.ceil(updates * share / snapshots) for share in range(snapshots, 0, -1)]


def _save_snapshots(
    folder: Path, model: torch.nn.Module, epoch: int, due: Sequence[int], step: int
) -> None:
    for back, wanted in enumerate(due, start=1):
        if step == wanted:
            save_checkpoint(folder / snapshot_name(epoch, back), model)


def _draw_from(*seeds: int) -> np.random.Generator:
    """Seed torch and a generator. Each epoch starts afresh, so resuming changes nothing."""
    rng = np.random.default_rng(seeds)
    torch.manual_seed(int(rng.integers(2**62)) + ranks.rank())
    return rng


@contextmanager
def _tensorboard(folder: Path, wanted: bool, updates: int) -> Iterator[Log]:
    """Logs to `folder`/tensorboard, and hides what an interrupted run wrote after `updates`."""
    package = None
    try:
        if wanted:
            package = require("torch.utils.tensorboard", "Install it with: pip install tensorboard")
    except MissingDependencyError as error:
        logger.warning("training without TensorBoard: %s", error)
    if package is None:
        yield lambda name, value, update: None
        return
    with package.SummaryWriter(str(folder / "tensorboard"), purge_step=updates + 1) as writer:
        yield writer.add_scalar
