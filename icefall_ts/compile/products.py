"""Compiled graph products: with phonetic context, with an HMM, and with CTC's blank.

Each collects its arcs as rows (src, dst, label, origin, enters, weight) and its final states as
rows (state, ending, weight). State 0 is the start.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from icefall_ts.engine.graph import EPSILON
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.structure import depths, group_by

Row = tuple[int, int, int, int, int, float]
Numbering = tuple[list[int], list[int]]
"""The slots of a hash table, each an index into the keys or -1, and the keys in order."""

_BLANK = 0
_FEW = 4
_FIRST_SLOTS = 1024
_SCATTER = 0x2545F4914F6CDD1D  # Any large odd number would do.


class ArcTable(NamedTuple):
    """A graph under construction. `Expansion` explains `origin` and `enters`."""

    src: np.ndarray
    dst: np.ndarray
    label: np.ndarray
    origin: np.ndarray
    enters: np.ndarray
    weight: np.ndarray
    final: np.ndarray
    endings: np.ndarray


@kernel
def collect(rows: list[Row], finals: list[tuple[int, int, float]], num_states: int) -> ArcTable:
    table = np.empty((4, len(rows)), np.int32)
    enters, weight = np.empty(len(rows), np.bool_), np.empty(len(rows))
    for a in range(len(rows)):
        table[0, a], table[1, a], table[2, a], table[3, a], enters[a], weight[a] = rows[a]
    final, endings = np.full(num_states, -math.inf), np.zeros(num_states, np.int32)
    for state, ending, final_weight in finals:
        endings[state], final[state] = ending, final_weight
    return ArcTable(table[0], table[1], table[2], table[3], enters, weight, final, endings)


@kernel
def empty_rows() -> tuple[list[Row], list[tuple[int, int, float]]]:
    """Lists of arcs and of final states, made so that Numba knows their types."""
    return [(0, 0, 0, 0, 0, 0.0) for _ in range(0)], [(0, 0, 0.0) for _ in range(0)]


@kernel
def number(numbers: dict[int, int], keys: list[int], key: int) -> int:
    """The index of `key` in `keys`, to which it is added if it is new."""
    index = numbers.get(key, len(keys))
    if index == len(keys):
        numbers[key] = index
        keys.append(key)
    return index


@kernel
def empty_numbering() -> Numbering:
    return [-1] * _FIRST_SLOTS, [0 for _ in range(0)]


@partial(kernel, inline="always")
def index_of(slots: list[int], keys: list[int], key: int) -> int:
    """`number` over a `Numbering`, at several times the speed of Numba's dictionaries."""
    slot = (key * _SCATTER >> 32) & (len(slots) - 1)
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    index = slots[slot]
    if index < 0:
        index = slots[slot] = len(keys)
        keys.append(key)
        if 2 * len(keys) > len(slots):
            _double(slots, keys)
    return index


@kernel
def _double(slots: list[int], keys: list[int]) -> None:
    size = 2 * len(slots)
    slots.clear()
    slots.extend([-1] * size)
    for index, key in enumerate(keys):
        slot = (key * _SCATTER >> 32) & (size - 1)
        while slots[slot] >= 0:
            slot = (slot + 1) & (size - 1)
        slots[slot] = index


