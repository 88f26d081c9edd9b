"""The tasks that make a system from another one without gradient descent."""

from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import nn

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.recipe.data.batches import Split, plain_batches
from icefall_ts.recipe.models.checkpoints import load_model, save_checkpoint, snapshot_name
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.hybrid import FeedForward
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.models.system import TrainedSystem, load_compiler, load_tree
from icefall_ts.recipe.models.tandem import Tandem
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.recipe.settings.training import ModelSettings
from icefall_ts.trees import load_alignments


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
    utterances = [utterance for utterance in train.load() if utterance.name in aligned]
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
