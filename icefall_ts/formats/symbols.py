"""Symbol tables such as tokens.txt and words.txt: one `symbol id` pair a line."""

from collections.abc import Mapping

from icefall_ts.errors import InputError
from icefall_ts.formats.files import (
    PathLike,
    read_verbatim,
    split_fields,
    verbatim_lines,
    write_text,
)
from icefall_ts.formats.word_table import WordTable


def read_symbols(path: PathLike, allow_empty: bool = False) -> WordTable[int]:
    """Symbol, exactly as it is written, to id. A symbol or an id that stands twice is an error.

    Args:
        allow_empty: An id alone on its line belongs to the symbol "".
    """
    table: dict[str, int] = {}
    owners: dict[int, str] = {}
    for number, line in verbatim_lines(read_verbatim(path)):
        fields = split_fields(line.rstrip())
        if allow_empty and len(fields) == 1:
            fields.insert(0, "")
        if len(fields) != 2 or not fields[1].isdecimal() or len(fields[1]) > 9:
            raise InputError(f"{path}:{number}: expected `symbol id`, found {line[:80]!r}")
        symbol, index = fields[0], int(fields[1])
        if symbol in table:
            raise InputError(f"{path}:{number}: {symbol!r} already has id {table[symbol]}")
        if index in owners:
            raise InputError(f"{path}:{number}: id {index} already belongs to {owners[index]!r}")
        table[symbol], owners[index] = index, symbol
    if not table:
        raise InputError(f"{path}: holds no symbols")
    return WordTable(table)


def write_symbols(path: PathLike, table: Mapping[str, int]) -> None:
    """Write a table in order of id."""
    rows = sorted(table.items(), key=lambda row: row[1])
    write_text(path, "".join(f"{symbol} {index}\n" for symbol, index in rows))
