"""The cross-entropy branch, the speaker embedding, and the options of single networks."""

from dataclasses import replace

import pytest
import torch

from icefall_ts import InputError
from icefall_ts.recipe.data.features import FrontEnd
from icefall_ts.recipe.export.convert import to_onnx, to_torchscript
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.models.xent_branch import WithXentBranch
from icefall_ts.recipe.settings.training import ModelSettings

BOTH_WAYS = ModelSettings(
    "tdnn-lstm",
    width=8,
    blocks=(2, 1),
    cells=6,
    projection=3,
    bidirectional=True,
    speaker_embedding=3,
)
DEEP_FRONT = ModelSettings("cnn-tdnn", width=8, dilations=(1,), channels=(3, 4, 5, 6))


def randomised(settings):
    torch.manual_seed(0)
    model = make_network(4, 5, settings).eval()
    torch.nn.init.normal_(model.output.weight)
    return model


@pytest.mark.parametrize("network", ["tdnn", "feed-forward"])
def test_the_branch_shares_all_but_the_output_layer(network):
    model = make_network(4, 5, ModelSettings(network, width=8)).eval()
    both, features, lengths = WithXentBranch(model), torch.randn(2, 12, 4), torch.tensor([12, 9])
    torch.nn.init.normal_(both.branch.weight)
    main, branch = both(features, lengths)[0].chunk(2, dim=2)
    assert torch.equal(main, model(features, lengths)[0])
    branch.square().sum().backward()
    assert not model.output.weight.grad.any() and next(model.parameters()).grad.any()
    with pytest.raises(InputError, match="called `output`, which Identity lacks"):
        WithXentBranch(torch.nn.Identity())


@pytest.fixture(params=["tdnn", "tdnn-lstm"])
def embedding_model(request):
    small = {"width": 8, "dilations": (1,), "blocks": (2,), "cells": 6, "projection": 3}
    return randomised(ModelSettings(request.param, speaker_embedding=3, **small))


def test_the_embedding_hears_the_whole_utterance_and_no_padding(embedding_model):
    def first_frame(features, padding):
        padded = torch.nn.functional.pad(features, (0, 0, 0, padding))
        return embedding_model(padded, torch.tensor([60]))[0][0, 0]

    features = torch.randn(1, 60, 4)
    other_ending = torch.cat([features[:, :30], features[:, 30:] + 3], dim=1)
    assert torch.allclose(first_frame(features, 0), first_frame(features, 60), atol=1e-5)
    assert not torch.allclose(first_frame(features, 0), first_frame(other_ending, 0), atol=1e-3)


def test_the_embedding_is_exported(embedding_model):
    """Each conversion raises unless its result agrees with the network on other shapes."""
    assert to_torchscript(embedding_model, 4)
    pytest.importorskip("onnxruntime", reason="it checks the ONNX export")
    assert to_onnx(embedding_model, FrontEnd(16000, 4, None, 1.0))


@pytest.mark.parametrize("settings", [BOTH_WAYS, DEEP_FRONT])
def test_scores_depend_on_no_padding_and_are_exported(settings):
    model, features = randomised(settings), torch.randn(2, 60, 4)
    features[1, 33:] = 0
    together = model(features, torch.tensor([60, 33]))[0]
    alone = model(features[1:, :33], torch.tensor([33]))[0]
    torch.testing.assert_close(together[1:, :11], alone)
    assert to_torchscript(model, 4)
    pytest.importorskip("onnxruntime", reason="it checks the ONNX export")
    assert to_onnx(model, FrontEnd(16000, 4, None, 1.0))


@pytest.mark.parametrize("bidirectional", [False, True])
def test_only_a_bidirectional_lstm_hears_far_ahead(bidirectional):
    model = randomised(replace(BOTH_WAYS, bidirectional=bidirectional, speaker_embedding=0))
    features = torch.randn(1, 30, 4, requires_grad=True)
    model(features, torch.tensor([30]))[0][0, 0].sum().backward()
    assert features.grad[0, 20:].any() == bidirectional
