"""What the outputs of a model mean, in a form that a checkpoint can hold."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.topology import Topology
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import check_version
from icefall_ts.formats.files import PathLike
from icefall_ts.trees.compare import intersect_trees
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
        named = {"id": self.id, "tokens": list(self.tokens), "topology": self.topology}
        return {"version": _VERSION, **named, "tree": tree}

    @property
    def are_stock(self) -> bool:
        return self.topology == "ctc" and self.tree is None

    @property
    def size(self) -> int:
        return Topology.named(self.topology).num_outputs(self.tree, self.tokens)

    @cached_property
    def id(self) -> str:
        return Topology.named(self.topology).outputs_id(self.tree, self.tokens)

    def share_states(self, other: "Outputs") -> bool:
        """Whether the two differ in no more than their trees."""
        return (self.tokens, self.topology) == (other.tokens, other.topology)

    def rows_from(self, other: "Outputs", rows: Tensor) -> Tensor:
        """For each output, the mean of the rows of the other's outputs that share a state with it.

        If this tree refines the other, a layer of these rows gives each state its old score.
        """
        topology = Topology.named(self.topology)
        trees = [topology.fit(each.tree, self.tokens) for each in (self, other)]
        ours, theirs = torch.from_numpy(intersect_trees(trees)[1]).long() + topology.has_blank
        shares = torch.zeros(self.size, other.size)
        shares[ours, theirs] = 1
        if topology.has_blank:
            shares[0, 0] = 1
        return (shares / shares.sum(dim=1, keepdim=True).clamp(min=1)).to(rows) @ rows

    def __str__(self) -> str:
        tree = "no tree" if self.tree is None else f"a tree of {self.tree.num_leaves} leaves"
        return f"{len(self.tokens)} tokens, the {self.topology} topology and {tree} ({self.id})"
