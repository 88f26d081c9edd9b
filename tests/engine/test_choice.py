"""What `auto` does on a GPU, with backends that are slow, broken or wrong."""

import logging
import math
from collections import Counter
from dataclasses import replace

import pytest
import torch

from icefall_ts.engine import Scores, backends, choice, cpu, forward_backward
from tests.oracle import assert_close, gradient, randn, random_graph

GRAPH = random_graph(0)


class Rig:
    """`auto` as on a GPU, where "triton" is the cpu backend with a fault, and times are made up."""

    def __init__(self, monkeypatch, fault, times=(3.0, 1.0, 2.0)):
        self.calls, self.fault, last = Counter(), fault, []
        seconds = dict(zip(("cpu", "triton", "torch"), times))
        for name in seconds:

            def backend(job, name=name):
                self.calls[name] += 1
                last.append(name)
                return self.fault(job, cpu.run(job)) if name == "triton" else cpu.run(job)

            monkeypatch.setitem(backends.BACKENDS, name, backend)
        monkeypatch.setattr(choice, "seconds_on", lambda _, work: work() and seconds[last[-1]])
        monkeypatch.setattr(backends._chooser, "chosen", {})
        monkeypatch.setattr(backends._chooser, "_dropped", set())

    def run(self, graph=GRAPH):
        """Check one batch's answer, and return the backends that ran."""
        self.calls.clear()
        x = randn(2, 5, 4)
        ours, expected = (
            forward_backward(graph, Scores(x, [5, 3]), backend=backend, accuracy=x)
            for backend in (lambda job: backends._run_group("auto", [job])[0], cpu.run)
        )
        assert_close(ours.log_z, expected.log_z)
        assert_close(ours.occupancy, expected.occupancy)
        return set(self.calls)


def sound(job, result):
    return result


def does_not_compile(job, result):
    raise RuntimeError("PTX assembly failed")


def wrong_on_wild_scores(job, result):
    return replace(result, log_z=result.log_z.clamp(max=200))


def out_of_memory(job, result):
    raise torch.cuda.OutOfMemoryError("CUDA out of memory")


def warnings_of(caplog):
    return [record.message for record in caplog.records if record.levelno == logging.WARNING]


@pytest.mark.parametrize(
    ("times", "fastest"), [((3, 1, 2), "triton"), ((3, 2, 1), "torch"), ((1, 2, 3), "cpu")]
)
def test_it_checks_once_keeps_the_fastest_and_says_so(monkeypatch, caplog, times, fastest):
    caplog.set_level(logging.INFO, "icefall_ts")
    rig = Rig(monkeypatch, sound, times)
    assert rig.run() == {"cpu", "triton", "torch"}
    assert rig.run() == {fastest}
    (message,) = caplog.messages
    assert message.startswith(f"Chose the {fastest} backend for a shared graph")
    assert rig.run([GRAPH] * 2) == {"cpu", "triton", "torch"}  # Numerators take other code.


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (does_not_compile, "PTX assembly failed"),
        (wrong_on_wild_scores, "log Z differs"),
        (lambda _, result: replace(result, log_z=result.log_z + 0.01), "log Z differs"),
        (lambda _, result: replace(result, log_z=result.log_z - math.inf), "log Z differs"),
        (lambda _, result: replace(result, occupancy=result.occupancy * 1.01), "occupancy differs"),
        (lambda _, result: replace(result, occupancy=result.occupancy * math.nan), "by nan"),
        (lambda _, result: replace(result, occupancy=result.occupancy[:1]), "wrong shape"),
        (lambda _, result: replace(result, covariance=-result.covariance), "covariance differs"),
        (lambda _, result: replace(result, covariance=None), "covariance is missing"),
    ],
)
def test_a_faulty_backend_is_dropped_with_a_warning(monkeypatch, caplog, fault, cause):
    rig = Rig(monkeypatch, fault)
    rig.run()
    assert rig.run() == {"torch"}
    assert rig.run([GRAPH] * 2) == {"cpu", "torch"}
    (warning,) = warnings_of(caplog)
    assert warning.startswith("Dropped the triton backend")
    assert cause in warning


def test_a_backend_that_fails_later_is_dropped_for_all_work(monkeypatch, caplog):
    rig = Rig(monkeypatch, sound)
    rig.run()
    rig.run([GRAPH] * 2)
    rig.fault = does_not_compile
    rig.run()
    assert "triton" not in rig.run([GRAPH] * 2) | rig.run()
    assert len(warnings_of(caplog)) == 1


def test_running_out_of_memory_later_is_the_callers_to_handle(monkeypatch):
    rig = Rig(monkeypatch, sound)
    rig.run()
    rig.fault = out_of_memory
    with pytest.raises(torch.cuda.OutOfMemoryError):
        rig.run()
    rig.fault = sound
    assert rig.run() == {"triton"}


def test_the_cpu_backend_copies_scores_from_another_device():
    # torch's lazy device holds real values, and refuses NumPy as a GPU does.
    lazy = pytest.importorskip("torch._lazy.ts_backend", reason="needs torch's lazy device")
    lazy.init()
    x = randn(2, 5, 4)
    moved = x.detach().to("lazy")
    ours = forward_backward(GRAPH, Scores(moved, [5, 3]), backend="cpu")
    assert ours.log_z.device == ours.occupancy.device == moved.device
    log_z = forward_backward(GRAPH, Scores(x, [5, 3])).log_z
    assert_close(ours.log_z.cpu(), log_z)
    assert_close(ours.occupancy.cpu(), gradient(log_z.sum(), x))
