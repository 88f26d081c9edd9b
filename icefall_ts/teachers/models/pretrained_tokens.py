"""Matches a pretrained recogniser's outputs to a student's tokens, by their symbols."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.symbols import read_symbols

Table = PathLike | Mapping[str, int] | Sequence[str]
"""A tokens.txt, a dictionary from symbol to id, or the symbols in order of id."""

WORD_START = "▁"
_SPACES = {"|", " ", "<space>"}
_SPECIAL = re.compile(r"<.+>|\[.+\]")
_DISAMBIGUATION = re.compile(r"#\d+")
_MOST_LISTED = 60


class OtherTokensError(InputError):
    """A teacher and its student do not have the same tokens. `difference` lists them."""

    def __init__(self, difference: str) -> None:
        super().__init__(difference)
        self.difference = difference

    def __str__(self) -> str:
        return (
            f"{self.difference} Token KL needs them to match; otherwise leave out `tokens`, and "
            "teach by `nbest` and WordKLLoss"
        )


@dataclass(frozen=True)
class TokenMap:
    """
    Attributes:
        to_student: From each of the teacher's outputs that has a twin, to the student's id.
        num_outputs, blank: The student's.
        added_word_start: The student's "▁", if the teacher has a space between words in its place.
    """

    to_student: dict[int, int]
    num_outputs: int
    blank: int
    added_word_start: int | None


def match_tokens(
    symbols: Mapping[str, int], special: Collection[int], table: Table, blank: int, name: str
) -> TokenMap:
    """Pair the teacher's `symbols`, which leave out its blank or end, with the student's.

    The usual marks of a space are equal. Case is ignored if that merges no two symbols of a table.
    The teacher's `special` outputs, the student's symbols in brackets, and Whisper's symbol with no
    text need no twin.
    """
    student = _student_symbols(table)
    if blank not in student.values():
        raise InputError(f"blank is {blank}, but no token of the student's has that id")
    num_outputs = max(student.values()) + 1
    student = {symbol: index for symbol, index in student.items() if index != blank}

    if "" in student and "" not in symbols:  # In a tokens.txt, that is how a space looks.
        student[" "] = student.pop("")
    theirs, ours = _spellings(symbols), _spellings(student)
    if all(len({key.lower() for key in keys}) == len(keys) for keys in (theirs, ours)):
        theirs = {key.lower(): symbol for key, symbol in theirs.items()}
        ours = {key.lower(): symbol for key, symbol in ours.items()}
    only_theirs = [
        s for key, s in theirs.items() if s and key not in ours and symbols[s] not in special
    ]
    only_ours = [s for key, s in ours.items() if key not in theirs and not _SPECIAL.fullmatch(key)]
    if only_theirs or only_ours:
        raise OtherTokensError(
            f"{name} and the student have different tokens. Only the teacher has "
            f"{_listed(only_theirs)}. Only the student has {_listed(only_ours)}."
        )
    to_student = dict(
        sorted((symbols[theirs[key]], student[ours[key]]) for key in theirs if key in ours)
    )
    adds_start = theirs.get(WORD_START) in _SPACES and ours.get(WORD_START) == WORD_START
    return TokenMap(to_student, num_outputs, blank, student[WORD_START] if adds_start else None)


def _student_symbols(table: Table) -> dict[str, int]:
    if isinstance(table, str | os.PathLike):
        table = read_symbols(table, allow_empty=True)
    elif isinstance(table, Sequence):
        table = {symbol: index for index, symbol in enumerate(table)}
    if not isinstance(table, Mapping) or not all(isinstance(symbol, str) for symbol in table):
        raise InputError("tokens must be the path of a tokens.txt, or the student's symbols")
    return {s: index for s, index in table.items() if not _DISAMBIGUATION.fullmatch(s)}


def _spellings(symbols: Collection[str]) -> dict[str, str]:
    """Each symbol, under a spelling in which the table's own mark of a space is "▁"."""
    if any(symbol.startswith(WORD_START) for symbol in symbols):
        return {symbol: symbol for symbol in symbols}
    if any(symbol.startswith("Ġ") and len(symbol) > 1 for symbol in symbols):  # Byte-level BPE.
        return {re.sub("[Ġ ]", WORD_START, symbol): symbol for symbol in symbols}
    space = min(_SPACES.intersection(symbols), default=None)
    return {WORD_START if symbol == space else symbol: symbol for symbol in symbols}


def _listed(symbols: list[str]) -> str:
    if not symbols:
        return "none"
    shown = " ".join(sorted(symbols, key=lambda symbol: (len(symbol), symbol))[:_MOST_LISTED])
    hidden = len(symbols) - _MOST_LISTED
    return f"{len(symbols)}: {shown}" + (f" and {hidden} more" if hidden > 0 else "")
