"""Bringing a file of references and one of hypotheses, in any formats, to the same utterances."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import parse_ctm
from icefall_ts.formats.files import PathLike, read_text
from icefall_ts.formats.manifests import Supervision, manifest_transcripts, parse_manifest
from icefall_ts.formats.stm import parse_stm
from icefall_ts.formats.transcripts import (
    Entry,
    detect_format,
    parse_entries,
    parse_transcripts,
    repeated_id,
)
from icefall_ts.scoring.mapping import GlobalMap
from icefall_ts.scoring.stm import by_segment

logger = logging.getLogger(__name__)

_Words = dict[str, list[str]]
_NIST_FORMATS = {"trn", "ctm", "stm"}
_SPACE_IN_A_WORD = re.compile(r"\S[^\S \t\n]\S")


@dataclass(frozen=True)
class TranscriptFile:
    """The text of a file, and which of the formats of transcripts it has."""

    path: PathLike
    text: str
    format: str

    @classmethod
    def read(cls, path: PathLike, format: str | None = None) -> "TranscriptFile":
        text = read_text(path)
        return cls(path, text, format or detect_format(text, path))


def paired(
    ref_file: TranscriptFile, hyp_file: TranscriptFile, glm: GlobalMap | None = None
) -> tuple[_Words, _Words]:
    """The reference and the hypothesis of each utterance, rewritten by `glm` if there is one."""
    as_in_sclite = _NIST_FORMATS.issuperset([ref_file.format, hyp_file.format])
    for file in (ref_file, hyp_file) if as_in_sclite else ():
        if found := _SPACE_IN_A_WORD.search(file.text):
            logger.warning(
                "%s:%d: as in sclite, only spaces and tabs separate words, and not %r",
                *(file.path, file.text.count("\n", 0, found.start()) + 1, found[0][1]),
            )
    if (ref_file.format, hyp_file.format) == ("stm", "ctm"):
        segments = parse_stm(ref_file.text, ref_file.path)
        recordings = parse_ctm(hyp_file.text, hyp_file.path, markup=True)
        if glm:
            segments, recordings = glm.rewrite_timed(segments, recordings)
        return by_segment(segments, recordings)
    if ref_file.format == "lhotse":
        ref, hyp = _with_manifest(ref_file, hyp_file)
    else:
        ref = parse_transcripts(ref_file.text, ref_file.path, ref_file.format, reference=True)
        hyp = parse_transcripts(hyp_file.text, hyp_file.path, hyp_file.format)
    if not as_in_sclite:
        # NIST's formats keep a no-break space within a word, and the others split there.
        ref, hyp = (
            {u: " ".join(words).split() for u, words in side.items()} for side in (ref, hyp)
        )
    if glm is None:
        return ref, hyp
    return glm.rewrite(ref, hyp) if hyp_file.format == "ctm" else glm.rewrite_lines(ref, hyp)


def _with_manifest(ref_file: TranscriptFile, hyp_file: TranscriptFile) -> tuple[_Words, _Words]:
    """icefall decodes each supervision of a cut, and writes each under the id of the cut."""
    manifest = parse_manifest(ref_file.text, ref_file.path)
    heard = _by_id(parse_entries(hyp_file.text, hyp_file.path, hyp_file.format))
    ref = manifest_transcripts(manifest, heard)
    if all(len(entries) == 1 for entries in heard.values()):
        return ref, {name: entry.words for name, (entry,) in heard.items()}

    claimed: dict[str, list[Entry]] = {}
    if hyp_file.format == "recogs":
        claimed = _by_id(parse_entries(hyp_file.text, hyp_file.path, "recogs", reference=True))
    ref, hyp = {}, {}
    for name, supervisions in manifest.items():
        for index, supervision in enumerate(supervisions):
            ref[repeated_id(name, index)] = list(supervision.words)
    for name, entries in heard.items():
        supervisions = manifest.get(name, [])
        if name in manifest and len(entries) > max(len(supervisions), 1):
            raise InputError(
                f"{hyp_file.path}:{entries[-1].line}: {name!r} has {len(entries)} hypotheses, but "
                f"only {len(supervisions)} supervision(s) in {ref_file.path}"
            )
        order = _supervision_order(supervisions, claimed.get(name, []), len(entries))
        for index, entry in zip(order, entries):
            hyp[repeated_id(name, index)] = entry.words
    return ref, hyp


def _by_id(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    grouped: dict[str, list[Entry]] = {}
    for entry in entries:
        grouped.setdefault(entry.name, []).append(entry)
    return grouped


def _supervision_order(
    supervisions: Sequence[Supervision], claimed: Sequence[Entry], count: int
) -> list[int]:
    """Which supervision each of a cut's `count` hypotheses is for.

    icefall sorts its results by their references, so the `ref=` lines tell, where there are any.
    Recipes change a text's case, spaces and punctuation, so each takes the most similar text.
    """
    if len(claimed) != count or count > len(supervisions):
        return list(range(count))
    texts = {index: _letters(supervision.words) for index, supervision in enumerate(supervisions)}
    wanted = [_letters(entry.words) for entry in claimed]
    order: dict[int, int] = {}
    for position, text in enumerate(wanted):
        index = next((index for index in texts if texts[index] == text), None)
        if index is not None:
            order[position] = index
            del texts[index]
    for position, text in enumerate(wanted):
        if position not in order:
            order[position] = max(
                texts, key=lambda i: SequenceMatcher(None, texts[i], text).ratio()
            )
            del texts[order[position]]
    return [order[position] for position in range(count)]


def _letters(words: Sequence[str]) -> str:
    return "".join(filter(str.isalnum, "".join(words).lower()))
