"""The files of a trained system."""

from dataclasses import dataclass
from pathlib import Path

from icefall_ts.recipe.model import Tdnn, load_model
from icefall_ts.trees import Tree


@dataclass(frozen=True)
class TrainedSystem:
    """A model, and the tree whose leaves are its outputs; None for monophones."""

    model: Path
    tree: Path | None

    def load_model(self, device: str) -> Tdnn:
        return load_model(self.model, device)


def load_tree(path: Path | None) -> Tree | None:
    return Tree.load(path) if path else None
