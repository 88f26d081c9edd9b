"""The recursion of `engine.cpu.unbounded` in tensor operations, in the log domain.

The graphs of a batch are laid side by side as one, so the launches do not grow with the batch.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.job import (
    Job,
    Mixture,
    Result,
    frames_to_keep,
    memory_budget,
    sweep_both_ways,
)

_LOWEST = -1e300  # Stands in for -inf wherever it is subtracted.


class _Arcs(NamedTuple):
    src: Tensor
    dst: Tensor
    weight: Tensor


def run(job: Job) -> Result:
    x = job.log_probs
    if not len(x):
        nothing, empty = x.new_zeros(0, dtype=torch.float64), x.new_zeros(0, x.size(1), 1)
        occupancy = empty.expand(-1, -1, job.num_targets)
        return Result(nothing, occupancy, nothing, None if job.accuracy is None else occupancy)
    sweep = _Sweep(job)
    sweep_both_ways(sweep.frames, sweep.span, sweep.start(), sweep.forward, sweep.backward)
    return sweep.result()


def _log_sum(
    terms: Tensor, groups: Tensor, initial: Tensor, gains: tuple[Tensor, Tensor] | None
) -> Tensor:
    """[1 or 2, S]: `initial` with `terms` added to their groups, and each group's mean gain."""
    top = initial.clamp(min=_LOWEST).scatter_reduce_(0, groups, terms, "amax")
    shares, kept = (terms - top.index_select(0, groups)).exp_(), (initial - top).exp_()
    total = kept.index_add(0, groups, shares)
    if gains is None:
        return (total.log_() + top)[None]
    gain = (kept * gains[1]).index_add_(0, groups, shares * gains[0])
    return torch.stack([total.log() + top, gain / total.clamp(min=1)])


