"""Conversion between Kaldi's event maps and the tables of a `Tree`."""

import itertools
import re

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.kaldi_tree import (
    PDF_CLASS,
    EventMap,
    KaldiTree,
    read_kaldi_tree,
    write_kaldi_tree,
)
from icefall_ts.formats.symbols import read_symbols, write_symbols
from icefall_ts.trees.tables import MAX_STATES, NO_LEAF, TableBuilder, TreeTables, centre_position

_NULL = EventMap("NULL")


def read_phones(path: PathLike) -> tuple[str, ...]:
    """The symbols of a phones.txt or tokens.txt by id, without the disambiguation symbols."""
    table = {i: s for s, i in read_symbols(path).items() if not re.fullmatch(r"#\d+", s)}
    table.setdefault(0, "<eps>")
    for index in range(max(len(table), 2)):
        if index not in table:
            raise InputError(f"{path}: no phone has id {index}; the ids must have no gaps")
    return tuple(table[index] for index in range(len(table)))


def read_tables(tree_path: PathLike, phones_path: PathLike, num_states: int | None) -> TreeTables:
    """For each centre phone and state, keep the questions that are about the neighbours."""
    source, phones = read_kaldi_tree(tree_path), read_phones(phones_path)
    maps, width, centre = source.maps, source.context_width, source.central_position
    if (width, centre) not in ((1, 0), (2, 1), (3, 1)):
        raise InputError(
            f"{tree_path}: context width {width} with central position {centre}; only monophone, "
            "left-biphone and triphone trees can be used"
        )
    for node in maps:
        named = node.members or [i for i, c in enumerate(node.children) if maps[c].kind != "NULL"]
        asks_phone = node.value != PDF_CLASS and (node.kind == "TE" or node.members)
        if asks_phone and not all(0 <= phone < len(phones) for phone in named):
            raise InputError(f"{tree_path}: asks about phones that {phones_path} lacks")
    num_states = _count_states(maps) if num_states is None else num_states
    if not 1 <= num_states <= MAX_STATES:
        raise InputError(f"{tree_path}: {num_states} states a phone; the limit is {MAX_STATES}")

    builder = TableBuilder(phones, width, num_states)
    for phone, state in itertools.product(range(1, len(phones)), range(num_states)):
        known = {centre: phone, PDF_CLASS: state}
        root = _follow(maps, 0, known)
        if root.kind == "NULL" and state == 0:
            raise InputError(f"{tree_path}: has no leaf for {phones[phone]!r} of {phones_path}")
        stack = [] if root.kind == "NULL" else [(builder.root(phone, state), root)]
        while stack:
            slot, node = stack.pop()
            if node.kind == "CE":
                builder.answer(slot, node.value)
                continue
            sets = [node.members, ()] if node.kind == "SE" else [(p,) for p in range(len(phones))]
            children = (_follow(maps, child, known) for child in node.children)
            branches = [branch for branch in zip(sets, children) if branch[1].kind != "NULL"]
            if not branches:
                raise InputError(f"{tree_path}: a question about {phones[phone]!r} has no answer")
            # The last branch also takes the contexts for which Kaldi has no answer.
            for members, child in branches[:-1]:
                question = np.zeros(len(phones), dtype=bool)
                question[list(members)] = True
                yes, slot = builder.ask(slot, node.value // 2, question)
                stack.append((yes, child))
            stack.append((slot, branches[-1][1]))
    return builder.tables(1 + max(node.value for node in maps if node.kind == "CE"))


def _follow(maps: list[EventMap], index: int, known: dict[int, int]) -> EventMap:
    """The first node from `index` down that the `known` keys do not answer."""
    node = maps[index]
    while node.kind in ("SE", "TE") and node.value in known:
        value = known[node.value]
        branch = value if node.kind == "TE" else int(value not in node.members)
        node = maps[node.children[branch]] if branch < len(node.children) else _NULL
    return node


def _count_states(maps: list[EventMap]) -> int:
    """Kaldi asks whether the state is in {0}, {0, 1} and so on, always leaving out the last."""
    counts = [1]
    for node in maps:
        if node.value == PDF_CLASS:
            counts.append(len(node.children) if node.kind == "TE" else len(node.members) + 1)
            counts.append(max(node.members, default=0) + 1)
    return max(counts)


def write_tables(
    tree: TreeTables, tree_path: PathLike, phones_path: PathLike | None, binary: bool
) -> None:
    """A table of centre phones, in each a table of states, and below those our questions."""
    centre = centre_position(tree.context_width)
    maps = [EventMap("TE", centre), _NULL]

    def add(node: EventMap) -> int:
        maps.append(node)
        return len(maps) - 1

    def link_to(link: int) -> int:
        return 1 if link == NO_LEAF else add(EventMap("CE", ~link)) if link < 0 else 2 + link

    for side, question, _, _ in tree.nodes.tolist():
        add(EventMap("SE", 2 * side, tuple(np.flatnonzero(tree.questions[question]).tolist())))
    for index, links in enumerate(tree.nodes[:, 2:].tolist()):
        maps[2 + index].children = [link_to(link) for link in links]
    maps[0].children.append(1)
    for roots in tree.roots[1:].tolist():
        states = [link_to(root) for root in roots]
        while states and states[-1] == 1:
            states.pop()
        maps[0].children.append(add(EventMap("TE", PDF_CLASS, children=states)))
    write_kaldi_tree(tree_path, KaldiTree(tree.context_width, centre, maps), binary)
    if phones_path is not None:
        write_symbols(phones_path, {p: i for i, p in enumerate(["<eps>", *tree.phones[1:]])})
