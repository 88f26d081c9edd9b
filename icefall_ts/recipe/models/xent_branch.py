"""The second output layer of chain models, which only their cross-entropy regulariser trains."""

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.recipe.models.own import EdgePadded


class WithXentBranch(nn.Module):
    """A network, and a second layer on the input of its `output`. No stored model has that layer.

    It gives the scores of both side by side, [B, T, 2 C].
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        output = getattr(_unwrapped(network), "output", None)
        if not isinstance(output, nn.Linear):
            raise InputError(
                "training.xent_branch needs a network whose last layer is an nn.Linear called "
                f"`output`, which {type(network).__name__} lacks"
            )
        self.network = network
        self.branch = nn.Linear(output.in_features, output.out_features).to(output.weight.device)
        nn.init.zeros_(self.branch.weight)
        nn.init.zeros_(self.branch.bias)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        hidden: list[Tensor] = []
        output = _unwrapped(self.network).get_submodule("output")
        with output.register_forward_pre_hook(lambda _, inputs: hidden.extend(inputs)):
            scores, lengths = self.network(features, lengths)
        with torch.autocast(features.device.type, enabled=False):
            branch = self.branch(hidden[-1].float())
            branch = nn.functional.pad(branch, (0, 0, 0, scores.size(1) - branch.size(1)))
            return torch.cat([scores.float(), branch], dim=2), lengths


def _unwrapped(network: nn.Module) -> nn.Module:
    return network.inner if isinstance(network, EdgePadded) else network
