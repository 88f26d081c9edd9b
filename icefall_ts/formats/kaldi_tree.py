"""Kaldi's `tree` file: a ContextDependency, which holds one event map."""

from dataclasses import dataclass, field

from icefall_ts.formats.files import PathLike, write_bytes
from icefall_ts.formats.kaldi_io import KaldiReader, KaldiWriter

PDF_CLASS = -1
"""The key of the HMM state. Keys from 0 are the positions of the context."""

_BRACKETS = {"SE": "{}", "TE": "()"}


@dataclass
class EventMap:
    """One node. Its children are indexes into `KaldiTree.maps`.

    Attributes:
        kind: "CE" answers with the pdf id `value`. "SE" goes to its first child if the key `value`
            is in `members`, or else to its second. "TE" has a child for each value of that key.
            "NULL" has no answer.
    """

    kind: str
    value: int = 0
    members: tuple[int, ...] = ()
    children: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class KaldiTree:
    """A tree as its file gives it. `maps[0]` is the root."""

    context_width: int
    central_position: int
    maps: list[EventMap]


def read_kaldi_tree(path: PathLike) -> KaldiTree:
    """Read a binary or text tree of any depth."""
    reader = KaldiReader(path)
    reader.expect("ContextDependency")
    width, centre = reader.integer(), reader.integer()
    reader.expect("ToPdf")
    maps: list[EventMap] = []
    unfinished: list[tuple[EventMap, int]] = []  # With the number of children that each declares.
    while unfinished or not maps:
        node = EventMap(reader.token())
        if unfinished:
            unfinished[-1][0].children.append(len(maps))
        maps.append(node)
        if node.kind == "CE":
            node.value = reader.integer()
            if not 0 <= node.value < 2**31 - 1:
                raise reader.error(f"{node.value} is not a pdf id")
        elif node.kind in _BRACKETS:
            node.value = reader.integer()
            if not PDF_CLASS <= node.value < width:
                raise reader.error(f"key {node.value} is outside a context of {width} phones")
            if node.kind == "SE":
                node.members = reader.integers()
            unfinished.append((node, 2 if node.kind == "SE" else reader.integer()))
            reader.expect(_BRACKETS[node.kind][0])
        elif node.kind != "NULL":
            raise reader.error(f"expected CE, SE, TE or NULL, found {node.kind[:40]!r}")
        while unfinished and len(unfinished[-1][0].children) == unfinished[-1][1]:
            reader.expect(_BRACKETS[unfinished.pop()[0].kind][1])
    reader.expect("EndContextDependency")
    if not reader.at_end:
        raise reader.error("more follows the end of the tree")
    return KaldiTree(width, centre, maps)


def write_kaldi_tree(path: PathLike, tree: KaldiTree, binary: bool = True) -> None:
    """Write what Kaldi's programs read as a tree."""
    writer = KaldiWriter(binary)
    writer.token("ContextDependency")
    writer.integer(tree.context_width)
    writer.integer(tree.central_position)
    writer.token("ToPdf")
    stack: list[int | str] = ["EndContextDependency", 0]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            writer.token(item)
            writer.newline()
            continue
        node = tree.maps[item]
        writer.token(node.kind)
        if node.kind != "NULL":
            writer.integer(node.value)
        if node.kind == "SE":
            writer.integers(node.members)
        if node.kind == "TE":
            writer.integer(len(node.children), signed=False)
        if node.kind in _BRACKETS:
            writer.token(_BRACKETS[node.kind][0])
            stack += [_BRACKETS[node.kind][1], *reversed(node.children)]
    write_bytes(path, bytes(writer.data))
