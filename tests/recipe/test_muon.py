import copy

import pytest
import torch

from icefall_ts.recipe.training.muon import Muon, orthogonalised

OPTIONS = {"lr": 0.01, "weight_decay": 0.1}


def descend(optimizers, weights, seeds):
    for seed in seeds:
        torch.manual_seed(seed)
        for each in weights:
            each.grad = torch.randn(each.shape)
        for optimizer in optimizers:
            optimizer.step()


def start():
    torch.manual_seed(0)
    return [torch.nn.Parameter(torch.randn(shape)) for shape in ((6, 20), (20, 6), (5,))]


def muon(weights):
    return Muon([{"params": weights[:2], "orthogonal": True}, {"params": weights[2:]}], **OPTIONS)


@pytest.mark.parametrize("shape", [(8, 30), (30, 8), (1, 5)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values(shape):
    torch.manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    values = torch.logspace(3, 1, min(shape))
    found = left.T @ orthogonalised(left * values @ right) @ right.T
    torch.testing.assert_close(found, found.diag().diag(), atol=1e-3, rtol=0)
    assert 0.65 < found.diag().min() <= found.diag().max() < 1.25


def test_a_zero_gradient_moves_nothing():
    assert not orthogonalised(torch.zeros(3, 4)).any()


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has Muon from version 2.9")
def test_it_follows_torchs_muon_and_adamw():
    ours, theirs = start(), start()
    descend([muon(ours)], ours, range(5))
    peer = torch.optim.Muon(theirs[:2], adjust_lr_fn="match_rms_adamw", **OPTIONS)
    descend([peer, torch.optim.AdamW(theirs[2:], **OPTIONS)], theirs, range(5))
    for found, expected, first in zip(ours, theirs, start()):
        assert (found - expected).norm() < 0.03 * (expected - first).norm()  # Theirs is bfloat16.


def test_a_convolution_moves_as_the_matrix_of_its_filters():
    torch.manual_seed(0)
    gradient = torch.randn(6, 4, 1, 5)
    filters, matrix = torch.zeros(6, 4, 1, 5), torch.zeros(6, 20)
    filters.grad, matrix.grad = gradient, gradient.flatten(1).clone()
    Muon([{"params": [filters, matrix], "orthogonal": True}], **OPTIONS).step()
    assert matrix.any()
    torch.testing.assert_close(filters.flatten(1), matrix)


def test_matrices_of_one_shape_move_as_each_would_alone():
    torch.manual_seed(0)
    gradients = [scale * torch.randn(6, 4, 3) for scale in (1e-3, 1, 1e3)]
    together, alone = ([torch.ones(6, 4, 3) for _ in gradients] for _ in range(2))
    for weights, gradient in zip([*together, *alone], gradients * 2):
        weights.grad = gradient.clone()
    for groups in ([together], [[each] for each in alone]):
        Muon([{"params": group, "orthogonal": True} for group in groups], **OPTIONS).step()
    assert not torch.equal(together[0], together[1])
    torch.testing.assert_close(together, alone)


def test_it_goes_on_from_its_saved_state():
    whole, resumed = start(), start()
    descend([muon(whole)], whole, range(4))
    descend([first := muon(resumed)], resumed, range(2))
    (second := muon(resumed)).load_state_dict(copy.deepcopy(first.state_dict()))
    descend([second], resumed, range(2, 4))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
