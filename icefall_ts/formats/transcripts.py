"""Transcripts: Kaldi's `text`, NIST's and Sphinx's trn, icefall's recogs-*.txt, and CTM."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import check_fields, parse_ctm
from icefall_ts.formats.files import PathLike, numbered_lines, read_text, write_text

Transcripts = Mapping[str, Sequence[str]]
"""The words of each utterance."""

FORMATS = ("text", "trn", "recogs", "ctm")

_Lines = list[tuple[int, str]]
_Entries = Iterator[tuple[int, str, list[str]]]

_TRN_ID = re.compile(r"\(\s*([^\s()]+)(?:\s+-?\d+)?\s*\)$")  # Sphinx puts a score after the id.
_RECOGS = re.compile(r"(?:(.+?):\s)?\s*(ref|hyp|timestamp_ref|timestamp_hyp)=(.*)")
_QUOTED = re.compile(r"""\s*(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)")\s*(?:,|$)""")
_CTM_LINE = re.compile(r"\S+\s+\S+\s+\d*\.\d+\s+\d*\.\d+\s+\S+(\s+\S+){0,3}")


def read_transcripts(
    path: PathLike, format: str | None = None, reference: bool = False
) -> dict[str, list[str]]:
    """The words of each utterance, in the order of the file.

    Args:
        format: one of "text", "trn", "recogs" and "ctm"; by default, what the file looks like.
        reference: take the `ref=` lines of a recogs file, not the `hyp=` lines.
    """
    return parse_transcripts(read_text(path), path, format, reference)


def parse_transcripts(
    text: str, path: PathLike, format: str | None = None, reference: bool = False
) -> dict[str, list[str]]:
    format = format or detect_format(text, path)
    lines = [(number, line) for number, line in numbered_lines(text) if line[:2] != ";;"]
    if format == "ctm":
        return {name: [w.word for w in words] for name, words in parse_ctm(text, path).items()}
    if format == "text":
        entries: _Entries = ((n, line.split()[0], line.split()[1:]) for n, line in lines)
    elif format == "trn":
        entries = _trn_entries(lines, path)
    elif format == "recogs":
        entries = _recogs_entries(lines, path, "ref" if reference else "hyp")
    else:
        raise InputError(f"{path}: transcripts are one of {', '.join(FORMATS)}, not {format}")
    transcripts: dict[str, list[str]] = {}
    first_seen: dict[str, int] = {}
    for number, name, words in entries:
        if name in transcripts:
            raise InputError(
                f"{path}:{number}: utterance {name!r} already stands on line {first_seen[name]} "
                f"(read as format {format!r})"
            )
        transcripts[name], first_seen[name] = words, number
    return transcripts


def detect_format(text: str, path: PathLike) -> str:
    """One of FORMATS or "stm": by the file's suffix if that tells, and otherwise by its lines."""
    if (suffix := format_suffix(path)) in ("trn", "ctm", "stm"):
        return suffix
    lines = [line for _, line in numbered_lines(text) if line[:2] != ";;"]
    if lines and _RECOGS.fullmatch(lines[0]):
        return "recogs"
    if lines and all(map(_CTM_LINE.fullmatch, lines)):
        return "ctm"
    # A line of Kaldi text may end in "(laughter)", but most lines will not, each differently.
    ids = [found[1] for line in lines if (found := _TRN_ID.search(line))]
    first_fields = {line.split()[0] for line in lines}
    if 2 * len(set(ids)) > len(lines) or (len(ids) == len(lines) > len(first_fields)):
        return "trn"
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


def _trn_entries(lines: _Lines, path: PathLike) -> _Entries:
    for number, line in lines:
        found = _TRN_ID.search(line)
        if not found:
            raise InputError(
                f"{path}:{number}: expected `word word ... (id)` in a trn file, found {line[:80]!r}"
            )
        words = line[: found.start()].split()
        yield number, found[1], [word for word in words if word not in ("<s>", "</s>")]


def _recogs_entries(lines: _Lines, path: PathLike, side: str) -> _Entries:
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
            yield number, found[1] or str(count), words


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
