"""The files of a trained system."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.compile.unknown_words import unknown_words_reported
from icefall_ts.recipe.models.checkpoints import load_model
from icefall_ts.recipe.settings.training import SUBSAMPLING
from icefall_ts.trees import Tree


@dataclass(frozen=True)
class TrainedSystem:
    """A model, and the tree whose leaves are its outputs; None for monophones."""

    model: Path
    tree: Path | None
    network: str = "tdnn"
    subsampling: int = field(default=SUBSAMPLING, compare=False)  # The model file has it too.

    def load_model(self, device: str) -> nn.Module:
        return load_model(self.model, device, self.network)


def load_tree(path: Path | None) -> Tree | None:
    return Tree.load(path) if path else None


def load_compiler(lang: Path, **options: Any) -> MmiTrainingGraphCompiler:
    """The compiler of an experiment's lang directory, whose unknown words stage 1 has reported."""
    with unknown_words_reported():
        return MmiTrainingGraphCompiler(lang, **options)


def training_compiler(
    lang: Path, device: str, topology: str, tree: Tree | None
) -> MmiTrainingGraphCompiler:
    """The compiler with which a system is trained."""
    # A BPE lang directory has one spelling for each word, and no lexicon of its own for that.
    unique = "uniq_lexicon.txt" if (lang / "uniq_lexicon.txt").exists() else "lexicon.txt"
    return load_compiler(lang, uniq_filename=unique, device=device, topology=topology, tree=tree)
