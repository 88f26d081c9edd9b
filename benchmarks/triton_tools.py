"""What can be learnt of Triton kernels in the interpreter: launches, memory traffic and races.

The tests and `benchmarks.kernels` share these. TRITON_INTERPRET=1 must be set before Triton is
first imported.
"""

import inspect
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.utils import _python_dispatch

from benchmarks.triton_binaries import Variant
from icefall_ts.engine.gpu.runtime import REGISTERS

_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}


class Launches(_python_dispatch.TorchDispatchMode):
    """What a GPU would be asked to do: `kernels` of Triton, and `operations` of torch by name."""

    def __init__(self) -> None:
        super().__init__()
        self.kernels: list[Variant] = []
        self.operations: Counter[str] = Counter()

    @property
    def total(self) -> int:
        return len(self.kernels) + self.operations.total()

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, returns = function.__name__.split(".")[0], function._schema.returns
        is_view = any(each.alias_info and not each.alias_info.is_write for each in returns)
        if not is_view and name not in _ALLOCATIONS:
            self.operations[name] += 1
        result = function(*args, **(kwargs or {}))
        if name in _ALLOCATIONS:  # If kernels are not run, what they would write must be finite.
            result.zero_()
        return result


@contextmanager
def counting_launches(run_kernels: bool = True) -> Iterator[Launches]:
    """Count the work on CPU tensors as if they were on a GPU, copies from NumPy included.

    `auto` takes the `triton` backend unchecked, as on any batch after it has chosen that.
    Without `run_kernels` the results are meaningless, but any size of batch is quick.
    """
    from triton.runtime.interpreter import InterpretedFunction

    launches, interpret = Launches(), InterpretedFunction.run

    def run(kernel: Any, *args: Any, grid: Any, warmup: bool, **named: Any) -> None:
        launches.kernels.append(_variant(kernel.fn, args, named))
        if run_kernels:
            with _python_dispatch._disable_current_modes():  # Its own copies are no launches.
                interpret(kernel, *args, grid=grid, warmup=warmup, **named)

    def uploading(convert: Any) -> Any:
        def counted(data: Any, *args: Any, **named: Any) -> torch.Tensor:
            if isinstance(data, np.ndarray):
                launches.operations["copy from the host"] += 1
            return convert(data, *args, **named)

        return counted

    with (
        mock.patch.object(InterpretedFunction, "run", run),
        mock.patch.object(torch, "from_numpy", uploading(torch.from_numpy)),
        mock.patch.object(torch, "as_tensor", uploading(torch.as_tensor)),
        mock.patch("icefall_ts.engine.scores._HOST", "no device"),
        mock.patch(
            "icefall_ts.engine.choice.Chooser.__call__",
            lambda chooser, batch, *_: chooser.backends["triton"](batch),
        ),
        launches,
    ):
        yield launches


def _variant(function: Any, args: tuple, named: dict[str, Any]) -> Variant:
    types = tuple(
        str(each.dtype).removeprefix("torch.") if torch.is_tensor(each) else type(each).__name__
        for each in args
    )
    own = {*inspect.signature(function).parameters, "num_warps"}
    constants = {name: value for name, value in named.items() if name in own}
    constants["sharing"] = REGISTERS // (32 * named["num_warps"] * named["maxnreg"])
    return Variant(function.__module__, function.__name__, types, tuple(constants.items()))


@dataclass
class Traffic:
    """The loads and stores of the kernels that have run.

    Attributes:
        races: Accesses whose order a GPU does not promise: to an address that is written in the
            same phase between barriers, or by another program.
    """

    bytes_moved: int = 0
    barriers: int = 0
    races: set[str] = field(default_factory=set)


class _Accesses:
    """The addresses read and written by some stretch of a launch."""

    def __init__(self) -> None:
        self.read: set[int] = set()
        self.written: set[int] = set()

    def clash(self, addresses: set[int], writes: bool) -> bool:
        return bool(addresses & self.written or (writes and addresses & self.read))

    def add(self, addresses: set[int], writes: bool) -> None:
        (self.written if writes else self.read).update(addresses)


class _Tracer:
    """Follows one launch at a time. Its methods are called before the interpreter's own."""

    def __init__(self) -> None:
        self.traffic = Traffic()

    def launch(self, _: Any, *args: Any, **__: Any) -> None:
        tensors = [each for each in args if torch.is_tensor(each)]
        self.firsts = np.array([each.data_ptr() for each in tensors], np.uint64)
        self.ends = self.firsts + np.array([each.nbytes for each in tensors], np.uint64)
        self.phase, self.program, self.others = _Accesses(), _Accesses(), _Accesses()

    def next_program(self, *_: int) -> None:
        self.others.add(self.program.read, writes=False)
        self.others.add(self.program.written, writes=True)
        self.phase, self.program = _Accesses(), _Accesses()

    def barrier(self, *_: Any) -> None:
        self.traffic.barriers += 1
        self.phase = _Accesses()

    def load(self, pointers: Any, mask: Any, *_: Any, **__: Any) -> None:
        self._access(pointers, mask, writes=False)

    def store(self, pointers: Any, _: Any, mask: Any, *__: Any, **___: Any) -> None:
        self._access(pointers, mask, writes=True)

    def _access(self, pointers: Any, mask: Any, writes: bool) -> None:
        used = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        self.traffic.bytes_moved += used.size * pointers.get_element_ty().primitive_bitwidth // 8
        addresses = set(used.tolist())
        if addresses and not ((self.firsts <= used.min()) & (used.max() < self.ends)).any():
            raise IndexError(f"{_line_of_kernel()} reaches outside the kernel's arguments")
        if self.phase.clash(addresses, writes) or (writes and len(addresses) < used.size):
            self.traffic.races.add(f"{_line_of_kernel()} races with its own phase")
        if self.others.clash(addresses, writes):
            self.traffic.races.add(f"{_line_of_kernel()} races with another program")
        self.phase.add(addresses, writes)
        self.program.add(addresses, writes)


def _line_of_kernel() -> str:
    frame: Any = inspect.currentframe()
    while frame.f_globals["__name__"].startswith(("triton.", __name__)):
        frame = frame.f_back
    return f"{frame.f_code.co_name}, line {frame.f_lineno},"


@contextmanager
def tracing() -> Iterator[Traffic]:
    """Follow every load, store and barrier of the kernels that the interpreter runs.

    An access outside a kernel's arguments raises.
    """
    from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

    def preceded(original: Any, watch: Any) -> Any:
        def both(*args: Any, **named: Any) -> Any:
            watch(*args, **named)
            return original(*args, **named)

        return both

    tracer = _Tracer()
    with ExitStack() as stack:
        for owner, name, watch in (
            (InterpretedFunction, "run", tracer.launch),
            (interpreter_builder, "set_grid_idx", tracer.next_program),
            (interpreter_builder, "create_barrier", tracer.barrier),
            (interpreter_builder, "create_masked_load", tracer.load),
            (interpreter_builder, "create_masked_store", tracer.store),
        ):
            stack.enter_context(
                mock.patch.object(owner, name, preceded(getattr(owner, name), watch))
            )
        yield tracer.traffic
