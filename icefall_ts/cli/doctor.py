"""`icefall-ts doctor`: what is installed, what works, and how to get the rest."""

import argparse
import contextlib
import io
import math
import platform
import sys
from collections.abc import Callable
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TextIO

from icefall_ts import __version__
from icefall_ts.errors import InputError, MissingDependencyError, require

_REQUIRED = ("torch", "numpy", "numba", "scipy", "kaldifst", "kaldilm", "kaldialign")
_EXTRAS = {
    "lhotse": "recipe",
    "matplotlib": "recipe",
    "espeakng_loader": "demo",
}
_REPORT = Path("icefall-ts-benchmark.txt")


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
        "made-up batches; a few minutes",
    )
    parser.add_argument("--device", help="for --benchmark (default: cuda if there is one, or cpu)")
    parser.add_argument(
        "--batch-size", type=int, metavar="N", help="for --benchmark (default: 32; 2 on the CPU)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help=f"for --benchmark: gets a copy of it all, to attach to a report (default: {_REPORT})",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    options = vars(args)
    device, batch_size, output = (options.get(key) for key in ("device", "batch_size", "output"))
    if not options.get("benchmark"):
        if (device, batch_size, output) != (None, None, None):
            raise InputError("--device, --batch-size and --output need --benchmark")
        return 0 if _check_installation() else 1

    output, printed = output or _REPORT, _Tee(sys.stdout)
    with contextlib.redirect_stdout(printed):
        is_installed = _check_installation()
        from icefall_ts.cli import doctor_benchmark
        from icefall_ts.formats.files import write_text

        def save() -> None:
            write_text(output, printed.getvalue())

        all_agree = doctor_benchmark.run(device, batch_size, after_each_row=save)
        save()
    print(f"\nAll of this is also in {output}.")
    return 0 if is_installed and all_agree else 1


class _Tee(io.StringIO):
    """Keeps what it passes on."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(text)
        self._stream.flush()
        return super().write(text)


def _check_installation() -> bool:
    """Print the findings, and return whether all that is needed works."""
    print(f"icefall_ts {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print("\nRequired packages")
    essential = [_report(name, partial(_version, name, "")) for name in _REQUIRED]
    essential.append(_report("torch and numpy", _try_numpy))
    print("\nOptional packages")
    for name, extra in _EXTRAS.items():
        _report(name, partial(_version, name, f"[{extra}]"))
    if find_spec("lhotse"):
        _report("its samplers", _try_sampler)
    _report("triton", _triton_version)
    _report("transformers", _transformers_version)
    print("\nBackends")
    essential += [_report(name, partial(_try_backend, name, "cpu")) for name in ("cpu", "torch")]
    _report("torch on a GPU", partial(_try_backend, "torch", "cuda"))
    _report("triton", partial(_try_backend, "triton", "cuda"))
    _report("k2", partial(_try_backend, "k2", "cpu"))
    _report("torch's GPU CTC", _try_ctc)
    return all(essential)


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


def _try_numpy() -> str:
    """Installing any package may bring NumPy 2, which torch cannot use before 2.3."""
    import torch

    try:
        torch.zeros(1).numpy()
    except RuntimeError as error:
        raise MissingDependencyError(f"{error}. Run: pip install 'numpy<2'") from error
    return "work together"


def _try_sampler() -> str:
    """icefall's recipes need them, and ours does not."""
    from lhotse import CutSet
    from lhotse.dataset import SimpleCutSampler

    try:
        SimpleCutSampler(CutSet(), max_duration=1)
    except TypeError as error:
        raise MissingDependencyError(
            "this lhotse omits an argument that this torch demands. Install an older lhotse, or "
            "put this in your recipe's asr_datamodule.py: "
            "torch.utils.data.Sampler.__init__ = lambda self, data_source=None: None"
        ) from error
    return "work"


def _triton_version() -> str:
    from icefall_ts.engine.gpu.runtime import OLDEST_TRITON, missing_build_tools, triton_release

    triton_release()
    lacking = f", but it {cause}" if (cause := missing_build_tools()) else ""
    oldest = ".".join(map(str, OLDEST_TRITON))
    return f"{require('triton', '').__version__} (any from {oldest} on will do){lacking}"


def _transformers_version() -> str:
    from icefall_ts.teachers.models.pretrained_files import require_transformers

    return require_transformers().__version__


def _require_gpu() -> None:
    import torch

    if not torch.cuda.is_available():
        raise MissingDependencyError("torch sees no GPU; it needs one, and a CUDA build of torch")


def _try_ctc() -> str:
    from icefall_ts.losses.native_ctc import ctc_gradient_error

    _require_gpu()
    if ctc_gradient_error("cuda") < 1e-3:
        return "works"
    return (
        "gives a WRONG gradient as icefall's zipformer calls it. A patched train.py avoids that; "
        "in a stock one, give ctc_loss `targets.long()`"
    )


def _try_backend(backend: str, device: str) -> str:
    import torch

    from icefall_ts.engine import Graph, Scores, forward_backward

    if device == "cuda":
        _require_gpu()
    graph = Graph.from_arcs([(0, 0, 0, 0.0), (0, 0, 1, 0.0)], {0: 0.0})
    scores = Scores(torch.zeros(1, 3, 2, device=device), [3])
    paths = math.exp(forward_backward(graph, scores, backend=backend).log_z.item())
    if not math.isclose(paths, 8, rel_tol=1e-4):
        raise ArithmeticError(f"it counted {paths} paths where there are 8")
    return "works"
