"""The criteria of the recipe. Settings, checks, plan, trainer and report all ask `criterion_of`."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from torch import nn

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import ArpaModel
from icefall_ts.recipe.criteria import derived, on_frames, on_graphs, on_lattices, on_tokens, stock
from icefall_ts.recipe.criteria.base import Criterion, Mmi
from icefall_ts.recipe.criteria.own import criterion_of_loss
from icefall_ts.recipe.data.batches import Utterance
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem
from icefall_ts.recipe.settings.classes import import_class
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.supervision.base import Setup

__all__ = ["CRITERIA", "Criterion", "Mmi", "criterion_of", "make_criterion", "names_of"]

CRITERIA: dict[str, type[Criterion]] = {
    each.name: each
    for each in (
        on_graphs.LatticeFreeMmi,
        on_graphs.BoostedMmi,
        on_graphs.Smbr,
        stock.StockMmi,
        on_graphs.SequenceKl,
        on_frames.CrossEntropy,
        on_frames.FrameKl,
        on_graphs.WordKl,
        on_lattices.LatticeMmi,
        on_lattices.LatticeSmbr,
        on_lattices.LatticeMpe,
        on_lattices.LatticeKl,
        on_lattices.ArcKl,
        on_tokens.Ctc,
        on_tokens.Transducer,
        on_tokens.CtcFrameKl,
        on_tokens.TokenKl,
        on_tokens.PretrainedKl,
        derived.MaximumLikelihood,
        derived.Checkpoint,
    )
}


def criterion_of(system: SystemSettings) -> type[Criterion]:
    """One of `CRITERIA`, or the loss or `Criterion` that `package.module:Class` names."""
    name = system.criterion
    if name in CRITERIA:
        return CRITERIA[name]
    if ":" not in name:
        raise InputError(
            f"names {name!r}, which is not among: {', '.join(CRITERIA)}; your own is "
            "`package.module:Class`"
        )
    return _as_criterion(name, import_class(name))


@functools.cache
def _as_criterion(name: str, found: type) -> type[Criterion]:
    if isinstance(found, type) and issubclass(found, Criterion):
        return found
    if isinstance(found, type) and issubclass(found, nn.Module):
        return criterion_of_loss(name, found)
    raise InputError(f"{name} is neither a loss, which is a class of nn.Module, nor a Criterion")


def names_of(fits: Callable[[type[Criterion]], bool]) -> str:
    """Some of `CRITERIA`, for a message."""
    return ", ".join(name for name, criterion in CRITERIA.items() if fits(criterion))


def make_criterion(
    compiler: MmiTrainingGraphCompiler,
    settings: SystemSettings,
    teachers: Sequence[TrainedSystem],
    hardware: Hardware,
    utterances: Sequence[Utterance],
    lattices: Sequence[Path],
    word_lm: ArpaModel | None = None,
) -> Criterion:
    """A system's criterion, outside an experiment. `Setup` describes the arguments."""
    setup = Setup(compiler, settings, teachers, hardware, utterances, lattices, word_lm)
    return criterion_of(settings).build(setup)
