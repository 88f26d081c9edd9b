"""The `triton` backend. The interpreter is slow, so cases are tiny."""

import math

import numpy as np
import pytest
import torch

from benchmarks.triton_tools import counting_launches, tracing
from icefall_ts.engine import Graph, Scores, forward_backward
from icefall_ts.engine.gpu import sweep
from icefall_ts.engine.job import Mixture
from icefall_ts.engine.posteriors import mixture_posteriors, transfer_together
from icefall_ts.errors import InputError
from tests.engine.triton_support import (
    DEVICE,
    assert_compiles_without_spills,
    needs_interpreter,
    needs_triton,
    no_races,
)
from tests.oracle import along, assert_close, gradient, path_scores, randn, random_graph

pytestmark = needs_triton


def on_triton(graph, x, lengths, *arguments, **options):
    with no_races():
        scores = Scores(x.to(DEVICE), lengths)
        return forward_backward(graph, scores, *arguments, backend="triton", **options)


def assert_equals_cpu(graph, x, lengths, **options):
    ours = on_triton(graph, x, lengths, **options)
    expected = forward_backward(graph, Scores(x, lengths), **options)
    assert_close(ours.log_z.cpu(), expected.log_z)
    assert_close(ours.occupancy.cpu(), expected.occupancy)
    if "accuracy" in options:
        assert_close(*(gradient(post.expected_accuracy.sum(), x) for post in (ours, expected)))


@pytest.mark.parametrize(
    ("one_each", "leak", "scale", "dtype"),
    [
        (False, 0.1, 2, torch.float32),
        (False, 0.0, 2, torch.float64),
        (False, 0.0, 2000, torch.float32),
        (True, 0.1, 2, torch.float32),
        (True, 0.0, 300, torch.float64),
    ],
)
def test_equals_enumeration(one_each, leak, scale, dtype):
    lengths, state_map = [3, 0, 2], torch.tensor([20, 2, 17, 2])
    graphs = [random_graph(scale + (b if one_each else 0), arcs=5) for b in range(3)]
    x, accuracy = randn(3, 4, 21, scale=scale, dtype=dtype), randn(3, 4, 21, seed=9).detach()
    given = graphs if one_each else graphs[0]
    post = on_triton(given, x, lengths, state_map, leak, accuracy=accuracy)
    tolerance = 1e-10 if dtype == torch.float64 else 2e-5
    for b, length in enumerate(lengths):
        labels, scores = path_scores(graphs[b], x[b, :length], state_map, leak)
        log_z = scores.logsumexp(0)
        expected = (scores.softmax(0) * along(labels, accuracy[b], state_map)).sum()
        assert_close(post.log_z[b].cpu(), log_z, tolerance)
        assert_close(gradient(post.log_z[b], x), gradient(log_z, x), tolerance)
        assert_close(post.expected_accuracy[b].cpu(), expected, tolerance)
        assert_close(gradient(post.expected_accuracy[b], x), gradient(expected, x), tolerance)


@pytest.mark.parametrize("one_each", [False, True])
def test_checkpoints_and_dirty_padding_change_nothing(one_each, monkeypatch):
    monkeypatch.setenv("ICEFALL_TS_MEMORY_MB", "0")
    graph = random_graph(2, epsilons=0)
    x = randn(2, 4, 8).detach().transpose(1, 2)
    x[0, 7:] = x[1, 3:] = math.nan  # Spans hold 3 frames: one length ends inside, one at an edge.
    x.requires_grad_()
    assert_equals_cpu([graph] * 2 if one_each else graph, x, [7, 3], accuracy=randn(2, 8, 4))


@needs_interpreter
def test_only_utterances_out_of_range_take_the_fallback(monkeypatch):
    # Label 1 is hopeless at both ends and wins overall, so float32 loses it from α and β alike.
    arcs = [(0, 1, 0, 0), (1, 1, 0, 0), (0, 2, 1, 0), (2, 2, 1, 0)]
    x = torch.zeros(2, 3, 2)
    x[0, :, 1] = torch.tensor([-120.0, 300, -120])
    asked, run = [], sweep._Batch.run
    monkeypatch.setattr(sweep._Batch, "run", lambda *given: asked.append(given) or run(*given))
    post = on_triton(Graph.from_arcs(arcs, {1: 0, 2: 0}), x, [3, 3])
    assert asked[1][-1].tolist() == [True, False]
    assert_close(post.log_z, [60, math.log(2)])
    assert_close(post.occupancy[:, :, 1], [[1] * 3, [0.5] * 3])


@pytest.mark.parametrize("one_each", [False, True])
def test_sums_of_every_length_and_more_rows_than_threads(one_each):
    # State 0 is entered from 1,100 states, states 1 to 3 from 40 each, and most from one.
    rng, others = np.random.default_rng(0), np.arange(1, 1101)
    src = np.concatenate([0 * others, others, others, others[100:220]])
    dst = np.concatenate([others, 0 * others, others, np.repeat([1, 2, 3], 40)])
    label = np.where(dst > 30, 0, dst % 4)
    graph = Graph(src, dst, label, rng.normal(size=len(src)) - 4, np.zeros(1101))
    assert_equals_cpu([graph] if one_each else graph, randn(1, 2, 4), [2], accuracy=randn(1, 2, 4))


