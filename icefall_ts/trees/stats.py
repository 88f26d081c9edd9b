"""What a tree is grown from: one diagonal Gaussian for each logical state that was seen."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.word_table import same_symbols
from icefall_ts.trees.alignment import Alignment
from icefall_ts.trees.gaussian import pool
from icefall_ts.trees.tree import MAX_STATES, centre_position

logger = logging.getLogger(__name__)

_FORMAT_VERSION = 1
_MAX_WAITING_ROWS = 50_000
_MAX_SPARE_FRAMES = 3


class TreeStats:
    """Sparse statistics, accumulated one utterance at a time. Shards add up with `merge`.

    Args:
        phones: the symbol of each token id; index 0 is the edge of the utterance.
        context_width: 1 for monophones, 2 for left biphones, 3 for triphones.
        num_states: HMM states a phone: 1 for "ctc", 2 for "chain", 3 for "three-state".
    """

    def __init__(self, phones: Sequence[str], context_width: int, num_states: int) -> None:
        centre_position(context_width)
        if len(phones) < 2 or not 1 <= num_states <= MAX_STATES:
            raise InputError(f"statistics need a phone, and from 1 to {MAX_STATES} states")
        self.phones, self.context_width, self.num_states = tuple(phones), context_width, num_states
        self._shape = (*[len(phones)] * context_width, num_states)
        # The first part has been summed by key; the others wait for that.
        self._keys = [np.zeros(0, dtype=np.int64)]
        self._moments = [np.zeros((0, 1))]
        self._waiting = 0
        self._has_warned = False

    def add(self, features: Any, alignment: Alignment, weights: Any = None) -> None:
        """Add an utterance by its Viterbi alignment. CTC blanks belong to no state.

        Args:
            features: [T, D], at the frame rate of the alignment.
            weights: [T], how much each frame counts; see `WordLocator.frame_weights`.
        """
        frames = _frame_moments(features, weights, alignment.num_frames)
        spoken = alignment.position >= 0
        if self.num_states > 1 and not spoken.all() and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "An alignment with blanks is of the CTC topology, and leaves all but the first of "
                "these statistics' %d states empty. Align with a model of their topology.",
                self.num_states,
            )
        contexts = alignment.contexts(self.context_width)
        self._add(contexts[spoken], alignment.states[spoken], frames[spoken])

    def add_occupancy(
        self, features: Any, occupancy: Any, contexts: Any, states: Any, weights: Any = None
    ) -> None:
        """Add an utterance by its forward-backward posteriors.

        Args:
            features: [T, D].
            occupancy: [T, L], the posterior of each of L logical states at each frame.
            contexts, states: [L, context_width] and [L], which states those are. A column whose
                centre phone is 0 is the CTC blank.
            weights: [T], how much each frame counts.
        """
        occupancy, contexts, states = (
            as_numbers(occupancy),
            np.asarray(contexts),
            np.asarray(states),
        )
        size = occupancy.shape[-1:]
        if occupancy.ndim != 2 or (states.shape, contexts.shape[:-1]) != (size, size):
            raise InputError("expected occupancy [T, L], with L contexts and L states")
        if not (np.isfinite(occupancy) & (occupancy >= 0)).all():
            raise InputError("occupancy must hold probabilities, not their logarithms or NaN")
        moments = occupancy.T @ _frame_moments(features, weights, len(occupancy))
        spoken = contexts[:, centre_position(contexts.shape[1])] != 0
        self._add(contexts[spoken], states[spoken], moments[spoken])

    @classmethod
    def merge(cls, shards: Iterable["TreeStats"]) -> "TreeStats":
        """The sum of statistics that were gathered apart."""
        total = None
        for shard in shards:
            if total is None:
                total = cls(shard.phones, shard.context_width, shard.num_states)
            if shard._shape != total._shape or not same_symbols(shard.phones, total.phones):
                raise InputError("these statistics differ in their phones, context or states")
            if len(shard):
                total._add(shard.contexts, shard.states, shard.moments)
        if total is None:
            raise InputError("there are no statistics to merge")
        return total

    def save(self, path: PathLike) -> None:
        """Store the statistics in a versioned file."""
        names = ("phones", "context_width", "num_states", "contexts", "states", "moments")
        write_archive(path, "tree_stats", _FORMAT_VERSION, {n: getattr(self, n) for n in names})

    @classmethod
    def load(cls, path: PathLike) -> "TreeStats":
        """Read what `save` stored."""
        stored = read_archive(path, "tree_stats", _FORMAT_VERSION)
        phones, width, num_states = stored["phones"], stored["context_width"], stored["num_states"]
        contexts, states, moments = (stored[name] for name in ("contexts", "states", "moments"))
        try:
            stats = cls(phones, width, num_states)
            if moments.shape[1] % 2 == 0 or not np.isfinite(moments).all():
                raise ValueError("its moments are not a count, sums and squares")
            if len(states):
                stats._add(contexts, states, moments.astype(np.float64))
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged tree statistics: {error}") from error
        return stats

    def __len__(self) -> int:
        """K, the number of logical states seen."""
        return len(self.moments)

    @property
    def contexts(self) -> np.ndarray:
        """[K, context_width] phone ids."""
        return np.stack(self._unravelled()[:-1], axis=1).astype(np.int32)

    @property
    def states(self) -> np.ndarray:
        """[K] HMM states."""
        return self._unravelled()[-1].astype(np.int32)

    @property
    def moments(self) -> np.ndarray:
        """[K, 1 + 2 D]: the count of frames, then the sums of features and of their squares."""
        self._compact()
        return self._moments[0]

    def _unravelled(self) -> tuple[np.ndarray, ...]:
        self._compact()
        return np.unravel_index(self._keys[0], self._shape)

    def _add(self, contexts: np.ndarray, states: np.ndarray, moments: np.ndarray) -> None:
        if contexts.shape != (len(states), self.context_width):
            raise InputError(f"expected a context of {self.context_width} phones for each state")
        if ((states < 0) | (states >= self.num_states)).any():
            raise InputError(
                f"state {states.max()} is not one of the {self.num_states} of these statistics; "
                "was the alignment made with another topology?"
            )
        centres = contexts[:, centre_position(self.context_width)]
        if ((contexts < 0) | (contexts >= len(self.phones))).any() or (centres == 0).any():
            raise InputError(
                f"a phone id is not from 1 to {len(self.phones) - 1}; was the alignment made "
                "with another lang directory?"
            )
        if self._moments[0].shape[1] == 1:
            self._moments[0] = np.zeros((0, moments.shape[1]))
        if moments.shape[1] != self._moments[0].shape[1]:
            raise InputError(
                f"features of dimension {moments.shape[1] // 2} follow features of dimension "
                f"{self._moments[0].shape[1] // 2}"
            )
        counted = moments[:, 0] > 0
        self._keys.append(np.ravel_multi_index((*contexts.T, states), self._shape)[counted])
        self._moments.append(moments[counted])
        self._waiting += len(states)
        if self._waiting > max(_MAX_WAITING_ROWS, len(self._keys[0])):
            self._compact()

    def _compact(self) -> None:
        if len(self._keys) > 1:
            keys, groups = np.unique(np.concatenate(self._keys), return_inverse=True)
            self._moments = [pool(np.concatenate(self._moments), groups, len(keys))]
            self._keys, self._waiting = [keys], 0

    def __repr__(self) -> str:
        return f"TreeStats({len(self)} logical states, {self.moments[:, 0].sum():.0f} frames)"


def at_model_rate(features: np.ndarray, num_frames: int, factor: int) -> np.ndarray:
    """The feature frame in the middle of each model frame. A model may lose a few at each end."""
    spare = len(features) - num_frames * factor
    if abs(spare) > _MAX_SPARE_FRAMES * factor or not len(features):
        raise InputError(
            f"{len(features)} feature frames against {num_frames} aligned ones do not fit "
            f"--subsampling-factor {factor}"
        )
    middles = np.arange(num_frames) * factor + (spare + factor) // 2
    return features[middles.clip(0, len(features) - 1)]


def as_numbers(values: Any) -> np.ndarray:
    """An array, list or tensor on any device, as float64."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a rectangular array of numbers: {error}") from error


def _frame_moments(features: Any, weights: Any, num_frames: int) -> np.ndarray:
    """[T, 1 + 2 D]."""
    features = as_numbers(features)
    if features.ndim != 2 or len(features) != num_frames or not features.shape[1]:
        raise InputError(
            f"features {list(features.shape)} do not match {num_frames} aligned frames; "
            "subsample them to the frame rate of the model"
        )
    if not np.isfinite(features).all():
        raise InputError("the features hold NaN or infinity")
    moments = np.concatenate([np.ones((num_frames, 1)), features, features**2], axis=1)
    if weights is None:
        return moments
    weights = as_numbers(weights)
    if weights.shape != (num_frames,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"expected a weight of zero or more for each of {num_frames} frames")
    return moments * weights[:, None]
