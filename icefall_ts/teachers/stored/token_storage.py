"""How the targets of token KL are kept with lhotse's cuts. They hold no times.

The rows are the prefixes of each supervision's tokens, one supervision after another.
`token_targets_info` lists each supervision's tokens, with a hash of its transcript. Version 2 has
the rows in a store, with a last column for the tokens that were not kept. Version 1 has a file of
records for each cut.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.errors import InputError
from icefall_ts.losses import TokenKLLoss
from icefall_ts.teachers.stored.pruning import with_rest_spread
from icefall_ts.teachers.stored.records import (
    TIME_TOLERANCE,
    TOKEN_FIELD,
    blaming_the_targets,
    check_made_for,
    cuts_of_sequences,
    first_track,
    owners,
    read_rows,
    supervision_numbers,
)

FORMAT_VERSION = 2
_MOST_OUTPUTS = 2**20


def token_identity(loss: TokenKLLoss) -> dict[str, Any]:
    """What targets must share with the loss that uses them."""
    if not isinstance(loss, TokenKLLoss):
        raise InputError(f"token targets belong to a TokenKLLoss, not {type(loss).__name__}")
    return {"temperature": float(loss.temperature), "blank": loss.blank}


def transcripts_of(cut: Any) -> list[str | None]:
    """The text of each utterance, or None if it has none. A cut with no supervision is one."""
    return [(each.text or "").strip() or None for each in cut.supervisions] or [None]


def token_info(
    cut: Any, tokens: list[list[int]], num_outputs: int, student: dict[str, Any]
) -> dict[str, Any]:
    owner = first_track(cut)[1]
    several = {"supervisions": [each.id for each in cut.supervisions]} if len(tokens) > 1 else {}
    return {
        "version": FORMAT_VERSION,
        **several,
        "tokens": tokens,
        "transcripts": [_digest(text) for text in transcripts_of(cut)],
        "outputs": num_outputs,
        "duration": [owner.duration, _at_normal_speed(owner)],
        "student": student,
    }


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
            stored ones, which catches another BPE model. Empty ones are passed over. Where
            they agree, the transcript may have changed, as by a recipe's own normalisation.
    """
    batch = TokenBatch.of(list(cuts), token_identity(loss), supervision_segments)
    batch.check(tokens)
    return batch.tokens, batch.log_p


@dataclass(frozen=True)
class TokenBatch:
    """The stored targets of B utterances.

    Attributes:
        names: Of their cuts.
        has_changed: Whether each transcript differs from the one that was tokenised.
        log_p: [B, U + 1, C].
    """

    names: list[str]
    has_changed: list[bool]
    tokens: list[list[int]]
    log_p: Tensor

    @classmethod
    def of(
        cls, cuts: list[Any], student: dict[str, Any], segments: Tensor | None = None
    ) -> "TokenBatch":
        utterances = _utterances(cuts, segments)
        loaded = {
            key: _load(cut, student) for key, cut in {id(c): c for c, _ in utterances}.items()
        }
        chosen = [loaded[id(cut)][number] for cut, number in utterances]
        sizes = {each.rows.shape[1] for each in chosen}
        if len(sizes) != 1:
            raise InputError(
                f"expected cuts with targets over one table of tokens, not {sorted(sizes)}"
            )
        size, longest = sizes.pop(), max(len(each.rows) for each in chosen)
        log_p = torch.full((len(chosen), longest, size), -math.log(size))
        for padded, each in zip(log_p, chosen):
            padded[: len(each.rows)] = torch.from_numpy(each.rows).log()
        names, changed = [cut.id for cut, _ in utterances], [each.has_changed for each in chosen]
        return cls(names, changed, [each.tokens for each in chosen], log_p)

    def select(self, rows: list[int]) -> "TokenBatch":
        if rows == list(range(len(self.names))):
            return self
        names, changed = [self.names[r] for r in rows], [self.has_changed[r] for r in rows]
        return TokenBatch(names, changed, [self.tokens[r] for r in rows], self.log_p[rows])

    def check(self, tokens: Sequence[Sequence[int] | None] | None) -> None:
        """Raise unless the targets are for the recipe's own tokens, or else for its transcripts."""
        count = len(self.names)
        if tokens is not None and len(tokens) != count:
            raise InputError(f"{len(tokens)} token sequences were given for {count} utterances")
        given = [None] * count if tokens is None else tokens
        for name, has_changed, stored, own in zip(self.names, self.has_changed, self.tokens, given):
            ids = [] if own is None else list(map(int, own))
            if has_changed and not (ids and ids == stored):
                raise InputError(_other_supervisions(name))
            if ids and ids != stored:
                raise InputError(
                    f"cut {name!r}: its targets were made for other tokens ({stored[:8]}, not "
                    f"{ids[:8]}); make them again with the student's BPE model or lexicon"
                )


class _Utterance(NamedTuple):
    tokens: list[int]
    rows: np.ndarray
    has_changed: bool


def _other_supervisions(name: str) -> str:
    return (
        f"cut {name!r}: its supervisions or their texts have changed since its targets were made; "
        "normalise texts and trim to supervisions before making them"
    )


def _utterances(cuts: list[Any], segments: Tensor | None) -> list[tuple[Any, int]]:
    """Each utterance's cut, and which of the cut's supervisions it is."""
    found: list[tuple[Any, int | None]] = []
    if segments is None:
        listed, seen = Counter(cut.id for cut in cuts), Counter[str]()
        for cut in cuts:
            count = len(transcripts_of(cut))
            if listed[cut.id] == 1 and isinstance(getattr(cut, "channel", None), list):
                found += [(cut, number) for number in range(count)]  # The sides of a call.
                continue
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


def _load(cut: Any, student: dict[str, Any]) -> list[_Utterance]:
    """The tokens and the probabilities [U + 1, C] of each utterance, after every check."""
    name, digests = f"cut {cut.id!r}", []
    loaded: list[tuple[list[int], np.ndarray]] = []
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
            counts = [len(sequence) + 1 for sequence in sequences]
            if info["version"] == 1:
                rows = read_rows(owner, TOKEN_FIELD, sum(counts), size)
            else:
                rows = with_rest_spread(read_rows(owner, TOKEN_FIELD, sum(counts), size + 1))
            parts = np.split(rows, np.cumsum(counts)[:-1])
            for number in _remaining(cut, info):
                loaded.append((sequences[number], parts[number]))
                digests.append(info["transcripts"][number])
    texts = transcripts_of(cut)
    if len(texts) != len(digests):
        raise InputError(_other_supervisions(cut.id))
    return [
        _Utterance(sequence, rows, digest != _digest(text))
        for (sequence, rows), digest, text in zip(loaded, digests, texts)
    ]


def _remaining(cut: Any, info: dict[str, Any]) -> Sequence[int]:
    """Which of the stored utterances a cut still has, if it was trimmed to some of them."""
    stored, present = info.get("supervisions", []), [each.id for each in cut.supervisions]
    kept = [stored.index(name) for name in present if stored.count(name) == 1]
    return kept if kept and len(kept) == len(present) else range(len(info["tokens"]))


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
