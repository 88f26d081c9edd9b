"""Pronunciation lexicons: Kaldi's lexicon.txt and lexiconp.txt, CMUdict and Sphinx .dic."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.files import (
    PathLike,
    read_verbatim,
    split_fields,
    verbatim_lines,
    write_text,
)
from icefall_ts.formats.lexicon_columns import Row, check_rows, check_tabs, without_labels

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_FRACTION = re.compile(r"[-+]?((\d+[.,]\d*|[.,]\d+)([eE][-+]?\d+)?|\d+[eE][-+]\d+)")
_COMMENT = re.compile(r"(?:^|[ \t]+)##?(?![^ \t])")
_RESERVED = re.compile(r"<eps>|#\d+")


class Pronunciation(NamedTuple):
    """One way to say a word."""

    word: str
    tokens: tuple[str, ...]
    probability: float = 1.0


def read_lexicon(path: PathLike, literal: bool = False) -> list[Pronunciation]:
    """Read `word [probability] token token ...` lines, in order. A repeated entry counts once.

    `WORD(2)` is a further pronunciation of `WORD`. A line that starts with `;;;` is a comment,
    and so is what follows a `#` or `##` that stands alone. Words and tokens stay exactly as they
    are written. Other layouts are noticed, as `lexicon_columns` describes.

    Args:
        literal: read a lang directory's lexicon.txt as icefall does, with no comments, variants
            or probabilities, since a word piece may look like any of those.
    """
    lines = list(verbatim_lines(read_verbatim(path)))
    comments: dict[int, list[str]] = {}
    if not literal:
        lines, comments = _without_comments(lines)
        check_tabs(lines, path)
    split = ((number, split_fields(line)) for number, line in lines)
    rows = [Row(number, fields[0], fields[1:]) for number, fields in split]
    if not rows:
        raise InputError(f"{path}: holds no pronunciations")
    if not literal:
        rows = without_labels(rows, path)
    # A bare 1 is a probability only in a file of probabilities; elsewhere it may name a token.
    seconds = {row.tokens[0] for row in rows if row.tokens}
    weighted = not literal and (seconds == {"1"} or any(map(_FRACTION.fullmatch, seconds)))
    entries: dict[tuple[str, tuple[str, ...]], float] = {}
    for number, word, tokens in rows:
        place, probability = f"{path}:{number}", 1.0
        if weighted and tokens and (tokens[0].isdecimal() or _FRACTION.fullmatch(tokens[0])):
            probability = _probability(tokens.pop(0), place)
        if not tokens:
            raise InputError(f"{place}: expected `word token token ...`, found only {word[:80]!r}")
        if _FRACTION.fullmatch(tokens[0]) and not literal:
            raise InputError(f"{place}: silence probabilities cannot be used; give lexiconp.txt")
        for symbol in (word, *tokens):
            if _RESERVED.fullmatch(symbol):
                raise InputError(f"{place}: {symbol!r} is reserved, and cannot be in a lexicon")
        word = word if literal else _VARIANT.sub("", word)
        entries.setdefault((word, tuple(tokens)), probability)
    if not literal:
        check_rows(rows, comments, path)
    return [Pronunciation(*entry, probability) for entry, probability in entries.items()]


def read_word_list(path: PathLike) -> set[str]:
    """The first field of each line of a word list, a lexicon or a words.txt."""
    lines = [line for _, line in verbatim_lines(read_verbatim(path)) if line[:3] != ";;;"]
    rows = [split_fields(line) for line in lines]
    if "\\data\\" in lines or (rows and all(row[0].isdecimal() and row[1:] for row in rows)):
        raise InputError(f"{path}: the first field of each line is no word; cut out the words")
    words = {_VARIANT.sub("", row[0]) for row in rows}
    return {word for word in words if not _RESERVED.fullmatch(word)} - {"<s>", "</s>"}


def write_lexicon(
    path: PathLike, lexicon: Iterable[Pronunciation], probabilities: bool = False
) -> None:
    """Write lexicon.txt, or lexiconp.txt with `probabilities`."""
    lines = (
        " ".join([word, repr(float(probability)), *tokens] if probabilities else [word, *tokens])
        for word, tokens, probability in lexicon
    )
    write_text(path, "".join(f"{line}\n" for line in lines))


def _without_comments(
    lines: Sequence[tuple[int, str]],
) -> tuple[list[tuple[int, str]], dict[int, list[str]]]:
    """The lines that hold an entry, and by line the fields after a `#`."""
    entries, comments = [], {}
    for number, line in lines:
        if "#" in line and (mark := _COMMENT.search(line)):
            line, comments[number] = line[: mark.start()], split_fields(line[mark.end() :])
        if line and not line.startswith(";;;"):
            entries.append((number, line))
    return entries, comments


def _probability(field: str, place: str) -> float:
    if "," in field or not 0 < float(field) <= 1:
        raise InputError(
            f"{place}: a probability is above 0 and at most 1, with a decimal point, "
            f"not {field[:40]!r}"
        )
    return float(field)
