"""The phonetic decision tree: a map from logical states to tied states."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from icefall_ts.engine.jit import kernel
from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.files import PathLike, normalise
from icefall_ts.formats.word_table import WordTable
from icefall_ts.trees.event_maps import read_tables, write_tables
from icefall_ts.trees.tables import (
    LEFT,
    MAX_STATES,
    NO_LEAF,
    RIGHT,
    Slot,
    TableBuilder,
    TreeTables,
    centre_position,
)

__all__ = [
    "LEFT",
    "MAX_STATES",
    "NO_LEAF",
    "RIGHT",
    "Slot",
    "Tree",
    "TreeBuilder",
    "centre_position",
    "phone_ids",
]

_FORMAT_VERSION = 1


def phone_ids(phones: Sequence[str]) -> WordTable[int]:
    """The index of each symbol. "<eps>", the edge of an utterance, is 0."""
    return WordTable({"<eps>": 0} | {phone: index for index, phone in enumerate(phones)})


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """Gives every HMM state of every phone in every context a leaf, seen in training or not.

    Each centre phone and state has a root. Below it, nodes ask whether a neighbour belongs to a
    set of phones. A *link* is the index of a node, or `~leaf`.

    Attributes:
        phones: the symbol of each token id. Index 0 is the edge of the utterance, never a centre.
        context_width: 1 for monophones, 2 for left biphones, 3 for triphones.
        num_leaves: the number of tied states.
        roots: [P, num_states] links.
        nodes: [N, 4]: LEFT or RIGHT, a row of `questions`, and the links for yes and for no.
            A node has one parent, and comes before its children.
        questions: [Q, P], true where a phone answers yes.
    """

    phones: tuple[str, ...]
    context_width: int
    num_leaves: int
    roots: np.ndarray
    nodes: np.ndarray
    questions: np.ndarray

    def __post_init__(self) -> None:
        centre_position(self.context_width)
        phones = tuple(self.phones)
        if len(set(phones)) < max(len(phones), 2) or not all(isinstance(p, str) for p in phones):
            raise InputError("a tree needs distinct phone symbols: the edge, then at least one")
        for name, value in {
            "phones": phones,
            "context_width": int(self.context_width),
            "num_leaves": int(self.num_leaves),
            "roots": np.array(self.roots, dtype=np.int32, order="C"),
            "nodes": np.array(self.nodes, dtype=np.int32, order="C").reshape(-1, 4),
            "questions": np.array(self.questions, dtype=bool, order="C").reshape(-1, len(phones)),
        }.items():
            object.__setattr__(self, name, value)
        if self.roots.ndim != 2 or len(self.roots) != len(phones) or not self.roots.size:
            raise InputError("a tree needs a root for each phone and state")
        self.roots[0] = NO_LEAF
        side, question, children = self.nodes[:, 0], self.nodes[:, 1], self.nodes[:, 2:]
        links = np.concatenate([self.roots[self.roots != NO_LEAF], children.ravel()])
        if (
            ((side < 0) | (side >= self.context_width - 1)).any()
            or ((question < 0) | (question >= len(self.questions))).any()
            or ((links >= len(self.nodes)) | (links < -self.num_leaves)).any()
            or ((children >= 0) & (children <= np.arange(len(children))[:, None])).any()
            or len(np.unique(links[links >= 0])) < (links >= 0).sum()
            or not 0 < self.num_leaves < 2**31
        ):
            raise InputError("a tree's node refers to a neighbour, question, node or leaf it lacks")

    @classmethod
    def monophone(cls, phones: Sequence[str], num_states: int = 1) -> "Tree":
        """The tree without context: leaf = (phone - 1) * num_states + state."""
        if num_states < 1:
            raise InputError(f"num_states must be at least 1, not {num_states}")
        leaves = np.arange(len(phones) * num_states).reshape(-1, num_states) - num_states
        nothing = np.zeros(0)
        return cls(tuple(phones), 1, (len(phones) - 1) * num_states, ~leaves, nothing, nothing)

    @classmethod
    def load(cls, path: PathLike) -> "Tree":
        """Read what `save` stored."""
        stored = read_archive(path, "tree", _FORMAT_VERSION)
        parts = {part.name: stored[part.name] for part in fields(cls)}
        try:
            return cls(**parts)
        except (OverflowError, TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged tree: {error}") from error

    def save(self, path: PathLike) -> None:
        """Store the tree in a versioned file."""
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        write_archive(path, "tree", _FORMAT_VERSION, parts)

    @classmethod
    def from_kaldi(
        cls, tree_path: PathLike, phones_path: PathLike, num_states: int | None = None
    ) -> "Tree":
        """Read a Kaldi tree, binary or text, with its phones.txt. Leaves are Kaldi's pdf ids.

        Args:
            num_states: the number of pdf classes of a phone. Kaldi keeps it in the topology, so
                by default it is the most that the tree's questions tell apart.
        """
        return cls(**read_tables(tree_path, phones_path, num_states)._asdict())

    def to_kaldi(
        self, tree_path: PathLike, phones_path: PathLike | None = None, binary: bool = True
    ) -> None:
        """Write Kaldi's tree format, and the phones.txt that goes with it."""
        tables = TreeTables(**{name: getattr(self, name) for name in TreeTables._fields})
        write_tables(tables, tree_path, phones_path, binary)

    @property
    def num_states(self) -> int:
        """The number of HMM states of a phone; the largest, if a Kaldi tree's phones differ."""
        return self.roots.shape[1]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the content."""
        phones = [normalise(phone) for phone in self.phones]
        sizes = [phones, self.context_width, self.num_leaves, self.num_states, len(self.nodes)]
        digest = hashlib.sha256(json.dumps(sizes).encode())
        for array in (self.roots, self.nodes, self.questions):
            digest.update(array.tobytes())
        return digest.hexdigest()

    @cached_property
    def _phone_ids(self) -> WordTable[int]:
        return phone_ids(self.phones)

    def leaf(self, context: Sequence[str], state: int) -> int:
        """The leaf of one logical state.

        Args:
            context: phone symbols: (centre,), (left, centre) or (left, centre, right).
                "<eps>" is the edge of the utterance.
            state: the HMM state of the centre phone, from 0.
        """
        symbols = [context] if isinstance(context, str) else context
        for symbol in symbols:
            if symbol not in self._phone_ids:
                raise InputError(f"{symbol!r} is not one of the tree's phones")
        ids = [self._phone_ids[symbol] for symbol in symbols]
        return int(self.leaves(np.array([ids]), np.array([state]))[0])

    def leaves(self, contexts: np.ndarray, states: np.ndarray) -> np.ndarray:
        """int32 [N]: the leaves of contexts [N, context_width] of phone ids, and states [N]."""
        contexts = np.ascontiguousarray(contexts, dtype=np.int32)
        states = np.ascontiguousarray(states, dtype=np.int32)
        if states.ndim != 1 or contexts.shape != (len(states), self.context_width):
            raise InputError(
                f"this tree takes a context of {self.context_width} phones with each state, "
                f"not contexts {list(contexts.shape)} with states {list(states.shape)}"
            )
        leaves = np.empty(len(states), dtype=np.int32)
        bad = _descend(self.roots, self.nodes, self.questions, contexts, states, leaves)
        if bad >= 0:
            names = [self.phones[p] if 0 <= p < len(self.phones) else p for p in contexts[bad]]
            raise InputError(
                f"the tree has no leaf for state {states[bad]} of ({', '.join(map(str, names))}): "
                "it lacks a phone or that state, or the centre is the edge of the utterance"
            )
        return leaves

    def with_phones(self, phones: Sequence[str]) -> "Tree":
        """The same leaves for another token table, such as a lang directory's; matched by name."""
        missing = [phone for phone in phones[1:] if not self._phone_ids.get(phone)]
        if missing:
            raise InputError(f"the tree lacks {len(missing)} of the phones: {missing[:10]}")
        old = [0] + [self._phone_ids[phone] for phone in phones[1:]]
        roots, questions = self.roots[old], self.questions[:, old]
        return replace(self, phones=tuple(phones), roots=roots, questions=questions)

    def __repr__(self) -> str:
        context = ("monophone", "left-biphone", "triphone")[self.context_width - 1]
        return (
            f"Tree({context}, {len(self.phones) - 1} phones, {self.num_states} states a phone, "
            f"{self.num_leaves} leaves)"
        )


class TreeBuilder(TableBuilder):
    """Makes a `Tree` from the top down, by `root`, `ask` and `answer`."""

    def finish(self, num_leaves: int) -> Tree:
        return Tree(**self.tables(num_leaves)._asdict())


@kernel
def _descend(
    roots: np.ndarray,
    nodes: np.ndarray,
    questions: np.ndarray,
    contexts: np.ndarray,
    states: np.ndarray,
    leaves: np.ndarray,
) -> int:
    """Fill `leaves`. Returns the first row that has none, or -1."""
    width = contexts.shape[1]
    for row in range(len(states)):
        for position in range(width):
            if not 0 <= contexts[row, position] < roots.shape[0]:
                return row
        if not 0 <= states[row] < roots.shape[1]:
            return row
        link = roots[contexts[row, min(width - 1, 1)], states[row]]
        if link == NO_LEAF:
            return row
        while link >= 0:
            neighbour = contexts[row, 2 * nodes[link, 0]]
            link = nodes[link, 2] if questions[nodes[link, 1], neighbour] else nodes[link, 3]
        leaves[row] = -1 - link
    return -1
