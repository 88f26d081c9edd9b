"""NIST's global mapping files: rules `A => B / C __ D` that rewrite text before it is scored."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, decode_text, numbered_lines, read_bytes, split_fields

logger = logging.getLogger(__name__)

_SECTION = re.compile(r';;\s*INPUT_DEPENDENT_APPLICATION\s*=\s*"([^"]*)"')
_HEADER = re.compile(r"""\*\s*(\w+)\s*(?:=\s*)?['"]?([^'"]*)""")
_FAULTS_SHOWN = 5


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
        return split_fields(re.sub(r"\(([^()]*)\)", _each_optional, "".join(pieces)))


def _each_optional(found: re.Match[str]) -> str:
    has_alternatives = "{" in found[1] and "/" in found[1]
    tokens = split_fields(re.sub(r"([{}])", r" \1 ", found[1]) if has_alternatives else found[1])
    return " ".join(token if token in ("{", "/", "}", "@") else f"({token})" for token in tokens)


def read_glm(path: PathLike, reference: bool, format: str | None = None) -> WordMap:
    """The rules for references, or else for hypotheses.

    Args:
        format: of the text to rewrite, for the sections that name one. By default it is "stm" for
            references and "ctm" for hypotheses.
    """
    return parse_glm(read_glm_text(path), path, reference, format)


def read_glm_text(path: PathLike) -> str:
    """The text of a GLM. What is not Unicode is Latin-1, in which NIST's own files are."""
    data = read_bytes(path)
    try:
        return decode_text(data, path)
    except InputError:
        if b"\0" in data:
            raise
    lines, latin = data.splitlines(), []
    for index, line in enumerate(lines):
        try:
            line.decode()
        except UnicodeDecodeError:
            lines[index] = line.decode("latin-1").encode()
            latin.append(index)
    logger.warning(
        "%s:%d: is not UTF-8, so it is read as Latin-1: %r",
        *(path, latin[0] + 1, lines[latin[0]].decode()[:80]),
    )
    return decode_text(b"\n".join([*lines, b""]), path)


def parse_glm(text: str, path: PathLike, reference: bool, format: str | None = None) -> WordMap:
    """As `read_glm`. Faults that can be mended are logged for references only, and so once."""
    names = (format or "stm", "ref") if reference else (format or "ctm", "hyp")
    comment = _comment_mark(text)
    rules: list[Rule] = []
    faults: list[str] = []
    applies, minds_case, count = True, False, 0
    for number, line in numbered_lines(text):
        place = f"{path}:{number}"
        if section := _SECTION.match(line):
            applies = _names_any(section[1], names, place)
        line = line.partition(";;")[0].partition(comment)[0].strip()
        if (header := _HEADER.match(line)) and "=>" not in line:
            setting, is_on = header[1].lower(), header[2].strip().upper()[:1] not in ("F", "N")
            if setting == "copy_no_hit" and not is_on:
                raise InputError(f"{place}: copy_no_hit is off, so most words would be lost")
            if setting == "case_sensitive":
                minds_case = is_on
        elif line:
            rule, fault = _rule(line, place)
            count += 1
            # csrfilt.sh puts the text into upper case, though only its ASCII letters.
            if minds_case and re.search("[a-z]", rule.before + rule.source + rule.after):
                fault = "is in lower case, so it never applies unless case_sensitive is 'F'"
            elif applies:
                rules.append(Rule._make(part.upper() for part in rule))
            if fault:
                faults.append(f"{place}: the rule {fault}")
    if not count:
        raise InputError(f"{path}: holds no rules")
    for fault in faults[:_FAULTS_SHOWN] if reference else ():
        logger.warning("%s", fault)
    if reference and faults[_FAULTS_SHOWN:]:
        logger.warning("%s: %d more rules have such faults", path, len(faults) - _FAULTS_SHOWN)
    return WordMap(rules)


def _comment_mark(text: str) -> str:
    """A GLM opens with a comment, and so says what begins one."""
    found = re.match(r"([#;%!]+)\s(?!.*=>)", text)
    return found[1] if found else ";;"


def _names_any(pattern: str, names: Sequence[str], place: str) -> bool:
    try:
        return any(re.search(pattern.lower(), name) for name in names)
    except re.error:
        raise InputError(f"{place}: {pattern[:40]!r} is not a regular expression") from None


def _rule(line: str, place: str) -> tuple[Rule, str]:
    """The rule as it is evidently meant, and what had to be mended for that."""
    source, arrow, rest = line.partition("=>")
    if not arrow or not _unquoted(source):
        raise InputError(f"{place}: expected `A => B` or `A => B / C __ D`, found {line[:80]!r}")
    # The context follows the last slash that is not within brackets or braces.
    masked = re.sub(r"\[[^\[\]]*\]|\{[^{}]*\}", lambda found: "x" * len(found[0]), rest)
    slash = masked.rfind("/")
    target, context = (rest, "__") if slash < 0 else (rest[:slash], rest[slash + 1 :])
    before, gap, after = context.partition("__" if "__" in context else "_")
    fault = ""
    if not gap:
        before, fault = "", "has no __ in its context, and applies everywhere"
    target = _unquoted(target)
    has_stray_brace = "/" in target and target.count("{") != target.count("}")
    if has_stray_brace or target.count("[") != target.count("]"):
        target = re.sub(r"[\[\]{}]", "", target).strip()
        target = f"{{{target}}}" if "/" in target else target
        fault = f"has an unmatched bracket or brace, and is taken to give {target[:80]!r}"
    return Rule(_unquoted(source), target, _unquoted(before), _unquoted(after)), fault


def _unquoted(field: str) -> str:
    field = field.strip()
    if len(field) > 1 and field[0] + field[-1] in ("[]", '""'):
        return field[1:-1]
    # Apostrophes quote spaces, but belong to a word such as 'n'.
    return field[1:-1] if re.fullmatch(r"'(.*\s.*)?'", field) else field
