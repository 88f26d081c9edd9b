"""The loss modules against all paths of a toy language's graphs."""

import numpy as np
import pytest
import torch

from icefall_ts import (
    FrameKLLoss,
    InputError,
    LFMMILoss,
    LFSMBRLoss,
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    TreeMap,
    WordKLLoss,
    functional,
)
from tests.losses.test_functional import agree
from tests.oracle import all_paths, along, assert_close, gradient, randn
from tests.toy import TOKENS, random_tree

TEXTS, LENGTHS = ["X Y", "Z"], [4, 3]
SCALES = {"acoustic_scale": 0.7, "graph_scale": 0.6, "reduction": "none"}
pytestmark = pytest.mark.parametrize("backend", ["cpu", "torch"])


@pytest.fixture(scope="module", params=[("ctc", 1), ("ctc", 3), ("chain", 2)], ids=str)
def compiler(request, toy_lang):
    topology, width = request.param
    return MmiTrainingGraphCompiler(
        toy_lang, topology=topology, tree=random_tree(topology, width, 0)
    )


@pytest.fixture
def x(compiler):
    return randn(2, 4, compiler.num_outputs, scale=2)


def paths(graph, x, leak=0.0, state_map=None):
    """Labels and scores of all paths of a graph that is already scaled."""
    labels, prior = all_paths(graph, len(x), leak)
    return labels, prior + 0.7 * along(labels, x, state_map)


def den(compiler, x, leak=0.0):
    return paths(compiler.denominator.scaled(0.6), x, leak)


def num(compiler, x, text):
    return paths(compiler.numerators([text], 0.6)[0], x)


def occupancy(labels, scores, size):
    return (torch.eye(size).double()[labels] * scores.softmax(0)[:, None, None]).sum(0).detach()


def utterances(x):
    return [(b, x[b, :length], TEXTS[b]) for b, length in enumerate(LENGTHS)]


def test_boosted_mmi_with_leak_and_regularisers(compiler, x, backend):
    branch = randn(*x.shape, seed=5)
    options = {"xent_weight": 0.1, "l2_weight": 0.01, "backend": backend, **SCALES}
    loss_fn = LFMMILoss(compiler, boost=0.2, leaky_hmm=0.1, **options)
    loss = loss_fn(Scores(x, LENGTHS), TEXTS, xent_scores=branch)
    for b, own, text in utterances(x):
        reference = num(compiler, own, text)
        gamma = occupancy(*reference, x.size(2))
        labels, scores = den(compiler, own, 0.1)
        mmi = (scores - 0.2 * along(labels, gamma)).logsumexp(0) - reference[1].logsumexp(0)
        xent = -(gamma * branch[b, : len(own)].log_softmax(1)).sum()
        expected = mmi + 0.1 * xent + 0.01 * own.square().sum() / 2
        agree(loss[b], expected, x)
        agree(loss[b], expected, branch)
    parts = [loss_fn.metrics[f"{name}_loss"] for name in ("mmi", "xent", "l2")]
    assert_close(np.dot(parts, [1, 0.1, 0.01]), loss.sum())
    assert (loss_fn.metrics["frames"], loss_fn.metrics["dropped"]) == (7, 0)


@pytest.mark.parametrize("tolerance", [0, 1])
def test_numerators_constrained_by_an_alignment(compiler, x, backend, tolerance):
    alignments = compiler.align(Scores(randn(*x.shape, seed=3), LENGTHS), TEXTS)
    loss_fn = LFMMILoss(compiler, tolerance=tolerance, backend=backend, **SCALES)
    loss = loss_fn(Scores(x, LENGTHS), TEXTS, alignments=alignments)
    phone_of = compiler.output_phones.argmax(axis=0)
    for b, own, text in utterances(x):
        labels, scores = num(compiler, own, text)
        aligned = alignments[b].frame_phones
        near = [{0, *aligned[max(t - tolerance, 0) : t + tolerance + 1]} for t in range(len(own))]
        kept = [all(p in near[t] for t, p in enumerate(phone_of[path])) for path in labels.numpy()]
        agree(loss[b], den(compiler, own)[1].logsumexp(0) - scores[kept].logsumexp(0), x)
    by_frame = [torch.from_numpy(each.frame_phones) for each in alignments]
    assert_close(loss_fn(Scores(x, LENGTHS), TEXTS, alignments=by_frame), loss)


