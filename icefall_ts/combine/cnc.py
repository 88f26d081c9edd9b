"""Confusion network combination (Evermann and Woodland, 2000)."""

from collections.abc import Mapping, Sequence

import numpy as np

from icefall_ts.combine.mbr import system_scales
from icefall_ts.combine.systems import in_one_spelling, participants, warn_of_spelling
from icefall_ts.decode.confusion import ConfusionNetwork, Span
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.mbr import mbr_decode
from icefall_ts.scoring.wer import naming

_NO_WORD = {"": 1.0}


def cnc_combine(
    systems: Sequence[Mapping[str, Lattice | ConfusionNetwork]],
    weights: Sequence[float] | None = None,
    lm_scale: float | Sequence[float] = 1.0,
    acoustic_scale: float | Sequence[float] = 1.0,
    word_penalty: float | Sequence[float] = 0.0,
) -> dict[str, ConfusionNetwork]:
    """Align the systems' confusion networks one after another, and average their posteriors.

    The order matters a little: put the best system first. The arguments are those of
    `mbr_combine`, and the scales serve to make networks of lattices.
    """
    utterances = participants(in_one_spelling(systems), weights)
    scales = system_scales(len(systems), lm_scale, acoustic_scale, word_penalty)
    vocabularies: list[set[str]] = [set() for _ in systems]
    combined = {}
    for name, present in utterances:
        merged, so_far = ConfusionNetwork((), ()), 0.0
        for index, output, weight in present:
            with naming(name):
                if isinstance(output, Lattice):
                    lm, acoustic, penalty = scales[index]
                    output = mbr_decode(output, lm, acoustic, penalty).network
                merged = _merge(merged, output, weight / (so_far + weight)) if so_far else output
            vocabularies[index].update(*output.slots)
            so_far += weight
        combined[name] = merged
    warn_of_spelling(vocabularies)
    return combined


def _merge(first: ConfusionNetwork, second: ConfusionNetwork, share: float) -> ConfusionNetwork:
    """The mixture in which `second` has weight `share`."""
    slots, times = [], []
    for pair in first.align_with(second):
        mixed: dict[str, float] = {}
        spans = []
        for network, index, weight in zip((first, second), pair, (1 - share, share)):
            slot = _NO_WORD if index is None else network.slots[index]
            for word, posterior in slot.items():
                mixed[word] = mixed.get(word, 0.0) + weight * posterior
            if index is not None and network.times is not None:
                spans.append((network.times[index], weight * (1 - slot.get("", 0.0))))
        slots.append(dict(sorted(mixed.items(), key=lambda entry: -entry[1])))
        times.append(_mean_span(spans))
    timed = first.times is not None and second.times is not None
    return ConfusionNetwork(tuple(slots), tuple(times) if timed else None)


def _mean_span(spans: list[tuple[Span, float]]) -> Span:
    if not spans:
        return (0.0, 0.0)
    weights = [max(weight, 1e-30) for _, weight in spans]
    start, end = np.average([span for span, _ in spans], axis=0, weights=weights).tolist()
    return (start, end)
