"""Scoring time-marked words against a reference of timed segments, as sclite does."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.stm import StmSegment
from icefall_ts.scoring.wer import ErrorCounts, with_ids_of, word_errors


def stm_errors(
    segments: Sequence[StmSegment],
    recordings: Mapping[str, Sequence[TimedWord]],
    *,
    ignore_case: bool = False,
) -> ErrorCounts:
    """The errors of `read_ctm`'s words against `read_stm`'s segments, by the rules of sclite -D."""
    ref, hyp = by_segment(segments, recordings)
    return word_errors(ref, hyp, ignore_case=ignore_case, markup=True)


def by_segment(
    segments: Sequence[StmSegment], recordings: Mapping[str, Sequence[TimedWord]]
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The reference and the hypothesis of each segment that is not ignored.

    A word belongs to the first segment of its channel that ends after the word's middle, or
    else to the last. A channel that the reference lacks is a hypothesis without a reference.
    Recordings and channels that differ only in letter case match.
    """
    spoken: dict[tuple[str, str], list[StmSegment]] = {}
    for segment in sorted(segments, key=lambda s: (s.recording, s.channel, s.start)):
        spoken.setdefault((segment.recording, segment.channel), []).append(segment)
    heard: dict[tuple[str, str], list[TimedWord]] = {}
    channels: dict[str, list[str]] = {}
    for recording, name in spoken:
        channels.setdefault(recording, []).append(name)
    recordings = with_ids_of(channels, recordings)
    for recording, words in recordings.items():
        by_channel: dict[str, list[TimedWord]] = {}
        for word in sorted(words, key=lambda word: word.start):
            by_channel.setdefault(word.channel, []).append(word)
        for name, on_channel in with_ids_of(channels.get(recording, ()), by_channel).items():
            heard[recording, name] = on_channel
    if heard and spoken and not heard.keys() & spoken.keys():
        raise InputError(
            f"no (recording, channel) is in both the reference, which has {next(iter(spoken))}, "
            f"and the hypotheses, which have {next(iter(heard))}"
        )

    ref: dict[str, list[str]] = {}
    hyp = {"_".join(key): [w.word for w in heard[key]] for key in heard if key not in spoken}
    for key, channel in spoken.items():
        words, position = heard.get(key, []), 0
        for segment in channel:
            # sclite keeps the ends in single precision, which decides a middle right on one.
            with np.errstate(over="ignore"):
                end = math.inf if segment is channel[-1] else float(np.float32(segment.end))
            first = position
            while position < len(words) and words[position].middle < end:
                position += 1
            if segment.is_ignored:
                continue
            name = f"{'_'.join(key)}_{segment.speaker}_{segment.start:.2f}-{segment.end:.2f}"
            while name in ref:
                name += "+"
            ref[name] = list(segment.words)
            if words or not recordings.get(segment.recording, True):
                hyp[name] = [word.word for word in words[first:position]]
    return ref, hyp
