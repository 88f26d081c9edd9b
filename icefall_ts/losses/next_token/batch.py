"""A batch's token sequences, checked, on the host and on the device."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.device import upload
from icefall_ts.errors import InputError

Tokens = Sequence[Sequence[int]]
"""Token ids for each utterance, without blanks, and without symbols for the start and the end."""


@dataclass(frozen=True)
class TokenBatch:
    """Token sequences that were checked against a model's outputs.

    `following`, `counts` and `past_the_end` are these arrays on the model's `device`.

    Attributes:
        host_following: [B, U + 1]: the token after each prefix, and the blank from the end onwards.
        host_counts: [B]: the tokens of each sequence.
        host_past_the_end: [B, U + 1]: true on the rows that are padding.
    """

    host_following: np.ndarray
    host_counts: np.ndarray
    host_past_the_end: np.ndarray
    device: torch.device

    @classmethod
    def of(cls, tokens: Tokens, outputs: Tensor, blank: int) -> "TokenBatch":
        """For a model whose `outputs` are [B, ..., C]."""
        batch, size = len(outputs), outputs.size(-1)
        if not 0 <= blank < size:
            raise InputError(f"blank must be one of the model's {size} outputs, not {blank}")
        sequences = token_lists(tokens, batch)
        following = np.full((batch, max(map(len, sequences), default=0) + 1), blank, np.int64)
        for utterance, sequence in enumerate(sequences):
            for token in sequence:
                if token == blank or not 0 <= token < size:
                    raise InputError(
                        f"utterance {utterance} has the token {token}, but the model's tokens are "
                        f"0 to {size - 1} without the blank, {blank}; give ids from the model's "
                        "own table, with no padding"
                    )
            following[utterance, : len(sequence)] = sequence
        counts = np.array([len(sequence) for sequence in sequences], np.int64)
        return cls(
            following, counts, np.arange(following.shape[1]) > counts[:, None], outputs.device
        )

    @cached_property
    def _on_device(self) -> dict[str, Tensor]:
        arrays = [self.host_following, self.host_counts, self.host_past_the_end]
        return dict(zip(["following", "counts", "past_the_end"], upload(arrays, self.device)))

    @property
    def following(self) -> Tensor:
        return self._on_device["following"]

    @property
    def counts(self) -> Tensor:
        return self._on_device["counts"]

    @property
    def past_the_end(self) -> Tensor:
        return self._on_device["past_the_end"]

    def uniform_past_the_end(self, next_token: Tensor) -> Tensor:
        return next_token.masked_fill(self.past_the_end[..., None], -math.log(next_token.size(2)))

    def log_probability(self, next_token: Tensor) -> Tensor:
        """[B], float64: log P(y | x), by the chain rule."""
        along = next_token.gather(2, self.following[..., None]).squeeze(2)
        return along.masked_fill(self.past_the_end, 0).sum(dim=1, dtype=torch.float64)


def one_each(tokens: Any, batch: int) -> list[Any]:
    """The entries of a list, an array or a k2.RaggedTensor that has one for each utterance."""
    entries = tokens.tolist() if hasattr(tokens, "tolist") else tokens
    if not isinstance(entries, list | tuple) or len(entries) != batch:
        raise InputError(f"tokens must be a list of {batch} lists of token ids, one an utterance")
    return list(entries)


def token_lists(tokens: Any, batch: int) -> list[list[int]]:
    """`tokens` as plain lists of whole numbers."""
    sequences = []
    for utterance, given in enumerate(one_each(tokens, batch)):
        try:
            if isinstance(given, str):
                raise TypeError
            ids = given.tolist() if hasattr(given, "tolist") else given
            sequences.append([operator.index(token) for token in ids])
        except TypeError:
            raise InputError(
                f"utterance {utterance} needs a list of token ids, such as `sp.encode` gives, "
                f"not {given!r:.60}"
            ) from None
    return sequences