@kernel
def add_context(
    src: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    final: np.ndarray,
    endings: np.ndarray,
    start: int,
    width: int,
    size: int,
) -> tuple[ArcTable, np.ndarray]:
    """Label arcs with *units*, and return each unit's (left, centre, right); 0 is the edge.

    A new state is an old one with the last `width - 1` tokens, as digits to the base `size`.
    A triphone is known only when its right neighbour is, so it is put out one token late, and
    the last one on the way to an end state, which has a negative key.
    """
    offsets, order = group_by(src, len(final))
    histories = size ** (width - 1)
    state_ids, states = empty_numbering()
    index_of(state_ids, states, start * histories)
    units, unit_ids = [0 for _ in range(0)], {-1: -1}
    rows, finals = empty_rows()
    here = 0
    while here < len(states):
        state, history = divmod(states[here], histories)
        if states[here] < 0:
            finals.append((here, -1 - states[here], 0.0))
            here += 1
            continue
        for index in range(offsets[state], offsets[state + 1]):
            a, unit, after = order[index], EPSILON, history
            if label[a] != EPSILON:
                seen = history * size + label[a]
                after = seen % histories
                if width < 3 or history:
                    unit = number(unit_ids, units, seen if width == 3 else seen * size)
            there = index_of(state_ids, states, dst[a] * histories + after)
            rows.append((here, there, unit, a, 0, weight[a]))
        if final[state] > -math.inf and width == 3 and history:
            end = index_of(state_ids, states, -1 - np.int64(endings[state]))
            rows.append((here, end, number(unit_ids, units, history * size), -1, 0, final[state]))
        elif final[state] > -math.inf:
            finals.append((here, np.int64(endings[state]), final[state]))
        here += 1

    contexts = np.empty((len(units), 3), np.int32)
    for unit, key in enumerate(units):
        contexts[unit, 0], contexts[unit, 1] = divmod(key // size, size)
        contexts[unit, 2] = key % size
    return collect(rows, finals, len(states)), contexts


@kernel
def as_units(tokens: ArcTable, size: int) -> tuple[ArcTable, np.ndarray]:
    """`add_context` for a width of 1, where the states can stay as they are."""
    src, dst, label, _, enters, weight, final, endings = tokens
    units, unit_of = np.full(len(label), EPSILON, np.int32), np.full(size, -1, np.int32)
    contexts, count = np.zeros((size, 3), np.int32), 0
    for a, token in enumerate(label):
        if token != EPSILON:
            if unit_of[token] < 0:
                unit_of[token], contexts[count, 1], count = count, token, count + 1
            units[a] = unit_of[token]
    origin = np.arange(len(label)).astype(np.int32)
    return ArcTable(src, dst, units, origin, enters, weight, final, endings), contexts[:count]


@kernel
def add_hmms(units: ArcTable, labels: np.ndarray, steps: np.ndarray) -> ArcTable:
    """Replace each unit by its HMM; `labels` is [unit, state] and `steps` is the topology's.

    An HMM is built from its exit backwards, and shares every step that loops on the same label
    and leads to the same state.
    """
    rows, finals = empty_rows()
    num_states = len(units.final)
    step_ids, shared = empty_numbering()
    for a in range(len(units.src)):
        after, leave = units.dst[a], EPSILON
        if units.label[a] != EPSILON:
            for step in range(len(steps) - 1, -1, -1):
                loop = labels[units.label[a], steps[step, 1]]
                state = len(units.final) + index_of(step_ids, shared, np.int64(after) << 31 | loop)
                if state == num_states:
                    rows.append((state, state, loop, -1, 0, 0.0))
                    rows.append((state, after, leave, -1, 0, 0.0))
                    num_states += 1
                after, leave = state, labels[units.label[a], steps[step, 0]]
        enters = np.int64(leave != EPSILON)
        rows.append((units.src[a], after, leave, units.origin[a], enters, units.weight[a]))
    for state in range(len(units.final)):
        finals.append((state, np.int64(units.endings[state]), units.final[state]))
    return collect(rows, finals, num_states)


@kernel
def add_ctc(units: ArcTable, phones: np.ndarray, labels: np.ndarray, size: int) -> ArcTable:
    """Apply CTC's rules; `phones` and `labels` are by unit.

    A path may not follow a phone with the same phone unless a blank parts them. So each old state
    becomes *channels*: new states that know the phone of the last frame, or that it was blank.
    An epsilon arc keeps the channel, and a phone's arc leaves from all channels but that phone's.
    """
    src, dst, unit, origins, _, weights, final, endings = units
    rows, finals = empty_rows()
    old_states = len(final)
    offsets, order = group_by(src, old_states)
    free = unit == EPSILON
    depth = depths(src[free], dst[free], old_states)

    # Channel i is new state i: its phone is phone_of[i]. Those of one old state, their home, are
    # a linked list.
    phone_of, next_at_home = [0], [-1]
    first_at_home = np.full(old_states, -1)
    channels = phone_of, next_at_home, first_at_home
    blank_at = np.full(old_states, -1)
    first_at_home[0] = blank_at[0] = 0
    rows.append((0, 0, _BLANK, -1, 0, 0.0))

    made, num_labels = [0 for _ in range(0)], labels.max() + 1 if len(labels) else 0
    made_ids, made_keys = empty_numbering()
    target = np.empty(len(src), np.int64)
    for a in np.flatnonzero(~free):
        home, label = np.int64(dst[a]), labels[unit[a]]
        if blank_at[home] < 0:
            blank_at[home] = _channel(channels, _BLANK, home)
            rows.append((blank_at[home], blank_at[home], _BLANK, -1, 0, 0.0))
        key = (home * size + phones[unit[a]]) * num_labels + label
        index = index_of(made_ids, made_keys, key)
        if index == len(made):
            new = _channel(channels, np.int64(phones[unit[a]]), home)
            made.append(new)
            rows.append((new, new, label, -1, 0, 0.0))
            rows.append((new, blank_at[home], _BLANK, -1, 0, 0.0))
        target[a] = made[index]

    reached, mine = {np.int64(-1): -1}, [0 for _ in range(0)]
    for state in group_by(depth, old_states + 1)[1]:
        mine.clear()
        channel = first_at_home[state]
        while channel >= 0:
            mine.append(channel)
            finals.append((channel, np.int64(endings[state]), final[state]))
            channel = next_at_home[channel]
        first, end = offsets[state], offsets[state + 1]
        direct = len(mine) * (end - first) <= len(mine) + (end - first) + _FEW
        for index in range(first, end):
            a = order[index]
            origin, weight = origins[a], weights[a]
            if free[a]:
                for channel in mine:
                    key = np.int64(dst[a]) * size + phone_of[channel]
                    if key not in reached:
                        reached[key] = _channel(channels, phone_of[channel], np.int64(dst[a]))
                    rows.append((channel, reached[key], EPSILON, origin, 0, weight))
            elif direct:
                for channel in mine:
                    if phone_of[channel] != phones[unit[a]]:
                        rows.append((channel, target[a], labels[unit[a]], origin, 1, weight))
        if not direct:
            total, all_but = _sums(rows, channels, mine, size)
            for a in order[first:end]:
                if not free[a]:
                    phone = np.int64(phones[unit[a]])
                    source = all_but[phone] if phone in all_but else total  # noqa: SIM401
                    label = labels[unit[a]]
                    rows.append((source, target[a], label, origins[a], 1, weights[a]))
    return collect(rows, finals, len(phone_of))


@partial(kernel, inline="always")
def _channel(channels: tuple, phone: int, home: int) -> int:
    """A new state: a channel of `home`, or a plain sum if that is -1."""
    phone_of, next_at_home, first_at_home = channels
    phone_of.append(phone)
    next_at_home.append(first_at_home[home])
    if home >= 0:
        first_at_home[home] = len(phone_of) - 1
    return len(phone_of) - 1


@kernel
def _sums(rows: list[Row], channels: tuple, mine: list[int], size: int) -> tuple[int, dict]:
    """States that sum the channels in `mine`: all of them, and for each phone all but its own.

    A unigram state has a channel for every phone. Subtracting one from the total would lose
    precision, and summing the others afresh would cost size² arcs, so phones are put in groups of
    √size: all but one phone is the rest of its group plus the other groups.
    """
    phone_of = channels[0]
    span = size if len(mine) <= 2 * _FEW else int(math.sqrt(size)) + 1
    total = _channel(channels, _BLANK, np.int64(-1))
    groups, others, all_but = {-1: -1}, {-1: -1}, {-1: -1}
    for channel in mine:
        phone, group = phone_of[channel], phone_of[channel] // span
        if group not in groups:
            groups[group] = _channel(channels, _BLANK, np.int64(-1))
            others[group] = _channel(channels, _BLANK, np.int64(-1))
            rows.append((groups[group], total, EPSILON, -1, 0, 0.0))
        rows.append((channel, groups[group], EPSILON, -1, 0, 0.0))
        if phone != _BLANK and phone not in all_but:
            all_but[phone] = _channel(channels, _BLANK, np.int64(-1))
            rows.append((others[group], all_but[phone], EPSILON, -1, 0, 0.0))
            for other in mine:
                if phone_of[other] // span == group and phone_of[other] != phone:
                    rows.append((other, all_but[phone], EPSILON, -1, 0, 0.0))
    for group in groups:
        for other in groups:
            if group >= 0 and other >= 0 and other != group:
                rows.append((groups[other], others[group], EPSILON, -1, 0, 0.0))
    return total, all_but


Arcs = ArcTable  # Its released name.
