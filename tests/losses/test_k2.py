"""Against real k2: its dense batches, its kernels, and our graphs as its graphs."""

import copy
from functools import partial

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
    WordKLLoss,
)
from icefall_ts.engine import forward_backward, k2_backend
from tests.losses.test_functional import agree
from tests.oracle import assert_close, randn, random_graph
from tests.toy import TOKENS, random_tree

TEXTS = ["X Y", "Z", "X Y Z Z", "", "WHAT"]
LENGTHS = [9, 12, 2, 9, 7]


@pytest.fixture(params=[("ctc", 1), ("ctc", 2), ("chain", 2), ("three-state", 3)], ids=str)
def compiler(request, toy_lang):
    topology, width = request.param
    return MmiTrainingGraphCompiler(
        toy_lang, topology=topology, tree=random_tree(topology, width, 0)
    )


@pytest.mark.parametrize(
    "loss_type", [LFMMILoss, LFSMBRLoss, SequenceKLLoss, FrameKLLoss, WordKLLoss]
)
def test_dense_fsa_vec_with_shared_sequences_offsets_and_truncation(k2, toy_lang, loss_type):
    x, teacher = randn(2, 20, 5), randn(2, 20, 5, seed=1)
    segments = torch.tensor([[1, 3, 6], [0, 11, 11], [0, 2, 9]], dtype=torch.int32)

    def sliced(values):
        rows = [values[1, 3:12], values[0, 11:20], values[0, 2:11]]
        return Scores(torch.stack(rows), [6, 9, 9])

    def loss(wrap):
        teachers = {SequenceKLLoss: [wrap(teacher)], FrameKLLoss: [wrap(teacher)]}
        teachers[WordKLLoss] = [[["X", "Y"]] * 3]
        more = {"teachers": teachers[loss_type]} if loss_type in teachers else {}
        loss_fn = loss_type(MmiTrainingGraphCompiler(toy_lang), reduction="none")
        return loss_fn(dense_fsa_vec=wrap(x), texts=["X", "Y Z", "X Y"], **more)

    dense = loss(lambda values: k2.DenseFsaVec(values, segments, allow_truncate=2))
    for ours, expected in zip(dense, loss(sliced)):
        agree(ours, expected, x)


@pytest.mark.parametrize("criterion", ["mmi", "bmmi", "pruned", "sum", "product"])
def test_k2_backend_equals_cpu(k2, compiler, criterion):
    x, tree = randn(5, 12, compiler.num_outputs), random_tree(compiler.topology.name, 2, 1)
    size = compiler.topology.num_outputs(tree, TOKENS)
    teachers = [Scores(randn(5, 12, size, seed=seed), LENGTHS) for seed in (1, 2)]

    def loss(backend):
        options = {"beam_size": 1e4, "backend": backend, "reduction": "none"}
        if criterion in ("sum", "product"):
            loss_fn = SequenceKLLoss(compiler, [tree, tree], [1, 2], criterion, 0.7, **options)
            return loss_fn(Scores(x, LENGTHS), TEXTS, teachers)
        if criterion == "bmmi":
            options.update(boost=0.2, leaky_hmm=0.1)
        return LFMMILoss(compiler, criterion == "pruned", **options)(Scores(x, LENGTHS), TEXTS)

    for ours, expected in zip(loss("k2"), loss("cpu")):
        agree(ours, expected, x, 1e-4)


@pytest.mark.parametrize("largest", [2**31 - 100, 450])
def test_k2_backend_prunes_nothing_above_k2s_limits(k2, monkeypatch, largest):
    # k2's own limit is 15 million states. Both limits are lowered to where a test reaches them.
    monkeypatch.setattr(k2, "intersect_dense", partial(k2.intersect_dense, max_states=60))
    monkeypatch.setattr(k2_backend, "_LARGEST_LATTICE", largest)
    graph, scores = random_graph(0, epsilons=0), Scores(randn(5, 12, 4), LENGTHS)
    ours, expected = (forward_backward(graph, scores, backend=name) for name in ("k2", "cpu"))
    assert_close(ours.log_z, expected.log_z)
    assert_close(ours.occupancy, expected.occupancy)


def test_k2_backend_refuses_an_utterance_that_it_would_have_to_prune(k2, monkeypatch):
    monkeypatch.setattr(k2_backend, "_LARGEST_LATTICE", 100)
    with pytest.raises(InputError, match=r"utterance 1 has too many frames \(12\)"):
        forward_backward(random_graph(0), Scores(randn(2, 12, 4), [2, 12]), backend="k2")


def test_k2_backend_refuses_smbr(k2, compiler):
    with pytest.raises(InputError, match="no kernel for sMBR"):
        LFSMBRLoss(compiler, backend="k2")(Scores(randn(1, 9, compiler.num_outputs), [9]), ["X"])


def test_compiled_graphs_give_the_same_loss_in_k2(k2, compiler):
    x, lengths = randn(5, 12, compiler.num_outputs), sorted(LENGTHS, reverse=True)
    segments = torch.tensor([[b, 0, n] for b, n in enumerate(lengths)], dtype=torch.int32)
    dense = k2.DenseFsaVec(x, segments)
    num, den = (
        k2.intersect_dense(graphs, dense, 1e4).get_tot_scores(True, True)
        for graphs in compiler.compile(TEXTS)
    )
    agree(LFMMILoss(compiler)(dense, TEXTS), (den - num)[num.isfinite()].sum(), x, 1e-4)
    assert compiler.compile(TEXTS, replicate_den=False)[1].shape[0] == 1


def test_the_denominator_decodes_to_tokens_and_the_compiler_still_copies(k2, compiler):
    scores = Scores(randn(1, 15, compiler.num_outputs, scale=3), [15])
    (alignment,) = compiler.align(scores, ["Z Y"])
    x = 50.0 * torch.eye(compiler.num_outputs)[None, compiler.outputs(alignment)]
    dense = k2.DenseFsaVec(x, torch.tensor([[0, 0, 15]], dtype=torch.int32))
    lattice = k2.intersect_dense(k2.create_fsa_vec([compiler.ctc_topo_P]), dense, 10.0)
    tokens = k2.shortest_path(lattice, use_double_scores=True).aux_labels
    assert tokens[tokens != 0].tolist() == [*alignment.phones, -1]
    assert copy.deepcopy(compiler).fingerprint == compiler.fingerprint


def test_a_plain_second_output_is_refused_beside_segments(k2, toy_lang):
    x = randn(1, 9, 5)
    dense = k2.DenseFsaVec(x, torch.tensor([[0, 2, 7]], dtype=torch.int32))
    with pytest.raises(InputError, match="xent_scores must be one too"):
        LFMMILoss(MmiTrainingGraphCompiler(toy_lang), xent_weight=0.1)(dense, ["X"], xent_scores=x)
