"""MBR combination of lattices or n-best lists: Wong et al. (2019), equations 2 and 3."""

from collections.abc import Mapping, Sequence

from icefall_ts.combine.systems import in_one_spelling, participants, per_system, warn_of_spelling
from icefall_ts.decode.lattice import Lattice, Scales
from icefall_ts.decode.mbr import MbrResult, Mixture
from icefall_ts.scoring.wer import naming


def mbr_combine(
    systems: Sequence[Mapping[str, Lattice]],
    weights: Sequence[float] | None = None,
    lm_scale: float | Sequence[float] = 1.0,
    acoustic_scale: float | Sequence[float] = 1.0,
    word_penalty: float | Sequence[float] = 0.0,
) -> dict[str, MbrResult]:
    """For each utterance, the words with the fewest expected errors under the mixed posterior.

    Each lattice is normalised on its own, so the systems need share nothing but the spelling
    of words. `nbest_lattice` makes a lattice of an n-best list.

    Args:
        systems: for each system, its lattice of each utterance.
        weights: one for each system; equal by default.
        lm_scale, acoustic_scale, word_penalty: one for all systems, or one for each.
    """
    systems = in_one_spelling(systems)
    utterances = participants(systems, weights)
    scales = system_scales(len(systems), lm_scale, acoustic_scale, word_penalty)
    warn_of_spelling([set().union(*(each.words for each in s.values())) for s in systems])
    results = {}
    for name, present in utterances:
        with naming(name):
            results[name] = Mixture(
                [lattice for _, lattice, _ in present],
                [scales[index].of(lattice) for index, lattice, _ in present],
                [weight for _, _, weight in present],
            ).decode()
    return results


def system_scales(
    count: int,
    lm_scale: float | Sequence[float],
    acoustic_scale: float | Sequence[float],
    word_penalty: float | Sequence[float],
) -> list[Scales]:
    """The scales of each system."""
    lm = per_system("lm_scale", lm_scale, count)
    acoustic = per_system("acoustic_scale", acoustic_scale, count)
    penalty = per_system("word_penalty", word_penalty, count)
    return [Scales(lm[index], acoustic[index], penalty[index]) for index in range(count)]
