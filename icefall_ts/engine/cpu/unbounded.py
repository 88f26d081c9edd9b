"""Forward-backward for one utterance, in numbers that cannot underflow.

A probability is a float64 *mantissa* times e^(100 · *level*), where the level is a whole number,
or -inf for zero. That has the range of the log domain, with no exp or log for each arc.

The backward pass needs no β. An arc's share of the α of its destination is also its share of
that state's posterior, so posteriors flow back along the shares, and skip states that have none.

`history` is [2 or 3, rows × S]: the mantissa of α, its level, and the mean accuracy so far. Its
row 0 is all zero probabilities, which is what labelled arcs read before the first frame.
"""

import math
from typing import NamedTuple

import numpy as np

from icefall_ts.engine.cpu.simd import at
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.structure import group_by

NATS = 100.0
_LARGE, _SMALL = math.exp(NATS), math.exp(-NATS)
# Mantissas of products stay within e^±200, so a term five levels down is lost in rounding.
_LEVELS_DOWN = np.append(np.exp(-NATS * np.arange(5)), 0.0)
NO_POSTERIOR = 1e-22


class PackedArcs(NamedTuple):
    """A graph's arcs, grouped by destination in an order in which epsilon arcs go forwards."""

    states: np.ndarray  # [S], the destinations
    offsets: np.ndarray  # [S + 1]
    source: np.ndarray  # [A], from the start of the previous row, so S more for an epsilon arc
    slot: np.ndarray  # [A], 0 for an epsilon arc, otherwise the label's place in `labels` + 1
    mantissa: np.ndarray  # [A]
    level: np.ndarray  # [A]
    labels: np.ndarray  # those in use


@kernel
def _split(log_value: float) -> tuple[float, float]:
    if log_value == -math.inf:
        return 0.0, -math.inf
    level = np.rint(log_value / NATS)
    return math.exp(min(max(log_value - NATS * level, -NATS), NATS)), level


@kernel
def _down(levels: float) -> float:
    """e^(-100 · levels). NaN, which is -inf minus -inf, gives zero."""
    return at(_LEVELS_DOWN, np.int64(levels if levels < 5.0 else 5.0))


@kernel
def prepare(
    src: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    depth: np.ndarray,
    num_labels: int,
) -> PackedArcs:
    size = len(depth)
    states = group_by(depth, size)[1]
    into, order = group_by(dst, size)
    offsets = np.zeros(size + 1, np.int64)
    source, slot = np.empty((2, len(src)), np.uint32)
    mantissa, level = np.empty((2, len(src)))
    slot_of, labels, used = np.zeros(num_labels, np.uint32), np.empty(num_labels, np.int64), 0
    place = 0
    for index in range(size):
        for a in order[into[states[index]] : into[states[index] + 1]]:
            if label[a] >= 0 and not slot_of[label[a]]:
                labels[used], slot_of[label[a]] = label[a], used + 1
                used += 1
            source[place] = src[a] if label[a] >= 0 else src[a] + size
            slot[place] = slot_of[label[a]] if label[a] >= 0 else 0
            mantissa[place], level[place] = _split(weight[a])
            place += 1
        offsets[index + 1] = place
    return PackedArcs(
        states.view(np.uint64), offsets, source, slot, mantissa, level, labels[:used].copy()
    )


@kernel
def _load_frame(
    labels: np.ndarray,
    log_probs: np.ndarray,
    accuracy: np.ndarray,
    state_map: np.ndarray,
    t: int,
    frame: np.ndarray,
) -> None:
    """frame[:, slot] = the mantissa and level of the emission, the accuracy, and the score."""
    for index in range(len(labels)):
        column, slot = state_map[labels[index]], index + 1
        frame[3, slot] = log_probs[t, column]
        frame[0, slot], frame[1, slot] = _split(frame[3, slot])
        if len(accuracy):
            frame[2, slot] = accuracy[t, column]


@kernel
def forward(
    arcs: PackedArcs,
    start: int,
    log_probs: np.ndarray,
    accuracy: np.ndarray,
    state_map: np.ndarray,
    history: np.ndarray,
    begin: int,
    end: int,
) -> None:
    states, offsets, source, slot, arc_mantissa, arc_level, labels = arcs
    size, tracks_accuracy = len(states), len(history) > 2
    mantissa, level, past = history[0], history[1], history[-1]
    for state in range(size):
        past[state], mantissa[state], level[state] = 0.0, 0.0, -math.inf
    frame = np.zeros((4, len(labels) + 1))
    frame[0, 0] = 1.0
    emission, emission_level, earned = frame[0], frame[1], frame[2]
    for t in range(begin if begin else -1, end):
        if t >= 0:
            _load_frame(labels, log_probs, accuracy, state_map, t, frame)
        before = (t - begin + 1) * size
        for index in range(size):
            total, top, gain = 0.0, -math.inf, 0.0
            if t < 0 and at(states, index) == start:
                total, top = 1.0, 0.0
            for a in range(at(offsets, index), at(offsets, index + 1)):
                src, own = before + at(source, a), at(slot, a)
                term = at(mantissa, src) * at(arc_mantissa, a) * at(emission, own)
                term_level = at(level, src) + at(arc_level, a) + at(emission_level, own)
                if term_level != top:
                    higher = term_level if term_level > top else top
                    total, gain = total * _down(higher - top), gain * _down(higher - top)
                    term, top = term * _down(higher - term_level), higher
                total += term
                if tracks_accuracy:
                    gain += term * (at(past, src) + at(earned, own))
            here = np.uint64(before + size) + at(states, index)
            if tracks_accuracy:
                past[here] = gain / total if total else 0.0
            while total > _LARGE:
                total, top = total * _SMALL, top + 1
            while 0.0 < total < _SMALL:
                total, top = total * _LARGE, top - 1
            mantissa[here], level[here] = total, top


