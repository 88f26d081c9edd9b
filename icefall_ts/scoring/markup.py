"""NIST's markup of transcripts: `(optional)` words and `{ one / the other / @ }` alternations."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.scoring.edit_distance import Step, align_costs
from icefall_ts.scoring.word_edits import (
    SCLITE_GAP,
    SCLITE_NO_WORD,
    SCLITE_OPTIONAL,
    SCLITE_SUBSTITUTION,
    Pair,
    word_pairing,
)

# With alternatives on both sides, all pairs of words are tried up to this many. Beyond it, only
# those within a margin of the alignment with one reading of the hypothesis.
_MAX_JOINT_PAIRS, _MARGIN = 250_000, 20
_WORD, _IN_ALTERNATION = re.compile("[^ ]+"), re.compile("[^ /]+")


@dataclass
class _Network:
    """Arcs whose paths are the readings of a transcript. "" is no word."""

    src: list[int] = field(default_factory=list)
    dst: list[int] = field(default_factory=list)
    words: list[str] = field(default_factory=list)

    @property
    def has_alternatives(self) -> bool:
        return self.src != list(range(len(self.src)))

    def path(self, arcs: Sequence[int]) -> "_Network":
        """The network of one reading."""
        size = len(arcs)
        return _Network(list(range(size)), list(range(1, size + 1)), [self.words[a] for a in arcs])


def align_marked_up(ref: Sequence[str], hyp: Sequence[str], characters: bool = False) -> list[Pair]:
    """The alignment of `sclite -D`, with the best alternatives of each side.

    An optional word, on either side, that the other side lacks counts as a correct word.

    Args:
        characters: align the characters of the words.
    """
    first, second = _network(ref, True, characters), _network(hyp, False, characters)
    pairs: list[Pair] = []
    for i, j in _align(first, second):
        said = "" if i is None else first.words[i]
        heard = "" if j is None else second.words[j]
        if not heard and _is_optional(said):
            heard = said
        if not said and _is_optional(heard):
            said = heard
        if said or heard:
            pairs.append((_bare(said) or None, _bare(heard) or None))
    return pairs


def closest_reading(ref: Sequence[str], hyp: Sequence[str]) -> list[str]:
    """The hypothesis with those of its alternatives that match the reference best."""
    network = _network(hyp, False)
    if not network.has_alternatives:
        return list(hyp)
    arcs = [j for _, j in _align(_network(ref, True), network) if j is not None]
    return [word for word in network.path(arcs).words if word]


def marked_up_characters(words: Sequence[str]) -> list[str]:
    """The words split into characters. Those of an optional word are optional."""
    return [
        f"({character})" if _is_optional(word) else character
        for word in words
        for character in _bare(word)
        if not character.isspace()
    ]


def _is_optional(word: str) -> bool:
    return len(word) > 2 and word[0] == "(" and word[-1] == ")"


def _bare(word: str) -> str:
    return word[1:-1] if _is_optional(word) else word


def _gap_cost(word: str) -> float:
    if not word:
        return SCLITE_NO_WORD
    return SCLITE_OPTIONAL if _is_optional(word) else SCLITE_GAP


def _align(ref: _Network, hyp: _Network) -> list[Step]:
    if not hyp.has_alternatives:
        return _align_with_path(ref, hyp)
    size = len(hyp.words) + 1
    if len(ref.words) * size <= _MAX_JOINT_PAIRS:
        return _align_networks(ref, hyp, [range(size)] * (len(ref.words) + 1))
    shortest = [j for j, _ in _align_with_path(hyp, _Network()) if j is not None]
    # The first and the last column that this alignment has in each row that it passes.
    passed, row, column = {0: (0, 0)}, 0, 0
    for i, j in _align_with_path(ref, hyp.path(shortest)):
        row = row if i is None else i + 1
        column = column if j is None else shortest[j] + 1
        passed[row] = (passed.get(row, (column,))[0], column)
    band = []
    for row in range(len(ref.words) + 1):
        first, last = passed.get(row, (column, column))
        band.append(range(max(first - _MARGIN, 0), min(last + _MARGIN + 1, size)))
        column = last
    return _align_networks(ref, hyp, band)


def _align_with_path(network: _Network, path: _Network) -> list[Step]:
    first, second = ([_bare(word) for word in side.words] for side in (network, path))
    deletion, insertion = (np.array([_gap_cost(w) for w in side.words]) for side in (network, path))
    pairing = word_pairing(first, second, SCLITE_SUBSTITUTION)
    return align_costs(pairing, deletion, insertion, (network.src, network.dst))


def _align_networks(ref: _Network, hyp: _Network, band: Sequence[range]) -> list[Step]:
    """`align_costs` with a network on both sides. Arcs count from 1 here, and 0 is the start.

    `band` gives, for each arc of `ref`, the arcs of `hyp` to try.
    """
    (ref_before, ref_last), (hyp_before, hyp_last) = _earlier_arcs(ref), _earlier_arcs(hyp)
    said, heard = (["", *map(_bare, side.words)] for side in (ref, hyp))
    deletion, insertion = ([0.0, *map(_gap_cost, side.words)] for side in (ref, hyp))
    cost: list[dict[int, float]] = [defaultdict(lambda: math.inf) for _ in said]

    def moves(i: int, j: int) -> list[tuple[float, int, int]]:
        """(cost, the cell before) of each way into a cell, in the order that settles ties."""
        pairing = 0 if said[i] == heard[j] else SCLITE_SUBSTITUTION
        ways = [(cost[a][b] + pairing, a, b) for a in ref_before[i] for b in hyp_before[j]]
        ways += [(cost[i][b] + insertion[j], i, b) for b in hyp_before[j]]
        return ways + [(cost[a][j] + deletion[i], a, j) for a in ref_before[i]]

    def first_cheapest(ways: list[tuple[float, int, int]]) -> tuple[int, int]:
        return min(ways, key=lambda way: round(way[0], 6))[1:]

    for i in range(len(said)):
        for j in band[i]:
            cost[i][j] = min(moves(i, j))[0] if i or j else 0.0
    steps: list[Step] = []
    i, j = first_cheapest([(cost[a][b], a, b) for a in ref_last for b in hyp_last])
    while i or j:
        a, b = first_cheapest(moves(i, j))
        steps.append((None if a == i else i - 1, None if b == j else j - 1))
        i, j = a, b
    return steps[::-1]


def _earlier_arcs(network: _Network) -> tuple[list[list[int]], list[int]]:
    """The arcs that may come before each arc, and those that may come last. 0 is the start."""
    into = {0: [0]}
    for arc, state in enumerate(network.dst, start=1):
        into.setdefault(state, []).append(arc)
    return [[], *(into[state] for state in network.src)], into[max(into)]


def _network(transcript: Sequence[str], is_reference: bool, characters: bool = False) -> _Network:
    network, state = _Network(), 0
    ending: list[int] = []  # The arcs that end in `state`.
    # For each open brace: its state, and the last arcs of the alternatives read so far.
    open_braces: list[tuple[int, list[int]]] = []

    def add(word: str) -> None:
        nonlocal state, ending
        network.src.append(state)
        state, ending = len(network.src), [len(network.words)]
        network.dst.append(state)
        network.words.append(word)

    for token, is_markup in _tokens(transcript, is_reference):
        if not is_markup:
            for word in marked_up_characters([token]) if characters else [token]:
                add(word)
        elif token == "@":
            add("")
        elif token == "{":
            open_braces.append((state, []))
        else:
            if state == open_braces[-1][0]:
                add("")
            open_braces[-1][1].extend(ending)
            if token == "/":
                state = open_braces[-1][0]
                continue
            ending = open_braces.pop()[1]
            for arc in ending:
                network.dst[arc] = state
    return network


def _tokens(transcript: Sequence[str], is_reference: bool) -> list[tuple[str, bool]]:
    """The words and the marks `{ / } @`, each with whether it is a mark.

    As in sclite, only a brace at the start of a word opens an alternation, and in that the marks
    need no spaces: {one/other}. Elsewhere they are letters, as in Buckwalter's Arabic.
    """
    text = " ".join(transcript)
    if "{" not in text:
        return [(word, word == "@") for word in transcript]
    closing, opened = {}, []
    for brace in re.finditer("[{}]", text):
        if brace[0] == "{":
            opened.append(brace.start())
        elif opened:
            closing[opened.pop()] = brace.start()

    def opens_alternation(position: int) -> bool:
        if position not in closing:
            if is_reference and text[position : position + 2].strip() == "{":
                raise InputError("the reference has a { without a }")
            return False
        end = closing[position]
        ends_a_word = text[end + 1 : end + 2] in ("", " ", "}", "/")
        return text.find("/", position, end) >= 0 or (is_reference and ends_a_word)

    tokens: list[tuple[str, bool]] = []
    ends: list[int] = []  # Where each open alternation closes.
    position = 0
    while position < len(text):
        token, is_markup = text[position], True
        if token == "{" and opens_alternation(position):
            ends.append(closing[position])
        elif ends and position == ends[-1]:
            ends.pop()
        elif token != " " and not (token == "/" and ends):
            word = (
                _IN_ALTERNATION.match(text, position, ends[-1])
                if ends
                else _WORD.match(text, position)
            )
            token = word[0] if word else token
            is_markup = token == "@"
        if token != " ":
            tokens.append((token, is_markup))
        position += len(token)
    return tokens
