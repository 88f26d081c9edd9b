"""The temperature of a KL loss, and what keeps the loss's terms in proportion under it.

Dividing two models' scores by T shrinks the KL between them, and its gradient, by about T². A
*balanced* loss multiplies the KL by T², and computes every other term at a temperature of 1. Its
weights then mean the same at every temperature.
"""

from typing import Any

from icefall_ts.losses.base import Scales, SequenceLoss, above_zero


class TemperedLoss(SequenceLoss):
    """The base of the KL losses. `temperature` may be set anew between calls, as in annealing."""

    def __init__(
        self, graph_compiler: Any, temperature: float, balanced: bool, **options: Any
    ) -> None:
        super().__init__(graph_compiler, **options)
        self._temperature = 1.0
        self.temperature, self.balanced = temperature, balanced

    @property
    def temperature(self) -> float:
        return self._temperature

    @temperature.setter
    def temperature(self, value: float) -> None:
        self._change_temperature(above_zero("temperature", value))

    def _change_temperature(self, value: float) -> None:
        self._temperature = value

    def _kl_weight(self, share: float) -> float:
        """What multiplies a KL that has this share of the loss."""
        return share * self.temperature**2 if self.balanced else share


class TemperedSequenceLoss(TemperedLoss):
    """A KL between posteriors of paths. Its `acoustic_scale` and `graph_scale` are divided by T."""

    def _change_temperature(self, value: float) -> None:
        plain = self._plain_scales
        self.acoustic_scale, self.graph_scale = plain.acoustic / value, plain.graph / value
        super()._change_temperature(value)

    @property
    def _plain_scales(self) -> Scales:
        """Those at a temperature of 1. Rounding gives back the very numbers that were divided."""
        acoustic, graph = self.acoustic_scale, self.graph_scale
        if self.temperature == 1:
            return Scales(acoustic, graph)
        return Scales(*(float(f"{x * self.temperature:.15g}") for x in (acoustic, graph)))

    @property
    def _scales(self) -> Scales:
        return self._plain_scales if self.balanced else super()._scales

    @property
    def _shares_a_denominator(self) -> bool:
        """Whether the KL and the supervised terms have the same scales."""
        return not self.balanced or self.temperature == 1
