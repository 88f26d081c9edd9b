"""N-best lists as plain text: `utterance acoustic lm word word ...` a line.

Scores are natural logs, higher is better. An utterance alone on its line has no hypothesis.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import check_fields
from icefall_ts.formats.files import (
    PathLike,
    normalise,
    numbered_lines,
    split_fields,
    verbatim_lines,
)

_VERSION = 1
_HEADER = "# icefall_ts n-best"


class Entry(NamedTuple):
    words: Sequence[str]
    acoustic: float
    lm: float


def is_nbest(text: str) -> bool:
    """Whether it has our header, or begins with a line of an id, two scores and words."""
    first = next((line for _, line in numbered_lines(text) if line[0] != "#"), "")
    scored = re.match(r"\S+(\s+[-+]?[\d.]+(e[-+]?\d+)?){2}(\s|$)", first, re.IGNORECASE)
    # Kaldi's arcs, alignments and integer transcripts have no sign or point in these places.
    has_scores = scored is not None and bool(re.search(r"[-.]", "".join(first.split()[1:3])))
    return _is_header(text) or has_scores


def _is_header(text: str) -> bool:
    return text.split(maxsplit=3)[:3] == _HEADER.split()


def parse_nbest(text: str, path: PathLike) -> dict[str, list[Entry]]:
    lists: dict[str, list[Entry]] = {}
    for number, line in verbatim_lines(text):
        name, *fields = split_fields(line)
        if _is_header(line) and fields[2:] != [str(_VERSION)]:
            raise InputError(
                f"{path}:{number}: this release reads n-best format {_VERSION}, not {line[:40]!r}"
            )
        if name == "#":
            continue
        entries = lists.setdefault(normalise(name), [])
        if not fields:
            continue
        try:
            acoustic, lm = map(float, fields[:2])
            if not (acoustic < math.inf and lm < math.inf):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected `utterance acoustic-score lm-score word ...` (with one "
                f"score only, write 0 for the other), found {line[:80]!r}"
            ) from None
        entries.append(Entry(fields[2:], acoustic, lm))
    return lists


def format_nbest(lists: Mapping[str, Sequence[Entry]]) -> str:
    lines = [f"{_HEADER} {_VERSION}"]
    for name, entries in lists.items():
        check_fields(name, [word for entry in entries for word in entry.words])
        rows = [[name, f"{e.acoustic:.10g}", f"{e.lm:.10g}", *e.words] for e in entries]
        lines += [" ".join(row) for row in rows or [[name]]]
    return "".join(line + "\n" for line in lines)
