"""Networks of a user's own. With no batch statistics, ranks can match one process exactly."""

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
