"""What lets the host run ahead of a GPU. `tests/on_a_device` counts the waits."""

import contextlib
import copy
from unittest import mock

import numpy as np
import pytest
import torch

from icefall_ts import InputError, LFMMILoss, MmiTrainingGraphCompiler, Scores
from icefall_ts.engine import backends, cpu, device
from icefall_ts.engine.gpu import network, tables
from icefall_ts.engine.posteriors import make_job
from tests.oracle import assert_close, randn

CPU = torch.device("cpu")


def test_arrays_travel_together_whole_and_aligned():
    parts = [np.arange(6).reshape(2, 3).T, np.array([7.0])]
    arrays = [np.array([[True], [False]]), np.zeros((0, 2)), device.Joined(parts, np.int32)]
    flags, nothing, joined = device.upload(arrays, CPU)
    assert flags.tolist() == [[True], [False]] and nothing.shape == (0, 2)
    assert joined.dtype == torch.int32 and joined.tolist() == [0, 3, 1, 4, 2, 5, 7]
    assert (joined.data_ptr() - flags.data_ptr()) % 16 == 0
    assert [each.tolist() for each in device.download([flags, joined[:2]])] == [[[1], [0]], [0, 3]]


def test_numerators_start_after_the_denominator_and_run_beside_it(toy_lang, monkeypatch):
    """CUDA's streams are mocks, which note the order of their calls."""
    cuda, compiler = mock.Mock(), MmiTrainingGraphCompiler(toy_lang)
    first, second = cuda.first, cuda.second

    @contextlib.contextmanager
    def on_stream(stream):
        stream.begins()
        yield
        stream.ends()

    def kernels(job):
        (cuda.numerators if isinstance(job.graphs, list) else cuda.denominator)()
        return cpu.run(job)

    monkeypatch.setattr("icefall_ts.losses.base.mark", lambda _: device.Mark(first, first.mark()))
    monkeypatch.setattr(device, "_second_stream", lambda _: second)
    monkeypatch.setattr(torch.cuda, "stream", on_stream)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda _, stream: stream.keeps())
    monkeypatch.setitem(backends.BACKENDS, "triton", kernels)
    monkeypatch.setattr(
        compiler, "numerators", lambda *a, own=compiler.numerators: cuda.compile() and own(*a)
    )
    LFMMILoss(compiler, backend="triton")(Scores(randn(1, 6, compiler.num_outputs), [6]), ["X"])
    assert [name for name, *_ in cuda.mock_calls] == [
        *("first.mark", "denominator", "compile"),
        *("second.wait_event", "second.begins", "numerators", "second.ends", "first.wait_stream"),
        *["first.keeps"] * 3,
    ]
    second.wait_event.assert_called_with(first.mark.return_value)


def test_prefetched_numerators_are_neither_compiled_nor_packed_again(toy_lang, monkeypatch):
    compiler, texts = MmiTrainingGraphCompiler(toy_lang), ["X Y", "Z"]
    scores = Scores(randn(2, 6, compiler.num_outputs), [6, 5])
    expected = LFMMILoss(copy.deepcopy(compiler), graph_scale=0.5)(scores, texts)
    loss_fn = LFMMILoss(compiler, graph_scale=0.5)
    loss_fn.prefetch(texts[::-1])
    assert_close(loss_fn(scores, texts), expected)

    loss_fn.prefetch(texts)
    copy.deepcopy(compiler)  # Work in progress does not stand in the way.
    graphs = compiler.numerators(texts, 0.5)
    monkeypatch.setattr(network, "of_graph", None)
    packed = tables.tables_of(
        make_job(graphs, scores, None), tables.Arithmetic(True, np.float32, 1)
    )
    assert len(packed.networks) == 2


def test_a_prefetch_that_fails_or_is_for_other_work_changes_nothing(toy_lang, monkeypatch):
    compiler = MmiTrainingGraphCompiler(toy_lang)
    (expected,) = MmiTrainingGraphCompiler(toy_lang).numerators(["X"])
    compiler.prefetch(["X", None], graph_scale=0.5)
    assert compiler.numerators(["X"])[0].fingerprint == expected.fingerprint
    monkeypatch.setattr(compiler, "joint_numerator", mock.Mock(side_effect=InputError("no luck")))
    compiler.prefetch(["Y"])
    with pytest.raises(InputError, match="no luck"):
        compiler.numerators(["Y"])
