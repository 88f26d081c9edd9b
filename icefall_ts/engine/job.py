"""What a backend is asked, what it answers, and the memory it may use."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.graph import Graph
from icefall_ts.errors import InputError

State = TypeVar("State")
Class = TypeVar("Class", bound=type)


class Mixture(NamedTuple):
    """Makes one graph stand for several, told apart by where their paths end.

    In place of log Z the pass finds Σ_h weights[h] · log Z_h, and the occupancy is its gradient.
    The weights are renormalised over the parts that have a path.
    """

    endings: np.ndarray  # [S], the part that each final state ends
    weights: np.ndarray  # [H]

    @staticmethod
    def whole(graph: Graph) -> "Mixture":
        """One part, which gives the plain log Z."""
        return Mixture(np.zeros(graph.num_states, dtype=np.int32), np.ones(1))


def _taking_released_keywords(cls: Class) -> Class:
    """Let the constructor, and so `dataclasses.replace`, take two fields by their first names."""
    construct = cls.__init__  # type: ignore[misc]

    @wraps(construct)
    def renaming(*args: Any, **named: Any) -> None:
        for released, name in (("tally_map", "target_map"), ("num_tallies", "num_targets")):
            if released in named:
                named[name] = named.pop(released)
        construct(*args, **named)

    cls.__init__ = renaming  # type: ignore[misc]
    return cls


@_taking_released_keywords
@dataclass(frozen=True)
class Job:
    """One forward-backward pass over a batch. Its inputs have been checked.

    Attributes:
        graphs: One graph for all utterances, or one for each.
        log_probs: [B, T, C], detached, float32 or float64.
        lengths: [B].
        state_map: [L], the column of `log_probs` that each label reads.
        target_map: [L], the column of the occupancy in which each label is counted.
        num_targets: The number of columns of the occupancy.
        accuracy: [B, T, C], read like `log_probs`. If given, the covariance is wanted.
        wants_score: Whether the expected score is wanted.
        mixtures: One for each graph, if there is a graph for each utterance.
    """

    graphs: Graph | Sequence[Graph]
    log_probs: Tensor
    lengths: np.ndarray
    state_map: np.ndarray
    target_map: np.ndarray
    num_targets: int
    accuracy: Tensor | None = None
    wants_score: bool = False
    mixtures: Sequence[Mixture] | None = None

    def graph(self, utterance: int) -> Graph:
        return self.graphs if isinstance(self.graphs, Graph) else self.graphs[utterance]

    def to(self, device: torch.device) -> "Job":
        """The same job on a device."""
        accuracy = None if self.accuracy is None else self.accuracy.to(device)
        return replace(self, log_probs=self.log_probs.to(device), accuracy=accuracy)

    def in_float64(self, utterances: np.ndarray) -> "Job":
        """The same job for some of the utterances, in double precision."""
        rows = utterances.tolist()
        return replace(
            self,
            graphs=self.graphs if isinstance(self.graphs, Graph) else [*map(self.graph, rows)],
            log_probs=self.log_probs[rows].double(),
            lengths=self.lengths[utterances],
            accuracy=None if self.accuracy is None else self.accuracy[rows].double(),
        )

    @property
    def tally_map(self) -> np.ndarray:
        """The released name of `target_map`."""
        return self.target_map

    @property
    def num_tallies(self) -> int:
        """The released name of `num_targets`."""
        return self.num_targets


@dataclass(frozen=True)
class Result:
    """The answer to a `Job`. All of it but `log_z` is zero for an utterance with no path.

    Attributes:
        log_z: [B], float64.
        occupancy: [B, T, num_targets].
        expected_score: [B], float64: the mean over paths of their summed frame scores.
        covariance: [B, T, num_targets]: between a path's accuracy and its use of each column.
        part_log_z: The log Z of every part of every mixture, in turn.
    """

    log_z: Tensor
    occupancy: Tensor
    expected_score: Tensor
    covariance: Tensor | None
    part_log_z: Tensor | None = None

    def to(self, device: torch.device) -> "Result":
        """The same result on a device."""
        moved = {name: part.to(device) for name, part in vars(self).items() if part is not None}
        return replace(self, **moved)

    def overwrite(self, utterances: np.ndarray, other: "Result") -> None:
        """Replace the answers for some of the utterances."""
        for mine, theirs in zip(vars(self).values(), vars(other).values()):
            if mine is not None:
                mine[utterances.tolist()] = theirs.to(mine.dtype)


Backend = Callable[[Job], Result]
ScaledPass = Callable[[Job], tuple[Result, np.ndarray]]


def scaled_then_exact(job: Job, scaled: ScaledPass, exact: Backend) -> Result:
    """Answer by the fastest arithmetic that can be trusted for each utterance.

    `scaled` works on probabilities and also returns the utterances for which they ran out of
    range. Those are redone in float64, and then by `exact`, which has no limit of range.
    """
    if not isinstance(job.graphs, Graph) or not job.lengths.any():
        return exact(job)
    result, doubtful = scaled(job)
    if len(doubtful):
        rest = job.in_float64(doubtful)
        wider = job.log_probs.dtype != rest.log_probs.dtype
        result.overwrite(doubtful, scaled_then_exact(rest, scaled, exact) if wider else exact(rest))
    return result


def memory_budget() -> int:
    """The bytes that one pass may spend on forward probabilities."""
    setting = os.environ.get("ICEFALL_TS_MEMORY_MB", "1024")
    if not setting.isdecimal():
        raise InputError(f"ICEFALL_TS_MEMORY_MB must be a whole number, not {setting!r}")
    return int(setting) * 2**20


def frames_to_keep(frames: int, bytes_per_frame: int, budget: int) -> int:
    """All of the frames if they fit the budget; otherwise the span that needs least memory."""
    return max(1, frames if frames * bytes_per_frame <= budget else math.ceil(math.sqrt(frames)))


def sweep_both_ways(
    frames: int,
    span: int,
    state: State,
    forward: Callable[[State, int, int], State],
    backward: Callable[[int, int], None],
) -> None:
    """Go forward and then backward over the frames, holding only `span` of them at once.

    `forward(state, begin, end)` records those frames for `backward(begin, end)` and returns the
    state after them. Each span but the last is computed twice, the second time from a checkpoint.
    """
    checkpoints = []
    for begin in range(0, max(frames, 1), span):
        end = min(begin + span, frames)
        checkpoints.append((state, begin, end))
        state = forward(state, begin, end)
    for state, begin, end in reversed(checkpoints):
        if end < frames:
            forward(state, begin, end)
        backward(begin, end)
