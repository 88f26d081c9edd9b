"""The rescaled, floored recursion that `engine.cpu.lanes` derives, in tensor operations.

Vectors are [nodes, B]. With accuracies they are [nodes, 2 B]: α, and α' beside it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from icefall_ts.engine.job import Job, Result, frames_to_keep, memory_budget, sweep_both_ways
from icefall_ts.engine.plan import NEGLIGIBLE, FramePlan, Stage, floor_of
from icefall_ts.engine.scores import holds_data


class _Bags(NamedTuple):
    """A stage for `embedding_bag`: a sparse product in one launch, with no buffer for edges."""

    rows: slice
    sources: Tensor
    offsets: Tensor
    weights: Tensor


def _bags(stage: Stage, floor_node: int, like: Tensor) -> _Bags:
    """Each row gains an edge from the node that holds the floor."""
    starts = stage.offsets[:-1]
    return _Bags(
        slice(stage.first, stage.first + len(starts)),
        torch.as_tensor(np.insert(stage.sources, starts, floor_node)).to(like.device),
        torch.as_tensor(starts + np.arange(len(starts))).to(like.device),
        torch.as_tensor(np.insert(stage.weights, starts, 1.0)).to(like),
    )


def _evaluate(stages: list[_Bags], nodes: Tensor) -> None:
    for rows, sources, offsets, weights in stages:
        nodes[rows] = embedding_bag(sources, nodes, offsets, mode="sum", per_sample_weights=weights)


def run(job: Job) -> tuple[Result, np.ndarray]:
    """The result, and the utterances for which it cannot be trusted."""
    sweep = _Sweep(job)
    sweep_both_ways(sweep.frames, sweep.span, sweep.start(), sweep.forward, sweep.backward)
    return sweep.result()


class _Sweep:
    def __init__(self, job: Job) -> None:
        x, graph = job.log_probs, job.graph(0)
        self.job, self.plan = job, FramePlan.of(graph)
        self.dtype = np.float32 if x.dtype == torch.float32 else np.float64
        self.batch, self.frames = len(x), int(job.lengths.max())
        self.count = count = len(self.plan.labels)
        self.inputs = slice(self.plan.first_input, self.plan.first_input + count)
        self.end_node = self.plan.num_nodes - 1

        def stages() -> list[list[_Bags]]:
            ways = self.plan.forward, self.plan.backward
            return [[_bags(stage, self.plan.num_nodes, x) for stage in way] for way in ways]

        key = ("bags", x.dtype, x.device)
        self.stages = graph.derived(key, stages) if holds_data(x) else stages()
        self.reads, self.targets = (
            torch.as_tensor(columns[self.plan.labels].astype(np.int64)).to(x.device)
            for columns in (job.state_map, job.target_map)
        )
        self.lengths = torch.as_tensor(job.lengths).to(x.device)
        self.live = torch.arange(self.frames + 1, device=x.device)[:, None] < self.lengths
        self.alive = self.live.to(x.dtype)
        self.ending = self.alive[:-1] - self.alive[1:]

        scores = self._by_frame(x)
        self.shift = scores.amax(dim=1)
        self.scores = (scores - self.shift[:, None]).clamp_(min=-1000)
        self.emission = self.scores.exp()
        self.accuracy = None if job.accuracy is None else self._by_frame(job.accuracy)

        self.copies = 1 if self.accuracy is None else 2
        width = self.batch * self.copies
        self.alpha, self.beta = x.new_zeros(2, self.plan.num_nodes + 1, width)
        self.alpha[-1, : self.batch].fill_(floor_of(self.dtype))
        self.beta[-1] = self.floor = self.alpha[-1]
        frame_bytes = count * width * x.element_size()
        self.span = frames_to_keep(self.frames, frame_bytes, memory_budget())
        self.history = x.new_empty(self.span, count, width)
        self.totals, self.finals = x.new_ones(2, self.frames + 1, width)
        self.accumulator = x.new_zeros(x.size(1), job.num_targets, width)
        self.score = x.new_zeros(self.frames, self.batch)

    def _by_frame(self, values: Tensor) -> Tensor:
        """[B, T, C] as [T, C, B], with zeros for the padding."""
        values = values[:, : self.frames].permute(1, 2, 0)
        return values.masked_fill(~self.live[:-1, None], 0).contiguous()

    def start(self) -> Tensor:
        state = torch.zeros_like(self.alpha[: self.count + 1])
        state[self.count, : self.batch].fill_(1)
        return state

    def _emit(self, arrived: Tensor, t: int, total: Tensor, divisor: Tensor, out: Tensor) -> None:
        """out = e_t ⊙ arrived / divisor + floor, where `total` sums the vector before the step."""
        emission = (self.emission[t] / divisor).index_select(0, self.reads)
        if self.accuracy is not None:
            plain, primed = arrived.chunk(2, dim=1)
            mean = total[self.batch :] / (total + self.floor)[: self.batch]
            gained = (self.accuracy[t] - mean).index_select(0, self.reads)
            arrived = torch.cat([plain, primed.addcmul(plain, gained)], dim=1)
            emission = emission.repeat(1, 2)
        torch.addcmul(self.floor, arrived, emission, out=out)

    def forward(self, state: Tensor, begin: int, end: int) -> Tensor:
        outputs = self.alpha[: self.count + 1]
        outputs.copy_(state)
        for t in range(begin, end + 1):
            _evaluate(self.stages[0], self.alpha)
            self.finals[t] = self.alpha[self.end_node]
            if t < end:
                total = torch.sum(outputs, dim=0, out=self.totals[t])
                self._emit(self.alpha[self.inputs], t, total, total[: self.batch], outputs[:-1])
                self.history[t - begin] = outputs[:-1]
            if t == 0:
                outputs[-1].zero_()
        return outputs.clone()

    def backward(self, begin: int, end: int) -> None:
        batch, beta = self.batch, self.beta[: self.count]
        for t in reversed(range(begin, end)):
            self.beta[self.end_node, :batch] = self.ending[t]
            total = self.beta[self.inputs.start :].sum(dim=0)
            _evaluate(self.stages[1], self.beta)
            both = self.history[t - begin]
            if self.accuracy is not None:
                both[:, batch:].mul_(beta[:, :batch]).addcmul_(both[:, :batch], beta[:, batch:])
            both[:, :batch].mul_(beta[:, :batch])
            if self.job.wants_score:
                scores = self.scores[t].index_select(0, self.reads)
                torch.sum(scores.mul_(both[:, :batch]), dim=0, out=self.score[t])
            # Dividing by inf keeps a lane at the floor until its last frame comes.
            self._emit(beta, t, total, total[:batch] / self.alive[t], self.beta[self.inputs])
        self.accumulator[begin:end].index_add_(1, self.targets, self.history[: end - begin])

    def result(self) -> tuple[Result, np.ndarray]:
        batch, live = self.batch, self.live[:-1]
        self.accumulator[: self.frames].masked_fill_(~live[:, None].repeat(1, 1, self.copies), 0)
        overlap = self.accumulator[: self.frames, :, :batch].sum(dim=1)
        scale = torch.zeros_like(self.accumulator[:, :1, :batch])
        scale[: self.frames, 0] = (1 / overlap).masked_fill(~live, 0)
        occupancy = self.accumulator[..., :batch] * scale
        occupancy = occupancy.masked_fill_(occupancy < NEGLIGIBLE, 0)
        covariance = None
        if self.accuracy is not None:
            primed = self.accumulator[..., batch:] * scale
            covariance = primed - occupancy * primed.sum(dim=1, keepdim=True)
            covariance = covariance.permute(2, 0, 1).contiguous()

        def over_frames(values: Tensor) -> Tensor:
            return (values.double() + self.shift).masked_fill(~live, 0).sum(dim=0)

        log_z = over_frames(self.totals[:-1, :batch].double().log())
        log_z += self.finals[:, :batch].gather(0, self.lengths[None])[0].double().log()
        score = over_frames(self.score / overlap)
        result = Result(log_z, occupancy.permute(2, 0, 1).contiguous(), score, covariance)
        if not holds_data(log_z):
            return result, np.zeros(0, dtype=np.int64)
        in_range = (overlap >= self.plan.safe_overlap(self.dtype)) & overlap.isfinite()
        trusted = (in_range | ~live).all(dim=0) & log_z.isfinite() & (self.lengths > 0)
        return result, np.flatnonzero(~trusted.cpu().numpy())
