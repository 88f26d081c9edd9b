"""HTK's Standard Lattice Format, with words on links or on nodes and scores in any base.

In HTK's lattices a node is the end of its word, and the links into it have the word's scores. In
PocketSphinx's it is the start, and the links out of it have them.
"""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, numbered_lines, verbatim_lines
from icefall_ts.formats.lattice_arcs import LatticeArcs, parse_id

_NOT_WORDS = {"!NULL", "!ENTER", "!EXIT", "!SENT_START", "!SENT_END", "<s>", "</s>", "<eps>"}
_SHORT_NAMES = {
    **{"VERSION": "V", "UTTERANCE": "U", "NODES": "N", "LINKS": "L", "time": "t", "WORD": "W"},
    **{"START": "S", "END": "E", "acoustic": "a", "language": "l", "ngram": "n"},
}
# A value is quoted only if the quote is closed: many tools write 'em as it is.
_FIELD = re.compile(
    r"""\s*(\w+)=(?:"((?:[^"\\]|\\.)*)"(?!\S)|'((?:[^'\\\s]|\\.| (?!\s*\w+=))+)'(?!\S)"""
    r"""|((?:\\.|\S)*))""",
    re.ASCII,
)
_SPHINX_COMMENT = re.compile(r"#.*generated\s+by\s+pocketsphinx", re.IGNORECASE)
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")

_Fields = dict[str, str]


@dataclass
class _Section:
    """The lines of one lattice, each with its number."""

    line: int
    by_sphinx: bool
    header: _Fields = field(default_factory=dict)
    nodes: list[tuple[int, _Fields]] = field(default_factory=list)
    links: list[tuple[int, _Fields]] = field(default_factory=list)


def is_slf(text: str) -> bool:
    first = next((line for _, line in numbered_lines(text) if line[0] != "#"), "")
    return re.match(r"[A-Za-z]+=", first) is not None and bool(re.search(r"\b(N|NODES)=", text))


def parse_slf(text: str, path: PathLike) -> Iterator[LatticeArcs]:
    """The lattices of a file, one after another. The scales in their headers are not applied."""
    sections: list[_Section] = []
    by_sphinx = False  # Whether a comment before the next lattice says so.
    for number, line in verbatim_lines(text):
        if line[0] == "#" or line == ".":
            by_sphinx |= _SPHINX_COMMENT.match(line) is not None
            continue
        try:
            fields = _fields(line)
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected SLF fields, `name=value` in UTF-8, found {line[:80]!r}"
            ) from None
        if "SUBLAT" in fields or ("I" in fields and "L" in fields):
            raise InputError(f"{path}:{number}: sub-lattices cannot be read; expand them first")
        is_header = "I" not in fields and "J" not in fields
        last = sections[-1] if sections else None
        if last is None or (is_header and (last.nodes or last.header.keys() & fields.keys())):
            sections.append(last := _Section(number, by_sphinx))
            by_sphinx = False
        if is_header:
            last.header.update(fields)
        else:
            (last.nodes if "I" in fields else last.links).append((number, fields))
    for section in sections:
        yield _lattice(section, path)


def format_slf(lattices: Iterable[LatticeArcs]) -> str:
    """Words on links, natural logs. The last state must be the only final one."""
    lines = []
    for lattice in lattices:
        count, times = max(lattice.finals, default=-1) + 1, lattice.times
        lines += ["VERSION=1.0", f"UTTERANCE={_escaped(lattice.name)}"]
        lines.append(f"N={count} L={len(lattice.src)}")
        lines += [f"I={s}" + ("" if times is None else f" t={times[s]:.9g}") for s in range(count)]
        lines += [
            f"J={a} S={lattice.src[a]} E={lattice.dst[a]} W={_escaped(word or '!NULL')} "
            f"a={lattice.acoustic[a]!r} l={lattice.lm[a]!r}"
            for a, word in enumerate(lattice.words)
        ]
    return "".join(line + "\n" for line in lines)


def _escaped(value: str) -> str:
    return re.sub(r"""(\\| |^['"])""", r"\\\1", value)


def _fields(line: str) -> _Fields:
    fields, place = {}, 0
    while place < len(line):
        if not (found := _FIELD.match(line, place)):
            if line[place:].lstrip().startswith("#"):
                break
            raise ValueError
        value = found[2] or found[3] or found[4] or ""
        if "\\" in value:  # HTK writes each byte outside ASCII in octal.
            raw = _ESCAPE.sub(
                lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], value.encode()
            )
            value = raw.decode()
        fields[_SHORT_NAMES.get(found[1], found[1])], place = value, found.end()
    return fields


