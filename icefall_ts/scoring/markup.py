"""NIST's markup of references: `(optional)` words and `{ one / the other / @ }` alternations."""

from collections.abc import Sequence

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.scoring.alignment import (
    SCLITE_GAP,
    SCLITE_NO_WORD,
    SCLITE_OPTIONAL,
    Pair,
    align_costs,
    substitution_costs,
)

_NO_WORD = "@"


def align_marked_up(ref: Sequence[str], hyp: Sequence[str]) -> list[Pair]:
    """The alignment of `sclite -D`, with the reference's best alternatives.

    An optional word, on either side, that the other side lacks counts as a correct word.
    """
    src, dst, words = _network(ref)
    bare_ref, bare_hyp = [_bare(word) for word in words], [_bare(word) for word in hyp]
    pairing = substitution_costs(bare_ref, bare_hyp)
    deletion, insertion = (np.array([_gap_cost(word) for word in side]) for side in (words, hyp))
    pairs: list[Pair] = []
    for i, j in align_costs(pairing, deletion, insertion, (src, dst)):
        said = None if i is None or words[i] == _NO_WORD else bare_ref[i]
        heard = None if j is None or hyp[j] == _NO_WORD else bare_hyp[j]
        if heard is None and i is not None and _is_optional(words[i]):
            heard = said
        if said is None and j is not None and _is_optional(hyp[j]):
            said = heard
        if said or heard:
            pairs.append((said, heard))
    return pairs


def marked_up_characters(words: Sequence[str]) -> list[str]:
    """The words split into characters, with their markup kept."""
    return [
        f"({character})" if _is_optional(word) else character
        for word in words
        for character in _bare(word)
    ]


def _is_optional(word: str) -> bool:
    return len(word) > 2 and word[0] == "(" and word[-1] == ")"


def _bare(word: str) -> str:
    return word[1:-1] if _is_optional(word) else word


def _gap_cost(word: str) -> float:
    if word == _NO_WORD:
        return SCLITE_NO_WORD
    return SCLITE_OPTIONAL if _is_optional(word) else SCLITE_GAP


def _network(ref: Sequence[str]) -> tuple[list[int], list[int], list[str]]:
    """(src, dst, word) of the arcs whose paths are the readings of a reference."""
    src: list[int] = []
    dst: list[int] = []
    words: list[str] = []
    state = 0
    ending: list[int] = []  # The arcs that end in `state`.
    # For each open brace: its state, and the last arcs of the alternatives read so far.
    open_braces: list[tuple[int, list[int]]] = []

    def add(word: str) -> None:
        nonlocal state, ending
        src.append(state)
        state, ending = len(src), [len(words)]
        dst.append(state)
        words.append(word)

    for token in _spaced(ref):
        if token == "{":
            open_braces.append((state, []))
        elif token == "}" or (token == "/" and open_braces):
            if not open_braces:
                raise InputError("the reference has a } without a {")
            if state == open_braces[-1][0]:
                add(_NO_WORD)
            open_braces[-1][1].extend(ending)
            if token == "/":
                state = open_braces[-1][0]
                continue
            ending = open_braces.pop()[1]
            for arc in ending:
                dst[arc] = state
        else:
            add(token)
    if open_braces:
        raise InputError("the reference has a { without a }")
    return src, dst, words


def _spaced(ref: Sequence[str]) -> list[str]:
    """The tokens of a reference, also if it is written as {one/other}."""
    tokens, depth = [], 0
    for word in ref:
        for token in word.replace("{", " { ").replace("}", " } ").split():
            depth += (token == "{") - (token == "}")
            tokens += token.replace("/", " / ").split() if depth > 0 else [token]
    return tokens
