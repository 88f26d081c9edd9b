"""Frame-level combination: one score for each frame and label from several models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.weights import check_weight_rows

METHODS = ("log-linear", "linear")
_MAX_FRAME_DIFFERENCE = 3


def combine_frames(
    systems: Sequence[Any],
    weights: Any = None,
    method: str = "log-linear",
    state_maps: Any = None,
) -> Scores:
    """Combine the scores x_m of M models, frame by frame. Gradients flow through.

    "log-linear" gives Σ_m w_m x_m, as in Yang et al. (2016), equations 1 and 17. "linear" gives
    log Σ_m w_m exp x_m, which mixes posteriors if the scores are normalised.

    Args:
        systems: a `Scores` or k2.DenseFsaVec from each model. Where they differ by up to three
            frames, the shortest decides.
        weights: [M], or [M, L] for a weight for each label. They are used as they are; the
            default is 1 / M. A model has no say where its weight is zero.
        state_maps: [M, L], each model's output for each label, if their trees differ.

    Returns:
        [B, T, L].
    """
    systems, lengths = aligned_systems(systems)
    if state_maps is None:
        if len({system.num_outputs for system in systems}) > 1:
            raise InputError(
                f"the systems have {[system.num_outputs for system in systems]} outputs; models "
                "with different trees need state_maps"
            )
        state_maps = [np.arange(system.num_outputs) for system in systems]
    maps = torch.stack([torch.as_tensor(row) for row in state_maps]).long()
    if len(maps) != len(systems):
        raise InputError(f"{len(maps)} state maps for {len(systems)} systems")
    for number, (system, row) in enumerate(zip(systems, maps), start=1):
        if row.min() < 0 or row.max() >= system.num_outputs:
            raise InputError(
                f"system {number} has {system.num_outputs} outputs, but its state map names "
                f"{int(row.min())} to {int(row.max())}"
            )
    table = weight_table(weights, method, len(systems), maps.size(1))
    frames = min(system.log_probs.size(1) for system in systems)
    log_probs = [system.log_probs[:, :frames] for system in systems]
    return Scores(mix(log_probs, maps, table, method), lengths)


def aligned_systems(systems: Sequence[Any]) -> tuple[list[Scores], Tensor]:
    """Each system as `Scores`, and the number of frames [B] that all of them have."""
    batches = [Scores.of(system) for system in systems]
    if len({len(batch) for batch in batches}) != 1:
        raise InputError(
            f"expected the same utterances from each system, not {[len(b) for b in batches]}"
        )
    for number, batch in enumerate(batches, start=1):
        batch.check_numbers(f"system {number}")
    lengths = torch.stack([batch.lengths for batch in batches])
    for index, column in enumerate(lengths.T.tolist()):
        check_lengths(column, f"utterance {index}")
    return batches, lengths.amin(dim=0)


def check_utterances(systems: Sequence[Mapping[str, Any]]) -> None:
    """Raise unless every system has scores for the same utterances."""
    if not systems:
        raise InputError("there are no scores to decode")
    for number, system in enumerate(systems[1:], start=2):
        if unmatched := sorted(set(system) ^ set(systems[0])):
            raise InputError(
                f"{len(unmatched)} utterance(s), such as {unmatched[0]}, are in only one of "
                f"systems 1 and {number}; combining frames needs all of them from each"
            )


def check_lengths(lengths: Sequence[int], utterance: str) -> None:
    """Raise unless the systems' frame counts are near enough for one frame rate."""
    if max(lengths) - min(lengths) > _MAX_FRAME_DIFFERENCE:
        raise InputError(
            f"the systems give {utterance} {list(lengths)} frames; combining frames needs one "
            "frame rate, so retime them (icefall_ts.teachers.Retiming) or combine their lattices"
        )


def weight_table(weights: Any, method: str, num_systems: int, num_labels: int) -> Tensor:
    """[M, L], from None, [M] or [M, L]."""
    if method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, not {method!r}")
    weights = [1 / num_systems] * num_systems if weights is None else weights
    table = torch.as_tensor(weights, dtype=torch.float64)
    if table.shape not in ((num_systems,), (num_systems, num_labels)):
        raise InputError(
            f"expected weights [{num_systems}], one a system, or [{num_systems}, {num_labels}], "
            f"one a system and label, not {list(table.shape)}"
        )
    table = table.reshape(num_systems, -1)
    check_weight_rows(table.tolist(), "system", may_be_negative=method == "log-linear")
    return table.expand(-1, num_labels)


def mix(log_probs: Sequence[Tensor], maps: Tensor, weights: Tensor, method: str) -> Tensor:
    """[..., L] from each model's [..., C_m], with maps and weights [M, L]."""
    total = None
    for scores, outputs, weight in zip(log_probs, maps, weights):
        scores = scores[..., outputs.to(scores.device)]
        positive, weight = bool(weight.min() > 0), weight.to(scores)
        if method == "linear":
            term = scores + weight.log()
            total = term if total is None else torch.logaddexp(total, term)
            continue
        if positive:
            term = scores * weight
        else:  # What a model forbids stays forbidden, unless its weight is zero.
            forbidden = scores == -np.inf
            term = scores.masked_fill(forbidden, 0.0) * weight
            term = term.masked_fill(forbidden & (weight != 0), -np.inf)
        total = term if total is None else total + term
    assert total is not None
    return total
