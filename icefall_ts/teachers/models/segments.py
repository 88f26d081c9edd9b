"""icefall's supervision segments: where their sequences end, and the scores that lie in them.

B sequences of T input frames hold N supervisions. `segments` [N, 3] gives the sequence, the first
frame and the number of frames of each, after subsampling and in any order.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from icefall_ts.engine.device import upload
from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.losses.teacher_checks import LENGTH_TOLERANCE

_SUBSAMPLING_FACTORS = range(1, 17)


def checked_segments(segments: Any, num_sequences: int | None = None) -> Tensor:
    """[N, 3], as int64 on the CPU."""
    segments = torch.as_tensor(segments)
    if segments.dim() != 2 or segments.size(1) != 3 or not len(segments):
        raise InputError("supervision_segments must be [N, 3]: sequence, first frame, frames")
    if segments.min() < 0:
        raise InputError("supervision_segments point before the start of a sequence")
    if num_sequences is not None and segments[:, 0].max() >= num_sequences:
        raise InputError(f"supervision_segments point outside the {num_sequences} sequences")
    return segments.cpu().long()


def cut_out(scores: Scores, segments: Tensor) -> Scores:
    """The segments as k2.DenseFsaVec cuts them, but never past the end of their sequence."""
    sequence, first, count = segments.unbind(dim=1)
    count = torch.minimum(count, scores.lengths[sequence] - first).clamp(min=0)
    times = first[:, None] + torch.arange(int(count.max()))
    times = times.clamp(max=scores.log_probs.size(1) - 1)
    rows, columns = upload([sequence[:, None].numpy(), times.numpy()], scores.log_probs.device)
    return Scores(scores.log_probs[rows, columns], count)


def at_own_rate(
    segments: Tensor, own_lengths: Tensor, input_lengths: Tensor, subsampling_factor: int | None
) -> Tensor:
    """The student's segments in the frames of a model that gave `own_lengths` [B].

    Without the student's `subsampling_factor`, each sequence is taken to end with its last segment.
    """
    sequence, first, count = segments.unbind(dim=1)
    if subsampling_factor:
        students = input_lengths.cpu()[sequence] // subsampling_factor
    else:
        same_sequence = sequence[:, None] == sequence
        students = torch.where(same_sequence, first + count, 0).amax(dim=1)
    own = own_lengths[sequence]
    rate = own / students.clamp(min=1)
    if (own - students).abs().max() <= LENGTH_TOLERANCE:
        rate = torch.ones_like(rate)
    start, end = (first * rate).round().long(), ((first + count) * rate).round().long()
    return torch.stack([sequence, start, end - start], dim=1)


def supervised_lengths(features: Tensor, supervisions: Mapping[str, Any]) -> Tensor:
    """[B]: the end of each sequence's last supervision, from lhotse's `batch["supervisions"]`."""
    keys = "sequence_idx", "start_frame", "num_frames"
    if not all(key in supervisions for key in keys):
        raise InputError(f"supervisions must hold {', '.join(keys)}, as lhotse's do")
    rows = torch.stack([torch.as_tensor(supervisions[key]) for key in keys], dim=1)
    sequence, start, num_frames = checked_segments(rows, len(features)).unbind(dim=1)
    return _last_ends(features, sequence, start + num_frames)


def sequence_lengths(
    features: Tensor, lengths: Tensor, segments: Tensor, subsampling_factor: int | None
) -> Tensor:
    """[B], from `lengths` of either the sequences or the supervisions.

    icefall's `feature_lens` is lhotse's `num_frames`. It has an entry for each supervision, and
    falls short of the sequence by whatever precedes the supervision.
    """
    order = sorted(range(len(segments)), key=lambda row: segments[row].tolist())  # As in lhotse.
    sequence, first, count = segments[order].unbind(dim=1)
    if lengths.shape != count.shape or not count.any():
        return lengths
    one_each = sequence.tolist() == list(range(len(features)))
    if one_each and not first.any() and not _is_padding(features[:, :1]).any():
        return lengths

    # Pair each segment with the length of the same rank, since the two lists are in other orders.
    given = lengths.cpu().long()
    factor = subsampling_factor or _subsampling_factor(given.sort().values, count.sort().values)
    num_frames = torch.empty_like(given)
    num_frames[count.sort(stable=True).indices] = given[(given // factor).sort(stable=True).indices]
    mismatch = int((num_frames // factor - count).abs().max())
    too_long = (first * factor + num_frames > features.size(1) + 1).any()
    of_supervisions = mismatch <= LENGTH_TOLERANCE and not too_long
    if len(lengths) == len(features):
        overrun = int((first + count - given[sequence] // factor).max())
        if not of_supervisions or (mismatch and overrun <= 0):
            return lengths
    elif not of_supervisions:
        return torch.full((len(features),), features.size(1)).to(lengths)

    ends = first * factor + num_frames
    # Subsampling has rounded each start down. Where padding follows, it shows the true end.
    padding = _is_padding(features)
    padding = torch.cat([padding, padding.new_ones(len(padding), 1)], dim=1)
    starts_late = (first > 0) | padding[sequence, 0]
    for row in starts_late.nonzero().flatten().tolist():
        window = padding[sequence[row], ends[row] :][:factor]
        if window.any():
            ends[row] += int(window.nonzero()[0])
    return _last_ends(features, sequence, ends).to(lengths)


def likely_subsampling(inputs: int, outputs: int) -> int:
    """The factor of a front end that makes so many frames of so many, perhaps losing two."""
    return min(_SUBSAMPLING_FACTORS, key=lambda factor: abs(inputs / factor - 1 - outputs))


def _is_padding(features: Tensor) -> Tensor:
    """[B, T], on the CPU: whether all the bins of a frame are equal."""
    if features.dim() != 3 or features.size(2) == 1:
        return torch.zeros(features.shape[:2], dtype=torch.bool)
    return (features == features[..., :1]).all(dim=2).cpu()


def _subsampling_factor(num_frames: Tensor, count: Tensor) -> int:
    """The factor that best takes `num_frames` to `count`."""
    return min(_SUBSAMPLING_FACTORS, key=lambda f: int((num_frames // f - count).abs().sum()))


def _last_ends(features: Tensor, sequence: Tensor, ends: Tensor) -> Tensor:
    """A sequence with no supervision keeps all its frames, as attention needs at least one."""
    last: dict[int, int] = {}
    for row, end in zip(sequence.tolist(), ends.tolist()):
        last[row] = max(end, last.get(row, 0))
    frames = features.size(1)
    return torch.tensor([min(last.get(row, frames), frames) for row in range(len(features))])