@pytest.mark.parametrize("pronunciations", ["all", "best"])
def test_smbr(compiler, x, backend, pronunciations):
    options = {"silence_scale": 0.1, "mmi_weight": 0.2, "leaky_hmm": 0.1, "backend": backend}
    loss_fn = LFSMBRLoss(compiler, pronunciations=pronunciations, **options, **SCALES)
    loss = loss_fn(Scores(x, LENGTHS), TEXTS)
    joint = compiler.intersect([])
    identity = {o: (p, s) for o, p, s in zip(joint.state_maps[0], joint.phones, joint.states)}

    def spelling(path):
        steps = [identity[output] for output in path.tolist()]
        if compiler.topology.has_blank:
            return [p for t, (p, _) in enumerate(steps) if p and (t == 0 or steps[t - 1][0] != p)]
        return [phone for phone, state in steps if state == 0]

    for b, own, text in utterances(x):
        labels, scores = num(compiler, own, text)
        log_num = scores.logsumexp(0)
        if pronunciations == "best":
            kept = [spelling(path) == spelling(labels[scores.argmax()]) for path in labels]
            labels, scores = labels[kept], scores[kept]
        accuracy = occupancy(labels, scores, x.size(2))
        accuracy[:, [o for o, (p, _) in identity.items() if TOKENS[p] in ("SIL", "<eps>")]] *= 0.1
        labels, scores = den(compiler, own, 0.1)
        smbr = -(scores.softmax(0) * along(labels, accuracy)).sum()
        agree(loss[b], 0.8 * smbr + 0.2 * (scores.logsumexp(0) - log_num), x)


def teachers_of(compiler):
    name = compiler.topology.name
    trees = [random_tree(name, 2, 1), random_tree(name, 3, 2), None]
    sizes = [compiler.topology.num_outputs(tree, TOKENS) for tree in trees]
    return trees, [randn(2, 4, size, seed=size, scale=2).detach() for size in sizes]


@pytest.mark.parametrize("combine", ["sum", "product"])
def test_sequence_kl_across_trees(compiler, x, backend, combine):
    trees, teachers = teachers_of(compiler)
    weights, options = [0.2, 0.5, 0.3], {"leaky_hmm": 0.05, "backend": backend, **SCALES}
    loss_fn = SequenceKLLoss(compiler, trees, [2, 5, 3], combine, 0.75, **options)
    scores = [Scores(each, LENGTHS) for each in teachers]
    loss = loss_fn(Scores(x, LENGTHS), TEXTS, teachers=scores)
    joint = compiler.intersect(trees)
    for b, own, text in utterances(x):
        student, *log_ps = (
            paths(joint.graph.scaled(0.6), model[: len(own)], 0.05, state_map)[1]
            for model, state_map in zip([own, *(t[b] for t in teachers)], joint.state_maps)
        )
        members = list(zip(weights, log_ps))
        if combine == "product":
            members = [(1.0, sum(w * p for w, p in members))]
        log_q = student.log_softmax(0)
        kl = sum(w * (p.softmax(0) * (p.log_softmax(0) - log_q)).sum() for w, p in members)
        mmi = student.logsumexp(0) - num(compiler, own, text)[1].logsumexp(0)
        agree(loss[b], 0.75 * kl + 0.25 * mmi, x)
    agree(loss_fn(Scores(x, LENGTHS), TEXTS, targets=loss_fn.targets(scores)).sum(), loss.sum(), x)


