"""The weighted graph that stands for a denominator, a numerator or a lattice."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch

from icefall_ts.engine import structure
from icefall_ts.errors import InputError, require_k2
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.openfst import Fst, read_fst, write_fst

EPSILON = -1
"""The label of an arc that takes no frame."""

_FORMAT_VERSION = 1
T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """An immutable acceptor of label sequences. Weights are log probabilities.

    A path starts in `start`, takes one frame on each labelled arc, and adds the `final` weight
    of the state in which it ends. `EPSILON` arcs take no frame and must not form a cycle; they
    let a back-off language model stay as small as its file.

    Attributes:
        src, dst, label, weight: [A], one entry an arc.
        final: [S], -inf where a path cannot end.
    """

    src: np.ndarray
    dst: np.ndarray
    label: np.ndarray
    weight: np.ndarray
    final: np.ndarray
    start: int = 0
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        for name in ("src", "dst", "label", "weight", "final"):
            dtype = np.float64 if name in ("weight", "final") else np.int32
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), dtype=dtype))
        object.__setattr__(self, "start", int(self.start))
        shapes = {array.shape for array in (self.src, self.dst, self.label, self.weight)}
        if len(shapes) != 1 or self.src.ndim != 1 or self.final.ndim != 1:
            raise InputError("a graph needs one src, dst, label and weight for each arc")
        if not 0 <= self.start < self.num_states:
            raise InputError(f"start state {self.start} is not one of {self.num_states} states")
        arc = structure.first_bad_arc(self.src, self.dst, self.label, self.weight, self.num_states)
        if arc >= 0:
            raise InputError(
                f"arc {arc} ({self.src[arc]} -> {self.dst[arc]}, label {self.label[arc]}, weight "
                f"{self.weight[arc]}) needs states below {self.num_states}, a label of at least "
                "-1 and a weight that is neither NaN nor +inf"
            )
        if not self.final.max() < np.inf:
            raise InputError("a final weight is NaN or +inf")

    @classmethod
    def from_arcs(
        cls,
        arcs: Iterable[tuple[int, int, int, float]],
        finals: Mapping[int, float],
        start: int = 0,
    ) -> "Graph":
        """Build a graph from (src, dst, label, weight) tuples and the weights of final states."""
        table = np.array(list(arcs), dtype=np.float64).reshape(-1, 4)
        final = np.full(int(max(start, *finals, table[:, :2].max(initial=0))) + 1, -np.inf)
        final[list(finals)] = list(finals.values())
        return cls(table[:, 0], table[:, 1], table[:, 2], table[:, 3], final, start)

    @classmethod
    def union(cls, graphs: Sequence["Graph"]) -> "Graph":
        """The paths of all the graphs. A new start state comes first, then their states in turn."""
        firsts = np.cumsum([1] + [graph.num_states for graph in graphs])
        starts = firsts[:-1] + [graph.start for graph in graphs]
        parts: list[tuple[Any, ...]] = [
            (0 * starts, starts, np.full_like(starts, EPSILON), 0.0 * starts, [-np.inf])
        ]
        for first, graph in zip(firsts, graphs):
            arcs = graph.src + first, graph.dst + first, graph.label, graph.weight
            parts.append((*arcs, graph.final))
        src, dst, label, weight, final = map(np.concatenate, zip(*parts))
        return cls(src, dst, label, weight, final)

    @classmethod
    def from_openfst(cls, path: PathLike) -> "Graph":
        """Read an OpenFst file, text or binary. As in Kaldi, its input label is our label + 1."""
        fst = read_fst(path)
        return cls(fst.src, fst.dst, fst.ilabel - 1, -fst.cost, -fst.final_cost, fst.start)

    def to_openfst(self, path: PathLike) -> None:
        """Write OpenFst text that `from_openfst` and `fstcompile` read."""
        labels = self.label + 1
        fst = Fst(self.src, self.dst, labels, labels, -self.weight, -self.final, self.start)
        write_fst(path, fst)

    @classmethod
    def from_k2(cls, fsa: Any) -> "Graph":
        """Convert one k2.Fsa. Every arc takes a frame, but those labelled -1 into the end."""
        if len(fsa.shape) == 3:
            if fsa.shape[0] != 1:
                raise InputError(f"expected one Fsa, not {fsa.shape[0]}; convert fsa_vec[i]")
            fsa = fsa[0]
        src, dst, label = fsa.arcs.values()[:, :3].cpu().numpy().T
        weight = fsa.scores.detach().cpu().numpy().astype(np.float64)
        ends = label == -1
        final = np.full(max(fsa.shape[0] - 1, 1), -np.inf)
        np.logaddexp.at(final, src[ends], weight[ends])
        return cls(src[~ends], dst[~ends], label[~ends], weight[~ends], final)

    def to_k2(self) -> Any:
        """The same paths and weights as an arc-sorted k2.Fsa."""
        k2 = require_k2()
        graph = self.without_epsilon()
        order = np.arange(graph.num_states)
        order[[0, graph.start]] = graph.start, 0  # k2 starts in state 0.
        (ends,) = np.nonzero(graph.final > -np.inf)
        src = order[np.concatenate([graph.src, ends])]
        dst = np.concatenate([order[graph.dst], np.full_like(ends, graph.num_states)])
        label = np.concatenate([graph.label, np.full_like(ends, -1)])
        weight = np.concatenate([graph.weight, graph.final[ends]]).astype(np.float32)
        arcs = np.stack([src, dst, label, weight.view(np.int32)], axis=1).astype(np.int32)
        if not len(ends):  # k2 finds the final state by an arc into it, so give one no path takes.
            arcs = np.array([[0, 1, 0, 0], [2, 3, -1, 0]], dtype=np.int32)
        arcs = arcs[np.argsort(arcs[:, 0], kind="stable")]
        return k2.arc_sort(k2.Fsa(torch.from_numpy(arcs)))

    def save(self, path: PathLike) -> None:
        """Store the graph in a versioned file."""
        write_archive(path, "graph", _FORMAT_VERSION, self.__getstate__())

    @classmethod
    def load(cls, path: PathLike) -> "Graph":
        """Read what `save` stored."""
        stored = read_archive(path, "graph", _FORMAT_VERSION)
        parts = {part.name: stored[part.name] for part in fields(cls) if part.init}
        try:
            return cls(**parts)
        except (TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged graph: {error}") from error

    @property
    def num_states(self) -> int:
        return len(self.final)

    @property
    def num_arcs(self) -> int:
        return len(self.src)

    @cached_property
    def num_labels(self) -> int:
        """One more than the largest label."""
        return int(self.label.max(initial=EPSILON)) + 1

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the content."""
        digest = hashlib.sha256(f"{self.start} {self.num_arcs}".encode())
        for array in (self.src, self.dst, self.label, self.weight, self.final):
            digest.update(array.tobytes())
        return digest.hexdigest()

    @cached_property
    def epsilon_depth(self) -> np.ndarray:
        """[S]: the number of arcs on the longest epsilon path into each state."""
        free = self.label == EPSILON
        depth = structure.depths(self.src[free], self.dst[free], self.num_states)
        if depth.min() < 0:
            raise InputError(
                f"state {depth.argmin()} lies on or after a cycle of epsilon arcs. In an OpenFst "
                "file, label 0 is epsilon and output i has label i + 1"
            )
        return depth

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, computed once and kept for as long as this graph lives."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def relabelled(self, state_map: np.ndarray | torch.Tensor) -> "Graph":
        """The graph with each label l replaced by state_map[l]."""
        columns = state_map.cpu() if isinstance(state_map, torch.Tensor) else state_map
        return replace(self, label=np.append(np.asarray(columns), EPSILON)[self.label])

    def scaled(self, graph_scale: float) -> "Graph":
        """The graph with every weight multiplied by `graph_scale`."""
        if graph_scale == 1.0:
            return self
        if not 0 <= graph_scale < np.inf:
            raise InputError(f"graph_scale must be zero or more, not {graph_scale}")

        def scale(weight: np.ndarray) -> np.ndarray:
            return np.multiply(weight, graph_scale, out=weight.copy(), where=weight > -np.inf)

        return self.derived(
            ("scaled", graph_scale),
            lambda: replace(self, weight=scale(self.weight), final=scale(self.final)),
        )

    def with_leak(self, leaky_hmm: float) -> "Graph":
        """The leaky HMM: at each frame boundary a path may jump to the start state, once.

        The jump has probability `leaky_hmm`. This is Algorithm 1 of Weng and Yu, with the
        graph's own initial distribution.
        """
        if leaky_hmm == 0.0:
            return self
        if not 0 < leaky_hmm < np.inf:
            raise InputError(f"leaky_hmm must be zero or more, not {leaky_hmm}")

        def build() -> Graph:
            # A frame now ends in a twin of its state, which leads there or to the start.
            labelled = self.label != EPSILON
            arrivals = np.union1d(self.dst[labelled], [self.start])
            twins = self.num_states + np.arange(len(arrivals))
            twin_of = np.zeros(self.num_states, dtype=np.int32)
            twin_of[arrivals] = twins
            dst = np.where(labelled, twin_of[self.dst], self.dst)
            return Graph(
                np.concatenate([self.src, twins, twins]),
                np.concatenate([dst, arrivals, np.full_like(twins, self.start)]),
                np.concatenate([self.label, np.full(2 * len(twins), EPSILON)]),
                np.concatenate([self.weight, np.repeat([0.0, np.log(leaky_hmm)], len(twins))]),
                np.concatenate([self.final, np.full(len(twins), -np.inf)]),
                twin_of[self.start],
            )

        return self.derived(("leak", leaky_hmm), build)

    def without_epsilon(self) -> "Graph":
        """The same paths and weights with no epsilon arcs. It may have many more arcs."""
        if self.epsilon_depth.max() == 0:
            return self
        arrays = (self.src, self.dst, self.label, self.weight, self.final)
        return Graph(*structure.remove_epsilon(*arrays, self.start, self.epsilon_depth))

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self) if part.init}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _derived={})

    def __repr__(self) -> str:
        return f"Graph({self.num_states} states, {self.num_arcs} arcs, {self.num_labels} labels)"
