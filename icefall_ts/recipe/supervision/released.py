"""Reads the targets that experiments stored in formats of their own. Nothing writes these now."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive
from icefall_ts.losses import SequenceTargets
from icefall_ts.recipe.data.batches import TokenTargets, Utterance, load_features
from icefall_ts.teachers.stored.store import list_store


def has_token_targets(folder: Path) -> bool:
    return (folder / "part-000000.npz").exists()


def load_token_targets(folder: Path) -> dict[str, TokenTargets]:
    """A pretrained teacher's, by utterance."""
    targets = {}
    for path in sorted(folder.glob("part-*.npz")):
        stored = read_archive(path, "token_targets", 1)
        ends = np.cumsum([len(tokens) + 1 for tokens in stored["tokens"]])
        rows = np.split(stored["log_p"], ends[:-1])
        for name, tokens, log_p in zip(stored["ids"], stored["tokens"], rows, strict=True):
            targets[name] = TokenTargets(tokens, log_p)
    return targets


def is_copy(folder: Path) -> bool:
    return (folder / "offsets.npz").exists()


class Copy:
    """A labelled copy whose occupancy is in occupancy.store, or in occupancy.f16."""

    def __init__(self, folder: Path) -> None:
        self._folder, store = folder, folder / "occupancy.store"
        stored = read_archive(folder / "offsets.npz", "kl_offsets", 1)
        self._offsets = dict(zip(stored["ids"], stored["offsets"].tolist(), strict=True))
        self._occupancy: dict[str, Any]
        if (folder / "occupancy.f16").exists() and not store.exists():
            self._occupancy = load_features(folder / "occupancy.npz")
            return
        matrices = list_store(store)
        if len(matrices) != len(self._offsets):
            raise InputError(f"{store}: truncated; offsets.npz beside it lists more utterances")
        self._occupancy = dict(zip(self._offsets, matrices))

    def features(self) -> dict[str, np.ndarray]:
        return load_features(self._folder / "features.npz")

    def targets(self, utterances: Sequence[Utterance], loss: Any) -> SequenceTargets:
        rows = [torch.tensor(np.asarray(self._occupancy[u.name])) for u in utterances]
        occupancy = pad_sequence(rows, batch_first=True).float()
        # Half precision leaves each frame's sum a little off one.
        occupancy /= occupancy.sum(dim=2, keepdim=True).clamp(min=0.5)
        lengths = torch.tensor([len(each) for each in rows])
        offsets = torch.tensor([self._offsets[u.name] for u in utterances], dtype=torch.float64)
        return SequenceTargets(occupancy, lengths, offsets)
