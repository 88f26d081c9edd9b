"""Augmentation of filterbank features, cheap enough to draw afresh for every epoch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icefall_ts.recipe.settings.training import AugmentationSettings
from icefall_ts.trees.alignment import Alignment

_WARP_KNOTS = 5
_LOWEST_HERTZ, _HERTZ_BELOW_NYQUIST = 20.0, 400.0  # The ends of lhotse's filterbank.


@dataclass(frozen=True)
class Filterbank:
    """What the features stand for: times `scale`, they are log mel energies less a mean."""

    sample_rate: int = 16000
    scale: float = 1.0

    def source_bins(self, bins: int, speed: float) -> np.ndarray:
        """[F]: the fractional bin that each bin hears when the audio is played at `speed`."""
        ends = np.array([_LOWEST_HERTZ, self.sample_rate / 2 - _HERTZ_BELOW_NYQUIST])
        lowest, highest = np.log1p(ends / 700)  # The mel scale, but for its factor.
        centres = np.linspace(lowest, highest, bins + 2)[1:-1]
        return np.interp(np.log1p(np.expm1(centres) / speed), centres, np.arange(bins))


@dataclass(frozen=True, eq=False)
class Distortion:
    """Another voice and channel for one utterance, with masks. Drawing is cheap; applying is not.

    Attributes:
        shift: in feature frames.
        moves: [knots], in bins. The knots are spread evenly over the filterbank.
        gains: [knots], in units of `gain_scale`.
        source_bins: [F], those of a change of speed, if there is one.
    """

    num_frames: int
    shift: float
    moves: np.ndarray
    gains: np.ndarray
    gain_scale: float
    masked_bins: Sequence[slice]
    masked_frames: Sequence[slice]
    source_bins: np.ndarray | None = None

    @classmethod
    def draw(
        cls, num_frames: int, bins: int, settings: AugmentationSettings, rng: np.random.Generator
    ) -> "Distortion":
        if settings.severity > 1:
            settings = _heavier(settings, rng.uniform(1, settings.severity))
        shift = rng.uniform(-settings.shift, settings.shift)
        # A longer or shorter vocal tract moves all formants one way; accents move each a little.
        vocal_tract = rng.uniform(-1, 1) * np.sqrt(_knots(bins) / bins)
        moves = settings.warp * (vocal_tract + rng.uniform(-0.5, 0.5, _WARP_KNOTS))
        gains = rng.normal() + rng.normal(0, 0.5, _WARP_KNOTS)
        masked_bins = [
            _span(bins, settings.frequency_mask_bins, rng) for _ in range(settings.frequency_masks)
        ]
        time_masks = rng.poisson(settings.time_masks_per_second * num_frames / 100)
        masked_frames = [
            _span(num_frames, settings.time_mask_frames, rng) for _ in range(time_masks)
        ]
        return cls(num_frames, shift, moves, gains, settings.gain, masked_bins, masked_frames)

    def apply(self, features: np.ndarray) -> np.ndarray:
        """Features [T, F] as [num_frames, F]."""
        length, bins = features.shape
        times = (np.arange(self.num_frames) + 0.5) * length / self.num_frames - 0.5 + self.shift
        # The nearest frame: blending two would make training features smoother than test features.
        features = features[np.rint(times).astype(int).clip(0, length - 1)].astype(np.float32)

        knots = _knots(bins)
        positions = np.interp(np.arange(bins), knots, knots + self.moves)
        if self.source_bins is not None:
            positions = np.interp(positions, np.arange(bins), self.source_bins)
        features = _interpolate(features.T, positions).T
        features += self.gain_scale * np.interp(np.arange(bins), knots, self.gains).astype(
            np.float32
        )
        for span in self.masked_bins:
            features[:, span] = 0
        for span in self.masked_frames:
            features[span] = 0
        return features


def distort(
    features: np.ndarray, num_frames: int, settings: AugmentationSettings, rng: np.random.Generator
) -> np.ndarray:
    """Features [T, F] as [num_frames, F], from another voice and channel, and partly masked."""
    return Distortion.draw(num_frames, features.shape[1], settings, rng).apply(features)


def stretch_alignment(alignment: Alignment, num_frames: int) -> Alignment:
    """The alignment at another tempo. Every state keeps a frame: see `shortest_length`."""
    starts = _run_starts(alignment)
    order = np.arange(len(starts))
    scaled = np.rint(starts * num_frames / len(alignment.position)).astype(int)
    spare = np.minimum(np.maximum.accumulate(scaled - order), num_frames - len(starts))
    source = np.repeat(starts, np.diff(spare + order, append=num_frames))
    return replace(alignment, position=alignment.position[source], states=alignment.states[source])


def shortest_length(alignment: Alignment) -> int:
    """The fewest frames into which an alignment can be squeezed."""
    return len(_run_starts(alignment))


def _heavier(settings: AugmentationSettings, factor: float) -> AugmentationSettings:
    return replace(
        settings,
        warp=factor * settings.warp,
        gain=factor * settings.gain,
        frequency_mask_bins=round(factor * settings.frequency_mask_bins),
        time_mask_frames=round(factor * settings.time_mask_frames),
    )


def _run_starts(alignment: Alignment) -> np.ndarray:
    changes = (np.diff(alignment.position) != 0) | (np.diff(alignment.states) != 0)
    return np.flatnonzero(np.append(True, changes))


def _knots(bins: int) -> np.ndarray:
    return np.linspace(0, bins - 1, _WARP_KNOTS)


def _interpolate(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The rows at fractional positions."""
    positions = positions.clip(0, len(rows) - 1)
    below = positions.astype(int)
    share = (positions - below).astype(np.float32)[:, None]
    return rows[below] * (1 - share) + rows[np.minimum(below + 1, len(rows) - 1)] * share


def _span(size: int, widest: int, rng: np.random.Generator) -> slice:
    width = rng.integers(min(widest, size) + 1)
    start = rng.integers(size - width + 1)
    return slice(start, start + width)
