"""Criteria as a user would write them."""

import torch
from torch import nn

from icefall_ts import LFMMILoss
from icefall_ts.recipe import Criterion


class ScaledMmi(nn.Module):
    """It has no metrics, and takes none of the recipe's settings."""

    def __init__(self, compiler, scale=1.0):
        super().__init__()
        self.mmi, self.scale = LFMMILoss(compiler), scale

    def forward(self, scores, texts):
        return self.scale * self.mmi(scores, texts)


class SquaredError(nn.Module):
    def forward(self, scores, teachers):
        return (scores.log_probs - teachers[0].log_probs)[scores.mask].square().sum()


class StrongBoost(Criterion):
    title = "bMMI, twice {boost}"
    reads = ("boost",)

    @classmethod
    def make_loss(cls, setup):
        return LFMMILoss(setup.compiler, boost=2 * setup.settings.boost)


class OfSpeakers(nn.Module):
    def forward(self, scores, texts, speakers):
        return scores.log_probs.sum()


class Unreduced(nn.Module):
    def forward(self, scores, texts):
        return scores.log_probs.sum(dim=(1, 2))


class Learned(Unreduced):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))
