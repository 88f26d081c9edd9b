"""Forward-backward: the one operation under every criterion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.backends import run_all, takes_triton
from icefall_ts.engine.dense import inner, times_each
from icefall_ts.engine.device import Mark, beside
from icefall_ts.engine.graph import Graph
from icefall_ts.engine.job import Backend, Job, Mixture, Result
from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError

StateMap = Tensor | np.ndarray | Sequence[int] | None


@dataclass(frozen=True)
class Posteriors:
    """What forward-backward finds.

    Attributes:
        log_z: [B], float64: the log of the total weight of all paths, or -inf if there are none.
            Its gradient with respect to the scores is `occupancy`.
        occupancy: [B, T, C]: the posterior of each output at each frame; zero past each length.
        expected_accuracy: [B], float64, differentiable; None unless `accuracy` was given.
    """

    log_z: Tensor
    occupancy: Tensor
    expected_accuracy: Tensor | None = None


def forward_backward(
    graph: Graph | Sequence[Graph],
    scores: Scores,
    state_map: StateMap = None,
    leaky_hmm: float = 0.0,
    backend: str | Backend = "auto",
    *,
    accuracy: Tensor | None = None,
    since: Mark | None = None,
) -> Posteriors:
    """Sum over all paths through a graph, with no pruning.

    Args:
        graph: One graph for the whole batch, or one for each utterance.
        scores: A `Scores` or a k2.DenseFsaVec.
        state_map: [L], the output that each label reads. By default, label l reads output l.
        leaky_hmm: The probability of a jump to the start state; see `Graph.with_leak`.
        backend: "cpu", "triton", "torch", "k2" or "auto". That is "cpu" on the CPU, and on a GPU
            the fastest of the first three that agrees with "cpu" on the first batch.
        accuracy: [B, T, C], held constant: the accuracy of each output at each frame.
        since: A `device.mark` by which the scores were complete. On a GPU, the pass then runs
            beside whatever has been started since.
    """
    scores = Scores.of(scores)
    job = make_job(graph, scores, state_map, leaky_hmm)
    if accuracy is not None:
        if accuracy.shape != scores.log_probs.shape:
            raise InputError(
                f"accuracy is {list(accuracy.shape)}; the scores are {list(scores.log_probs.shape)}"
            )
        accuracy = accuracy.detach().to(job.log_probs).masked_fill(~scores.mask[..., None], 0)
        job, since = replace(job, accuracy=accuracy), None
    result = _run(job, backend, since)
    log_z = with_gradient(result.log_z, result.occupancy, scores.log_probs)
    if accuracy is None or result.covariance is None:
        return Posteriors(log_z, result.occupancy)
    expected = inner(result.occupancy, accuracy)
    expected = with_gradient(expected, result.covariance, scores.log_probs)
    return Posteriors(log_z, result.occupancy, expected)


def transfer_posteriors(
    graph: Graph | Sequence[Graph],
    scores: Scores,
    state_map: StateMap,
    target_map: StateMap,
    num_targets: int,
    leaky_hmm: float = 0.0,
    backend: str | Backend = "auto",
) -> Result:
    """One model's posteriors counted in another model's outputs, with its expected score.

    Label l reads output `state_map[l]` and is counted in column `target_map[l]`, so nothing as
    wide as the labels is ever stored.
    """
    (result,) = transfer_together(
        graph, [scores], [state_map], target_map, num_targets, leaky_hmm, backend
    )
    return result


def transfer_together(
    graph: Graph | Sequence[Graph],
    teachers: Sequence[Scores],
    state_maps: Sequence[StateMap],
    target_map: StateMap,
    num_targets: int,
    leaky_hmm: float = 0.0,
    backend: str | Backend = "auto",
) -> Iterator[Result]:
    """`transfer_posteriors` for each of several models of the same frames.

    On a GPU they share their launches. On the CPU each result is computed as it is asked for.
    """
    columns, jobs = checked_map(target_map, graph, num_targets), []
    for scores, state_map in zip(teachers, state_maps, strict=True):
        same_padding = scores.log_probs.shape[:2] == teachers[0].log_probs.shape[:2]
        if not same_padding or (scores.host_lengths != teachers[0].host_lengths).any():
            raise InputError("teachers that run together need the same lengths and padding")
        job = make_job(graph, scores, state_map, leaky_hmm)
        jobs.append(replace(job, target_map=columns, num_targets=num_targets, wants_score=True))
    return run_all(jobs, backend)


def mixture_posteriors(
    graphs: Sequence[Graph],
    mixtures: Sequence[Mixture],
    scores: Scores,
    backend: str | Backend = "auto",
    since: Mark | None = None,
) -> tuple[Posteriors, Tensor]:
    """Posteriors whose `log_z` is that of a `Mixture`, and the log Z of all the parts in turn."""
    checked = []
    for graph, (endings, weights) in zip(graphs, mixtures, strict=True):
        if len(endings) != graph.num_states or endings.min() < 0 or endings.max() >= len(weights):
            raise InputError("a mixture must name one of its parts for each state of its graph")
        checked.append(Mixture(endings.astype(np.int32), np.asarray(weights, dtype=np.float64)))
    result = _run(replace(make_job(graphs, scores, None), mixtures=checked), backend, since)
    log_z = with_gradient(result.log_z, result.occupancy, scores.log_probs)
    parts = log_z[:0] if result.part_log_z is None else result.part_log_z
    return Posteriors(log_z, result.occupancy), parts


def _run(job: Job, backend: str | Backend, since: Mark | None) -> Result:
    # Any other backend would wait for the device, and so read checks that the mark does not cover.
    with beside(since if since and takes_triton([job], backend) else None) as kept:
        (result,) = run_all([job], backend)
        kept += vars(result).values()
    return result


def make_job(
    graph: Graph | Sequence[Graph], scores: Scores, state_map: StateMap, leaky_hmm: float = 0.0
) -> Job:
    """Check that graph, scores and map fit together."""
    graphs: Graph | list[Graph]
    if isinstance(graph, Graph):
        graphs = graph.with_leak(leaky_hmm)
    elif isinstance(graph, Sequence) and all(isinstance(each, Graph) for each in graph):
        graphs = [each.with_leak(leaky_hmm) for each in graph]
        if len(graphs) != len(scores):
            raise InputError(f"{len(graphs)} graphs were given for {len(scores)} utterances")
    else:
        raise InputError("expected a Graph or a list of them; convert k2's with Graph.from_k2")
    scores.check_numbers()
    columns = checked_map(state_map, graph, scores.num_outputs)
    log_probs = scores.log_probs.detach()
    return Job(graphs, log_probs, scores.host_lengths, columns, columns, scores.num_outputs)


def checked_map(
    state_map: StateMap, graph: Graph | Sequence[Graph], num_outputs: int
) -> np.ndarray:
    """[L]: the map for the labels of `graph`, checked because the kernels check no bounds."""
    graphs = [graph] if isinstance(graph, Graph) else graph
    num_labels = max((each.num_labels for each in graphs), default=0)
    if state_map is None:
        if num_labels > num_outputs:
            raise InputError(
                f"the graph has labels up to {num_labels - 1}, but the scores have {num_outputs} "
                "outputs; use the graph of this model's tree, or give a state map"
            )
        return np.arange(num_labels, dtype=np.uint32)
    columns = np.asarray(state_map.cpu() if isinstance(state_map, Tensor) else state_map)
    if columns.ndim != 1 or columns.dtype.kind not in "iu" or len(columns) < num_labels:
        raise InputError(
            f"a state map needs one integer for each of the graph's {num_labels} labels, "
            f"not {columns.dtype} of shape {list(columns.shape)}"
        )
    if len(columns) and not 0 <= columns.min() <= columns.max() < num_outputs:
        raise InputError(
            f"the state map names outputs {columns.min()} to {columns.max()}, but the scores "
            f"have {num_outputs}; check that the model and the tree belong together"
        )
    return columns[:num_labels].astype(np.uint32)


def with_gradient(value: Tensor, gradient: Tensor, log_probs: Tensor) -> Tensor:
    """`value` [B] as a function of `log_probs` [B, T, C], whose gradient is already known."""
    return _KnownGradient.apply(log_probs, value, gradient)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, log_probs: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        context.save_for_backward(gradient.clone() if gradient.is_inference() else gradient)
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = context.saved_tensors
        return times_each(gradient.detach(), upstream), None, None
