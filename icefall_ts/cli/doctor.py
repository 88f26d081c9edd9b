"""`icefall-ts doctor`: what is installed, what works, and how to get the rest."""

import argparse
import math
import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

from icefall_ts import __version__
from icefall_ts.errors import InputError, MissingDependencyError, require

_REQUIRED = ("torch", "numpy", "numba", "scipy", "kaldifst", "kaldilm", "kaldialign")
_EXTRAS = {
    "lhotse": "recipe",
    "matplotlib": "recipe",
    "espeakng_loader": "demo",
    "triton": "triton",
}


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "doctor",
        help="show versions, and which backends work",
        description="Print versions, try each backend on a tiny graph, and say how to get what "
        "is missing. The first run compiles kernels, which takes some seconds.",
    )
    parser.add_argument(
        "--benchmark",
        action="store_true",
        help="also check and time each backend, and icefall's loss if it is on PYTHONPATH, on "
        "made-up batches; about a minute once kernels are compiled",
    )
    parser.add_argument("--device", help="for --benchmark (default: cuda if there is one, or cpu)")
    parser.add_argument(
        "--batch-size", type=int, metavar="N", help="for --benchmark (default: 32; 2 on the CPU)"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    options = vars(args)
    device, batch_size = options.get("device"), options.get("batch_size")
    if not options.get("benchmark") and (device is not None or batch_size is not None):
        raise InputError("--device and --batch-size need --benchmark")
    print(f"icefall_ts {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print("\nRequired packages")
    essential = [_report(name, partial(_version, name, "")) for name in _REQUIRED]
    print("\nOptional packages")
    for name, extra in _EXTRAS.items():
        _report(name, partial(_version, name, f"[{extra}]"))
    print("\nBackends")
    essential += [_report(name, partial(_try_backend, name, "cpu")) for name in ("cpu", "torch")]
    _report("torch on a GPU", partial(_try_backend, "torch", "cuda"))
    _report("triton", partial(_try_backend, "triton", "cuda"))
    _report("k2", partial(_try_backend, "k2", "cpu"))
    if options.get("benchmark"):
        from icefall_ts.cli import doctor_benchmark

        essential.append(doctor_benchmark.run(device, batch_size))
    return 0 if all(essential) else 1


def _report(name: str, probe: Callable[[], str]) -> bool:
    try:
        print(f"  {name:16}{probe()}")
    except Exception as error:  # Whatever went wrong is the finding.
        print(f"  {name:16}unavailable: {' '.join(str(error).split())}")
        return False
    return True


def _version(name: str, extra: str) -> str:
    require(name, f"In the icefall_ts checkout, run: pip install '.{extra}'")
    return metadata.version(name)


def _try_backend(backend: str, device: str) -> str:
    import torch

    from icefall_ts.engine import Graph, Scores, forward_backward

    if device == "cuda" and not torch.cuda.is_available():
        raise MissingDependencyError("torch sees no GPU; it needs one, and a CUDA build of torch")
    graph = Graph.from_arcs([(0, 0, 0, 0.0), (0, 0, 1, 0.0)], {0: 0.0})
    scores = Scores(torch.zeros(1, 3, 2, device=device), [3])
    paths = math.exp(forward_backward(graph, scores, backend=backend).log_z.item())
    if not math.isclose(paths, 8, rel_tol=1e-4):
        raise ArithmeticError(f"it counted {paths} paths where there are 8")
    return "works"
