"""Forward-backward on two levels: within the arcs of timed lattices, and across them.

An arc a spans fixed frames, and stands for one phone or for one word. Within it the HMM states
are free, and the engine sums over them. With frame scores x and a language model score w_a,

    s_a = log Z_a(x) + w_a                          the score of an arc,
    log Z = log Σ_paths exp Σ_{a in path} s_a       that of the lattice,
    γ_a = ∂ log Z / ∂s_a                            the posterior of an arc.

Arcs that have the same HMM form a *group*, and go through the engine side by side, so the cost
grows with the frames of all arcs.

Arcs carry phones in context, and no leaves. So each model reads the same lattice through its own
tree, and that is the marking with intersect states of Wong et al. (2019), section IV-B.

    B  utterances       T  frames of the batch          C  outputs of a model
    A  arcs of all B lattices
    N  arcs of a group  D  frames of its longest arc    K  labels of its HMM    P  phones of its HMM
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.topology import Topology
from icefall_ts.decode.sweep import AcyclicGraph
from icefall_ts.engine import Graph, Posteriors, Scores, forward_backward
from icefall_ts.engine.device import to_device
from icefall_ts.engine.job import Backend
from icefall_ts.engine.postponed import settle
from icefall_ts.errors import InputError
from icefall_ts.losses.context_arcs import END, START, ContextArcs, split_arcs
from icefall_ts.trees.tree import Tree

__all__ = ["Arcs", "ContextArcs", "TimedArcs", "split_arcs"]


@dataclass(frozen=True)
class _Group:
    """Arcs with one HMM.

    Attributes:
        arcs, lengths: [N], their numbers and how many frames each has.
        frames: [N, D], counted through the whole batch. A short arc repeats its last.
        contexts: [N P, 3], as in `ContextArcs`.
    """

    hmm: Graph
    arcs: np.ndarray
    lengths: np.ndarray
    frames: np.ndarray
    contexts: np.ndarray


class TimedArcs:
    """The arcs of a batch's lattices, numbered in turn from 0 to A.

    Attributes:
        members: The `ContextArcs` of each utterance.
        weights: [A], w_a: the language model's scores times the graph scale.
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
        self._zero = scores.log_probs[:0].sum().double()
        self._utterance = np.repeat(np.arange(len(members)), [len(each.src) for each in members])
        self._graph = _side_by_side(members)
        self._groups = _groups(members, topology, scores.log_probs.size(1))
        self.weights = self.tensor(graph_scale * np.concatenate([each.weight for each in members]))

    def tensor(self, values: np.ndarray) -> Tensor:
        """`values` on the device of the scores."""
        return to_device(values, self._device)

    def output_indices(self, tree: Tree, num_outputs: int) -> list[Tensor]:
        """For each group, [N, D, K]: where a flattened [B, T, C] holds the score of each label."""
        indices = []
        for group in self._groups:
            # The blank, if there is one, is the HMM's last label and the model's output 0.
            num_blanks = 1 if self._topology.has_blank else 0
            outputs = np.zeros((len(group.arcs), num_blanks), dtype=np.int64)
            if len(group.contexts):
                of_phones = self._topology.outputs(tree, group.contexts)
                outputs = np.hstack([of_phones.reshape(len(group.arcs), -1), outputs])
            indices.append(self.tensor(group.frames[:, :, None] * num_outputs + outputs[:, None]))
        return indices

    places = output_indices  # Its released name.

    @staticmethod
    def read(values: Tensor, places: Sequence[Tensor]) -> list[Tensor]:
        """`values` [B, T, C] at `output_indices`. One gather serves all, and one scatter back."""
        if not places:
            return []
        taken = values.flatten().index_select(0, torch.cat([each.flatten() for each in places]))
        parts = taken.split([each.numel() for each in places])
        return [part.view_as(each) for part, each in zip(parts, places)]

    def within(
        self, scores: Sequence[Tensor], accuracy: Sequence[Tensor] | None = None
    ) -> list[Posteriors]:
        """The first level: log Z_a [N] and the occupancy given the arc, from scores [N, D, K]."""
        return [
            forward_backward(
                group.hmm,
                Scores(scores[index], group.lengths),
                backend=self._backend,
                accuracy=accuracy[index] if accuracy else None,
            )
            for index, group in enumerate(self._groups)
        ]

    def arc_scores(self, within: Sequence[Posteriors]) -> Tensor:
        """[A]: s_a = log Z_a + w_a."""
        return self.by_arc([posteriors.log_z for posteriors in within]) + self.weights

    def across(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The second level: log Z [B], differentiable, and γ_a [A], from s_a [A]."""
        (s,) = settle([scores])
        alpha, beta = self._graph.forward(s).score, self._graph.backward(s).score
        log_z, gamma = self.tensor(alpha[self._graph.ends]), self._posteriors(alpha, s, beta)
        return log_z + self._zero_with_gradient(gamma, scores), gamma

    def expectation(self, scores: Tensor, values: Tensor) -> Tensor:
        """[B]: c = Σ_a γ_a v_a, the mean over paths of their summed `values` v [A].

        It is differentiable in both. With c_a the same mean over the paths through arc a,

            ∂c / ∂s_a = γ_a (c_a - c).
        """
        graph = self._graph
        s, v = settle([scores, values])
        before, after = graph.forward(s, v), graph.backward(s, v)
        gamma = self._posteriors(before.score, s, after.score)
        c_a = before.mean[graph.src] + v + after.mean[graph.dst]
        c = before.mean[graph.ends]
        gradient = gamma * self.tensor(c_a - c[self._utterance])
        return self.weighted_sum(gamma, values) + self._zero_with_gradient(gradient, scores)

    def by_arc(self, values: Sequence[Tensor | None]) -> Tensor:
        """[A], from a value [N] for each group. An arc without frames gets 0."""
        zeros = self._zero.expand_as(self.weights)
        if not values:
            return zeros
        order = self.tensor(np.concatenate([group.arcs for group in self._groups]))
        return zeros.index_add(0, order, torch.cat([v.double() for v in values if v is not None]))

    def by_group(self, values: Tensor) -> list[Tensor]:
        """The reverse of `by_arc`."""
        return [values[self.tensor(group.arcs)] for group in self._groups]

    def weighted_sum(self, weights: Tensor, values: Tensor) -> Tensor:
        """[B]: Σ_a weights_a · values_a for each utterance, whatever lies under a zero weight."""
        terms = weights * values.masked_fill(weights == 0, 0)
        return terms.new_zeros(len(self.members)).index_add(0, self.tensor(self._utterance), terms)

    def _posteriors(self, alpha: np.ndarray, scores: np.ndarray, beta: np.ndarray) -> Tensor:
        """[A]: γ_a = exp(α + s_a + β - log Z), or 0 in a lattice without a path."""
        graph = self._graph
        log_z = alpha[graph.ends]
        log_z = np.where(log_z > -np.inf, log_z, 0.0)[self._utterance]
        return self.tensor(np.exp(alpha[graph.src] + scores + beta[graph.dst] - log_z))

    def _zero_with_gradient(self, gradient: Tensor, scores: Tensor) -> Tensor:
        """[B]: zeros whose gradient with respect to `scores` [A] is `gradient` [A]."""
        return self.weighted_sum(gradient, scores - scores.detach())


def _side_by_side(members: Sequence[ContextArcs]) -> AcyclicGraph:
    """The lattices as one graph, in which each has its own start and end."""
    offsets = np.cumsum([0] + [each.num_states for each in members])
    return AcyclicGraph(
        src=np.concatenate([each.src + offset for each, offset in zip(members, offsets)]),
        dst=np.concatenate([each.dst + offset for each, offset in zip(members, offsets)]),
        num_states=int(offsets[-1]),
        starts=offsets[:-1] + START,
        ends=offsets[:-1] + END,
    )


def _groups(members: Sequence[ContextArcs], topology: Topology, padded_frames: int) -> list[_Group]:
    """The arcs that have frames, by their HMM, and by duration so that little is padding."""
    first = np.concatenate([each.first + b * padded_frames for b, each in enumerate(members)])
    lengths = np.concatenate([each.end - each.first for each in members])
    contexts = np.concatenate([each.contexts for each in members])
    shapes = [shape for each in members for shape in each.shapes]
    num_phones = np.concatenate([np.diff(each.offsets) for each in members])
    first_context = np.cumsum(num_phones) - num_phones

    alike = defaultdict(list)
    for arc, (shape, length) in enumerate(zip(shapes, lengths.tolist())):
        if length:
            octave = max(length, 8).bit_length()
            alike[shape, octave].append(arc)

    groups = []
    for (shape, _), numbers in alike.items():
        if not shape and not topology.has_blank:
            raise InputError(f"a lattice with blanks does not fit the {topology.name} topology")
        arcs = np.array(numbers)
        steps = np.minimum(np.arange(lengths[arcs].max()), lengths[arcs, None] - 1)
        rows = first_context[arcs, None] + np.arange(len(shape))
        groups.append(
            _Group(
                hmm=_hmm(topology, shape),
                arcs=arcs,
                lengths=lengths[arcs],
                frames=first[arcs, None] + steps,
                contexts=contexts[rows.reshape(-1)],
            )
        )
    return groups


@lru_cache(maxsize=1024)
def _hmm(topology: Topology, shape: tuple[bool, ...]) -> Graph:
    """The timings of a row of phones, or of a run of blanks if there are none.

    Label i · num_states + s is state s of phone i, and the blank comes after those.
    """
    blank = len(shape) * topology.num_states
    if not shape:
        return Graph.from_arcs([(0, 0, blank, 0.0)], {0: 0.0})
    arcs: list[tuple[int, int, int, float]] = []
    newest = 0

    def add_state(sources: list[int], first_label: int, loop_label: int) -> int:
        nonlocal newest
        newest += 1
        arcs.extend((source, newest, first_label, 0.0) for source in sources)
        arcs.append((newest, newest, loop_label, 0.0))
        return newest

    for phone, is_repeat in enumerate(shape):
        sources = [newest]
        if topology.has_blank and phone > 0:
            after_blank = add_state(sources, blank, blank)
            if is_repeat:  # Only a blank tells it from a longer phone.
                sources = [after_blank]
            else:
                sources.append(after_blank)
        state_0 = phone * topology.num_states
        for first_state, loop_state in topology.steps:
            sources = [add_state(sources, state_0 + first_state, state_0 + loop_state)]
    return Graph.from_arcs(arcs, {newest: 0.0})


Arcs = ContextArcs  # Its released name.
