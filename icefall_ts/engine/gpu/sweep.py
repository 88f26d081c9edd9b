"""Runs the kernels over a batch, or over several models' scores for one batch.

A graph that the batch shares takes two passes. The first is on rescaled probabilities. The second
is in the log domain, and its programs have nothing to do unless the first doubted their utterance,
so the host need not wait to learn which those are. Numerators take only the second.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.device import Joined, to_device, upload
from icefall_ts.engine.gpu.mixtures import turn
from icefall_ts.engine.gpu.runtime import launch, load_kernels
from icefall_ts.engine.gpu.tables import Arithmetic, Tables, tables_of
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.job import Job, Result, memory_budget

THREADS = 512
"""Of a program. A multiprocessor has room for several programs of this size."""

_PROGRAMS = 512  # So many fill a large GPU.


def run_together(jobs: Sequence[Job]) -> list[Result]:
    """Answer jobs that differ only in their scores and state maps, stacked along the batch."""
    batch = _Batch(jobs)
    if not len(batch.scores):
        return batch.results(batch.scores.new_zeros(3, 0, dtype=torch.float64))
    if not isinstance(jobs[0].graphs, Graph) or batch.tables(log=False).safe_overlap >= 1:
        return batch.results(batch.run(True, memory_budget()))
    scaled = batch.run(False, memory_budget())
    doubtful = scaled[2] > 0
    exact = batch.run(True, 0, doubtful)  # It is rare, so it should not claim much memory.
    return batch.results(torch.where(doubtful, exact, scaled))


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


def _share_out(frames: int, batch: int, frame_bytes: int, budget: int) -> tuple[int, int]:
    """The frames of a span, and the programs that take an utterance's spans between them.

    A span is one frame if all the records fit the budget. Otherwise it is the root of the frames,
    and each of those programs needs room for the records of one span.
    """
    most = math.ceil(_PROGRAMS / batch)
    if frames * frame_bytes <= budget:
        return 1, min(frames, most)
    span = math.ceil(math.sqrt(frames))
    spans = math.ceil(frames / span)
    return span, max(1, min(spans, most, (budget // frame_bytes - spans) // span))


class _Batch:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.job = jobs, jobs[0]
        self.device = self.job.log_probs.device
        self.kernels = load_kernels("icefall_ts.engine.gpu.kernels", self.device)
        self.scores = x = _stacked([job.log_probs for job in jobs])
        self.lengths = np.concatenate([job.lengths for job in jobs])
        accuracies = [job.accuracy for job in jobs if job.accuracy is not None]
        self.accuracy = _stacked(accuracies) if accuracies else x
        self.planes = 2 if accuracies else 1

        self.occupancy = x.new_zeros(len(x), x.size(1), self.job.num_targets)
        self.covariance = torch.zeros_like(self.occupancy) if accuracies else None
        self.part_log_z: Tensor | None = None

    def tables(self, log: bool) -> Tables:
        precision = np.float32 if self.scores.dtype == torch.float32 else np.float64
        return tables_of(self.job, Arithmetic(log, precision, self.planes))

    def run(self, log: bool, budget: int, wanted: Tensor | None = None) -> Tensor:
        """One pass. [3, B]: log Z, the expected score, and the number of doubtful frames."""
        x, planes, tables = self.scores, self.planes, self.tables(log)
        batch, frames, outputs = x.shape
        graph_of = np.arange(batch) % len(tables.networks)
        utterances, columns, everyone = self._utterances(tables, graph_of)

        longest, width, new = max(int(self.lengths.max()), 1), tables.width, tables.firsts.new_empty
        frame_bytes = batch * 2 * width * planes * tables.firsts.element_size()
        span, workers = _share_out(longest, batch, frame_bytes, budget)
        history = new(batch, 2, math.ceil(longest / span), width, planes)
        inputs = x, self.accuracy, x if log else x.amax(dim=2), utterances, columns
        networks = tables.stages, tables.sources, tables.weights, tables.limits
        chosen = (everyone if wanted is None else wanted).view(torch.uint8)
        common = *inputs, *networks, chosen, history
        sizes = frames, outputs, width, history.size(2), span
        form = {"BLOCK": THREADS, "PLANES": planes, "LOG": log, "num_warps": THREADS // 32}

        nodes, mixed_log_z = new(batch, 2, 2, tables.size, planes), None

        def sweep(first_direction: int, directions: int) -> None:
            arguments = *common, tables.firsts, nodes, *sizes, tables.size, first_direction
            launch(self.kernels.sweep, (batch, directions), *arguments, sharing=2, **form)

        if self.job.mixtures:  # β's start depends on the Z of each part, so it must wait for α.
            nodes.zero_()
            sweep(0, 1)
            mixed_log_z, self.part_log_z = turn(self.job, tables, nodes.flatten(1))
            sweep(1, 1)
        else:
            sweep(0, 2)

        size = tables.size if span > 1 else tables.counting_size
        recent = new(batch, workers, 2, span, width, planes) if span > 1 else history
        reports = x.new_empty(3, batch, workers, dtype=torch.float64)
        covariance = self.occupancy if self.covariance is None else self.covariance
        own = recent, new(batch, workers, 2, size, planes), self.occupancy, covariance, reports
        arguments = *common, *own, *sizes, size, self.job.num_targets
        launch(self.kernels.count, (batch, workers), *arguments, **form)

        totals = reports.sum(dim=2)
        if mixed_log_z is not None:
            totals[0] = mixed_log_z
        elif not self.lengths.all():  # With no frames, Z is the weight from the start to the end.
            empty = np.array([each.exits[0, -1] for each in tables.networks])[graph_of]
            totals[0] += to_device(np.where(self.lengths == 0, empty, 0.0), self.device)
        return totals

    def _utterances(self, tables: Tables, graph_of: np.ndarray) -> list[Tensor]:
        """The kernels' `utterances` and `columns`, and a `wanted` that leaves none out."""
        networks = tables.networks
        columns = [each.targets for each in networks]
        columns += [job.state_map[each.labels] for job in self.jobs for each in networks]
        begins = np.cumsum([0, *map(len, columns)])
        job_of = np.arange(len(graph_of)) // len(self.job.lengths)
        fields = [
            self.lengths,
            np.array([len(each.labels) for each in networks])[graph_of],
            graph_of,
            begins[(1 + job_of) * len(networks) + graph_of],
            begins[graph_of],
            tables.places[graph_of],
        ]
        utterances = np.column_stack(fields).astype(np.int32)
        everyone = np.ones(len(graph_of), bool)
        return upload([utterances, Joined(columns, np.int32), everyone], self.device)

    def results(self, totals: Tensor) -> list[Result]:
        def of_job(values: Tensor, index: int) -> Tensor:
            share = len(values) // len(self.jobs)
            return values[index * share : (index + 1) * share]

        return [
            Result(
                of_job(totals[0], index),
                of_job(self.occupancy, index),
                of_job(totals[1], index),
                None if self.covariance is None else of_job(self.covariance, index),
                self.part_log_z,
            )
            for index in range(len(self.jobs))
        ]
