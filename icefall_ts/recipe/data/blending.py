"""Speech that nobody said: splices and mixtures of utterances, for teachers to label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icefall_ts.recipe.settings.training import AugmentationSettings

_FRAMES_A_SECOND = 100


class Piece(NamedTuple):
    """So many feature frames of an utterance from `first` on, going round if it ends before."""

    utterance: int
    first: int
    frames: int

    def read(self, corpus: Sequence[np.ndarray]) -> np.ndarray:
        rows = np.arange(self.first, self.first + self.frames)
        return corpus[self.utterance].take(rows, axis=0, mode="wrap").astype(np.float32)


@dataclass(frozen=True)
class Blend:
    """What takes the place of one utterance, at its length. Drawing is cheap; applying is not.

    Attributes:
        pieces: joined end to end.
        overlay, weight: what is mixed into them, and its share of the mixture.
        in_power: whether the filterbanks' energies are mixed, as overlapping speech adds them up,
            or their logarithms, as in mixup.
    """

    pieces: Sequence[Piece]
    overlay: Piece | None = None
    weight: float = 0.0
    in_power: bool = True

    @classmethod
    def draw(
        cls,
        index: int,
        corpus: Sequence[np.ndarray],
        settings: AugmentationSettings,
        rng: np.random.Generator,
    ) -> "Blend | None":
        """For the utterance `corpus[index]`; None if it stays as it is."""
        is_spliced = settings.splice > 0 and rng.random() < settings.splice
        is_mixed = settings.mix > 0 and rng.random() < settings.mix
        if not (is_spliced or is_mixed):
            return None

        def piece_of_another(frames: int) -> Piece:
            other = (index + int(rng.integers(1, max(len(corpus), 2)))) % len(corpus)
            return Piece(other, int(rng.integers(max(len(corpus[other]) - frames, 0) + 1)), frames)

        length = len(corpus[index])
        pieces = [Piece(index, 0, length)]
        if is_spliced:
            sizes, left = [], length
            while left:
                size = round(_FRAMES_A_SECOND * settings.splice_seconds * rng.uniform(0.5, 1.5))
                sizes.append(min(size, left))
                left -= sizes[-1]
            pieces = [Piece(index, 0, sizes[0]), *map(piece_of_another, sizes[1:])]
        if not is_mixed:
            return cls(pieces)
        weight = settings.mix_weight * (1 - rng.random())  # Never 0.
        return cls(pieces, piece_of_another(length), weight, settings.mix_domain == "power")

    def apply(self, corpus: Sequence[np.ndarray], scale: float) -> np.ndarray:
        """[T, F]. Features times `scale` are log energies, less a mean."""
        own = np.concatenate([piece.read(corpus) for piece in self.pieces])
        if self.overlay is None:
            return own
        other = self.overlay.read(corpus)
        if not self.in_power:
            return (1 - self.weight) * own + self.weight * other
        log_ratio = float(np.log(self.weight / (1 - self.weight)))
        mixed = np.logaddexp(scale * own, scale * other + log_ratio) / scale
        return mixed - mixed.mean(axis=0) + own.mean(axis=0)  # As mean subtraction would leave it.
