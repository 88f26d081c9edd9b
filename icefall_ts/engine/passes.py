"""Runs the forward or backward pass of one of token KL's operations on a backend."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from icefall_ts.engine.choice import Chooser
from icefall_ts.engine.scores import holds_data, on_host
from icefall_ts.errors import InputError


class Pass(NamedTuple):
    """A call of a backend's "forward" or "backward".

    The first argument is a tensor. The last of "backward" is the gradient of the result.
    """

    direction: str
    arguments: tuple[Any, ...]


class Operation:
    """An operation with the backends "cpu", "triton" and "torch", which a GPU checks and times.

    Args:
        backends: By name, each with a `forward` and a `backward`.
        result, inputs: What a warning calls the result, and the inputs that get a gradient.
        hard_cases: As in `Chooser`.
    """

    def __init__(
        self,
        backends: Mapping[str, Any],
        result: str,
        inputs: Sequence[str],
        hard_cases: Callable[[Pass], Iterable[Pass]],
    ) -> None:
        self.backends, self._result, self._inputs = backends, result, inputs
        runners = {name: partial(self._run_on, name) for name in backends}
        self.chooser = Chooser(runners, self._tensors, hard_cases)

    def run(self, work: Pass, backend: str, kind: str) -> Any:
        """`kind` names the work in the log, and each kind is checked afresh."""
        if backend != "auto" and backend not in self.backends:
            raise InputError(f"unknown backend {backend!r}; use auto, {', '.join(self.backends)}")
        like = work.arguments[0]
        if not holds_data(like) or not like.numel():
            return self._run_on("torch", work)  # Only shapes are wanted.
        if backend != "auto":
            return self._run_on(backend, work)
        if on_host(like):
            return self._run_on("cpu", work)
        return self.chooser(work, like.device, f"token KL's {work.direction} pass ({kind})")

    def _run_on(self, backend: str, work: Pass) -> Any:
        return getattr(self.backends[backend], work.direction)(*work.arguments)

    def _tensors(self, work: Pass, answer: Any) -> dict[str, Tensor]:
        """What backends must agree on. Gradients are compared as parts of the largest upstream."""
        if work.direction == "forward":
            return {self._result: answer}
        largest = float(work.arguments[-1].abs().max())
        if not 0 < largest < math.inf:  # All was dropped or overflowed. The hard case still counts.
            return {}
        return {f"gradient of {name}": each / largest for name, each in zip(self._inputs, answer)}


def precision(values: Tensor) -> str:
    return str(values.dtype).removeprefix("torch.")