class _Sweep:
    """States carry [log α] or [log α, mean past accuracy], and [posterior, future accuracy]."""

    def __init__(self, job: Job) -> None:
        x = job.log_probs
        self.job, self.frames = job, int(job.lengths.max())
        # Epsilon arcs cost launches, and only a denominator grows much without them.
        as_given = isinstance(job.graphs, Graph) or job.mixtures
        graphs = [
            job.graph(b) if as_given else job.graph(b).without_epsilon() for b in range(len(x))
        ]
        sizes = np.array([graph.num_states for graph in graphs])
        firsts = np.cumsum(sizes) - sizes
        owner = np.repeat(np.arange(len(graphs)), [graph.num_arcs for graph in graphs])
        src, dst, label, weight, final, depth = (
            np.concatenate([getattr(graph, name) for graph in graphs])
            for name in ("src", "dst", "label", "weight", "final", "epsilon_depth")
        )
        src, dst = src + firsts[owner], dst + firsts[owner]

        def on_device(array: np.ndarray) -> Tensor:
            return torch.as_tensor(array).to(x.device)

        def arcs(chosen: np.ndarray) -> _Arcs:
            return _Arcs(on_device(src[chosen]), on_device(dst[chosen]), on_device(weight[chosen]))

        framed = label != EPSILON
        self.arcs = arcs(framed)
        self.epsilons = [arcs(~framed & (depth[dst] == d + 1)) for d in range(depth.max())]
        self.reads = on_device(owner[framed] * x.size(2) + job.state_map[label[framed]])
        self.targets = on_device(owner[framed] * job.num_targets + job.target_map[label[framed]])
        self.arc_owner = on_device(owner[framed])
        self.starts, self.final = (
            on_device(firsts + [graph.start for graph in graphs]),
            on_device(final),
        )
        self.lengths = on_device(job.lengths.repeat(sizes))
        mixtures = job.mixtures or [Mixture.whole(graph) for graph in graphs]
        counts = np.array([len(mixture.weights) for mixture in mixtures])
        endings, weights = map(np.concatenate, zip(*mixtures))
        self.part = on_device(endings + (np.cumsum(counts) - counts).repeat(sizes))
        self.part_weight, self.part_owner = (
            on_device(weights),
            on_device(np.arange(len(x)).repeat(counts)),
        )

        padding = on_device(np.arange(self.frames)[:, None, None] >= job.lengths[:, None])
        self.scores, *self.accuracy = (
            values[:, : self.frames].transpose(0, 1).masked_fill(padding, 0).flatten(1)
            for values in ([x] if job.accuracy is None else [x, job.accuracy])
        )
        copies = 1 + len(self.accuracy)
        self.span = frames_to_keep(self.frames, 8 * copies * len(final), memory_budget())
        self.history = self.final.new_empty(self.span + 1, copies, len(final))
        self.nothing = torch.full_like(self.final, -np.inf)
        self.flow = self.final.new_zeros(copies, len(final))
        self.accumulator = x.new_zeros(copies, x.size(1), len(x) * job.num_targets)
        self.score = torch.zeros_like(self.arcs.weight)

    def _close(self, state: Tensor) -> Tensor:
        """Follow the epsilon arcs."""
        for src, dst, weight in self.epsilons:
            gains = (state[1, src], state[1]) if self.accuracy else None
            state = _log_sum(state[0, src] + weight, dst, state[0], gains)
        return state

    def _terms(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        """The log weight of the paths that end with each arc at frame t, and the arc's score."""
        scores = self.scores[t].index_select(0, self.reads)
        return state[0].index_select(0, self.arcs.src) + self.arcs.weight + scores, scores

    def start(self) -> Tensor:
        state = torch.zeros_like(self.flow)
        state[0] = self.nothing.index_fill(0, self.starts, 0)
        self.ended = self._close(state)
        return self.ended

    def forward(self, state: Tensor, begin: int, end: int) -> Tensor:
        self.history[0] = state
        for t in range(begin, end):
            gains = None
            if self.accuracy:
                gains = state[1, self.arcs.src] + self.accuracy[0][t, self.reads], state[1]
            terms, _ = self._terms(state, t)
            state = self._close(_log_sum(terms, self.arcs.dst, self.nothing, gains))
            self.history[t - begin + 1] = state
            self.ended = torch.where(self.lengths == t + 1, state, self.ended)
        return state

    def _finish(self) -> None:
        """Find log Z, the mean accuracy, and the posterior of ending in each state."""
        terms = self.ended[0] + self.final
        initial = torch.full_like(self.part_weight, -np.inf)
        gains = (self.ended[1], torch.zeros_like(initial)) if self.accuracy else None
        self.parts = _log_sum(terms, self.part, initial, gains)
        parts = self.parts.clamp(min=_LOWEST)
        weight = self.part_weight * self.parts[0].isfinite()
        mass = weight.new_zeros(len(self.starts)).index_add_(0, self.part_owner, weight)
        weight = (weight / mass[self.part_owner]).nan_to_num_(0)
        self.totals = mass.new_zeros(len(parts), len(mass))
        self.totals.index_add_(1, self.part_owner, weight * parts)[0].masked_fill_(
            mass == 0, -np.inf
        )
        self.ending = (terms - parts[0, self.part]).exp() * weight[self.part]

    def backward(self, begin: int, end: int) -> None:
        if end == self.frames:
            self._finish()
        for t in reversed(range(begin, end)):
            before, flow = self.history[t - begin], self.flow
            alpha = self.history[t - begin + 1, 0]
            divisor = alpha.clamp(min=_LOWEST)
            flow[0].addcmul_(self.ending, self.lengths == t + 1)
            for src, dst, weight in reversed(self.epsilons):
                flow.index_add_(1, src, flow[:, dst] * (alpha[src] + weight - divisor[dst]).exp())
            terms, scores = self._terms(before, t)
            shares = (terms - divisor.index_select(0, self.arcs.dst)).exp_()
            moved = flow[:, self.arcs.dst] * shares
            self.accumulator[0, t].index_add_(0, self.targets, moved[0].to(self.accumulator.dtype))
            if self.job.wants_score:
                self.score.addcmul_(moved[0], scores.clamp(min=torch.finfo(scores.dtype).min))
            if self.accuracy:
                moved[1].addcmul_(moved[0], self.accuracy[0][t, self.reads])
                behind = before[1, self.arcs.src] - self.totals[1, self.arc_owner]
                covariance = moved[1].addcmul(moved[0], behind)
                self.accumulator[1, t].index_add_(
                    0, self.targets, covariance.to(self.accumulator.dtype)
                )
            self.flow = torch.zeros_like(flow).index_add_(1, self.arcs.src, moved)

    def result(self) -> Result:
        log_z = self.totals[0]
        sums = self.accumulator.unflatten(2, (len(log_z), -1)).transpose(1, 2).contiguous()
        score = torch.zeros_like(log_z).index_add_(0, self.arc_owner, self.score)
        covariance = sums[1] if self.accuracy else None
        return Result(
            log_z, sums[0], score, covariance, self.parts[0] if self.job.mixtures else None
        )
