"""NIST's global mapping files: rules `A => B / C __ D` that rewrite text before it is scored."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, read_lines

_SECTION = re.compile(r';;\s*INPUT_DEPENDENT_APPLICATION\s*=\s*"([^"]*)"')
_HEADER = re.compile(r"""\*\s*(\w+)\s*(?:=\s*)?['"]?([^'"]*)""")
_INPUT_NAMES = {True: {"stm", "ref"}, False: {"ctm", "hyp"}}


class Rule(NamedTuple):
    """Write `source` as `target` where it stands between `before` and `after`."""

    source: str
    target: str
    before: str = ""
    after: str = ""


class WordMap:
    """Rewrites from left to right, by the first rule that fits, as NIST's csrfilt.sh does."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._rules: dict[str, list[tuple[int, Rule]]] = {}
        self._lengths: dict[str, set[int]] = {}
        for rank, rule in enumerate(rules):
            self._rules.setdefault(rule.source, []).append((rank, rule))
            self._lengths.setdefault(rule.source[0], set()).add(len(rule.source))

    def __call__(self, words: Sequence[str]) -> list[str]:
        """The words in upper case, rewritten. They may gain `(optional)` and `{ a / b }` markup."""
        text = f" {' '.join(words)} ".upper().replace("(", "( ").replace(")", " )")
        pieces, place = [], 0
        while place < len(text):
            fitting = [
                (rank, rule)
                for length in self._lengths.get(text[place], ())
                for rank, rule in self._rules.get(text[place : place + length], ())
                if text.endswith(rule.before, 0, place)
                and text.startswith(rule.after, place + len(rule.source))
            ]
            rule = min(fitting)[1] if fitting else Rule(text[place], text[place])
            pieces.append(rule.target)
            place += len(rule.source)
        return re.sub(r"\(([^()]*)\)", _each_optional, "".join(pieces)).split()


def _each_optional(found: re.Match[str]) -> str:
    tokens = re.sub(r"([{}])", r" \1 ", found[1]).split()
    return " ".join(token if token in ("{", "/", "}", "@") else f"({token})" for token in tokens)


def read_glm(path: PathLike, reference: bool) -> WordMap:
    """The rules for references (the sections for "stm" or "ref"), or else for hypotheses."""
    rules, applies, count = [], True, 0
    for number, line in read_lines(path):
        if section := _SECTION.match(line):
            applies = bool(_INPUT_NAMES[reference] & set(re.findall(r"\w+", section[1].lower())))
        line = line.partition(";;")[0].strip()
        if (header := _HEADER.match(line)) and "=>" not in line:
            if header[1].lower() == "copy_no_hit" and header[2].strip().upper()[:1] in ("F", "N"):
                raise InputError(
                    f"{path}:{number}: copy_no_hit is off, so most words would be lost"
                )
        elif line:
            rule = _rule(line.upper(), f"{path}:{number}")
            rules += [rule] * applies
            count += 1
    if not count:
        raise InputError(f"{path}: holds no rules")
    return WordMap(rules)


def _rule(line: str, place: str) -> Rule:
    source, arrow, rest = line.partition("=>")
    # A slash within brackets or braces belongs to the target.
    masked = re.sub(r"\[[^\[\]]*\]|\{[^{}]*\}", lambda found: "x" * len(found[0]), rest)
    slash = masked.find("/")
    target, context = (rest, "__") if slash < 0 else (rest[:slash], rest[slash + 1 :])
    before, gap, after = context.partition("__" if "__" in context else "_")
    rule = Rule(*map(_unquoted, (source, target, before, after)))
    if not (arrow and gap and rule.source) or rule.target.count("{") != rule.target.count("}"):
        raise InputError(f"{place}: expected `A => B` or `A => B / C __ D`, found {line[:80]!r}")
    return rule


def _unquoted(field: str) -> str:
    field = field.strip()
    return field[1:-1] if len(field) > 1 and field[0] + field[-1] in ("[]", "''") else field
