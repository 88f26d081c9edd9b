"""Kaldi's trees as functions. `Tree.from_kaldi` and `Tree.to_kaldi` describe the arguments."""

from icefall_ts.formats.files import PathLike
from icefall_ts.trees.event_maps import read_phones
from icefall_ts.trees.tree import Tree

__all__ = ["export_tree", "import_tree", "read_phones"]


def import_tree(tree_path: PathLike, phones_path: PathLike, num_states: int | None) -> Tree:
    return Tree.from_kaldi(tree_path, phones_path, num_states)


def export_tree(
    tree: Tree, tree_path: PathLike, phones_path: PathLike | None, binary: bool
) -> None:
    tree.to_kaldi(tree_path, phones_path, binary)