@pytest.mark.parametrize("combine", ["sum", "product"])
def test_sequence_kl_and_its_regularisers_need_no_transcripts(compiler, x, backend, combine):
    trees, teachers = teachers_of(compiler)
    branch, joint = randn(*x.shape, seed=5), compiler.intersect(trees[:2])
    options = {"leaky_hmm": 0.05, "xent_weight": 0.1, "l2_weight": 0.01, "backend": backend}
    options |= {"acoustic_scale": 1.4, "graph_scale": 1.2, "temperature": 2, "reduction": "none"}
    student, scores = Scores(x, LENGTHS), [Scores(each, LENGTHS) for each in teachers[:2]]
    loss_fn = SequenceKLLoss(compiler, trees[:2], [1, 3], combine, **options)
    loss = loss_fn(student, teachers=scores, xent_scores=branch)
    for b, own, _ in utterances(x):
        (labels, log_q), (_, one), (_, two) = (
            paths(joint.graph.scaled(0.6), model[b, : len(own)], 0.05, state_map)
            for model, state_map in zip([x, *teachers], joint.state_maps)
        )
        members = [(0.25, one), (0.75, two)] if combine == "sum" else [(1, 0.25 * one + 0.75 * two)]
        outputs, expected = torch.as_tensor(joint.state_maps[0]).long()[labels], 0
        for weight, log_p in members:
            kl = log_p.softmax(0) @ (log_p.log_softmax(0) - log_q.log_softmax(0))
            gamma = occupancy(outputs, log_p, x.size(2))
            xent = -(gamma * branch[b, : len(own)].log_softmax(1)).sum()
            expected = expected + weight * (kl + 0.1 * xent + 0.01 * own.square().sum() / 2)
        agree(loss[b], expected, x)
        agree(loss[b], expected, branch)

    given = {"targets": loss_fn.targets(scores), "xent_scores": branch}
    agree(loss_fn(student, **given).sum(), loss.sum(), branch)
    by_teachers = SequenceKLLoss(compiler, trees[:2], xent_targets="teachers", **options)
    assert_close(by_teachers(student, [TEXTS[0], None], **given), loss)
    # With texts, the default is the numerator's occupancy, as for MMI.
    mmi = LFMMILoss(compiler, xent_weight=0.1, backend=backend, **SCALES)
    mmi(student, TEXTS, xent_scores=branch)
    loss_fn(student, TEXTS, **given)
    assert_close(loss_fn.metrics["xent_loss"], mmi.metrics["xent_loss"])
    with pytest.raises(InputError, match=r"needs texts .* utterance 1 has none"):
        loss_fn(student, [TEXTS[0], None], **given)


@pytest.mark.parametrize("name", ["mmi", "smbr", "sequence_kl"])
def test_the_losses_are_the_functions(compiler, x, backend, name, monkeypatch):
    student, teacher = Scores(x, LENGTHS), Scores(x.detach().roll(1, 2), LENGTHS)

    def loss():
        if name == "sequence_kl":
            return SequenceKLLoss(compiler, backend=backend)(student, teachers=[teacher])
        kind = LFMMILoss if name == "mmi" else LFSMBRLoss
        return kind(compiler, backend=backend)(student, TEXTS)

    before, function = loss(), getattr(functional, name)
    monkeypatch.setattr(functional, name, lambda *args, **kwargs: 2 * function(*args, **kwargs))
    assert before != 0
    assert_close(loss(), 2 * before)


@pytest.mark.parametrize("width", [1, 2])
def test_sequence_kl_with_a_leak_and_no_triphone_teacher(compiler, x, backend, width):
    tree = random_tree(compiler.topology.name, width, 1)
    teacher = randn(2, 4, compiler.topology.num_outputs(tree, TOKENS), seed=1)
    scores = Scores(x, LENGTHS), [Scores(teacher, LENGTHS)]
    loss_fn = SequenceKLLoss(compiler, [tree], leaky_hmm=0.1, backend=backend)
    joint = compiler.intersect([tree])
    maps = joint.state_maps[0], joint.state_maps[1:]
    expected = functional.sequence_kl(joint.graph, *scores, *maps, leaky_hmm=0.1)
    agree(loss_fn(scores[0], teachers=scores[1]), expected.sum(), x)


