"""Moves the words of a decoding graph to the arcs from which sherpa-onnx reports them.

sherpa-onnx reads its best path as a CTC path, whatever the topology. It reports a frame only if
its output is neither 0 nor that of the frame before. Call such an arc *visible*. A word on any
other frame is lost, and our words lie on epsilon arcs, after their last phone.

So each word moves back to the last visible arc before it. That arc gets one copy for each word
that can come next, and from a copy only that word's ending can be reached. Weights stay where
they are, so every path keeps its score.

Sometimes no visible arc lies between two words, and there are two ways out:

- The word is *owed*, and goes on the next visible arc. With triphones, a first word of one phone
  ends before any frame.
- A repeated output is made visible by a *break* before it, as where a word of one frame is said
  twice. A break is two epsilon arcs with output labels. sherpa-onnx merges at most one of them
  into the frame before, which it does not report, and the other parts the equal outputs.

A path is left out if it would owe two words, or end owing one. It then has a word whose frames
are all of output 0.

A new state is an old one with the `last` output, where that can be repeated next, and a `turn`.
"""

from typing import NamedTuple

import numpy as np

from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.structure import group_by

BREAK = -1
"""The origin of an arc that is half of a break."""

# A turn is (kind, word), and says what has happened since the last word that was placed.
_CLEAR = 0  # No visible arc has passed.
_PASSED = 1  # A visible arc has passed without a word, so no word may end before the next one.
_SAID = 2  # The word has been placed, and its ending is still to come.
_OWED = 3  # The word has ended, and is still to be placed.
_IN_BREAK = 4  # Not a state of the old graph.

_NO_REPEAT = 0  # As `last`: any output but 0 is visible next.

State = tuple[int, int, int, int]
"""Old state, last output, kind of turn, word of the turn."""


class Placement(NamedTuple):
    """The new graph, whose start is state 0. Some of its states lead nowhere.

    Attributes:
        src, dst, word: [A]; the word is 0 on most arcs.
        origin: [A], the old arc whose label and weight an arc has, or `BREAK`.
        ends_as: [S], the old state whose final weight a state has, or -1.
    """

    src: np.ndarray
    dst: np.ndarray
    word: np.ndarray
    origin: np.ndarray
    ends_as: np.ndarray


class _Arcs(NamedTuple):
    """The old graph. The arcs that leave state q are order[offsets[q]:offsets[q + 1]]."""

    offsets: np.ndarray
    order: np.ndarray
    dst: np.ndarray
    output: np.ndarray
    word: np.ndarray


def place_words(graph: Graph, words: np.ndarray) -> Placement:
    """`graph` is labelled with outputs, and `words` [A] has a word on some epsilon arcs, or 0."""
    offsets, order = group_by(graph.src, graph.num_states)
    columns = (column.astype(np.int64) for column in (graph.dst, graph.label, words))
    return _place(_Arcs(offsets, order, *columns), graph.start)


@kernel
def _place(arcs: _Arcs, start: int) -> Placement:
    states = [(start, _NO_REPEAT, _CLEAR, 0)]
    numbers = {states[0]: 0}
    rows = [(0, 0, 0, 0) for _ in range(0)]  # src, dst, word, origin
    repeatable = {(-1, -1): False}
    here = -1
    while here + 1 < len(states):
        here += 1
        state, last, kind, held = states[here]
        if kind == _IN_BREAK:
            continue
        for a in arcs.order[arcs.offsets[state] : arcs.offsets[state + 1]]:
            dst, output, ending = arcs.dst[a], arcs.output[a], arcs.word[a]
            after = last if output == EPSILON else output
            if after != _NO_REPEAT and not _can_follow(arcs, dst, after, repeatable):
                after = _NO_REPEAT
            visible = output > 0 and output != last

            # The arc without a word.
            if ending and kind == _SAID and held == ending:
                rows.append((here, _number(numbers, states, (dst, after, _CLEAR, 0)), 0, a))
            elif ending and kind == _CLEAR:
                rows.append((here, _number(numbers, states, (dst, after, _OWED, ending)), 0, a))
            elif not ending and not visible:
                rows.append((here, _number(numbers, states, (dst, after, kind, held)), 0, a))
            elif visible and kind in (_CLEAR, _PASSED):
                rows.append((here, _number(numbers, states, (dst, after, _PASSED, 0)), 0, a))

            # Its copies with a word.
            if output <= 0 or kind == _SAID or (kind == _PASSED and not visible):
                continue
            for word in [held] if kind == _OWED else _words_ahead(arcs, dst, after):
                src = here if visible else _add_break(rows, states, here)
                there = (dst, after, _CLEAR, 0) if kind == _OWED else (dst, after, _SAID, word)
                rows.append((src, _number(numbers, states, there), word, a))

    table = np.empty((4, len(rows)), np.int32)
    for a, row in enumerate(rows):
        table[0, a], table[1, a], table[2, a], table[3, a] = row
    ends_as = np.array([old if kind in (_CLEAR, _PASSED) else -1 for old, _, kind, _ in states])
    return Placement(table[0], table[1], table[2], table[3], ends_as)


@kernel
def _number(numbers: dict[State, int], states: list[State], state: State) -> int:
    """The index of `state` in `states`, to which it is added if it is new."""
    if state not in numbers:
        numbers[state] = len(states)
        states.append(state)
    return numbers[state]


@kernel
def _add_break(rows: list[tuple[int, int, int, int]], states: list[State], src: int) -> int:
    """Add a break after `src`, and return the state at its end."""
    for _ in range(2):
        rows.append((src, len(states), 0, BREAK))
        src = len(states)
        states.append((-1, _NO_REPEAT, _IN_BREAK, 0))
    return src


@kernel
def _can_follow(arcs: _Arcs, start: int, output: int, known: dict[tuple[int, int], bool]) -> bool:
    """Whether the next frame after state `start` can have this output. `known` keeps answers."""
    if (start, output) in known:
        return known[start, output]
    waiting, seen = [start], {start}
    while waiting:
        state = waiting.pop()
        for a in arcs.order[arcs.offsets[state] : arcs.offsets[state + 1]]:
            dst, found = arcs.dst[a], arcs.output[a] == output
            if arcs.output[a] == EPSILON and (dst, output) in known:
                found = known[dst, output]
            elif arcs.output[a] == EPSILON and dst not in seen:
                seen.add(dst)
                waiting.append(dst)
            if found:
                known[state, output] = known[start, output] = True
                return True
    for state in seen:
        known[state, output] = False
    return False


@kernel
def _words_ahead(arcs: _Arcs, start: int, last: int) -> list[int]:
    """The words that can be the next to end after state `start`, before any visible arc."""
    words = {0}
    waiting, seen = [(start, last)], {(start, last)}
    while waiting:
        state, last = waiting.pop()
        for a in arcs.order[arcs.offsets[state] : arcs.offsets[state + 1]]:
            output = arcs.output[a]
            if arcs.word[a]:
                words.add(arcs.word[a])
            elif output in (EPSILON, 0, last):
                onward = (arcs.dst[a], last if output == EPSILON else output)
                if onward not in seen:
                    seen.add(onward)
                    waiting.append(onward)
    return sorted(words)[1:]
