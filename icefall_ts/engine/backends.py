"""The backends by name, and which of them answers a job."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine import cpu, gpu, tensor
from icefall_ts.engine.choice import Chooser
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.job import Backend, Job, Result
from icefall_ts.engine.k2_backend import K2Backend
from icefall_ts.engine.postponed import settle
from icefall_ts.engine.scores import holds_data
from icefall_ts.errors import InputError

BACKENDS: dict[str, Backend] = {
    "cpu": cpu.run,
    "torch": tensor.run,
    "triton": gpu.run,
    "k2": K2Backend(),
}


def run_all(jobs: Sequence[Job], backend: str | Backend) -> Iterator[Result]:
    """Answer jobs that differ only in their scores and state maps.

    The `triton` backend takes them all at once. The others take one at a time, as it is asked for.
    """
    if isinstance(backend, str) and backend != "auto" and backend not in BACKENDS:
        raise InputError(f"unknown backend {backend!r}; use auto, {', '.join(BACKENDS)}")
    scores = jobs[0].log_probs
    if backend in ("auto", "cpu", "triton") and not holds_data(scores):
        backend = "torch"  # Only shapes are wanted.
    elif backend == "auto" and (scores.device.type == "cpu" or not jobs[0].lengths.any()):
        backend = "cpu"  # A batch without frames would check nothing.

    device_type = "cuda" if scores.device.type == "cuda" else "cpu"
    for group in [jobs] if backend in ("auto", "triton") else [[job] for job in jobs]:
        with torch.autocast(device_type, enabled=False):
            results = _run_group(backend, group)
        yield from results


def takes_triton(jobs: Sequence[Job], backend: str | Backend) -> bool:
    """Whether the `triton` backend is named for these jobs, or has been chosen for their like."""
    if backend == "auto":
        return _chooser.choice(jobs[0].log_probs.device, _kind(jobs)) == "triton"
    return backend == "triton"


def _run_group(backend: str | Backend, jobs: Sequence[Job]) -> list[Result]:
    if backend == "auto":
        return _chooser(jobs, jobs[0].log_probs.device, _kind(jobs))
    if backend == "triton" and len(jobs) > 1:
        return gpu.run_together(jobs)
    if backend != "triton":  # The others wait for the device anyway, and are promised no NaN.
        settle()
    run = BACKENDS[backend] if isinstance(backend, str) else backend
    return [run(job) for job in jobs]


def _kind(jobs: Sequence[Job]) -> str:
    """Names the work. Jobs that take other code, or are ten times larger, are of another kind."""
    job = jobs[0]
    if isinstance(job.graphs, Graph):
        graphs = f"a shared graph of under {10 ** len(str(job.graphs.num_arcs)):,} arcs"
    else:
        graphs = "n-best lists" if job.mixtures else "numerators"
    details = [str(job.log_probs.dtype).removeprefix("torch.")]
    details.append(f"under {10 ** len(str(len(job.lengths))):,} utterances")
    if job.accuracy is not None:
        details.append("with accuracies")
    if job.wants_score:
        details.append("one teacher" if len(jobs) == 1 else "several teachers")
    return f"{graphs} ({', '.join(details)})"


def _tensors(jobs: Sequence[Job], results: Sequence[Result]) -> dict[str, Tensor]:
    """What backends must agree on."""
    named: dict[str, Tensor] = {}
    for number, (job, result) in enumerate(zip(jobs, results, strict=True), start=1):
        per_frame = result.expected_score / max(job.lengths.max(), 1) if job.wants_score else None
        parts = {
            "log Z": result.log_z,
            "occupancy": result.occupancy,
            "expected score": per_frame,
            "covariance": result.covariance,
            "log Z of each hypothesis": result.part_log_z,
        }
        whose = f" for teacher {number}" if len(jobs) > 1 else ""
        named |= {name + whose: value for name, value in parts.items() if value is not None}
    return named


def _hard_cases(jobs: Sequence[Job]) -> Iterator[Sequence[Job]]:
    """The first frames with scores so wild that they need the fallback, and its checkpoints."""
    if not isinstance(jobs[0].graphs, Graph):
        return  # Numerators have no fallback.
    rng, cases = np.random.default_rng(0), []
    for job in jobs:
        scores = job.log_probs[:2, :12]
        wild = torch.from_numpy(rng.normal(scale=1000, size=scores.shape)).to(scores)
        accuracy = None if job.accuracy is None else job.accuracy[:2, :12]
        lengths = np.minimum(job.lengths[:2], 12)
        cases.append(replace(job, log_probs=wild, lengths=lengths, accuracy=accuracy))
    yield cases


_chooser: Chooser[Sequence[Job], list[Result]] = Chooser(
    {name: partial(_run_group, name) for name in ("cpu", "triton", "torch")}, _tensors, _hard_cases
)