def test_word_kl(compiler, x, backend):
    lists = [{"X Y": -1.0, "X": -2.0, "Y X": -0.5, "Z Z Z": 0.0}, [("Z", -3.0), ("", -4.0)]]
    samples = [["X", "X", "Y", "X Y"], ["Y"]]
    options = {"posterior_scale": 0.5, "teacher_weight": 0.9, "backend": backend, **SCALES}
    loss_fn = WordKLLoss(compiler, weights=[0.6, 0.4], **options)
    loss = loss_fn(Scores(x, LENGTHS), TEXTS, teachers=[lists, samples])
    assert loss_fn.metrics["dropped_hypotheses"] == 1
    for b, own, text in utterances(x):
        scored = dict(lists[b])
        posterior = zip(scored, 0.6 * (0.5 * torch.tensor([*scored.values()])).softmax(0))
        mixed = [*posterior, *((each, 0.4 / len(samples[b])) for each in samples[b])]
        mixed = [(each, p) for each, p in mixed if each != "Z Z Z"]
        taught = sum(p * num(compiler, own, each)[1].logsumexp(0) for each, p in mixed)
        taught = 0.9 * taught / sum(p for _, p in mixed)
        reference = 0.1 * num(compiler, own, text)[1].logsumexp(0)
        agree(loss[b], den(compiler, own)[1].logsumexp(0) - taught - reference, x)


def test_frame_kl_across_trees(compiler, x, backend):
    trees, teachers = teachers_of(compiler)
    alignments = compiler.align(Scores(x, LENGTHS), TEXTS)
    maps = [TreeMap.estimate(compiler, tree, alignments, discount=0.5) for tree in trees]
    options = {"temperature": 2.0, "hard_weight": 0.3, "backend": backend, **SCALES}
    loss_fn = FrameKLLoss(compiler, tree_maps=maps, weights=[1, 1, 2], **options)
    scores = [Scores(each, LENGTHS) for each in teachers]
    aligned = loss_fn(Scores(x, LENGTHS), teachers=scores, alignments=alignments)
    free = loss_fn(Scores(x, LENGTHS), TEXTS, teachers=scores)

    target = 0
    for tree, teacher, weight in zip(trees, teachers, [0.25, 0.25, 0.5]):
        other = MmiTrainingGraphCompiler(compiler.lang_dir, topology=compiler.topology, tree=tree)
        counts = torch.zeros(other.num_outputs, compiler.num_outputs)
        ours, theirs = compiler.intersect([tree]).state_maps
        counts[theirs, ours] = 0.5
        for alignment in alignments:
            for pair in zip(other.outputs(alignment), compiler.outputs(alignment)):
                counts[pair] += 1
        mapped = (0.35 * teacher).softmax(2) @ (counts / counts.sum(1, keepdim=True)).nan_to_num()
        target = target + weight * mapped / mapped.sum(2, keepdim=True)
    for b, own, text in utterances(x):
        soft = -(target[b, : len(own)] * (0.35 * own).log_softmax(1)).sum()
        hard = torch.eye(x.size(2))[compiler.outputs(alignments[b])]
        for loss, labels in (
            (aligned, hard),
            (free, occupancy(*num(compiler, own, text), x.size(2))),
        ):
            agree(loss[b], 0.7 * soft - 0.3 * (labels * (0.7 * own).log_softmax(1)).sum(), x)


def test_reductions(compiler, x, backend):
    each, total, mean = (
        LFMMILoss(compiler, reduction=reduction, backend=backend)(Scores(x, LENGTHS), TEXTS)
        for reduction in ("none", "sum", "mean")
    )
    assert_close(total, each.sum())
    assert_close(gradient(mean, x), gradient(total, x) / sum(LENGTHS))
