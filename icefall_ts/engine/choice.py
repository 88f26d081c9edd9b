"""How `backend="auto"` chooses on a GPU: by trying every backend on the first batch."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

from icefall_ts.engine.postponed import settle

Work = TypeVar("Work")
Answer = TypeVar("Answer")

_log = logging.getLogger("icefall_ts")


class Disagreement(ArithmeticError):
    """A backend's answer is not that of the `cpu` backend."""


def check_agreement(found: Mapping[str, Tensor], expected: Mapping[str, Tensor]) -> None:
    """Raise unless the tensors of each name differ by no more than float32's rounding explains."""
    for name, right in expected.items():
        if name not in found or found[name].shape != right.shape:
            raise Disagreement(f"its {name} is missing or has the wrong shape")
        if not right.numel():
            continue
        given = found[name].detach()
        right = right.detach().to(given.device)
        gap = (given - right).abs().masked_fill(given == right, 0).max().item()
        largest = right.nan_to_num(posinf=0, neginf=0).abs().max().item()
        if not gap <= 1e-3 + 2e-5 * largest:  # NaN fails too.
            raise Disagreement(f"its {name} differs from the cpu backend's by {gap:.3g}")


def seconds_on(device: torch.device, work: Callable[[], object]) -> float:
    """The wall-clock time of `work`, with all that it leaves for the device to do."""

    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = now()
    work()
    return now() - start


class Chooser(Generic[Work, Answer]):
    """Keeps, for each device and kind of work, the fastest backend that agrees with "cpu".

    A backend that fails or disagrees is dropped with a warning, for all work on that device.

    Args:
        backends: By name. "cpu" is the reference, and must take a batch on any device.
        tensors: What to compare in the answer to a batch, by name.
        hard_cases: Small batches made from the first, which take paths that it may not.
    """

    def __init__(
        self,
        backends: Mapping[str, Callable[[Work], Answer]],
        tensors: Callable[[Work, Answer], Mapping[str, Tensor]],
        hard_cases: Callable[[Work], Iterable[Work]] = lambda _: (),
    ) -> None:
        self.backends, self._tensors, self._hard_cases = backends, tensors, hard_cases
        self.chosen: dict[tuple[torch.device, str], str] = {}
        self._dropped: set[tuple[torch.device, str]] = set()

    def __call__(self, batch: Work, device: torch.device, kind: str) -> Answer:
        """Answer a batch. `kind` names the work in the log, and each kind is checked afresh."""
        name = self.choice(device, kind)
        if name != "triton":  # The others wait anyway, and a choice on NaN would drop them all.
            settle()
        if name == "cpu":
            return self.backends[name](batch)
        if name is not None:
            try:
                return self.backends[name](batch)
            except Exception as error:  # Triton may compile again for a later batch, and fail.
                if out_of_memory(error):
                    raise
                settle()
                self.backends["cpu"](batch)  # If the batch is at fault, this says how.
                self._drop(name, device, kind, error)
        return self._choose(batch, device, kind)

    def choice(self, device: torch.device, kind: str) -> str | None:
        """The backend that has been chosen for this work, unless it was dropped since."""
        name = self.chosen.get((device, kind))
        return None if (device, str(name)) in self._dropped else name

    def _choose(self, batch: Work, device: torch.device, kind: str) -> Answer:
        cases = [batch, *self._hard_cases(batch)]
        answers = [self.backends["cpu"](case) for case in cases]
        times = {}
        for name, backend in self.backends.items():
            if (device, name) in self._dropped:
                continue
            try:
                if name != "cpu":
                    self._check(backend, cases, answers)
                # It has run once by now, so this leaves out compilation.
                times[name] = seconds_on(device, lambda: backend(batch))  # noqa: B023
            except Exception as error:
                if name == "cpu":
                    raise
                self._drop(name, device, kind, error)
        fastest = self.chosen[device, kind] = min(times, key=times.__getitem__)
        _log.info(
            "Chose the %s backend for %s on %s. Those that agree on this batch took: %s.",
            fastest,
            kind,
            device,
            ", ".join(f"{name} {1e3 * seconds:.1f} ms" for name, seconds in times.items()),
        )
        return answers[0]

    def _check(
        self, backend: Callable[[Work], Answer], cases: Sequence[Work], answers: Sequence[Answer]
    ) -> None:
        for case, answer in zip(cases, answers):
            check_agreement(self._tensors(case, backend(case)), self._tensors(case, answer))

    def _drop(self, name: str, device: torch.device, kind: str, error: Exception) -> None:
        if not out_of_memory(error):  # That says nothing of other kinds of work.
            self._dropped.add((device, name))
        cause = " ".join(str(error).split())[-500:]  # A compiler's message ends with the cause.
        _log.warning(
            "Dropped the %s backend on %s, which failed on %s. %s: %s",
            name,
            device,
            kind,
            type(error).__name__,
            cause,
        )


def out_of_memory(error: Exception) -> bool:
    """k2 and TorchScript pass torch's error on as a plain RuntimeError."""
    is_torchs = isinstance(error, MemoryError | torch.cuda.OutOfMemoryError)
    return is_torchs or "out of memory" in str(error)
