"""The device of these checks: a GPU if there is one, and otherwise the simulated one."""

import pytest
import torch

from icefall_ts.engine import backends, choice, cpu
from icefall_ts.engine.job import Result

IS_REAL = torch.cuda.is_available()
if IS_REAL:
    GPU, HOST = torch.device("cuda", 0), torch.device("cpu")
else:
    from tests.simulated_gpu import GPU, HOST, on_the_device, on_the_host  # noqa: F401


@pytest.fixture
def on_triton(monkeypatch):
    """`auto` takes the kernels as if it had chosen them. With no GPU, they are interpreted."""
    monkeypatch.setattr(choice.Chooser, "choice", lambda *_: "triton")
    if IS_REAL:
        return
    from triton.runtime.interpreter import InterpretedFunction

    interpret = InterpretedFunction.run

    def run(kernel, *arguments, **options):
        assert not any(torch.is_tensor(each) and each.is_cpu for each in arguments)
        interpret(kernel, *on_the_host(arguments), **options)

    monkeypatch.setattr(InterpretedFunction, "run", run)


@pytest.fixture
def quick_kernels(on_triton, monkeypatch):
    """The same, but with no GPU the CPU's kernels stand in for forward-backward, being quicker."""

    def run_together(jobs):
        results = []
        for job in jobs:
            result = cpu.run(type(job)(**on_the_host(vars(job))))
            results.append(Result(**on_the_device(vars(result))))
        return results

    if not IS_REAL:
        monkeypatch.setattr(backends.gpu, "run_together", run_together)
