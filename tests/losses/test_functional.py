"""The mathematics against all paths of small random graphs, with a tree for every model."""

import pytest
import torch

from icefall_ts import Graph, InputError, Scores, forward_backward, functional
from tests.oracle import all_paths, along, assert_close, gradient, randn, random_graph

LENGTHS = [3, 4, 2]
seeds = pytest.mark.parametrize("seed", range(4))
backends = pytest.mark.parametrize("backend", ["cpu", "torch"])


def agree(actual, expected, x, tolerance=3e-5):
    assert_close(actual, expected, tolerance)
    assert_close(gradient(actual, x), gradient(expected, x), tolerance)


def ensemble(seed, scale=2.0):
    """The scores and state maps of a student and three teachers."""
    generator = torch.Generator().manual_seed(seed)
    sizes = [3, 5, 2, 4]
    maps = [torch.randint(size, [6], generator=generator) for size in sizes]
    return [randn(3, 4, c, seed=seed + c, scale=scale) for c in sizes], maps


@backends
@seeds
@pytest.mark.parametrize("combine", ["sum", "product"])
def test_sequence_kl(backend, seed, combine):
    graph, leak = random_graph(seed, arcs=6, labels=6), 0.05 * (seed % 2)
    (x, *teachers), (student_map, *maps) = ensemble(seed, scale=[2, 2, 5, 200][seed])
    weights = [0.5, 0.2, 0.3]
    scores = [Scores(each, LENGTHS) for each in teachers]
    kl = functional.sequence_kl(
        graph, Scores(x, LENGTHS), scores, student_map, maps, weights, combine, leak, backend
    )
    for b, length in enumerate(LENGTHS):
        labels, prior = all_paths(graph, length, leak)
        log_q = (prior + along(labels, x[b], student_map)).log_softmax(0)
        log_ps = [(prior + along(labels, t[b], m)).log_softmax(0) for t, m in zip(teachers, maps)]
        if combine == "sum":
            expected = sum(w * (p.exp() * (p - log_q)).sum() for w, p in zip(weights, log_ps))
        else:
            log_p = sum(w * p for w, p in zip(weights, log_ps)).log_softmax(0)
            expected = (log_p.exp() * (log_p - log_q)).sum()
        agree(kl[b], expected, x, 1e-4)
    kl.sum().backward()
    assert all(teacher.grad is None for teacher in teachers)


@backends
@seeds
@pytest.mark.parametrize("combine", ["sum", "product"])
def test_kl_is_zero_when_the_student_is_the_lone_teacher(backend, seed, combine):
    (x, *_), (state_map, *_) = ensemble(seed)
    graph, scores = random_graph(seed, labels=6), Scores(x, LENGTHS)
    kl = functional.sequence_kl(
        graph, scores, [scores], state_map, [state_map], combine=combine, backend=backend
    )
    assert ((kl >= 0) & (kl < 1e-5)).all()
    assert gradient(kl.sum(), x).abs().max() < 1e-6


@backends
@seeds
@pytest.mark.parametrize("boost", [0.0, 0.3])
def test_mmi(backend, seed, boost):
    den, x = random_graph(seed), randn(3, 4, 4, seed=seed)
    nums = [random_graph(10 * seed + b, states=2, arcs=4, epsilons=1) for b in range(3)]
    loss = functional.mmi(den, nums, Scores(x, LENGTHS), boost, 0.1, 0.7, backend)
    for b, length in enumerate(LENGTHS):
        labels, prior = all_paths(nums[b], length)
        log_num = (prior + along(labels, x[b])).logsumexp(0)
        labels, prior = all_paths(den, length, 0.1)
        boosted = x[b] - boost * gradient(log_num, x)[b]
        agree(loss[b], 0.7 * (prior + along(labels, boosted)).logsumexp(0) - log_num, x)


@backends
@seeds
def test_smbr(backend, seed):
    den, x, accuracy = random_graph(seed), randn(3, 4, 4), randn(3, 4, 4, seed=seed + 1)
    loss = functional.smbr(den, Scores(x, LENGTHS), accuracy, 0.1 * seed, backend)
    for b, length in enumerate(LENGTHS):
        labels, prior = all_paths(den, length, 0.1 * seed)
        posterior = (prior + along(labels, x[b])).softmax(0)
        agree(loss[b], -(posterior * along(labels, accuracy[b])).sum(), x)


@backends
def test_smbr_keeps_its_precision_over_3000_frames(backend):
    den, x, accuracy = random_graph(1), randn(1, 3000, 4, scale=3), randn(1, 3000, 4, seed=1).abs()
    wide = x.detach().double().requires_grad_()
    loss = functional.smbr(den, Scores(x, [3000]), accuracy, backend=backend)
    exact = functional.smbr([den], Scores(wide, [3000]), accuracy)
    assert_close(loss, exact, 1e-6)
    assert_close(gradient(loss.sum(), x), gradient(exact.sum(), wide), 1e-5)


@backends
def test_forbidden_outputs_do_not_spoil_the_kl(backend):
    graph = Graph.from_arcs([(0, 0, 0, 0), (0, 0, 1, 0), (0, 0, 2, 0)], {0: 0})
    p, q = torch.tensor([0.5, 0.5, 0.0]), torch.tensor([0.25, 0.75, 0.0])
    student, teacher = (Scores(each.log().expand(1, 2, 3), [2]) for each in (q, p))
    kl = functional.sequence_kl(graph, student, [teacher], backend=backend)
    assert_close(kl, [2 * (p * (p / q).log())[:2].sum()])


def test_criteria_can_share_the_denominators_posteriors():
    graph, x, accuracy = random_graph(0), randn(3, 4, 4), randn(3, 4, 4, seed=1)
    scores, teachers, nums = Scores(x, LENGTHS), [Scores(accuracy, LENGTHS)], [random_graph(1)] * 3
    den = forward_backward(graph, scores, accuracy=accuracy)
    targets = functional.sequence_targets(graph, teachers, 4)
    for shared, alone in (
        (functional.mmi(den, nums, scores), functional.mmi(graph, nums, scores)),
        (functional.smbr(den, scores, accuracy), functional.smbr(graph, scores, accuracy)),
        (
            functional.sequence_kl(den, scores, targets),
            functional.sequence_kl(graph, scores, teachers),
        ),
    ):
        agree(shared.sum(), alone.sum(), x)
    with pytest.raises(InputError, match="give its graph"):
        functional.mmi(den, nums, scores, boost=0.1)
    with pytest.raises(InputError, match="accuracy="):
        functional.smbr(forward_backward(graph, scores), scores, accuracy)
    with pytest.raises(InputError, match="need the denominator's graph"):
        functional.sequence_kl(den, scores, teachers)
    shorter = functional.sequence_targets(graph, [Scores(accuracy, [3, 3, 2])], 4)
    with pytest.raises(InputError, match="more frames than the targets"):
        functional.sequence_kl(den, scores, shorter)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1]}, "teacher 2 has weight -1"),
        ({"weights": [1]}, "1 weights were given for 2"),
        ({"weights": [0, 0]}, "above zero"),
        ({"combine": "mean"}, "combine must be"),
        ({"teacher_maps": [None]}, "2 teachers were given, but 1"),
        ({"teacher_maps": [None, [0, 1, 2, 9]]}, "teacher 2: the state map names"),
    ],
)
def test_bad_ensembles(options, message):
    scores = Scores(randn(3, 4, 4), LENGTHS)
    with pytest.raises(InputError, match=message):
        functional.sequence_kl(random_graph(0), scores, [scores, scores], **options)
