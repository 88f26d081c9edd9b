"""The constrained numerator, in which a phone must lie near where an alignment has it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.engine import Scores
from icefall_ts.engine.device import upload
from icefall_ts.errors import InputError
from icefall_ts.losses.teacher_checks import LENGTH_TOLERANCE
from icefall_ts.trees.alignment import Alignment

Alignments = Sequence[Alignment | Sequence[int] | np.ndarray | Tensor | None]
"""For each utterance: an `Alignment`, or a token id for each frame, or None to leave it free."""


def constrained_scores(
    alignments: Alignments, tolerance: int, scores: Scores, compiler: MmiTrainingGraphCompiler
) -> Scores:
    """The scores with -inf for each output whose phone is not aligned within `tolerance` frames.

    CTC's blank is allowed everywhere.
    """
    if len(alignments) != len(scores):
        raise InputError(f"{len(alignments)} alignments were given for {len(scores)} utterances")
    batch, frames, columns = scores.log_probs.shape
    allowed = np.zeros((batch, frames, len(compiler.tokens)), dtype=bool)
    allowed[..., 0] = True
    for utterance, alignment in enumerate(alignments):
        if alignment is None:
            allowed[utterance] = True
            continue
        phones = alignment.frame_phones if isinstance(alignment, Alignment) else alignment
        phones = fit_frames(phones, scores, utterance, len(compiler.tokens))
        t, reach = np.arange(len(phones))[:, None], min(tolerance, len(phones))
        near = np.clip(t + np.arange(-reach, reach + 1), 0, len(phones) - 1)
        allowed[utterance, t, phones[near]] = True

    def group_outputs() -> tuple[np.ndarray, np.ndarray]:
        """The distinct sets of phones that an output can belong to, and each output's set."""
        owners = np.zeros((columns, len(compiler.tokens)), dtype=np.float32)
        owners[: compiler.num_outputs] = compiler.output_phones.T
        sets, set_of_output = np.unique(owners, axis=0, return_inverse=True)
        return np.ascontiguousarray(sets.T), set_of_output.reshape(-1)

    arrays = [allowed, *compiler.derived(("phone sets", columns), group_outputs)]
    on_device, sets, set_of_output = upload(arrays, scores.log_probs.device)
    forbidden = on_device.to(sets) @ sets == 0
    penalty = torch.zeros_like(forbidden, dtype=scores.log_probs.dtype).masked_fill_(
        forbidden, -np.inf
    )
    penalty = penalty.gather(2, set_of_output.expand(batch, frames, -1))
    return scores.with_log_probs(scores.log_probs + penalty)


def fit_frames(
    ids: Sequence[int] | np.ndarray | Tensor, scores: Scores, utterance: int, limit: int
) -> np.ndarray:
    """[length]: an id below `limit` for each frame; the last is repeated if a few are missing."""
    array = np.asarray(ids.cpu() if isinstance(ids, Tensor) else ids).astype(np.int64)
    length = scores.host_lengths[utterance]
    padded = array.shape == scores.log_probs.shape[1:2]
    if array.ndim != 1 or not (padded or abs(len(array) - length) <= LENGTH_TOLERANCE):
        raise InputError(
            f"utterance {utterance} has {length} frames, but its alignment has shape "
            f"{list(array.shape)}; align at the model's frame rate"
        )
    array = (array if len(array) else np.zeros(1, dtype=np.int64)).take(range(length), mode="clip")
    if length and not 0 <= array.min() <= array.max() < limit:
        raise InputError(
            f"the alignment of utterance {utterance} holds an id outside 0 to {limit - 1}"
        )
    return array


held_to = constrained_scores  # Its released name.
