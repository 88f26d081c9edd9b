"""Lets training go on after a model overflows under float16 autocast.

A GradScaler skips any step whose gradients are not finite. So scores that hold NaN or +inf, an
error anywhere else, here give a loss of NaN, with a gradient of NaN for every input that has one.
Under DistributedDataParallel that gradient reaches all ranks, and they skip the step together.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine.postponed import with_postponed_checks
from icefall_ts.engine.scores import NotFiniteError, Scores

_log = logging.getLogger("icefall_ts")

MOST_IN_A_ROW = 20
"""So many overflowing batches in a row are no accident of one batch, and raise an error."""

WARNINGS_IN_FULL = 5


def in_float16_autocast() -> bool:
    """Whether autocast to float16 is on, for CUDA or the CPU."""
    if hasattr(torch, "get_autocast_dtype"):  # From torch 2.4.
        return any(
            torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device) == torch.float16
            for device in ("cuda", "cpu")
        )
    on_gpu = torch.is_autocast_enabled() and torch.get_autocast_gpu_dtype() == torch.float16
    on_cpu = torch.is_autocast_cpu_enabled() and torch.get_autocast_cpu_dtype() == torch.float16
    return on_gpu or on_cpu


def worth_a_warning(count: int) -> bool:
    """True of the first few times that something happens, and whenever their number has doubled."""
    return count <= WARNINGS_IN_FULL or count.bit_count() == 1


@dataclass
class _History:
    """Overflows in all, and those in a row that the next new loss of each class inherits."""

    total: int = 0
    in_a_row: Counter[str] = field(default_factory=Counter)


_HISTORY_WITHOUT_COMPILER = _History()


class OverflowSkippingLoss(nn.Module):
    """The base of a loss that survives float16.

    `forward` need only raise `NotFiniteError`, as `Scores.check_numbers` does, and set `metrics`.

    Attributes:
        metrics: Gains `overflows`, 1 or 0 for each call. After an overflow it has its usual keys
            and counts, and every loss in it is 0, so that running sums stay finite.
    """

    def __init__(self) -> None:
        super().__init__()
        self.metrics: dict[str, float] = {}
        self._calls = self._in_a_row = 0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._calls += 1
        if self._calls == 1:
            self._in_a_row = self._history.in_a_row[type(self).__name__]
        try:
            loss = with_postponed_checks(partial(super().__call__, *args, **kwargs))
        except NotFiniteError as error:
            if not in_float16_autocast():
                raise
            self._count(error)
        else:
            self._set_in_a_row(0)
            self.metrics["overflows"] = 0
            return loss

        # A pass over finite stand-ins checks the other arguments, and gives the shape and metrics.
        with torch.no_grad():
            finite = {name: made_finite(value) for name, value in kwargs.items()}
            loss = super().__call__(*made_finite(args), **finite)
        self.metrics.update({name: 0.0 for name in self.metrics if name.endswith("loss")})
        self.metrics["overflows"] = 1
        for tensor in _differentiable([*args, *kwargs.values()]):
            loss = loss + tensor.sum().to(loss)
        return loss * math.nan

    @property
    def _history(self) -> _History:
        """It must outlive this object, because icefall's recipes build a loss for each batch."""
        compiler = getattr(self, "graph_compiler", None)
        if compiler is None:
            return _HISTORY_WITHOUT_COMPILER
        return vars(compiler).setdefault("_icefall_ts_overflows", _History())

    def _set_in_a_row(self, count: int) -> None:
        """A loss that is called again keeps its own count, and no other loss can reset it."""
        self._in_a_row = count
        if self._calls == 1:
            self._history.in_a_row[type(self).__name__] = count
        elif self._calls == 2:
            self._history.in_a_row.pop(type(self).__name__, None)

    def _count(self, error: NotFiniteError) -> None:
        history = self._history
        history.total += 1
        self._set_in_a_row(self._in_a_row + 1)
        if self._in_a_row >= MOST_IN_A_ROW:
            self._set_in_a_row(0)
            raise NotFiniteError(
                f"{MOST_IN_A_ROW} batches in a row overflowed in float16: {error}. Go on from an "
                "earlier checkpoint in float32 or bfloat16, or run that teacher outside autocast"
            ) from error
        if worth_a_warning(history.total):
            _log.warning(
                "Overflow in float16: %s. The loss is NaN, so that a GradScaler skips this step. "
                "%d skipped so far.",
                error,
                history.total,
            )


def made_finite(value: Any) -> Any:
    """An argument of a loss, with 0 in place of each NaN or +inf in its scores."""
    if type(value) in (list, tuple):
        return [made_finite(each) for each in value]
    if torch.is_tensor(value) and value.is_floating_point():
        return value.masked_fill(~(value < math.inf), 0)
    if _is_scores(value):
        scores = Scores.of(value)
        return scores.with_log_probs(made_finite(scores.log_probs))
    if hasattr(value, "occupancy") and hasattr(value, "offset"):  # SequenceTargets.
        return replace(value, offset=made_finite(value.offset))
    if hasattr(value, "next_token") and hasattr(value, "best_tokens"):  # A TokenPosterior.
        return _FinitePosterior(value)
    return value


class _FinitePosterior:
    """A `TokenPosterior` with 0 in place of each NaN or +inf."""

    def __init__(self, teacher: Any) -> None:
        self._teacher = teacher

    def __len__(self) -> int:
        return len(self._teacher)

    def next_token(self, tokens: Any) -> Tensor:
        return made_finite(self._teacher.next_token(tokens))

    def best_tokens(self) -> list[list[int]]:
        return self._teacher.best_tokens()


def _differentiable(value: Any) -> Iterator[Tensor]:
    """The tensors in an argument that want a gradient."""
    if type(value) in (list, tuple):
        for each in value:
            yield from _differentiable(each)
    elif _is_scores(value):
        yield from _differentiable(Scores.of(value).log_probs)
    elif torch.is_tensor(value) and value.requires_grad:
        yield value


def _is_scores(value: Any) -> bool:
    return isinstance(value, Scores) or (hasattr(value, "scores") and hasattr(value, "duration"))
