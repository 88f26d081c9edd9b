"""Scores test hypotheses: utterance by utterance, or by NIST's rules if there is an STM or GLM."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from icefall_ts.formats.ctm import TimedWord, read_ctm, write_ctm
from icefall_ts.formats.files import read_lines
from icefall_ts.formats.stm import StmSegment, read_stm
from icefall_ts.formats.transcripts import Transcripts, read_transcripts, write_transcripts
from icefall_ts.scoring import ErrorCounts, word_errors
from icefall_ts.scoring.mapping import GlobalMap
from icefall_ts.scoring.markup import closest_reading
from icefall_ts.scoring.stm import by_segment

STM, GLM = "test.stm", "test.glm"
"""Their names in an experiment's corpus/ folder."""


@dataclass(frozen=True)
class Scored:
    """The errors, and the two transcripts that were compared, as paths within the experiment."""

    counts: ErrorCounts
    ref: str
    hyp: str


def score_test(root: Path, name: str) -> Scored:
    """Score a system on the test set. With an STM or a GLM, this fills scoring/."""
    stm, glm = root / "corpus" / STM, root / "corpus" / GLM
    ref_path, hyp_path = "corpus/test.txt", f"decode/{name}/test/hyp.txt"
    ref, hyp = (read_transcripts(root / path, "text") for path in (ref_path, hyp_path))
    if not stm.exists() and not glm.exists():
        return Scored(word_errors(ref, hyp), ref_path, hyp_path)
    if stm.exists():
        segments, timed = read_stm(stm), read_ctm((root / hyp_path).with_suffix(".ctm"))
        recordings = _by_recording(timed, root / "corpus/test.jsonl.gz", segments)
        write_ctm(root / f"scoring/{name}/hyp.ctm", recordings)
        if glm.exists():
            segments, recordings = GlobalMap(glm).rewrite_timed(segments, recordings)
        ref, hyp = by_segment(segments, recordings)
        hyp = _closest_readings(ref, hyp)
    else:
        ref, hyp = apply_glm(glm, ref, hyp)
    ref, hyp = ({u: [w.upper() for w in words] for u, words in t.items()} for t in (ref, hyp))
    ref_path, hyp_path = "scoring/ref.txt", f"scoring/{name}/hyp.txt"
    write_transcripts(root / ref_path, ref)
    write_transcripts(root / hyp_path, hyp)
    return Scored(word_errors(ref, hyp, markup=True), ref_path, hyp_path)


def apply_glm(
    glm: Path, ref: Transcripts, hyp: Transcripts
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Rewrite both sides; the hypotheses word by word, as NIST rewrites a CTM.

    Where a rule gives a hypothesis alternatives, it takes those closest to the reference.
    """
    new_ref, new_hyp = GlobalMap(glm).rewrite(ref, hyp)
    return new_ref, _closest_readings(new_ref, new_hyp)


def _closest_readings(ref: Transcripts, hyp: Transcripts) -> dict[str, list[str]]:
    return {name: closest_reading(ref.get(name, ()), words) for name, words in hyp.items()}


def _by_recording(
    utterances: Mapping[str, Sequence[TimedWord]], manifest: Path, segments: Sequence[StmSegment]
) -> dict[str, list[TimedWord]]:
    """The words in the time of their recordings, on the channel that the STM gives each."""
    channels = {segment.recording: segment.channel for segment in segments}
    recordings: dict[str, list[TimedWord]] = {}
    for _, line in read_lines(manifest):
        cut = json.loads(line)
        recording = cut["recording"]["id"]
        recordings.setdefault(recording, []).extend(
            replace(word, start=word.start + cut["start"], channel=channels.get(recording, "1"))
            for word in utterances.get(cut["id"], ())
        )
    return {name: sorted(words, key=lambda word: word.start) for name, words in recordings.items()}
