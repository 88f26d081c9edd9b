"""How a phone occupies frames, and which output of a model each of its states reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.trees.alignment import Alignment
from icefall_ts.trees.tree import Tree


@dataclass(frozen=True)
class Topology:
    """A left-to-right HMM. Its transitions carry no weight.

    Attributes:
        steps: For each step, the state of its first frame and the state of any later frames.
        has_blank: Whether CTC's blank, output 0, may fall between phones. It must fall between
            two equal ones.
    """

    name: str
    steps: tuple[tuple[int, int], ...]
    has_blank: bool = False

    @staticmethod
    def named(name: "str | Topology") -> "Topology":
        if isinstance(name, Topology):
            return name
        if name not in _TOPOLOGIES:
            raise InputError(f"unknown topology {name!r}; use one of {', '.join(_TOPOLOGIES)}")
        return _TOPOLOGIES[name]

    @property
    def num_states(self) -> int:
        return self.steps[-1][1] + 1

    def fit(self, tree: Tree | None, tokens: Sequence[str]) -> Tree:
        """The tree numbered by these tokens. No tree means one leaf for each phone and state."""
        if tree is None:
            return Tree.monophone(tokens, self.num_states)
        if not isinstance(tree, Tree):
            raise InputError(f"expected a Tree, not {type(tree).__name__}; see Tree.load")
        if tree.num_states != self.num_states:
            raise InputError(
                f"the tree has {tree.num_states} states a phone, but the {self.name} topology "
                f"has {self.num_states}; use the topology that the tree was built for"
            )
        return tree if tree.phones == tuple(tokens) else tree.with_phones(tokens)

    def num_outputs(self, tree: Tree | None, tokens: Sequence[str]) -> int:
        leaves = (len(tokens) - 1) * self.num_states if tree is None else tree.num_leaves
        return leaves + self.has_blank

    def outputs_id(self, tree: Tree | None, tokens: Sequence[str]) -> str:
        """Names what a model's outputs mean, such as "chain-1f0c…": topology, tokens and tree."""
        return f"{self.name}-{self.fit(tree, tokens).fingerprint[:16]}"

    def allows(self, alignment: Alignment) -> bool:
        """Whether each phone passes through its states as in this topology."""
        spoken = alignment.position >= 0
        if not (self.has_blank or spoken.all()):
            return False
        position, states = alignment.position[spoken], alignment.states[spoken]
        begins = np.diff(position, prepend=-1) != 0
        ends = np.diff(position, append=-1) != 0
        inner = set(zip(states[~ends].tolist(), states[~begins].tolist()))
        moves = {(state, later) for first, later in self.steps for state in (first, later)}
        for step, (following, _) in zip(self.steps, self.steps[1:]):
            moves |= {(state, following) for state in step}
        return bool(
            inner <= moves
            and (states[begins] == self.steps[0][0]).all()
            and np.isin(states[ends], self.steps[-1]).all()
        )

    def aligned(self, tree: Tree, alignment: Alignment) -> np.ndarray:
        """[T]: the output at each frame of an alignment."""
        spoken = alignment.position >= 0
        if not (self.has_blank or spoken.all()):
            raise InputError(f"an alignment with blanks does not fit the {self.name} topology")
        contexts = alignment.contexts(tree.context_width)
        outputs = np.zeros(alignment.num_frames, dtype=np.int64)
        outputs[spoken] = tree.leaves(contexts[spoken], alignment.states[spoken]) + self.has_blank
        return outputs

    def outputs(self, tree: Tree, contexts: np.ndarray) -> np.ndarray:
        """[N, num_states]: the outputs of triphones [N, 3], of which `tree` may see only part."""
        seen = contexts[:, 1:2] if tree.context_width == 1 else contexts[:, : tree.context_width]
        states = np.arange(len(contexts) * self.num_states) % self.num_states
        leaves = tree.leaves(seen.repeat(self.num_states, axis=0), states)
        return leaves.reshape(-1, self.num_states) + self.has_blank


_TOPOLOGIES = {
    topology.name: topology
    for topology in (
        Topology("ctc", ((0, 0),), has_blank=True),
        Topology("chain", ((0, 1),)),
        Topology("three-state", ((0, 0), (1, 1), (2, 2))),
    )
}
