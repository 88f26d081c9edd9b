import math
import multiprocessing
from dataclasses import replace

import numpy as np
import pytest
import torch

from icefall_ts.engine import Graph, Scores, cpu, forward_backward, viterbi
from icefall_ts.engine.cpu import exact
from icefall_ts.engine.job import Job
from icefall_ts.errors import InputError
from tests.oracle import (
    along,
    assert_close,
    gradient,
    log_domain_reference,
    path_scores,
    randn,
    random_graph,
)

backends = pytest.mark.parametrize("backend", ["cpu", "torch"])


@backends
@pytest.mark.parametrize("one_each", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_equals_enumeration(backend, one_each, seed):
    lengths, leak = [3, 0, 4, 1, 4], [0.0, 0.1][seed % 2]
    dtype = torch.float64 if seed in (2, 3) else torch.float32
    graphs = [random_graph(seed + 100 * b * one_each, arcs=5) for b in range(5)]
    state_map = torch.tensor([20, 2, 17, 2])
    x = randn(5, 5, 21, seed=seed, scale=[2, 2, 2, 2, 2, 40, 300, 2000][seed], dtype=dtype)
    accuracy = randn(5, 5, 21, seed=99).detach()
    post = forward_backward(
        graphs if one_each else graphs[0],
        Scores(x, lengths),
        state_map,
        leak,
        backend,
        accuracy=accuracy,
    )
    tolerance = 1e-10 if dtype == torch.float64 else 2e-5
    for b, length in enumerate(lengths):
        labels, scores = path_scores(graphs[b], x[b, :length], state_map, leak)
        log_z = scores.logsumexp(0)
        expected = (scores.softmax(0) * along(labels, accuracy[b], state_map)).sum()
        assert_close(post.log_z[b], log_z, tolerance)
        assert_close(post.occupancy[b], gradient(log_z, x)[b], tolerance)
        assert_close(gradient(post.log_z[b], x), gradient(log_z, x), tolerance)
        assert_close(post.expected_accuracy[b], expected, tolerance)
        assert_close(gradient(post.expected_accuracy[b], x), gradient(expected, x), tolerance)


@backends
def test_finite_differences(backend):
    graph, x = random_graph(1), randn(2, 4, 4, dtype=torch.float64)
    accuracy = randn(2, 4, 4, seed=1).detach()

    def both(x):
        post = forward_backward(graph, Scores(x, [4, 3]), None, 0.1, backend, accuracy=accuracy)
        return post.log_z, post.expected_accuracy

    assert torch.autograd.gradcheck(both, x)


@backends
@pytest.mark.parametrize("depth", [60.0, 120.0, 900.0])
def test_a_path_that_underflows_in_both_directions_is_found(backend, depth):
    # Label 1 is hopeless at both ends and wins overall. Were it rounded to zero in α and in β,
    # α·β would still give one and the same wrong Z at every frame.
    arcs = [(0, 1, 0, 0), (1, 1, 0, 0), (0, 2, 1, 0), (2, 2, 1, 0)]
    x = torch.zeros(1, 12, 2)
    x[0, :, 1] = torch.tensor([-depth] + [depth / 4] * 10 + [-depth])
    post = forward_backward(Graph.from_arcs(arcs, {1: 0, 2: 0}), Scores(x, [12]), backend=backend)
    assert_close(post.log_z, [depth / 2])
    assert_close(post.occupancy[0, :, 1], torch.ones(12))


def test_ordinary_scores_need_no_fallback(monkeypatch):
    monkeypatch.delattr(exact, "_run_one")
    post = forward_backward(random_graph(3), Scores(randn(20, 300, 4, scale=3), [300] * 20))
    assert_close(post.occupancy.sum(dim=2), torch.ones(20, 300))


@backends
@pytest.mark.parametrize("weight", [-800.0, -100.0, 100.0, 800.0])
def test_extreme_graph_weights(backend, weight):
    graph = Graph.from_arcs([(0, 0, 0, weight), (0, 0, 1, weight - 1)], {0: 0})
    post = forward_backward(graph, Scores(torch.zeros(1, 3, 2), [3]), backend=backend)
    assert_close(post.log_z, [3 * (weight + math.log1p(math.exp(-1)))])


@backends
@pytest.mark.parametrize("spread", [6, 12, 25])
def test_large_weights_with_wild_scores(backend, spread):
    for seed in range(25):
        graph = random_graph(seed, states=2, arcs=4, epsilons=0).scaled(spread)
        x, lengths = randn(2, 4, 4, seed=seed, scale=60), [4, 1]
        post = forward_backward(graph, Scores(x, lengths), backend=backend, accuracy=x)
        assert gradient(post.expected_accuracy.sum(), x).isfinite().all()
        for b, length in enumerate(lengths):
            log_z = path_scores(graph, x[b, :length])[1].logsumexp(0)
            assert_close(post.log_z[b], log_z)
            assert_close(post.occupancy[b], gradient(log_z, x)[b])


@backends
def test_underflow_that_a_large_weight_would_magnify(backend):
    loops = [(0, 0, label, w) for label, w in [(1, 4), (0, -6), (1, 14), (0, -16), (1, -12)]]
    graph = Graph.from_arcs(loops, {0: 0})
    x = torch.tensor([[24.0, 98, -60], [9, 2, 78], [-105, -21, -38], [30, 135, -65]])
    post = forward_backward(graph, Scores(x[None], [4]), backend=backend)
    assert_close(post.log_z[0], path_scores(graph, x)[1].logsumexp(0))


@backends
@pytest.mark.parametrize("scale", [1, 150])
def test_3000_frames(backend, scale):
    graph, x = random_graph(5, states=12, arcs=30, epsilons=0), randn(1, 3000, 4, scale=scale)
    post = forward_backward(graph, Scores(x, [3000]), backend=backend)
    log_z, occupancy = log_domain_reference(graph, x[0])
    assert_close(post.log_z[0], log_z, 1e-6)
    assert_close(post.occupancy[0], occupancy)


@backends
@pytest.mark.parametrize("name", ["wsj_den.fst.txt", "swedish_chain/den.fst"])
def test_real_denominators(shared, backend, name):
    graph = Graph.from_openfst(shared / "graphs" / name)
    x = randn(3, 40, graph.num_labels).detach() * torch.tensor([1, 10, 60])[:, None, None]
    post = forward_backward(graph, Scores(x, [40, 33, 40]), backend=backend)
    for b, length in enumerate([40, 33, 40]):
        log_z, occupancy = log_domain_reference(graph, x[b, :length])
        assert_close(post.log_z[b], log_z, 1e-6)
        assert_close(post.occupancy[b, :length], occupancy)


@backends
@pytest.mark.parametrize("one_each", [False, True])
def test_checkpoints_change_nothing(backend, one_each, monkeypatch):
    graph = [random_graph(2)] * 3 if one_each else random_graph(2)
    x, accuracy = randn(3, 30, 4), randn(3, 30, 4, seed=1)

    def run():
        post = forward_backward(graph, Scores(x, [30, 7, 24]), backend=backend, accuracy=accuracy)
        return post.log_z, post.occupancy, gradient(post.expected_accuracy.sum(), x)

    whole = run()
    monkeypatch.setenv("ICEFALL_TS_MEMORY_MB", "0")
    for recomputed, stored in zip(run(), whole):
        assert_close(recomputed, stored, 1e-6)


@backends
def test_batching_and_padding_change_nothing(backend):
    graph, x = random_graph(4), randn(37, 19, 9).detach().transpose(1, 2)
    lengths = np.random.default_rng(0).integers(2, 10, 37)
    dirty = x.masked_fill(~Scores(x, lengths).mask[..., None], math.nan)
    post = forward_backward(graph, Scores(dirty, lengths), backend=backend)
    for b, length in enumerate(lengths):
        alone = forward_backward(graph, Scores(x[b : b + 1, :length], [length]), backend=backend)
        assert_close(post.log_z[b], alone.log_z[0], 1e-6)
        assert_close(post.occupancy[b, :length], alone.occupancy[0], 1e-6)
        assert not post.occupancy[b, length:].any()


@backends
def test_no_path_and_forbidden_outputs(backend):
    graph = Graph.from_arcs([(0, 1, 0, 0), (0, 1, 1, 0), (1, 2, 1, 0)], {2: 0})
    x = torch.zeros(4, 3, 2)
    x[0, 0, 1] = x[3, 1] = -math.inf
    post = forward_backward(graph, Scores(x, [2, 1, 3, 2]), backend=backend)
    assert_close(post.log_z, [0, -math.inf, -math.inf, -math.inf])
    assert post.occupancy[0].tolist() == [[1, 0], [0, 1], [0, 0]]
    assert not post.occupancy[1:].any()


@backends
def test_degenerate_batches_and_graphs(backend):
    nobody = forward_backward(random_graph(0), Scores(torch.zeros(0, 3, 4), []), backend=backend)
    assert nobody.occupancy.shape == (0, 3, 4)
    no_arcs = Graph.from_arcs([], {0: -1.0})
    post = forward_backward(no_arcs, Scores(torch.zeros(2, 3, 4), [0, 3]), backend=backend)
    assert post.log_z.tolist() == [-1.0, -math.inf]
    post = forward_backward(no_arcs, Scores(torch.zeros(1, 0, 4), [0]), backend=backend)
    assert post.log_z.tolist() == [-1.0]


@pytest.mark.parametrize("seed", range(6))
def test_viterbi_is_the_best_of_all_paths(seed):
    graph, x, lengths = random_graph(seed), randn(3, 4, 4, seed=seed), [4, 0, 2]
    for b, path in enumerate(viterbi(graph, Scores(x, lengths))):
        labels, scores = path_scores(graph, x[b, : lengths[b]])
        if not len(scores):
            assert path is None
            continue
        assert_close(path.score, scores.max())
        assert path.labels.tolist() == labels[scores.argmax()].tolist()
        assert graph.dst[path.arcs[:-1]].tolist() == graph.src[path.arcs[1:]].tolist()


@pytest.mark.parametrize("one_each", [False, True])
def test_indexes_hold_past_2_to_the_31(one_each):
    graph, outputs = random_graph(0), 2**20
    try:
        huge = np.zeros((3, 1100, outputs), dtype=np.float32)  # Untouched pages cost nothing.
    except MemoryError:
        pytest.skip("the system will not reserve 14 GB of address space")
    x, columns = randn(3, 2, 4).detach(), np.arange(4, dtype=np.uint32)
    huge[:, :2, -4:] = x
    graphs, lengths = [graph] * 3 if one_each else graph, np.full(3, 2)
    job = Job(graphs, torch.from_numpy(huge), lengths, columns + outputs - 4, columns, 4)
    result, expected = cpu.run(job), forward_backward(graph, Scores(x, lengths))
    assert_close(result.log_z, expected.log_z)
    assert_close(result.occupancy[:, :2], expected.occupancy)


def test_a_job_answers_to_its_released_names():
    columns = np.arange(4, dtype=np.uint32)
    job = Job(
        random_graph(0), randn(1, 2, 4), np.array([2]), columns, tally_map=columns, num_tallies=4
    )
    merged = replace(job, tally_map=columns // 2, num_tallies=2, log_probs=job.log_probs.detach())
    assert (merged.tally_map.tolist(), merged.num_tallies) == ([0, 0, 1, 1], 2)
    assert_close(cpu.run(merged).occupancy.sum(dim=2), [[1, 1]])


def _log_z_with_two_threads(connection=None):
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(40, 5, 4)).astype(np.float32))
    log_z = forward_backward(random_graph(0), Scores(x, [5] * 40)).log_z.tolist()
    return log_z if connection is None else connection.send(log_z)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_work_after_a_fork(request):
    request.addfinalizer(lambda before=torch.get_num_threads(): torch.set_num_threads(before))  # noqa: B008
    torch.set_num_threads(2)
    expected = _log_z_with_two_threads()
    receiver, sender = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(
        target=_log_z_with_two_threads, args=[sender], daemon=True
    )
    child.start()
    assert receiver.poll(60)
    assert receiver.recv() == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state_map": [0, 1, 2, 4]}, "names outputs 0 to 4"),
        ({"state_map": [0, 1, -1, 2]}, "names outputs -1"),
        ({"state_map": [0, 1]}, "4 labels"),
        ({"scores": Scores(torch.zeros(1, 2, 3), [2])}, "have 3 outputs"),
        ({"scores": Scores(torch.full((2, 2, 4), math.nan), [0, 2])}, "frame 0 of utterance 1"),
        ({"scores": torch.zeros(1, 2, 4)}, "expected Scores"),
        ({"graph": [random_graph(0)] * 2}, "2 graphs were given for 1"),
        ({"graph": Graph.from_arcs([(0, 0, -1, 0)], {0: 0})}, "cycle of epsilon"),
        ({"backend": "cuda"}, "unknown backend"),
        ({"leaky_hmm": -0.1}, "leaky_hmm"),
    ],
)
def test_bad_input(change, message):
    arguments = {"graph": random_graph(0), "scores": Scores(torch.zeros(1, 2, 4), [2]), **change}
    with pytest.raises(InputError, match=message):
        forward_backward(**arguments)


@pytest.mark.parametrize("lengths", [[3], [-1], [1, 1], [1.5]])
def test_bad_lengths(lengths):
    with pytest.raises(InputError, match="length"):
        Scores(torch.zeros(1, 2, 4), lengths)
