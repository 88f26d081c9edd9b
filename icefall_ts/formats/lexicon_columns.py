"""Noticing a lexicon whose columns are not `word [probability] token token ...`.

Any file of two or more columns parses as a lexicon, so only the look of the whole can tell. A
column whose meaning is evident is dropped. Other faults are refused, and doubts are logged.
"""

import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, split_fields

logger = logging.getLogger(__name__)

_LAYOUT = "a lexicon has `word [probability] token token ...` on each line"
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_HEADER = re.compile(r"words?\W+(pron|phon|transcription)[\w ]*", re.IGNORECASE)
_SEPARATORS = {":", "=", "->", "=>", ",", ";"}
_FEWEST_WORDS = 5  # In fewer, any pattern may be chance.


class Row(NamedTuple):
    """An entry, with the number of its line."""

    line: int
    word: str
    tokens: list[str]


def check_tabs(lines: Sequence[tuple[int, str]], path: PathLike) -> None:
    """Where tabs separate columns and spaces separate tokens, the tabs must fit the layout."""
    tabbed = {number: _text_columns(line) for number, line in lines if "\t" in line}
    tabbed = {number: columns for number, columns in tabbed.items() if len(columns) > 1}
    if 2 * len(tabbed) <= len(lines):
        return
    tokens = {token for columns in tabbed.values() for token in columns[-1]}
    for number, ((word, *more), *_) in tabbed.items():
        if more and not tokens.issuperset(more) and not _NUMBER.fullmatch(more[0]):
            raise InputError(
                f"{path}:{number}: the column before the tab, {' '.join([word, *more])[:60]!r}, is "
                f"not one word; {_LAYOUT}, so put the word first, with _ for any space in it"
            )
    wide = [
        number for number, (_, *rest) in tabbed.items() if rest[1:] and any(c[1:] for c in rest)
    ]
    if 2 * len(wide) > len(lines):
        raise InputError(
            f"{path}:{wide[0]}: has a column besides the word and its tokens; {_LAYOUT}, so cut "
            "that column out"
        )


def _text_columns(line: str) -> list[list[str]]:
    """The fields of each column, without probabilities and HTK's output symbols."""
    first, *rest = filter(None, map(split_fields, line.split("\t")))

    def is_extra(field: str) -> bool:
        return field == first[0] or field[0] == "[" or _NUMBER.fullmatch(field) is not None

    return [first, *(c for c in rest[:-1] if c[1:] or not is_extra(c[0])), *rest[-1:]]


def without_labels(rows: list[Row], path: PathLike) -> list[Row]:
    """The rows without a header, and without a second column that evidently holds no token.

    That is HTK's `[output symbol]`, the word again as in Kaldi's align_lexicon.txt, or a `:`.
    """
    if rows[1:] and _HEADER.fullmatch(" ".join([rows[0].word, *rows[0].tokens])):
        logger.warning("%s:%d: is taken for a header, and left out", path, rows[0].line)
        rows = rows[1:]
    later = {token for row in rows for token in row.tokens[1:]}
    repeats = any(len(row.word) > 1 and row.word not in later for row in rows) and all(
        row.tokens[:1] == [row.word] for row in rows
    )
    seconds = {row.tokens[0] for row in rows if row.tokens}
    is_separator = len(seconds) == 1 and seconds <= _SEPARATORS

    def is_label(field: str) -> bool:
        return repeats or is_separator or (field[0] + field[-1] == "[]" and field not in later)

    return [
        row._replace(tokens=row.tokens[1:]) if row.tokens[1:] and is_label(row.tokens[0]) else row
        for row in rows
    ]


def check_rows(rows: Sequence[Row], comments: Mapping[int, list[str]], path: PathLike) -> None:
    """Refuse columns that cannot be words or tokens, and log those that do not look it.

    Args:
        comments: by line, the fields after a `#` that stands alone.
    """
    inventory = {token for row in rows for token in row.tokens}
    _check_numbers(rows, inventory, path)
    if nearly_all([re.search(r".[,;|].", row.word) is not None for row in rows]):
        raise InputError(
            f"{path}:{rows[0].line}: the first field, {rows[0].word[:60]!r}, holds several "
            f"columns; {_LAYOUT}, separated by spaces or tabs"
        )
    if nearly_all([row.word[0] == row.word[-1] == '"' for row in rows]):
        raise InputError(
            f"{path}:{rows[0].line}: the columns are quoted, as in {rows[0].word[:60]}; {_LAYOUT}, "
            "without quotes"
        )
    doubts = [
        (line, f"what follows # is dropped as a comment, but looks like tokens: {' '.join(rest)}")
        for line, rest in comments.items()
        if rest and inventory.issuperset(rest)
    ][:1]
    doubts += [
        (row.line, f"{field!r} is one field; if it is meant as two, use an ordinary space")
        for row in rows
        for field in (row.word, *row.tokens)
        if not field.isascii() and _hides_token(field, inventory)
    ][:1]
    for line, doubt in doubts or _word_like_tokens(rows):
        logger.warning("%s:%d: %s", path, line, doubt)


def _check_numbers(rows: Sequence[Row], inventory: set[str], path: PathLike) -> None:
    numbers = {token for token in inventory if _NUMBER.fullmatch(token)}
    if numbers == inventory:  # Tokens may be numbered.
        return
    for place, name in ((0, "first"), (-1, "last")):
        column = [row.tokens[place] for row in rows]
        # A tone may end each word, but is one digit.
        may_be_tones = place == -1 and all(len(field) == 1 for field in column)
        if nearly_all([field in numbers for field in column]) and not may_be_tones:
            if place == -1 and all(field.isdecimal() for field in column):
                logger.warning("%s: each line ends in a number, which is taken for a token", path)
            elif len(rows) > 1:
                raise InputError(
                    f"{path}:{rows[0].line}: the {name} token of each word is a number, such as "
                    f"{column[0][:20]!r}; {_LAYOUT}, so cut that column out, or give a probability "
                    "with a decimal point after the word"
                )


def _hides_token(field: str, inventory: set[str]) -> bool:
    """Whether a no-break space or the like joins a token to what stands before or after it."""
    parts = field.split()
    return parts != [field] and bool(parts) and (field in inventory or parts[-1] in inventory)


def _word_like_tokens(rows: Sequence[Row]) -> list[tuple[int, str]]:
    """Real tokens are shared among words. An id, or an unsplit pronunciation, is not."""
    uses = Counter(token for _, token in {(row.word, t) for row in rows for t in row.tokens})
    for place in (0, -1):
        column = [row.tokens[place] for row in rows]
        is_long = len("".join(column)) > 2 * len(column) or len(column) > 50
        if len(rows) >= _FEWEST_WORDS and is_long and nearly_all([uses[t] == 1 for t in column]):
            doubt = (
                f"nearly every word has a token of its own, such as {column[-1][:40]!r} for "
                f"{rows[-1].word[:40]!r}; unless tokens are whole words, mend the columns: "
                f"{_LAYOUT}"
            )
            return [(rows[-1].line, doubt)]
    return []


def nearly_all(truths: Sequence[bool]) -> bool:
    """Whether nine in ten lines show a pattern, which a few special entries may break."""
    return sum(truths) >= 0.9 * len(truths)
