"""The cross-entropy branch and the speaker embedding."""

import pytest
import torch

from icefall_ts import InputError
from icefall_ts.recipe.data.features import FrontEnd
from icefall_ts.recipe.export.convert import to_onnx, to_torchscript
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.models.xent_branch import WithXentBranch
from icefall_ts.recipe.settings.training import ModelSettings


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


@pytest.fixture
def embedding_model():
    torch.manual_seed(0)
    model = make_network(4, 5, ModelSettings(width=8, dilations=(1,), speaker_embedding=3)).eval()
    torch.nn.init.normal_(model.output.weight)
    return model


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
