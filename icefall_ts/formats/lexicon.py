"""Pronunciation lexicons: Kaldi's lexicon.txt and lexiconp.txt, CMUdict and Sphinx .dic."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, read_lines, write_text

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_FRACTION = re.compile(r"[-+]?((\d+[.,]\d*|[.,]\d+)([eE][-+]?\d+)?|\d+[eE][-+]\d+)")
_RESERVED = re.compile(r"<eps>|#\d+")


class Pronunciation(NamedTuple):
    """One way to say a word."""

    word: str
    tokens: tuple[str, ...]
    probability: float = 1.0


def read_lexicon(path: PathLike, literal: bool = False) -> list[Pronunciation]:
    """Read `word [probability] token token ...` lines, in order. A repeated entry counts once.

    `WORD(2)` is a further pronunciation of `WORD`. A line that starts with `;;;` is a comment,
    and so is what follows a `#` or `##` that stands alone.

    Args:
        literal: read a lang directory's lexicon.txt as icefall does, with no comments, variants
            or probabilities, since a word piece may look like any of those.
    """
    split = str.split if literal else _fields
    rows = [(number, fields) for number, line in read_lines(path) if (fields := split(line))]
    if not rows:
        raise InputError(f"{path}: holds no pronunciations")
    # A bare 1 is a probability only in a file of probabilities; elsewhere it may name a token.
    seconds = {fields[1] for _, fields in rows if len(fields) > 1}
    weighted = seconds == {"1"} or any(_FRACTION.fullmatch(field) for field in seconds)
    entries: dict[tuple[str, tuple[str, ...]], float] = {}
    for number, (word, *tokens) in rows:
        place, probability = f"{path}:{number}", 1.0
        if (
            weighted
            and not literal
            and tokens
            and (tokens[0].isdecimal() or _FRACTION.fullmatch(tokens[0]))
        ):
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
    return [Pronunciation(*entry, probability) for entry, probability in entries.items()]


def write_lexicon(
    path: PathLike, lexicon: Iterable[Pronunciation], probabilities: bool = False
) -> None:
    """Write lexicon.txt, or lexiconp.txt with `probabilities`."""
    lines = (
        " ".join([word, repr(float(probability)), *tokens] if probabilities else [word, *tokens])
        for word, tokens, probability in lexicon
    )
    write_text(path, "".join(f"{line}\n" for line in lines))


def _fields(line: str) -> list[str]:
    fields = [] if line.startswith(";;;") else line.split()
    return fields[: next((i for i, field in enumerate(fields) if field in ("#", "##")), None)]


def _probability(field: str, place: str) -> float:
    if "," in field or not 0 < float(field) <= 1:
        raise InputError(
            f"{place}: a probability is above 0 and at most 1, with a decimal point, "
            f"not {field[:40]!r}"
        )
    return float(field)
