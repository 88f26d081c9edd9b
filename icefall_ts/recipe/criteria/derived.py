"""The criteria that make a system from another one without gradient descent, and their tasks."""

from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.recipe.criteria.base import Criterion, Misfit, Sources
from icefall_ts.recipe.data.batches import Split, plain_batches
from icefall_ts.recipe.models.checkpoints import load_model, save_checkpoint, snapshot_name
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.hybrid import FeedForward
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.models.system import TrainedSystem, load_compiler, load_tree
from icefall_ts.recipe.models.tandem import Tandem
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.recipe.runner.stages import MMI
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.settings.training import ModelSettings
from icefall_ts.recipe.supervision.base import Alignments, Planner
from icefall_ts.trees import load_alignments


class Checkpoint(Criterion):
    """`init` itself, or as it was after an epoch or at a snapshot."""

    name = "none"
    reads = ("checkpoint", "snapshot")
    regularisers = ()
    is_trained = False
    needs_init = trains_transducers = True

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        system = settings.systems[name]
        if system.checkpoint and system.snapshot:
            raise Misfit("snapshot", "cannot go with checkpoint; give one of them")

    @classmethod
    def describe(cls, settings: Settings, name: str) -> list[str]:
        system = settings.systems[name]
        if system.checkpoint:
            return [f"{system.init} at epoch {_epoch_of(settings, system)}"]
        if system.snapshot:
            return [system.init, f"snapshot {system.snapshot} from the end"]
        return [system.init]

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return []

    @classmethod
    def plan_model(cls, plan: Planner, name: str) -> None:
        system = plan.settings.systems[name]
        when = {"epoch": _epoch_of(plan.settings, system)}
        if system.snapshot:
            when["snapshot"] = system.snapshot
        plan.add(MMI, f"models/{name}", take_checkpoint, source=plan.trained(system.init), **when)


def _epoch_of(settings: Settings, system: SystemSettings) -> int | None:
    """The epoch of `init` that a checkpoint or snapshot is from; None for its final model."""
    last = settings.systems[system.init].training.epochs
    if system.checkpoint:
        return last + 1 - system.checkpoint
    return last if system.snapshot else None


class MaximumLikelihood(Criterion):
    """A tandem system on the bottleneck of `init`."""

    name, title = "maximum-likelihood", "maximum likelihood"
    reads = regularisers = ()
    is_trained = False
    needs_init = True
    changes_of_model = ("dropout", "network", "components")

    @classmethod
    def inherit(cls, system: SystemSettings, values: dict[str, Any]) -> None:
        values["model"]["network"] = "tandem"

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        system = settings.systems[name]
        source = settings.systems[system.init].model
        if source.network != "feed-forward" or not source.bottleneck:
            raise Misfit("init", "must be a feed-forward system with a bottleneck")
        if system.model.network != "tandem":
            raise Misfit("model.network", f"must be tandem, not {system.model.network}")
        aligner = settings.aligner_of(settings.system_topology(name))
        if aligner and settings.systems[aligner].model.subsampling != system.model.subsampling:
            raise Misfit("model.subsampling", f"must be that of {aligner}, whose frames it fits")

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Alignments]

    @classmethod
    def plan_model(cls, plan: Planner, name: str) -> None:
        system, topology = plan.settings.systems[name], plan.settings.system_topology(name)
        plan.add(
            MMI,
            f"models/{name}",
            fit_tandem,
            source=plan.trained(system.init),
            settings=system.model,
            hardware=plan.hardware,
            train=plan.train,
            alignments=plan.alignments(topology),
            lang=plan.lang,
            topology=topology,
        )


def take_checkpoint(
    folder: Path, source: TrainedSystem, epoch: int | None, snapshot: int = 0
) -> None:
    """Write a model.pt with the weights that `source` has in the end, or had after an epoch.

    With `snapshot`, they are those of that snapshot within the epoch.
    """
    path = source.model
    if epoch:
        path = path.with_name(snapshot_name(epoch, snapshot) if snapshot else f"epoch-{epoch}.pt")
    if not path.exists():
        raise InputError(
            f"{path}: {folder.name} needs this checkpoint, which has been deleted; delete "
            f"{path.parent} as well, to train it again"
        )
    _write_system(folder, load_model(path, network=source.network), source)


@torch.no_grad()
def fit_tandem(
    folder: Path,
    source: TrainedSystem,
    settings: ModelSettings,
    hardware: Hardware,
    train: Split,
    alignments: Path,
    lang: Path,
    topology: str,
) -> None:
    """Write a tandem system on the bottleneck of `source`, trained by maximum likelihood."""
    compiler = load_compiler(lang, topology=topology, tree=load_tree(source.tree))
    aligned = load_alignments(alignments)
    utterances = [u for u in train.load(settings.subsampling) if u.name in aligned]
    sizes = utterances[0].features.shape[1], compiler.num_outputs
    tandem = cast(Tandem, make_network(*sizes, settings)).to(hardware.device).eval()
    tandem.trunk.load_state_dict(cast(FeedForward, source.load_model("cpu")).trunk.state_dict())
    frames, outputs = [], []
    with costed(folder):
        for batch in plain_batches(utterances):
            hidden, _ = tandem.trunk(batch.features.to(hardware.device), batch.lengths)
            frames += [rows[: u.num_frames] for u, rows in zip(batch.utterances, hidden)]
            outputs += [compiler.outputs(aligned[u.name]) for u in batch.utterances]
        states = torch.from_numpy(np.concatenate(outputs)).to(hardware.device)
        progress = tandem.fit(torch.cat(frames), states)
    _write_system(folder, tandem.cpu(), source, log_likelihoods=progress, precision="float32")


def _write_system(folder: Path, model: nn.Module, source: TrainedSystem, **more: object) -> None:
    save_checkpoint(folder / "model.pt", model)
    own = {"parameters": sum(weights.numel() for weights in model.parameters()), "epochs": []}
    history = read_json(source.model.with_name("history.json"))
    write_json(folder / "history.json", history | own | more)
