"""What can be learnt of Triton kernels without a GPU: launches, memory traffic, races, registers.

The tests and `benchmarks.kernels` share these. All but `compiled` need TRITON_INTERPRET=1 to be
set before Triton is first imported.
"""

import importlib
import inspect
import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch.utils import _python_dispatch

_TYPES = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.uint8: "*u8",
    torch.int32: "*i32",
    torch.int64: "*i64",
    int: "i32",
    float: "fp32",
}
_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}


class Variant(NamedTuple):
    """A kernel as it was launched: all that its compilation depends on."""

    module: str
    name: str
    types: tuple[tuple[str, str], ...]
    constants: tuple[tuple[str, Any], ...]
    options: tuple[tuple[str, int], ...]

    def __str__(self) -> str:
        constants = ", ".join(f"{name}={value}" for name, value in self.constants)
        return f"{self.module.split('.')[-2]}.{self.name}({self.types[0][1][1:]}, {constants})"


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
    signature = inspect.signature(function)
    options = {name: value for name, value in named.items() if name not in signature.parameters}
    given = signature.bind(*args, **{k: v for k, v in named.items() if k not in options})
    types, constants = {}, {}
    for name, value in given.arguments.items():
        if "constexpr" in str(signature.parameters[name].annotation):
            types[name], constants[name] = "constexpr", value
        else:
            types[name] = _TYPES[value.dtype if torch.is_tensor(value) else type(value)]
    pairs = (tuple(each.items()) for each in (types, constants, options))
    return Variant(function.__module__, function.__name__, *pairs)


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
        if not ((self.firsts <= used[:, None]) & (used[:, None] < self.ends)).any(axis=1).all():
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


class Binary(NamedTuple):
    """What `cuobjdump` and the PTX say of a compiled kernel."""

    registers: int
    spilled_bytes: int
    shared_bytes: int
    read_only_loads: int  # Such a load may miss what another thread wrote before a barrier.


def compiled(wanted: Iterable[tuple[Variant, int]]) -> dict[tuple[Variant, int], Binary]:
    """Compile each kernel for an NVIDIA architecture, such as 80 for sm_80.

    It takes another process, since one that has loaded the interpreter cannot compile.
    """
    distinct = list(dict.fromkeys(wanted))
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    answer = subprocess.run(
        [sys.executable, "-m", __name__, json.dumps(distinct)],
        cwd=Path(__file__).parents[1],
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return dict(zip(distinct, map(Binary._make, json.loads(answer.stdout.splitlines()[-1]))))


def _compile(variant: Variant, architecture: int) -> Binary:
    import triton
    from triton.backends.compiler import GPUTarget

    kernel = getattr(importlib.import_module(variant.module), variant.name)
    # A real launch tells the compiler that torch's tensors are aligned.
    pointers = [index for index, (_, kind) in enumerate(variant.types) if kind.startswith("*")]
    aligned = {(index,): [["tt.divisibility", 16]] for index in pointers}
    source = triton.compiler.ASTSource(
        kernel, dict(variant.types), dict(variant.constants), aligned
    )
    binary = triton.compile(source, GPUTarget("cuda", architecture, 32), dict(variant.options))
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    usage = {name: int(count) for name, count in re.findall(r"([A-Z]+):(\d+)", report)}
    spilled, read_only = usage["STACK"] + usage["LOCAL"], binary.asm["ptx"].count("ld.global.nc")
    return Binary(usage["REG"], spilled, binary.metadata.shared, read_only)


if __name__ == "__main__":
    requests = json.loads(sys.argv[1])
    print(json.dumps([_compile(Variant._make(each), number) for each, number in requests]))