@kernel
def finish(
    final: np.ndarray,
    endings: np.ndarray,
    weights: np.ndarray,
    last: np.ndarray,
    posterior: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    """Set the posterior of ending in each state, and totals[:2] to log Z and the mean accuracy.

    `endings` and `weights` are a `Mixture`. Returns the log Z of each of its parts.
    """
    ends, parts = np.full(len(final), -math.inf), np.full(len(weights), -math.inf)
    for state in range(len(final)):
        if last[0, state] and final[state] > -math.inf:
            ends[state] = math.log(last[0, state]) + NATS * last[1, state] + final[state]
            parts[endings[state]] = max(parts[endings[state]], ends[state])
    sums, mass = np.zeros(len(weights)), 0.0
    for state in range(len(final)):
        if ends[state] > -math.inf:
            posterior[state] = math.exp(ends[state] - parts[endings[state]])
            sums[endings[state]] += posterior[state]
    for part in range(len(parts)):
        if sums[part]:
            parts[part] += math.log(sums[part])
            mass += weights[part]
            totals[0] += weights[part] * parts[part]
    totals[0] = totals[0] / mass if mass else -math.inf
    for state in range(len(final)):
        if posterior[state]:
            part = endings[state]
            posterior[state] *= weights[part] / (sums[part] * mass) if mass else 0.0
            totals[1] += posterior[state] * last[-1, state]
    return parts


@kernel
def backward(
    arcs: PackedArcs,
    log_probs: np.ndarray,
    accuracy: np.ndarray,
    state_map: np.ndarray,
    occupancy: np.ndarray,
    covariance: np.ndarray,
    tally_map: np.ndarray,
    history: np.ndarray,
    flow: np.ndarray,
    totals: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Write the occupancy and the covariance, and add the expected score to totals[2].

    `flow` is [2, 2 S]: each state's posterior, and that times its mean future accuracy, for the
    boundaries before and after a frame.
    """
    states, offsets, source, slot, arc_mantissa, arc_level, labels = arcs
    size, tracks_accuracy = len(states), len(history) > 2
    mantissa, level, past = history[0], history[1], history[-1]
    posteriors, futures, mean = flow[0], flow[1], totals[1]
    frame, tally = np.zeros((4, len(labels) + 1)), np.zeros((2, len(labels) + 1))
    frame[0, 0] = 1.0
    emission, emission_level, earned = frame[0], frame[1], frame[2]
    for t in range(end - 1, begin - 1, -1):
        _load_frame(labels, log_probs, accuracy, state_map, t, frame)
        before = (t - begin + 1) * size
        for index in range(size - 1, -1, -1):
            state = size + np.int64(at(states, index))
            posterior, future = at(posteriors, state), at(futures, state)
            if posterior < NO_POSTERIOR:
                continue
            inverse, top = 1 / at(mantissa, before + state), at(level, before + state)
            for a in range(at(offsets, index), at(offsets, index + 1)):
                src, own = before + at(source, a), at(slot, a)
                share = at(mantissa, src) * at(arc_mantissa, a) * at(emission, own) * inverse
                gap = top - (at(level, src) + at(arc_level, a) + at(emission_level, own))
                if gap:  # The sum may have been moved down a level or two after it was made.
                    share *= _down(gap) if gap > 0 else 1 / _down(-gap)
                posteriors[at(source, a)] += share * posterior
                tally[0, own] += share * posterior
                if tracks_accuracy:
                    ahead = share * (future + posterior * at(earned, own))
                    futures[at(source, a)] += ahead
                    tally[1, own] += ahead + share * posterior * (at(past, src) - mean)
        for index in range(size):
            posteriors[size + index], posteriors[index] = posteriors[index], 0.0
            futures[size + index], futures[index] = futures[index], 0.0
        for own in range(1, len(labels) + 1):
            if tally[0, own] > NO_POSTERIOR:
                column = tally_map[labels[own - 1]]
                occupancy[t, column] += tally[0, own]
                totals[2] += tally[0, own] * frame[3, own]
                if tracks_accuracy:
                    covariance[t, column] += tally[1, own]
            tally[0, own] = tally[1, own] = 0.0


Arcs = PackedArcs  # Its released name.
