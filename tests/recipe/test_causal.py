"""Networks that cannot look ahead."""

import pytest
import torch

from icefall_ts import InputError
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.models.networks import SUBSAMPLING, make_network
from icefall_ts.recipe.settings.training import ModelSettings


def changed_outputs(settings, first_changed):
    """[T]: which output frames change with the features from a frame on."""
    torch.manual_seed(0)
    network = make_network(8, 5, settings).eval()
    for weights in network.parameters():
        weights.data += 0.2 * torch.randn_like(weights)
    features, lengths = torch.randn(1, 60, 8), torch.tensor([60])
    other = features.clone()
    other[:, first_changed:] += 1
    return (network(features, lengths)[0] != network(other, lengths)[0]).any(dim=2)[0]


@pytest.mark.parametrize("head", ["linear", "transducer"])
@pytest.mark.parametrize("network", ["tdnn", "cnn-tdnn", "tdnn-lstm"])
def test_an_output_depends_on_its_own_frames_and_no_later_one(network, head):
    sizes = {"width": 16, "blocks": (2, 1), "cells": 8, "projection": 4, "head": head}
    for frame in (30, 32):  # The first and the last feature frame of output 10.
        changed = changed_outputs(ModelSettings(network, causal=True, **sizes), frame)
        assert len(changed) == 20 and changed.nonzero().min() == frame // SUBSAMPLING
    assert changed_outputs(ModelSettings(network, **sizes), 30).nonzero().min() < 10


def test_other_networks_are_refused():
    with pytest.raises(InputError, match="causal is only for tdnn"):
        load_settings("an4", assignments=["model={network: feed-forward, causal: true}"])
