"""The blank penalty, which trades a CTC model's or a transducer's deletions for insertions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.compile.topology import Topology
from icefall_ts.decode.frames import check_utterances
from icefall_ts.decode.search import checked_frames
from icefall_ts.errors import InputError

_BLANK = 0


def penalise_blank(
    graph: DecodingGraph, systems: Sequence[Mapping[str, Any]], penalty: float
) -> list[Mapping[str, Any]]:
    """Each system's scores [T, C] by utterance, with `penalty` taken off those of the blank.

    A transducer has a blank after every token, and each of them pays. The input is not changed.
    """
    if penalty == 0:
        return list(systems)
    if not math.isfinite(penalty):
        raise InputError(f"the blank penalty must be finite, not {penalty}")
    if not Topology.named(graph.topology).has_blank:
        raise InputError(
            f"the {graph.topology} topology has no blank to penalise; try a negative word penalty"
        )
    check_utterances(systems)
    blanks = np.unique(graph.state_maps[:, graph.phones == _BLANK])  # The same in every tree.
    penalised: list[dict[str, np.ndarray]] = [{} for _ in systems]
    for name in systems[0]:
        given = checked_frames(graph, [system[name] for system in systems], name)
        for system, frames in zip(penalised, given):
            system[name] = frames.copy()
            system[name][:, blanks] -= penalty
    return list(penalised)
