"""Transcripts: Kaldi's `text`, trn, icefall's recogs-*.txt, CTM, STM and lhotse's manifests."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import check_fields, parse_ctm
from icefall_ts.formats.files import (
    PathLike,
    numbered_lines,
    read_text,
    split_fields,
    write_text,
)
from icefall_ts.formats.manifests import is_manifest, manifest_transcripts, parse_manifest
from icefall_ts.formats.nist import timed_fields, timed_format
from icefall_ts.formats.stm import parse_stm

logger = logging.getLogger(__name__)

Transcripts = Mapping[str, Sequence[str]]
"""The words of each utterance."""

FORMATS = ("text", "trn", "recogs", "ctm", "stm", "lhotse")

_Lines = list[tuple[int, str]]

_LINES_FOR_DETECTION = 2000
# The id is in the last parentheses. Only a score or the like may follow them.
_TRN_ID = re.compile(r"\(\s*([^\s()][^()]*)\)[-+.,;\d\s]*$")
_SPHINX_SCORE = re.compile(r"\s+-?\d+$")
_RECOGS = re.compile(r"(?:(.+?):\s)?\s*((?:ref|hyp|timestamp)\w*)=(.*)")
_QUOTED = re.compile(r"""\s*(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)")\s*(?:,|$)""")


class Entry(NamedTuple):
    """One transcript of a file, with the number of its line."""

    line: int
    name: str
    words: list[str]


def read_transcripts(
    path: PathLike, format: str | None = None, reference: bool = False
) -> dict[str, list[str]]:
    """The words of each utterance, in the order of the file.

    A CTM or an STM gives those of each recording, and a lhotse manifest those of each cut or
    supervision. Where a recogs file repeats an id, the later ones become `id#2`, `id#3`, ...

    Args:
        format: one of `FORMATS`; by default, what the file looks like.
        reference: take the `ref=` lines of a recogs file, not the `hyp=` lines.
    """
    return parse_transcripts(read_text(path), path, format, reference)


def read_reference(path: PathLike, wanted: Collection[str]) -> dict[str, list[str]]:
    """The reference for the `wanted` ids, which choose among a manifest's kinds of id."""
    text = read_text(path)
    if is_manifest(text):
        return manifest_transcripts(parse_manifest(text, path), wanted)
    return parse_transcripts(text, path, reference=True)


def parse_transcripts(
    text: str, path: PathLike, format: str | None = None, reference: bool = False
) -> dict[str, list[str]]:
    format = format or detect_format(text, path)
    transcripts: dict[str, list[str]] = {}
    first_seen: dict[str, int] = {}
    repeats: Counter[str] = Counter()
    for number, name, words in parse_entries(text, path, format, reference):
        if name in transcripts and format == "recogs":
            repeats[name] += 1
            name = repeated_id(name, repeats[name])
        # sclite lets a reference say the same thing twice.
        if name in transcripts and not (
            format == "trn" and reference and words == transcripts[name]
        ):
            raise InputError(
                f"{path}:{number}: utterance {name!r} already stands on line {first_seen[name]} "
                f"(read as format {format!r})"
            )
        transcripts[name], first_seen[name] = words, number
    if repeats and not reference:
        logger.warning(
            "%s: %d id(s), such as %r, stand more than once, as icefall writes a cut with several "
            "supervisions; each line counts as an utterance",
            *(path, len(repeats), next(iter(repeats))),
        )
    return transcripts


def repeated_id(name: str, index: int) -> str:
    """The id of one of several utterances that share a name. `index` counts from 0."""
    return f"{name}#{index + 1}" if index else name


def parse_entries(text: str, path: PathLike, format: str, reference: bool = False) -> list[Entry]:
    """The transcripts in the order of the file, whether or not their ids repeat."""
    lines = [(number, line) for number, line in numbered_lines(text) if line[:2] != ";;"]
    if format == "text":
        return [Entry(number, line.split()[0], line.split()[1:]) for number, line in lines]
    if format == "trn":
        return _trn_entries(lines, path)
    if format == "recogs":
        return list(_recogs_entries(lines, path, "ref" if reference else "hyp"))
    gathered: dict[str, list[str]] = {}
    if format == "ctm":
        gathered = {name: [w.word for w in words] for name, words in parse_ctm(text, path).items()}
    elif format == "stm":
        for segment in sorted(parse_stm(text, path), key=lambda s: (s.channel, s.start)):
            words = gathered.setdefault(segment.recording, [])
            words += () if segment.is_ignored else segment.words
    elif format == "lhotse":
        gathered = manifest_transcripts(parse_manifest(text, path))
    else:
        raise InputError(f"{path}: transcripts are one of {', '.join(FORMATS)}, not {format}")
    return [Entry(0, name, words) for name, words in gathered.items()]


