"""Lets the `triton` backend run on the simulated GPU."""

import pytest
import torch

from icefall_ts.engine import backends, choice, cpu
from icefall_ts.engine.job import Result
from tests.simulated_gpu import on_the_device, on_the_host


@pytest.fixture
def interpreted(monkeypatch):
    """Triton's interpreter runs the kernels, and `auto` takes them as if it had chosen them."""
    from triton.runtime.interpreter import InterpretedFunction

    interpret = InterpretedFunction.run

    def run(kernel, *arguments, **options):
        assert not any(torch.is_tensor(each) and each.is_cpu for each in arguments)
        interpret(kernel, *on_the_host(arguments), **options)

    monkeypatch.setattr(InterpretedFunction, "run", run)
    monkeypatch.setattr(choice.Chooser, "choice", lambda *_: "triton")


@pytest.fixture
def quick_kernels(interpreted, monkeypatch):
    """The same, but the CPU's kernels stand in for forward-backward, which is much quicker."""

    def run_together(jobs):
        results = []
        for job in jobs:
            result = cpu.run(type(job)(**on_the_host(vars(job))))
            results.append(Result(**on_the_device(vars(result))))
        return results

    monkeypatch.setattr(backends.gpu, "run_together", run_together)
