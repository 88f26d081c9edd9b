"""Stands in for icefall and k2, so that a recipe of icefall's shape runs without them."""

from collections import defaultdict

import torch
from lhotse import CutSet, load_manifest_lazy
from lhotse.dataset import K2SpeechRecognitionDataset
from torch import nn
from torch.utils.data import DataLoader

import icefall_ts

MmiTrainingGraphCompiler = icefall_ts.MmiTrainingGraphCompiler


class AttributeDict(dict):
    __setattr__ = dict.__setitem__

    def __getattr__(self, name):
        if name not in self:
            raise AttributeError(name)
        return self[name]


class MetricsTracker(defaultdict):
    def __init__(self):
        super().__init__(int)


class LFMMILoss(icefall_ts.LFMMILoss):
    """Counts its calls, so that a test sees whose loss ran."""

    calls = 0

    def forward(self, dense_fsa_vec, texts):
        LFMMILoss.calls += 1
        return super().forward(dense_fsa_vec, texts)


def DenseFsaVec(log_probs, supervision_segments):
    rows, _, lengths = supervision_segments.T
    return icefall_ts.Scores(log_probs[rows], lengths)


class Network(nn.Module):
    def __init__(self, width, num_classes):
        super().__init__()
        self.encoder = nn.Conv1d(8, width, 12, stride=4, padding=4)
        self.output = nn.Linear(width, num_classes)

    def forward(self, x, x_lens):
        hidden = self.encoder(x.clamp(min=0).transpose(1, 2)).relu().transpose(1, 2)
        return self.output(hidden).log_softmax(2), torch.div(x_lens, 4, rounding_mode="floor")


class DataModule:
    def __init__(self, args):
        self.cuts = load_manifest_lazy(args.cuts)

    def train_dataloaders(self, cuts, return_cuts=False):
        cuts = list(cuts)
        batches = [CutSet.from_cuts(cuts[first : first + 8]) for first in range(0, len(cuts), 8)]
        dataset = K2SpeechRecognitionDataset(return_cuts=return_cuts)
        return DataLoader(dataset, sampler=batches, batch_size=None)
