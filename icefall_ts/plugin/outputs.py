"""What the outputs of a model mean, in a form that a checkpoint can hold."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from icefall_ts.compile.topology import Topology
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import check_version
from icefall_ts.formats.files import PathLike
from icefall_ts.trees.tree import Tree

_VERSION = 1
_TOPOLOGY_BY_STATES = {1: "ctc", 2: "chain", 3: "three-state"}


@dataclass(frozen=True, eq=False)
class Outputs:
    """A table of tokens, a topology and a tree. The defaults are those of stock icefall."""

    tokens: tuple[str, ...]
    topology: str = "ctc"
    tree: Tree | None = None

    @classmethod
    def from_flags(
        cls, tokens: tuple[str, ...], topology: str | None, tree_path: PathLike | None
    ) -> "Outputs":
        """Without a topology, it is the one that the tree was grown for."""
        if tree_path is None or str(tree_path) == "monophone":
            return cls(tokens, topology or "ctc")
        tree = Tree.load(tree_path)
        topology = topology or _TOPOLOGY_BY_STATES.get(tree.num_states, "ctc")
        try:
            return cls(tokens, topology, Topology.named(topology).fit(tree, tokens))
        except InputError as error:
            raise InputError(f"{tree_path}: {error}") from error

    @classmethod
    def from_record(cls, record: Any, path: PathLike) -> "Outputs":
        """Read what `record` gave, from the checkpoint at `path`."""
        if not isinstance(record, Mapping):
            raise InputError(f"{path}: its record of tokens and tree is damaged")
        check_version(record.get("version"), _VERSION, path)
        try:
            tree = record["tree"] and Tree(**record["tree"])
            return cls(tuple(record["tokens"]), Topology.named(record["topology"]).name, tree)
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            message = f"{path}: its record of tokens and tree is damaged: {error}"
            raise InputError(message) from error

    def record(self) -> dict[str, Any]:
        """Only lists, strings and numbers, so that the checkpoint loads without icefall_ts."""
        tree = None
        if self.tree is not None:
            parts = {part.name: getattr(self.tree, part.name) for part in fields(Tree)}
            tree = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in parts.items()}
        tokens = list(self.tokens)
        return {"version": _VERSION, "tokens": tokens, "topology": self.topology, "tree": tree}

    @property
    def are_stock(self) -> bool:
        return self.topology == "ctc" and self.tree is None

    @property
    def size(self) -> int:
        return Topology.named(self.topology).num_outputs(self.tree, self.tokens)

    @cached_property
    def id(self) -> str:
        return Topology.named(self.topology).outputs_id(self.tree, self.tokens)

    def __str__(self) -> str:
        tree = "no tree" if self.tree is None else f"a tree of {self.tree.num_leaves} leaves"
        return f"{len(self.tokens)} tokens, the {self.topology} topology and {tree} ({self.id})"
