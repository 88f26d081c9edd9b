"""Runs the kernel over a batch, or over several models' scores for one batch.

A graph that the batch shares takes two launches. The first is on rescaled probabilities. The
second is in the log domain, and its programs return at once unless the first gave up on their
utterance, so the host need not wait to learn which those are. Numerators take only the second.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.gpu import network
from icefall_ts.engine.gpu.runtime import launch, load_kernels, upload
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.job import Job, Mixture, Result, frames_to_keep, memory_budget
from icefall_ts.engine.plan import NEGLIGIBLE, FramePlan, floor_of


class _Arithmetic(NamedTuple):
    log: bool
    tile_size: int
    num_warps: int


# Float64 needs more registers than 16 warps leave to each thread.
_SCALED = _Arithmetic(log=False, tile_size=2048, num_warps=16)
_SCALED_IN_FLOAT64 = _Arithmetic(log=False, tile_size=1024, num_warps=8)
_EXACT = _Arithmetic(log=True, tile_size=1024, num_warps=8)


class _Networks(NamedTuple):
    """One network for the batch, or one for each utterance, with their sums on the device."""

    each: list[network.Network]
    sums: list[Tensor]  # The arrays of a `network.Sums`.
    bounds: np.ndarray  # [3 len(each) + 1], of the forward, backward and occupancy tiles of each.


def run_together(jobs: Sequence[Job]) -> list[Result]:
    """Answer jobs that differ only in their scores and state maps, stacked along the batch."""
    sweep = _Sweep(jobs)
    if len(sweep.scores):
        graph, budget = jobs[0].graphs, memory_budget()
        if isinstance(graph, Graph):
            safe_overlap = FramePlan.of(graph).safe_overlap(sweep.precision)
            if safe_overlap < 1:
                scaled = _SCALED if sweep.precision is np.float32 else _SCALED_IN_FLOAT64
                sweep.run(scaled, budget, safe_overlap)
                budget = 0  # The fallback is rare, so it should not claim much memory.
        sweep.run(_EXACT, budget)
    return sweep.results()


def _stacked(values: Sequence[Tensor]) -> Tensor:
    """Tensors [B, T, C] one after another, the narrower padded with outputs that are forbidden."""
    if len(values) == 1:
        return values[0].contiguous()
    widest = max(each.size(2) for each in values)
    pad = torch.nn.functional.pad
    return torch.cat(
        [
            pad(each, (0, widest - each.size(2)), value=-np.inf) if each.size(2) < widest else each
            for each in values
        ]
    ).contiguous()


class _Sweep:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.job = jobs, jobs[0]
        self.device = self.job.log_probs.device
        self.kernels = load_kernels("icefall_ts.engine.gpu.kernels", self.device)
        self.scores = x = _stacked([job.log_probs for job in jobs])
        self.precision = np.float32 if x.dtype == torch.float32 else np.float64
        accuracies = [job.accuracy for job in jobs if job.accuracy is not None]
        self.accuracy = _stacked(accuracies) if accuracies else x
        self.planes = 2 if accuracies else 1

        self.occupancy = x.new_zeros(len(x), x.size(1), self.job.num_targets, self.planes)
        self.totals = x.new_empty(len(x), 2, dtype=torch.float64)
        self.trusted = x.new_zeros(len(x), dtype=torch.int32)
        self.part_log_z = self.totals[:0, 0]

    def _networks(self, arithmetic: _Arithmetic) -> _Networks:
        job, tile_size = self.job, arithmetic.tile_size

        def of_graph(graph: Graph, index: int) -> network.Network:
            if not arithmetic.log:
                return network.of_plan(FramePlan.of(graph), job.target_map, tile_size)
            mixture = job.mixtures[index] if job.mixtures else Mixture.whole(graph)
            return network.of_graph(graph, mixture, job.target_map, tile_size)

        def build(graphs: Sequence[Graph]) -> _Networks:
            each = [of_graph(graph, index) for index, graph in enumerate(graphs)]
            parts = [sums for one in each for sums in (one.forward, one.backward, one.occupancy)]
            sums, bounds = network.joined(parts)
            if not arithmetic.log:
                sums = sums._replace(weights=sums.weights.astype(self.precision))
            return _Networks(each, upload(sums, self.device), bounds)

        shared = job.graphs
        if not isinstance(shared, Graph):
            return build(shared)
        target_map = hashlib.sha256(job.target_map.tobytes()).digest()
        key = "triton", arithmetic, self.precision, self.device, target_map
        return shared.derived(key, lambda: build([shared]))

    def _utterances(self, networks: _Networks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel's `utterances`, `reads` and `part_weights`."""
        table, reads, part_weights = [], [], []
        num_reads = num_parts = 0
        for job in self.jobs:
            for utterance, length in enumerate(job.lengths.tolist()):
                index = 0 if isinstance(job.graphs, Graph) else utterance
                own = networks.each[index]
                if index == utterance:  # Otherwise it reads what the utterance before it reads.
                    reads.append(job.state_map[own.labels])
                    first_read, num_reads = num_reads, num_reads + len(own.labels)
                sizes = [length, len(own.labels), len(own.part_weights), own.first_input]
                tiles = networks.bounds[3 * index : 3 * index + 4]
                table.append([*sizes, num_parts, first_read, *tiles])
                part_weights.append(own.part_weights)
                num_parts += len(own.part_weights)
        all_reads = np.concatenate(reads).astype(np.int32)
        return np.array(table, np.int32), all_reads, np.concatenate(part_weights)

    def run(self, arithmetic: _Arithmetic, budget: int, safe_overlap: float = 0.0) -> None:
        x, planes, networks = self.scores, self.planes, self._networks(arithmetic)
        batch, frames, columns = x.shape
        tables = [*self._utterances(networks)]
        tables.append(np.array([floor_of(self.precision), safe_overlap], self.precision))
        utterances, reads, part_weights, limits = upload(tables, self.device)

        size = max(each.num_nodes for each in networks.each)
        dtype = torch.float64 if arithmetic.log else x.dtype
        nodes = x.new_zeros(batch, 2, size, planes, dtype=dtype)
        if arithmetic.log:
            nodes[..., 0].fill_(-np.inf)
        # A checkpoint also holds the start, and α's total and mean accuracy.
        width = max(len(each.labels) for each in networks.each) + 3
        longest = int(self.job.lengths.max())
        span = frames_to_keep(longest + 1, batch * width * planes * nodes.element_size(), budget)
        height = span + longest // span
        self.part_log_z = self.totals.new_empty(len(part_weights))

        launch(
            self.kernels.forward_backward,
            batch,
            x,
            self.accuracy,
            x if arithmetic.log else x.amax(dim=2),
            utterances,
            reads,
            part_weights,
            *networks.sums,
            limits,
            nodes,
            nodes.new_empty(batch, height, width, planes),
            x.new_empty(batch, width, planes),
            self.occupancy,
            self.totals,
            self.part_log_z,
            self.trusted,
            frames,
            columns,
            self.job.num_targets,
            size,
            width,
            height,
            span,
            TILE=arithmetic.tile_size,
            PLANES=planes,
            LOG=arithmetic.log,
            num_warps=arithmetic.num_warps,
        )

    def results(self) -> list[Result]:
        occupancy, covariance = self.occupancy[..., 0].contiguous(), None
        overlap = occupancy.sum(dim=2, keepdim=True).clamp_(min=floor_of(self.precision))
        torch.nn.functional.threshold(occupancy.div_(overlap), NEGLIGIBLE, 0, inplace=True)
        if self.planes == 2:  # The second plane: the mean accuracy of the paths through a column.
            weighted = occupancy * self.occupancy[..., 1]
            covariance = weighted.addcmul_(occupancy, weighted.sum(dim=2, keepdim=True), value=-1)

        def of_job(values: Tensor, index: int) -> Tensor:
            share = len(values) // len(self.jobs)
            return values[index * share : (index + 1) * share]

        return [
            Result(
                of_job(self.totals[:, 0], index),
                of_job(occupancy, index),
                of_job(self.totals[:, 1], index),
                None if covariance is None else of_job(covariance, index),
                of_job(self.part_log_z, index) if job.mixtures else None,
            )
            for index, job in enumerate(self.jobs)
        ]
