"""ROVER: voting among the best hypotheses of several systems (Fiscus, 1997)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from icefall_ts.combine.systems import participants, warn_of_spelling
from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.scoring.wer import naming
from icefall_ts.scoring.word_edits import (
    SCLITE_GAP,
    SCLITE_NO_WORD,
    SCLITE_SUBSTITUTION,
    align_costs,
    check_length,
    word_pairing,
)

CONFIDENCES = ("average", "maximum", "sum")

# Where all systems are silent for longer than this many seconds, alignment starts afresh.
_PAUSE = 1.0
# What NIST's rover charges for putting a word beside "no word".
_BESIDE_NO_WORD = 1

# What each system says in one slot, in the order that settles ties; None is no word.
_Slot = dict[int, TimedWord | None]


def rover_combine(
    systems: Sequence[Mapping[str, Sequence[TimedWord | str]]],
    weights: Sequence[float] | None = None,
    alpha: float = 1.0,
    null_confidence: float = 0.0,
    confidence: str = "average",
) -> dict[str, list[TimedWord]]:
    """Align the systems' words one system after another, and hold a vote in each slot.

    A word scores alpha * (its share of the votes) + (1 - alpha) * (its confidence). As in NIST's
    rover, a tie goes to the earliest system that has a word there; put the best one first.

    Args:
        systems: for each system, the words of each recording, as `read_ctm` or
            `read_transcripts` gives them.
        weights: the vote of each system; equal by default.
        alpha: 1 votes by frequency alone. Less needs a confidence on every word.
        null_confidence: the confidence of a vote for no word.
        confidence: the "average" or the "maximum" over a word's voters, or their "sum" as a
            share of all the confidence in the slot.

    Returns:
        The winners, each with the mean time of its voters, and their mean confidence or, if
        they have none, its share of the votes. Times are zero if no voter has any.
    """
    if confidence not in CONFIDENCES:
        raise InputError(f"confidence is one of {', '.join(CONFIDENCES)}, not {confidence!r}")
    if not (0 <= alpha <= 1 and math.isfinite(null_confidence)):
        raise InputError(f"alpha must lie in [0, 1] and null_confidence be finite, not {alpha}")
    combined: dict[str, list[TimedWord]] = {}
    vocabularies: list[set[str]] = [set() for _ in systems]
    for name, present in participants(systems, weights):
        hypotheses = [_timed(name, index, words, alpha < 1) for index, words, _ in present]
        for (index, _, _), words in zip(present, hypotheses):
            vocabularies[index].update(word.word for word in words)
        votes = [weight for _, _, weight in present]
        combined[name] = []
        stretches = list(_stretches(hypotheses))
        with naming(name):
            check_length(max((len(words) for each in stretches for words in each), default=0))
        for stretch in stretches:
            earliest = -math.inf  # Readers of CTM sort by start, so starts must not go back.
            for slot in _align(stretch):
                if winner := _vote(slot, votes, alpha, null_confidence, confidence):
                    earliest = max(earliest, winner.start)
                    combined[name].append(replace(winner, start=earliest))
    warn_of_spelling(vocabularies)
    return combined


def _timed(
    name: str, index: int, words: Sequence[TimedWord | str], needs_confidence: bool
) -> list[TimedWord]:
    if isinstance(words, str):
        raise InputError(f"utterance {name!r}: expected a list of words, not one string")
    timed = [TimedWord(word, 0.0, 0.0) if isinstance(word, str) else word for word in words]
    if needs_confidence and any(word.confidence is None for word in timed):
        raise InputError(
            f"utterance {name!r}: system {index + 1} gives no confidences, which voting with "
            "alpha below 1 needs"
        )
    return timed


def _has_time(word: TimedWord) -> bool:
    return bool(word.start or word.duration)


def _stretches(hypotheses: list[list[TimedWord]]) -> Iterator[list[list[TimedWord]]]:
    """Each system's words, one channel at a time and cut at the pauses common to all."""
    if all(len({word.channel for word in words}) < 2 for words in hypotheses):
        channels = [hypotheses]  # Tools call a lone channel 0, 1 or A.
    else:
        names = sorted({word.channel for words in hypotheses for word in words})
        channels = [[[w for w in words if w.channel == c] for words in hypotheses] for c in names]
    for channel in channels:
        if not all(any(map(_has_time, words)) for words in channel if words):
            yield channel
            continue
        spoken = [(word, system) for system, words in enumerate(channel) for word in words]
        stretch: list[list[TimedWord]] = [[] for _ in channel]
        silent_from = math.inf
        for word, system in sorted(spoken, key=lambda entry: entry[0].start):
            if word.start - silent_from > _PAUSE:
                yield stretch
                stretch = [[] for _ in channel]
            silent_from = max(silent_from, word.end) if any(stretch) else word.end
            stretch[system].append(word)
        yield stretch


def _align(hypotheses: list[list[TimedWord]]) -> list[_Slot]:
    """The word transition network, by the costs of NIST's rover."""
    slots: list[_Slot] = []
    for count, words in enumerate(hypotheses):
        entries = [word.word if word else "" for slot in slots for word in slot.values()]
        slot_of = np.repeat(np.arange(len(slots)), count)
        substitution = np.array([SCLITE_SUBSTITUTION if w else _BESIDE_NO_WORD for w in entries])
        pairing = word_pairing(entries, [word.word for word in words], substitution)
        deletion = np.array([SCLITE_GAP if word else SCLITE_NO_WORD for word in entries])
        insertion = np.full(len(words), SCLITE_GAP)
        earlier, slots = slots, []
        for i, j in align_costs(pairing, deletion, insertion, (slot_of, slot_of + 1)):
            new = {count: None if j is None else words[j]}
            slots.append(
                new | dict.fromkeys(range(count)) if i is None else earlier[slot_of[i]] | new
            )
    return slots


def _vote(
    slot: _Slot, votes: list[float], alpha: float, null_confidence: float, pooling: str
) -> TimedWord | None:
    sure = {s: (word.confidence or 0.0) if word else null_confidence for s, word in slot.items()}
    voters: dict[str, list[int]] = {}
    for system, word in slot.items():
        voters.setdefault(word.word if word else "", []).append(system)
    all_confidence = sum(votes[s] * sure[s] for s in slot)

    def score(systems: list[int]) -> float:
        share = sum(votes[s] for s in systems)
        if pooling == "maximum":
            pooled = max(sure[s] for s in systems)
        else:
            whole = share if pooling == "average" else all_confidence
            pooled = sum(votes[s] * sure[s] for s in systems) / whole if whole else 0.0
        return round(alpha * share + (1 - alpha) * pooled, 9)

    winners = [(word, votes[s]) for s in max(voters.values(), key=score) if (word := slot[s])]
    if not winners:
        return None
    timed = [(word, vote) for word, vote in winners if _has_time(word)] or winners
    rated = [(word.confidence, vote) for word, vote in winners if word.confidence is not None]
    return replace(
        timed[0][0],
        start=_mean([(word.start, vote) for word, vote in timed]),
        duration=_mean([(word.duration, vote) for word, vote in timed]),
        confidence=_mean(rated) if rated else sum(vote for _, vote in winners),
    )


def _mean(weighted: list[tuple[float, float]]) -> float:
    return sum(value * weight for value, weight in weighted) / sum(w for _, w in weighted)
