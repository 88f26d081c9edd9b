"""Compiles Triton kernels for an NVIDIA GPU that is not there, with any release from 2.1 on.

The package's own `launch` calls Triton's own launcher, so a release that refuses an option or an
argument fails here as it would on a GPU. Only the driver is made up, and nothing is run.
"""

import importlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import torch

from icefall_ts.engine.gpu.runtime import launch


class Variant(NamedTuple):
    """A kernel as it was launched: all that its compilation depends on."""

    module: str
    name: str
    types: tuple[str, ...]  # Of its arguments: "int", "float", or a tensor's dtype.
    constants: tuple[tuple[str, Any], ...]  # With the options of `launch`.

    def __str__(self) -> str:
        constants = [f"{name}={value}" for name, value in self.constants if name.isupper()]
        return f"{self.module.split('.')[-2]}.{self.name}({', '.join([self.types[0], *constants])})"


class Binary(NamedTuple):
    """What `cuobjdump` and the intermediate code say of a compiled kernel."""

    registers: int
    spilled_bytes: int
    barriers: int  # Places in the code, Triton's own included.
    layout_changes: int
    read_only_loads: int  # Such a load may miss what another thread wrote before a barrier.


def compiled(
    variants: Iterable[Variant], architectures: Iterable[int], triton_dir: Path | None = None
) -> dict[tuple[Variant, int], Binary]:
    """Compile each kernel for each architecture, such as 80 for sm_80.

    It takes another process, since one that has loaded the interpreter cannot compile.

    Args:
        triton_dir: Holds another Triton, from `pip install --no-deps --target`.
    """
    wanted = [(variant, number) for number in architectures for variant in dict.fromkeys(variants)]
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    request = {"kernels": wanted, "triton": triton_dir and str(triton_dir.resolve())}
    answer = subprocess.run(
        [sys.executable, "-m", __name__, json.dumps(request)],
        cwd=Path(__file__).parents[1],
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return dict(zip(wanted, map(Binary._make, json.loads(answer.stdout.splitlines()[-1]))))


class _MadeUpGpu:
    """Answers Triton's questions about the device, wherever its release asks them.

    Triton keeps kernels by device, so each architecture is the device of that number.
    """

    def __init__(self) -> None:
        import triton

        self.architecture, self.launch_options = 0, dict[str, Any]()
        release = tuple(map(int, triton.__version__.split(".")[:2]))
        compiler, jit = (sys.modules[f"triton.{x}"] for x in ("compiler.compiler", "runtime.jit"))
        if release >= (3, 0):
            target = importlib.import_module("triton.backends.compiler").GPUTarget
            self.get_current_target = lambda: target("cuda", self.architecture, 32)
            triton.runtime.driver.set_active(self)
        elif release == (2, 3):
            self.get_current_target = lambda: ("cuda", self.architecture)
            jit.driver = self
            compiler.CUDABackend.make_launcher_stub = lambda *_: None
            compiler.CompiledKernel = lambda _, metadata: _files_beside(Path(metadata))
        else:
            self.launch_options = {"device_type": "cuda"}
            for module in (compiler, jit):
                module.get_current_device = self.get_current_device
                module.get_device_capability = lambda _: divmod(self.architecture, 10)
            compiler.make_stub = lambda *_, **__: None
            compiler.CompiledKernel = lambda *parts: SimpleNamespace(asm=parts[-1])

    def get_current_device(self) -> int:
        return self.architecture

    def get_current_stream(self, _: Any = None) -> int:
        return 0

    def launcher_cls(self, *_: Any) -> None:
        return None

    def compile(self, variant: Variant, architecture: int) -> dict[str, Any]:
        """The kernel's code, by the name of each stage of its compilation."""
        kernel = getattr(importlib.import_module(variant.module), variant.name)
        self.architecture, options, kept = architecture, dict(self.launch_options), []
        if options:
            options["device"] = architecture

        def compile_only(_: Any, grid: Any) -> Any:
            return lambda *arguments, **named: kept.append(
                kernel.run(*arguments, **named, **options, grid=grid, warmup=True)
            )

        numbers = {"int": 3, "float": 0.5}
        arguments = [
            numbers[kind] if kind in numbers else torch.zeros(4, dtype=getattr(torch, kind))
            for kind in variant.types
        ]
        with mock.patch.object(type(kernel), "__getitem__", compile_only):
            launch(kernel, 1, *arguments, **dict(variant.constants))
        return kept[0].asm


def _files_beside(metadata: Path) -> SimpleNamespace:
    code: dict[str, Any] = {x: metadata.with_suffix(f".{x}").read_text() for x in ("ptx", "ttgir")}
    return SimpleNamespace(asm=code | {"cubin": metadata.with_suffix(".cubin").read_bytes()})


def _binary(code: dict[str, Any], cuobjdump: Path) -> Binary:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(code["cubin"])
        command = [str(cuobjdump), "--dump-resource-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    usage = {name: int(count) for name, count in re.findall(r"([A-Z]+):(\d+)", report)}
    return Binary(
        usage["REG"],
        usage["STACK"] + usage["LOCAL"],
        len(re.findall(r"\bbar(?:rier)?\.sync", code["ptx"])),
        code["ttgir"].count("convert_layout"),
        code["ptx"].count("ld.global.nc"),
    )


def main(request: dict[str, Any]) -> None:
    installed = importlib.machinery.PathFinder.find_spec("triton")
    assert installed and installed.origin
    cuobjdump = next(Path(installed.origin).parent.rglob("cuobjdump"))  # Triton 2.1 has none.
    if request["triton"]:
        sys.path.insert(0, request["triton"])
    gpu = _MadeUpGpu()
    codes = (gpu.compile(Variant._make(each), number) for each, number in request["kernels"])
    print(json.dumps([_binary(code, cuobjdump) for code in codes]))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
