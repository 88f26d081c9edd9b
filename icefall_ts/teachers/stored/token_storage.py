"""How the targets of token KL are kept with lhotse's cuts. They hold no times.

A record's `frame` is here a row: the prefixes of each supervision's tokens, one supervision after
another. `token_targets_info` lists each supervision's tokens, with a hash of its transcript.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.errors import InputError
from icefall_ts.losses import TokenKLLoss
from icefall_ts.teachers.stored.records import (
    TIME_TOLERANCE,
    TOKEN_FIELD,
    blaming_the_targets,
    check_made_for,
    cuts_of_sequences,
    densify,
    first_track,
    owners,
    read_records,
    supervision_numbers,
    with_records,
)

FORMAT_VERSION = 1
_MOST_OUTPUTS = 2**20


def token_identity(loss: TokenKLLoss) -> dict[str, Any]:
    """What targets must share with the loss that uses them."""
    if not isinstance(loss, TokenKLLoss):
        raise InputError(f"token targets belong to a TokenKLLoss, not {type(loss).__name__}")
    return {"temperature": float(loss.temperature), "blank": loss.blank}


def transcripts_of(cut: Any) -> list[str | None]:
    """The text of each utterance, or None if it has none. A cut with no supervision is one."""
    return [(each.text or "").strip() or None for each in cut.supervisions] or [None]


def attach_tokens(
    cut: Any,
    path: Path,
    records: np.ndarray,
    tokens: list[list[int]],
    num_outputs: int,
    student: dict[str, Any],
) -> Any:
    """Write `records` to `path`, and return a copy of the cut that refers to them."""
    owner = first_track(cut)[1]
    info = {
        "version": FORMAT_VERSION,
        "tokens": tokens,
        "transcripts": [_digest(text) for text in transcripts_of(cut)],
        "outputs": num_outputs,
        "duration": [owner.duration, _at_normal_speed(owner)],
        "student": student,
    }
    return with_records(cut, TOKEN_FIELD, path, records, info)


def collate_token_targets(
    cuts: Iterable[Any],
    loss: TokenKLLoss,
    supervision_segments: Tensor | None = None,
    tokens: Sequence[Sequence[int] | None] | None = None,
) -> tuple[list[list[int]], Tensor]:
    """A batch's token sequences and stored targets, for `loss(student, tokens, targets=targets)`.

    An utterance with no transcript gets the teachers' tokens. The cuts may have been warped, sped
    up, mixed with noise, padded and joined, but must keep all their speech and their transcripts.

    Args:
        cuts: one for each supervision; in icefall, `batch["supervisions"]["cut"]`.
        supervision_segments: if the student's scores follow these, so does the result.
        tokens: the recipe's own, in the order of the result. They are only checked against the
            stored ones, which catches another BPE model. Empty ones are passed over.
    """
    student = token_identity(loss)
    utterances = _utterances(list(cuts), supervision_segments)
    loaded = {id(cut): _load(cut, student) for cut, _ in utterances}
    chosen = [loaded[id(cut)][number] for cut, number in utterances]
    sequences = [sequence for sequence, _ in chosen]
    if tokens is not None and len(tokens) != len(chosen):
        raise InputError(f"{len(tokens)} token sequences were given for {len(chosen)} utterances")
    for (cut, _), own, stored in zip(utterances, () if tokens is None else tokens, sequences):
        if own is not None and len(own) and list(map(int, own)) != stored:
            raise InputError(
                f"cut {cut.id!r}: its targets were made for other tokens ({stored[:8]}, not "
                f"{list(own)[:8]}); make them again with the student's BPE model or lexicon"
            )
    sizes = {rows.shape[1] for _, rows in chosen}
    if len(sizes) != 1:
        raise InputError(
            f"expected cuts with targets over one table of tokens, not {sorted(sizes)}"
        )
    size = sizes.pop()
    targets = torch.full((len(chosen), max(map(len, sequences)) + 1, size), 1 / size)
    for padded, (_, rows) in zip(targets, chosen):
        padded[: len(rows)] = torch.from_numpy(rows)
    return sequences, targets.log()


def _utterances(cuts: list[Any], segments: Tensor | None) -> list[tuple[Any, int]]:
    """Each utterance's cut, and which of the cut's supervisions it is."""
    found: list[tuple[Any, int | None]] = []
    if segments is None:
        listed, seen = Counter(cut.id for cut in cuts), Counter[str]()
        for cut in cuts:
            count = len(transcripts_of(cut))
            found.append((cut, None if listed[cut.id] % count else seen[cut.id] % count))
            seen[cut.id] += 1
    else:
        by_sequence, rows = cuts_of_sequences(cuts, segments), torch.as_tensor(segments).tolist()
        for (sequence, _, _), number in zip(rows, supervision_numbers(by_sequence, rows)):
            found.append(
                (by_sequence[sequence], number if by_sequence[sequence].supervisions else 0)
            )
    for cut, number in found:
        if number is None:
            raise InputError(
                f"cut {cut.id!r} has {len(cut.supervisions)} supervisions, and each must be an "
                'utterance of the batch, as in batch["supervisions"]["cut"]'
            )
    return [(cut, number or 0) for cut, number in found]


def _load(cut: Any, student: dict[str, Any]) -> list[tuple[list[int], np.ndarray]]:
    """The tokens and the probabilities [U + 1, C] of each utterance, after every check."""
    name, loaded, digests = f"cut {cut.id!r}", [], []
    for _, owner in owners(cut, TOKEN_FIELD):
        info = owner.custom[f"{TOKEN_FIELD}_info"]
        with blaming_the_targets(cut):
            check_made_for(cut, info, FORMAT_VERSION, student)
            if not _has_all_its_speech(owner, *info["duration"]):
                raise InputError(
                    f"{name} was truncated after its targets were made; make them again"
                )
            sequences, size = (
                [[int(token) for token in each] for each in info["tokens"]],
                info["outputs"],
            )
            if not 0 < size <= _MOST_OUTPUTS or len(sequences) != len(info["transcripts"]):
                raise ValueError("the manifest contradicts itself")
            records, first = (
                read_records(owner, TOKEN_FIELD, sum(len(s) + 1 for s in sequences), size),
                0,
            )
            for sequence in sequences:
                loaded.append((sequence, densify(records, first, len(sequence) + 1, size)))
                first += len(sequence) + 1
            digests += info["transcripts"]
    if digests != [_digest(text) for text in transcripts_of(cut)]:
        raise InputError(
            f"{name}: its supervisions or their texts have changed since its targets were made; "
            "normalise texts and trim to supervisions before making them"
        )
    return loaded


def _has_all_its_speech(track: Any, duration: float, at_normal_speed: float) -> bool:
    """Whether a track kept its length, but for a change of speed, or holds its supervisions."""
    if abs(track.duration - duration) <= TIME_TOLERANCE:
        return True
    if abs(_at_normal_speed(track) - at_normal_speed) <= TIME_TOLERANCE:
        return True
    return bool(track.supervisions) and all(
        each.start > -TIME_TOLERANCE and each.end < track.duration + TIME_TOLERANCE
        for each in track.supervisions
    )


def _at_normal_speed(track: Any) -> float:
    """The duration of a track before lhotse's perturbations of speed and tempo."""
    transforms = (track.recording.transforms if track.has_recording else None) or ()
    described = [each if isinstance(each, dict) else each.to_dict() for each in transforms]
    factors = [each["kwargs"]["factor"] for each in described if each["name"] in ("Speed", "Tempo")]
    return track.duration * math.prod(factors)


def _digest(text: str | None) -> str | None:
    return None if text is None else hashlib.sha256(text.encode()).hexdigest()[:8]