def detect_format(text: str, path: PathLike) -> str:
    """One of FORMATS, by the content. The file's suffix settles what the content leaves open."""
    if is_manifest(text):
        return "lhotse"
    content = (line for _, line in numbered_lines(text) if line[:2] != ";;")
    lines = list(islice(content, _LINES_FOR_DETECTION))
    if lines and _RECOGS.fullmatch(lines[0]):
        return "recogs"
    suffix = format_suffix(path)
    if suffix == "jsonl" and any(map(is_manifest, lines)):  # Its reader names the damaged line.
        return "lhotse"
    ids = [found[1] for line in lines if (found := _TRN_ID.search(line))]
    if suffix == "trn" and 2 * len(ids) > len(lines):
        return "trn"
    rows = [fields for line in lines if (fields := timed_fields(line))]
    if timed := timed_format(rows, suffix):
        return timed
    # A line of Kaldi text may end in "(laughter)", but most lines will not, each differently.
    first_fields_repeat = len({line.split()[0] for line in lines}) < len(lines)
    if 2 * len(set(ids)) > len(lines) or (len(ids) == len(lines) and first_fields_repeat):
        return "trn"
    if suffix not in ("trn", "ctm", "stm"):
        return "text"
    # What only looks like a damaged file of that format goes to its reader, which names the line.
    has_times = any(field[0].isdigit() for row in rows for field in row[2:5])
    if not rows or first_fields_repeat or (bool(ids) if suffix == "trn" else has_times):
        return suffix
    logger.warning("%s: is no %s file, so it is read as Kaldi text, `id word ...`", path, suffix)
    return "text"


def format_suffix(path: PathLike) -> str:
    """The suffix that names a format: "ctm" for a.ctm and for a.CTM.gz."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix[1:]


def format_transcripts(transcripts: Transcripts, format: str = "text") -> str:
    """Lines of `id word word ...` for "text", or of `word word ... (id)` for "trn"."""
    if format not in ("text", "trn"):
        raise InputError(f"transcripts are written as text or trn, not as {format}")
    lines = []
    for name, words in transcripts.items():
        if isinstance(words, str):
            raise InputError(f"utterance {name!r}: expected a list of words, not one string")
        check_fields(name, words)
        if format == "trn" and ("(" in name or ")" in name):
            raise InputError(f"utterance {name!r}: an id in a trn file cannot hold parentheses")
        lines.append(" ".join([*words, f"({name})"] if format == "trn" else [name, *words]) + "\n")
    return "".join(lines)


def write_transcripts(path: PathLike, transcripts: Transcripts, format: str | None = None) -> None:
    """Write Kaldi text, or trn if `format` or the name of the file says so."""
    suffix = format_suffix(path)
    format = format or (suffix if suffix in ("trn", "ctm", "stm") else "text")
    write_text(path, format_transcripts(transcripts, format))


def write_recogs(path: PathLike, ref: Transcripts, hyp: Transcripts) -> None:
    """Write icefall's recogs-*.txt. An utterance that `hyp` lacks gets no `hyp=` line."""
    lines = [
        f"{name}:\t{side}={list(transcripts[name])}\n"
        for name in {**ref, **hyp}
        for side, transcripts in (("ref", ref), ("hyp", hyp))
        if name in transcripts
    ]
    write_text(path, "".join(lines))


def _trn_entries(lines: _Lines, path: PathLike) -> list[Entry]:
    entries = []
    for number, line in lines:
        if found := _TRN_ID.search(line):
            words = split_fields(line[: found.start()].rstrip())
            spoken = [word for word in words if word not in ("<s>", "</s>")]
            entries.append(Entry(number, found[1].strip(), spoken))
        elif not line.startswith("**"):  # That is a comment too.
            raise InputError(
                f"{path}:{number}: expected `word word ... (id)` in a trn file, found {line[:80]!r}"
            )
    # Sphinx puts a score after the id. A number that tells two utterances apart is no score.
    names = [entry.name for entry in entries]
    without_scores = [_SPHINX_SCORE.sub("", name) for name in names]
    if len(set(without_scores)) == len(set(names)):
        names = without_scores
    return [entry._replace(name="_".join(name.split())) for entry, name in zip(entries, names)]


def _recogs_entries(lines: _Lines, path: PathLike, side: str) -> Iterator[Entry]:
    count = 0
    for number, line in lines:
        found = _RECOGS.fullmatch(line)
        words = _python_words(found[3]) if found and found[2] == side else []
        if not found or words is None:
            raise InputError(
                f"{path}:{number}: expected `id: ref=['word', ...]` or `id: hyp=['word', ...]`, "
                f"found {line[:80]!r}"
            )
        if found[2] == side:
            count += 1  # Early versions of icefall wrote no ids.
            yield Entry(number, found[1] or str(count), words)


def _python_words(text: str) -> list[str] | None:
    """The words of a list of strings as Python prints it, or of a plain sentence."""
    if not re.match(r"""\[\s*(['"\]\[(]|$)""", text):
        return text.split()
    if not text.endswith("]"):
        return None
    words: list[str] = []
    place, inside = 0, text[1:-1].strip()
    while place < len(inside):
        if not (found := _QUOTED.match(inside, place)):
            return None
        quoted = (found[1] or found[2] or "").encode("latin-1", "backslashreplace")
        try:
            words += quoted.decode("unicode_escape").split()
        except UnicodeDecodeError:
            return None
        place = found.end()
    return words
