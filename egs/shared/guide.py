"""Applies the diffs that the manual of the releases showed to the source of an icefall recipe."""

import re
import textwrap
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
_LINES = Path(__file__).with_name("released-lines")


def patched(source: str, section: str, page: str = "lf-mmi-recipes.md") -> str:
    """`source` with every diff under one heading of `page` applied to it."""
    text = (_LINES / page).read_text(encoding="utf-8")
    found = re.search(rf"^#+ {re.escape(section)}\n(.*?)(?=^##+ |\Z)", text, re.DOTALL | re.M)
    diffs = re.findall(r"```diff\n(.*?)```", found[1], re.DOTALL) if found else []
    if not diffs:
        raise ValueError(f"{_LINES / page} has no diffs under the heading {section!r}")
    for diff in diffs:
        lines = diff.splitlines(keepends=True)
        old = "".join(line[1:] or "\n" for line in lines if not line.startswith("+"))
        new = "".join(line[1:] or "\n" for line in lines if not line.startswith("-"))
        source = replaced(source, old, new)
    return source


def replaced(source: str, old: str, new: str) -> str:
    """`source` with the whole lines `old` changed to `new`, at whatever depth they stand."""
    depths = [" " * columns for columns in range(0, 24, 4)]
    fitting = [depth for depth in depths if "\n" + textwrap.indent(old, depth) in source]
    if len(fitting) != 1:
        raise ValueError(f"the recipe has these lines at {len(fitting)} depths, not one:\n{old}")
    before, after = (textwrap.indent(lines, fitting[0]) for lines in (old, new))
    return source.replace("\n" + before, "\n" + after)