def test_no_path_forbidden_outputs_and_extreme_weights():
    arcs = [(0, 1, 0, 0), (0, 1, 1, 0), (1, 2, 1, 0)]
    x = torch.zeros(3, 2, 2)
    x[0, 0, 1] = x[2, 1] = -math.inf
    post = on_triton(Graph.from_arcs(arcs, {2: 0}), x, [2, 1, 2])
    assert_close(post.log_z.cpu(), [0, -math.inf, -math.inf])
    assert_close(post.occupancy[0].cpu(), torch.eye(2))
    assert post.occupancy.count_nonzero() == 2
    assert_equals_cpu(Graph.from_arcs([(0, 0, 0, 800), (0, 0, 1, 799)], {0: 0}), x[:1], [2])


def test_degenerate_batches_and_graphs():
    assert on_triton(random_graph(0), torch.zeros(0, 3, 4), []).occupancy.shape == (0, 3, 4)
    no_arcs = Graph.from_arcs([], {0: -1.0})
    assert on_triton(no_arcs, torch.zeros(2, 1, 4), [0, 1]).log_z.tolist() == [-1.0, -math.inf]
    assert on_triton(no_arcs, torch.zeros(1, 0, 4), [0]).log_z.tolist() == [-1.0]


def test_mixtures_with_a_part_that_has_no_path():
    lines = [[(n, n + 1, n, -0.5) for n in range(size)] + [(0, 0, 3, 0.0)] for size in (1, 2, 3)]
    parts = [Graph.from_arcs(arcs, {len(arcs) - 1: 0.3}) for arcs in lines]
    endings = np.repeat([0, 0, 1, 2], [1, 2, 3, 4])
    graphs = [Graph.union(parts)] * 2
    mixtures = [Mixture(endings, np.array(w)) for w in ([0.2, 0.5, 0.3], [0.0, 0.0, 1.0])]
    x = randn(2, 2, 4)
    with no_races():
        ours = mixture_posteriors(graphs, mixtures, Scores(x.to(DEVICE), [2, 2]), "triton")
    expected = mixture_posteriors(graphs, mixtures, Scores(x, [2, 2]), "cpu")
    assert_close(ours[0].log_z.cpu(), expected[0].log_z)
    assert_close(ours[0].occupancy.cpu(), expected[0].occupancy)
    assert_close(ours[1].cpu(), expected[1])


def teach(backend, device="cpu"):
    """Two teachers with their own widths and maps, the second wild enough for the fallback."""
    values = randn(2, 2, 4).detach(), randn(2, 2, 7, scale=500).detach()
    teachers = [Scores(x.to(device), [2, 1]) for x in values]
    maps = [None, [6, 0, 5, 5]]
    return list(transfer_together(random_graph(3), teachers, maps, [1, 1, 0, 2], 3, 0.1, backend))


def test_teachers_together_equal_teachers_apart():
    with no_races():
        together = teach("triton", DEVICE)
    for ours, expected in zip(together, teach("cpu"), strict=True):
        for name in ("log_z", "occupancy", "expected_score"):
            assert_close(getattr(ours, name).cpu(), getattr(expected, name))


@needs_interpreter
def test_teachers_share_their_launches():
    with counting_launches(run_kernels=False) as launches:
        teach("triton")
    assert len(launches.kernels) == 4  # Two rescaled, and two for the fallback.


@needs_interpreter
def test_the_trace_notices_missing_barriers(monkeypatch):
    from triton.runtime.interpreter import interpreter_builder

    with tracing() as traffic, monkeypatch.context() as patch:
        patch.setattr(interpreter_builder, "create_barrier", lambda: None)
        forward_backward(random_graph(0), Scores(randn(1, 1, 4), [1]), backend="triton")
    assert traffic.races


@needs_interpreter
def test_kernels_compile_without_spills_and_a_sweep_has_few_barriers():
    x = randn(1, 1, 4)
    with counting_launches(run_kernels=False) as launches:
        for accuracy in (None, x):
            forward_backward(random_graph(0), Scores(x, [1]), backend="triton", accuracy=accuracy)
    assert len(set(launches.kernels)) == 8
    plain, for_smbr = launches.kernels[:4], launches.kernels[4:]  # The second have all the code.
    binaries = assert_compiles_without_spills(plain, [80]) | assert_compiles_without_spills(
        for_smbr
    )
    for (variant, _), binary in binaries.items():
        assert binary.layout_changes == 0
        assert binary.barriers <= (5 if variant.name == "sweep" else 13)


def test_cpu_scores_need_the_interpreter(monkeypatch):
    import triton  # noqa: F401  It must have made its choice before the variable goes.

    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(InputError, match="needs scores on a GPU"):
        forward_backward(random_graph(0), Scores(randn(1, 1, 4), [1]), backend="triton")
