"""Networks of a user's own. With no batch statistics, ranks can match one process exactly."""

import math
import os

import torch


class Stacked(torch.nn.Module):
    def __init__(self, num_features, num_outputs, hidden=8, stride=3):
        super().__init__()
        self.front = torch.nn.Conv1d(num_features, hidden, stride, stride)
        self.output = torch.nn.Linear(hidden, num_outputs)
        self.unused = torch.nn.Linear(1, 1)

    def forward(self, features, lengths):
        hidden = self.front(features.transpose(1, 2)).transpose(1, 2).tanh()
        return self.output(hidden), (lengths + 2) // 3


class Branching(Stacked):
    """A trace would keep only the branch that it saw."""

    def forward(self, features, lengths):
        scores = self.output(self.front(features.transpose(1, 2)).transpose(1, 2))
        if lengths.max() > 200:
            scores = -scores
        return scores, (lengths + 2) // 3


class Overflowing(Stacked):
    """Its features are infinite at some training steps, and if `dev`, in float16 on dev."""

    def __init__(self, num_features, num_outputs, steps, dev=False, rank=0):
        super().__init__(num_features, num_outputs)
        self.norm = torch.nn.BatchNorm1d(num_features)
        self.steps = steps if int(os.environ.get("RANK", 0)) == rank else []
        self.dev, self.step = dev, 0

    def forward(self, features, lengths):
        if self.training:
            self.step += 1
            gain = math.inf if self.step in self.steps else 1.0
        else:
            gain = 1e6 if self.dev else 1.0
        normalised = self.norm(gain * features.mT).mT
        scores, lengths = super().forward(normalised, lengths)
        return (scores if self.training else scores / gain), lengths


class LikeIcefall(torch.nn.Module):
    """It has the frames of a zipformer, and like one needs its longest sequence to fill a batch."""

    def __init__(self, num_features, num_outputs):
        super().__init__()
        self.front = torch.nn.Conv1d(num_features, 8, 9, 2)
        self.output = torch.nn.Linear(8, num_outputs)

    def forward(self, features, lengths):
        hidden, lengths = self.front(features.mT).mT.tanh(), (lengths - 7) // 2
        assert hidden.size(1) == lengths.max()
        return self.output(hidden[:, ::2]), (lengths + 1) // 2
