"""Forward-backward on two levels: within the arcs of timed lattices, and across them.

An arc a spans fixed frames, and stands for one phone or for one word. Within it the HMM states
are free, and the engine sums over them to give log Z_a(x). A path of arcs then has the weight
Σ_a (log Z_a(x) + w_a), where w is the language model's part. Arcs that have the same HMM go
through the engine side by side, so the cost grows with the frames of all arcs.

Arcs carry phones in context, and no leaves. So each model reads the same lattice through its own
tree, and that is the marking with intersect states of Wong et al. (2019), section IV-B.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.topology import Topology
from icefall_ts.decode.training_lattice import TrainingLattice
from icefall_ts.engine import Graph, Posteriors, Scores, forward_backward
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.job import Backend
from icefall_ts.errors import InputError
from icefall_ts.trees.tree import Tree

_START, _END = 0, 1
_Phone = tuple[int, int, int]


@dataclass(frozen=True)
class ContextArcs:
    """One lattice, split until each arc has one context. Arcs into a state precede those out.

    Attributes:
        src, dst: [A]. Paths lead from state 0 to state 1.
        first, end: [A], the arc's first frame and the one after its last.
        origin: [A], the word lattice's arc that it is a part of.
        weight: [A], that arc's language model score, on its first part.
        offsets: [A + 1], which rows of `contexts` are the arc's; none for blanks.
        contexts: [N, 3], triphones.
        shapes: For each arc and phone, whether it repeats the phone before it.
    """

    src: np.ndarray
    dst: np.ndarray
    first: np.ndarray
    end: np.ndarray
    origin: np.ndarray
    weight: np.ndarray
    offsets: np.ndarray
    contexts: np.ndarray
    shapes: list[tuple[bool, ...]]
    num_states: int


def split_arcs(timed: TrainingLattice, context_width: int, by_word: bool) -> ContextArcs:
    """Give each phone its neighbours, across words too, by making copies of states."""
    lattice = timed.lattice
    ends = list(zip(lattice.src.tolist(), lattice.dst.tolist()))
    phones = [timed.phones(arc) for arc in range(lattice.num_arcs)]
    said = [[token for token, _, _ in each if token] for each in phones]
    # What a state's copies tell apart: the token before it, and the token after it.
    last = [{tokens[-1] * (context_width > 1)} if tokens else None for tokens in said]
    lead = [{tokens[0] * (context_width > 2)} if tokens else None for tokens in said]
    before: dict[int, set[int]] = defaultdict(set, {0: {0}})
    after: dict[int, set[int]] = defaultdict(set, {lattice.num_states - 1: {0}})
    for arc, (src, dst) in enumerate(ends):
        before[dst] |= last[arc] or before[src]
    for arc, (src, dst) in reversed(list(enumerate(ends))):
        after[src] |= lead[arc] or after[dst]

    numbers: dict[tuple[int, ...], int] = {(0,): _START, (lattice.num_states - 1,): _END}

    def number(state: int, *more: int) -> int:
        known = numbers.get((state,))
        return numbers.setdefault((state, *more), len(numbers)) if known is None else known

    rows, weights, shapes = [], [], []
    contexts: list[list[int]] = []
    for arc, (src, dst) in enumerate(ends):
        parts = _parts(phones[arc], by_word)
        for left in sorted(before[src]):
            for right in sorted(after[dst]):
                tail = number(src, left, *(lead[arc] or [right]))
                tokens, done = [left, *said[arc], right], 0
                for part, (first, end, shape) in enumerate(parts, start=1):
                    head = number(dst, *(last[arc] or [left]), right)
                    if part < len(parts):
                        head = number(-1, arc, left, right, part)
                    rows.append((tail, head, first, end, arc))
                    weights.append(lattice.lm[arc] if part == 1 else 0.0)
                    shapes.append(shape)
                    contexts += [tokens[i : i + 3] for i in range(done, done + len(shape))]
                    tail, done = head, done + len(shape)
    tails, heads, firsts, lasts, origins = np.array(rows, dtype=np.int64).reshape(-1, 5).T
    offsets = np.cumsum([0, *map(len, shapes)])
    table = np.array(contexts, dtype=np.int32).reshape(-1, 3)
    parts_of_arcs = firsts, lasts, origins, np.array(weights), offsets, table, shapes
    return ContextArcs(tails, heads, *parts_of_arcs, max(len(numbers), 2))


def _parts(phones: list[_Phone], by_word: bool) -> list[tuple[int, int, tuple[bool, ...]]]:
    """(first frame, end, shape) of the timed parts of an arc. Blanks at its edges stand apart."""
    spoken = [index for index, (token, _, _) in enumerate(phones) if token]
    groups = [[phone] for phone in phones]
    if by_word and spoken:
        groups[spoken[0] : spoken[-1] + 1] = [phones[spoken[0] : spoken[-1] + 1]]
    parts = []
    for group in groups:
        tokens = [token for token, _, _ in group if token]
        parts.append((group[0][1], group[-1][2], tuple(map(int.__eq__, tokens, [0, *tokens]))))
    return parts or [(0, 0, ())]


@lru_cache(maxsize=1024)
def _hmm(topology: Topology, shape: tuple[bool, ...]) -> Graph:
    """The timings of a row of phones. Label i · num_states + s is state s of phone i."""
    blank = len(shape) * topology.num_states
    if not shape:
        return Graph.from_arcs([(0, 0, blank, 0.0)], {0: 0.0})
    arcs, here, size = [], 0, 1
    for phone, repeated in enumerate(shape):
        ways_in = [here]
        if topology.has_blank and phone:
            arcs += [(here, size, blank, 0.0), (size, size, blank, 0.0)]
            ways_in, size = [size] if repeated else [here, size], size + 1
        for step in topology.steps:
            first, later = (phone * topology.num_states + state for state in step)
            arcs += [*((way, size, first, 0.0) for way in ways_in), (size, size, later, 0.0)]
            here, ways_in, size = size, [size], size + 1
    return Graph.from_arcs(arcs, {here: 0.0})


@dataclass(frozen=True)
class _Group:
    """N arcs with one HMM of n phones: frames [N, D] of the flattened batch, contexts [N n, 3]."""

    arcs: np.ndarray
    hmm: Graph
    frames: np.ndarray
    lengths: np.ndarray
    contexts: np.ndarray


class TimedArcs:
    """The arcs of a batch's lattices, numbered in turn from 0 to A.

    Attributes:
        members: The `ContextArcs` of each utterance.
        weights: [A], the language model's scores times the graph scale.
    """

    def __init__(
        self,
        members: Sequence[ContextArcs],
        scores: Scores,
        topology: Topology,
        graph_scale: float,
        backend: str | Backend,
    ) -> None:
        self.members, self._topology, self._backend = members, topology, backend
        self._device = scores.log_probs.device
        # A zero that depends on the scores, so that a batch of empty lattices has a gradient.
        self._nothing = scores.log_probs[:0].sum().double()
        sizes = [len(each.src) for each in members]
        self._utterance = np.repeat(np.arange(len(members)), sizes)
        self._starts = np.cumsum([0, *(each.num_states for each in members)])

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(each, name) for each in members])

        self._src, self._dst = (joined(n) + self._starts[self._utterance] for n in ("src", "dst"))
        self.weights = self.tensor(graph_scale * joined("weight"))
        first = joined("first") + self._utterance * scores.log_probs.size(1)
        lengths, contexts = joined("end") - joined("first"), joined("contexts")
        shapes = [shape for each in members for shape in each.shapes]
        rows = np.cumsum([0, *map(len, shapes)])
        alike = defaultdict(list)
        for arc, (shape, length) in enumerate(zip(shapes, lengths.tolist())):
            if length:  # Arcs of like duration go together, so that little is padding.
                alike[shape, max(length, 8).bit_length()].append(arc)
        self._groups = []
        for (shape, _), found in alike.items():
            if not (shape or topology.has_blank):
                raise InputError(f"a lattice with blanks does not fit the {topology.name} topology")
            arcs = np.array(found)
            steps = np.minimum(np.arange(lengths[arcs].max()), lengths[arcs, None] - 1)
            own = contexts[(rows[arcs, None] + np.arange(len(shape))).reshape(-1)]
            frames = first[arcs, None] + steps
            self._groups.append(_Group(arcs, _hmm(topology, shape), frames, lengths[arcs], own))

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values).to(self._device)

    def places(self, tree: Tree, num_outputs: int) -> list[Tensor]:
        """For each group of arcs, [N, D, K]: where a flattened [B, T, C] holds their states."""
        found = []
        for group in self._groups:
            outputs = np.zeros((len(group.arcs), int(self._topology.has_blank)), dtype=np.int64)
            if len(group.contexts):
                leaves = self._topology.outputs(tree, group.contexts)
                outputs = np.hstack([leaves.reshape(len(group.arcs), -1), outputs])
            found.append(self.tensor(group.frames[:, :, None] * num_outputs + outputs[:, None]))
        return found

    @staticmethod
    def read(values: Tensor, places: Sequence[Tensor]) -> list[Tensor]:
        """`values` [B, T, C] at those places. One gather serves all, so one scatter undoes it."""
        if not places:
            return []
        taken = values.flatten().index_select(0, torch.cat([at.flatten() for at in places]))
        parts = taken.split([at.numel() for at in places])
        return [part.view_as(at) for part, at in zip(parts, places)]

    def within(
        self, scores: Sequence[Tensor], accuracy: Sequence[Tensor] | None = None
    ) -> list[Posteriors]:
        """The first level: forward-backward over the states of each group's arcs."""
        earned: Sequence[Tensor | None] = accuracy or [None] * len(scores)
        return [
            forward_backward(
                group.hmm, Scores(x, group.lengths), backend=self._backend, accuracy=values
            )
            for group, x, values in zip(self._groups, scores, earned)
        ]

    def by_arc(self, values: Sequence[Tensor | None]) -> Tensor:
        """[A], from a value [N] for each group. An arc without frames gets 0."""
        result = self._nothing.expand_as(self.weights)
        if not values:
            return result
        order = self.tensor(np.concatenate([group.arcs for group in self._groups]))
        return result.index_add(0, order, torch.cat([v.double() for v in values if v is not None]))

    def by_group(self, values: Tensor) -> list[Tensor]:
        """The reverse of `by_arc`."""
        return [values[self.tensor(group.arcs)] for group in self._groups]

    def weighted_sum(self, weights: Tensor, values: Tensor) -> Tensor:
        """[B]: Σ_a weights_a · values_a for each utterance, whatever lies under a zero weight."""
        terms = weights * values.masked_fill(weights == 0, 0)
        return terms.new_zeros(len(self.members)).index_add(0, self.tensor(self._utterance), terms)

    def across(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The second level: log Z [B], differentiable, and the posteriors [A] under scores [A]."""
        log_z, posteriors, _ = self._sweeps(scores, torch.zeros_like(scores))
        return log_z + self.weighted_sum(posteriors, scores - scores.detach()), posteriors

    def expectation(self, scores: Tensor, values: Tensor) -> Tensor:
        """[B]: the mean over paths of their summed `values` [A]; differentiable in both.

        Its slope in an arc's score is the arc's posterior times the lead of the paths through it.
        """
        _, posteriors, lead = self._sweeps(scores, values)
        slope = self.weighted_sum(posteriors * lead, scores - scores.detach())
        return self.weighted_sum(posteriors, values) + slope

    def _sweeps(self, scores: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, v = (each.detach().cpu().numpy() for each in (scores, values))
        starts, size = self._starts[:-1], int(self._starts[-1])
        alpha, earlier = _sweep(self._src, self._dst, x, v, starts + _START, size)
        backwards = (each[::-1].copy() for each in (self._dst, self._src, x, v))
        beta, later = _sweep(*backwards, starts + _END, size)
        log_z, mean = alpha[starts + _END], earlier[starts + _END]
        total = np.where(log_z > -np.inf, log_z, 0.0)[self._utterance]
        posteriors = np.exp(alpha[self._src] + x + beta[self._dst] - total)
        lead = earlier[self._src] + v + later[self._dst] - mean[self._utterance]
        return self.tensor(log_z), self.tensor(posteriors), self.tensor(lead)


@kernel
def _sweep(
    src: np.ndarray,
    dst: np.ndarray,
    scores: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    num_states: int,
) -> tuple[np.ndarray, np.ndarray]:
    """[S] each: the log total of the paths into a state, and the mean of their summed values."""
    alpha, mean = np.full(num_states, -np.inf), np.zeros(num_states)
    for state in starts:
        alpha[state] = 0.0
    for a in range(len(src)):
        new = alpha[src[a]] + scores[a]
        if new > -np.inf:
            alpha[dst[a]] = np.logaddexp(alpha[dst[a]], new)
            share = np.exp(new - alpha[dst[a]])
            mean[dst[a]] += share * (mean[src[a]] + values[a] - mean[dst[a]])
    return alpha, mean


Arcs = ContextArcs  # Its released name.