def _lattice(section: _Section, path: PathLike) -> LatticeArcs:
    header = section.header
    lattice = LatticeArcs(header.get("U", ""), f"{path}:{section.line}")
    with _blaming(lattice.where):
        declared = parse_id(header["N"]), parse_id(header["L"])
        if declared != (len(section.nodes), len(section.links)):
            raise ValueError(
                f"the header declares {declared[0]} nodes and {declared[1]} links, but there are "
                f"{len(section.nodes)} and {len(section.links)}"
            )
        base, tscale = float(header.get("base", math.e)), float(header.get("tscale", 1))
        if not 0 <= base < math.inf or base == 1:
            raise ValueError(f"{base} is no base of a logarithm, nor 0 for probabilities")

    index: dict[int, int] = {}
    words, times = [], []
    for number, node in section.nodes:
        with _blaming(f"{path}:{number}"):
            if parse_id(node["I"]) in index:
                raise ValueError(f"node {node['I']} is defined twice")
            index[int(node["I"])] = len(index)
            words.append(_word(node))
            times += [float(node["t"]) * tscale] if "t" in node else []
    nodes_start_words = section.by_sphinx or _looks_like_sphinx(section)
    for number, link in section.links:
        with _blaming(f"{path}:{number}"):
            src, dst = _node(index, link["S"]), _node(index, link["E"])
            # The pronunciation probability counts as part of the LM score, as in Kaldi.
            lm = _log(link.get("l", link.get("n")), base) + _log(link.get("r"), base)
            word = _word(link) or words[src if nodes_start_words else dst]
            lattice.add(src, dst, word, _log(link.get("a"), base), lm)
    if not index:
        return lattice

    with _blaming(lattice.where):
        start, end = (_end(lattice, header, index, which) for which in ("start", "end"))
    lattice.start, lattice.finals = start, {end: (0.0, 0.0)}
    # One word may be on no link. It gets a link to or from a new state.
    if nodes_start_words and words[end]:
        lattice.finals = {len(index): (0.0, 0.0)}
        lattice.add(end, len(index), words[end], 0.0, 0.0)
    elif not nodes_start_words and words[start]:
        lattice.start = len(index)
        lattice.add(lattice.start, start, words[start], 0.0, 0.0)
    if len(times) == len(index):
        lattice.times = [*times, times[end] if nodes_start_words else min(times[start], 0.0)]
    return lattice


def _looks_like_sphinx(section: _Section) -> bool:
    """Whether it has just the fields that PocketSphinx writes, for a file without its comments."""
    start = next(
        (node for _, node in section.nodes if node["I"] == section.header.get("start")), {}
    )
    has_its_links = all(link.keys() == {"J", "S", "E", "a", "p"} for _, link in section.links)
    return start.get("W") == "!SENT_START" and "v" in start and has_its_links


@contextmanager
def _blaming(where: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise InputError(f"{where}: the SLF field {error.args[0]}= is missing") from None
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def _end(lattice: LatticeArcs, header: _Fields, index: dict[int, int], which: str) -> int:
    """The "start" or "end" node: the one that the header names, or that the links leave open."""
    if which in header:
        return _node(index, header[which])
    outer, inner = (lattice.src, lattice.dst) if which == "start" else (lattice.dst, lattice.src)
    candidates = set(outer) - set(inner) if outer else set(index.values())
    if not candidates:
        raise ValueError(f"the lattice is cyclic: no node can be its {which}")
    if len(candidates) > 1:
        raise ValueError(f"{len(candidates)} nodes could be the {which}; name one by {which}=")
    return candidates.pop()


def _node(index: dict[int, int], name: str) -> int:
    if parse_id(name) not in index:
        raise ValueError(f"node {name} is not defined")
    return index[int(name)]


def _word(fields: _Fields) -> str:
    word = fields.get("W", "")
    return "" if word in _NOT_WORDS else word


def _log(score: str | None, base: float) -> float:
    """A score as a natural log. Base 0 means that it is a probability."""
    if score is None:
        return 0.0
    if base:
        return float(score) * math.log(base)
    if float(score) < 0:
        raise ValueError(f"base=0 declares probabilities, but {score} is negative")
    return math.log(float(score)) if float(score) else -math.inf
