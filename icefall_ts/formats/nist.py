"""What NIST's CTM and STM files share: comments, placeholders, and the look of their lines."""

import re

from icefall_ts.formats.files import split_fields

_PLACEHOLDER = re.compile(r"<?(n/?a|none|null|[-+]?nan|[-+]?inf(inity)?|unk)>?|[-*?_]+", re.I)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I)
_TIME_COLUMNS = {"ctm": slice(2, 4), "stm": slice(3, 5)}


def is_placeholder(field: str) -> bool:
    """Whether a field says that there is no number, as `NA`, `<NA>`, `*`, `nan` and `inf` do."""
    return _PLACEHOLDER.fullmatch(field) is not None


def timed_fields(line: str) -> list[str]:
    """The fields of a line; none if it is a comment."""
    if line.startswith((";", "**")):
        return []
    fields = split_fields(line)
    # With too few fields for a CTM or an STM, other spaces must be what separates them.
    return fields if len(fields) >= 5 else line.split()


def timed_format(rows: list[list[str]], suffix: str) -> str | None:
    """Whether the fields of a file's lines are those of a "ctm" or an "stm", or neither (None)."""
    fitting = {
        format: [row for row in rows if len(row) >= 5 and all(map(_is_time, row[times]))]
        for format, times in _TIME_COLUMNS.items()
    }
    formats = [format for format, fit in fitting.items() if 2 * len(fit) > len(rows)]
    if not formats:
        return None
    format = formats[0]
    # Both fit a CTM whose words are numbers, and an STM whose speakers are.
    if len(formats) == 2 and not any("." in row[2] for row in fitting["ctm"]):
        format = "stm"
    if format == suffix:
        return format
    fit = fitting[format]
    # Kaldi text may hold numbers in those places too, but it never repeats an id.
    if len({row[0] for row in rows}) == len(rows):
        has_channels = all(len(row[1]) == 1 for row in rows)
        has_fractions = all("." in "".join(row[_TIME_COLUMNS[format]]) for row in fit)
        if len(fit) < len(rows) or not (has_channels or has_fractions):
            return None
    is_word_ids = all(field.isdecimal() for row in fit for field in row[1:])
    return None if is_word_ids else format


def _is_time(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None or is_placeholder(field)
