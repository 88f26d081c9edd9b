"""Forward-backward for one utterance, in numbers that cannot underflow.

S is the states, A the arcs, L the labels in use, T the frames and C the outputs. An arc a has a
source, a destination, a weight w(a), an emission e_t(a) = exp(x_t(label)) and an accuracy A_t(a).

1. Forward. The *term* of an arc is α_(t-1)(source) · w(a) · e_t(a). That of an epsilon arc is
   α_t(source) · w(a), so states are taken in an order in which those go forwards. Then

       α_t(s) = Σ term(a) over the arcs into s,      share(a) = term(a) / α_t(s).

2. Backward. It needs no β. An arc's share of α is also its share of the posterior γ_t(s), so

       γ(a) = share(a) · γ_t(s),      γ(source) = Σ γ(a) over the arcs out of it,

   and the occupancy of a label is the sum of its γ(a). States with no posterior are skipped.

3. With accuracies. `past` is the mean accuracy of the paths up to a state, and `future` is γ times
   that of the paths from it:

       past_t(s) = Σ share(a) · (past(source) + A_t(a))
       future(a) = share(a) · future_t(s) + γ(a) · A_t(a)
       covariance(a) = future(a) + γ(a) · (past(source) - the mean accuracy of all paths).

4. Without underflow. α, w and e are each a float64 *mantissa* times e^(100 · *level*), where the
   level is a whole number, or -inf for zero. That has the range of the log domain, with no exp or
   log for each arc. A sum is made at the highest level among its terms.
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
    offsets: np.ndarray  # [S + 1], where the arcs into each begin
    source: np.ndarray  # [A], from the start of the previous row, so S more for an epsilon arc
    slot: np.ndarray  # [A], 0 for an epsilon arc, otherwise 1 + the label's index in `labels`
    mantissa: np.ndarray  # [A], of w
    level: np.ndarray  # [A], of w
    labels: np.ndarray  # [L]


class Utterance(NamedTuple):
    """The inputs and outputs. `accuracy` and `covariance` have no frames unless they are wanted."""

    log_probs: np.ndarray  # [T, C]
    accuracy: np.ndarray  # [T, C]
    state_map: np.ndarray  # the column of those two that each label reads
    occupancy: np.ndarray  # [T, targets]
    covariance: np.ndarray  # [T, targets]
    target_map: np.ndarray  # the column of those two that each label adds to


class Alpha(NamedTuple):
    """[rows × S] each. In a history, row r + 1 is after r frames of the span.

    Row 0 is all zero probabilities, which is what labelled arcs read before the first frame.
    """

    mantissa: np.ndarray
    level: np.ndarray
    past: np.ndarray  # empty without accuracies


class Flow(NamedTuple):
    """[2 S] each: what the backward pass carries, for the states before a frame and after it."""

    posterior: np.ndarray
    future: np.ndarray


class Ending(NamedTuple):
    """What is known once the forward pass has ended."""

    log_z: float
    mean_accuracy: float
    part_log_z: np.ndarray  # [H], of each part of the mixture
    posterior: np.ndarray  # [S], of ending in each state


class _Frame(NamedTuple):
    """[1 + L] each, by slot. The epsilon arcs of slot 0 have an emission of 1 and no accuracy."""

    score: np.ndarray
    mantissa: np.ndarray  # of e
    level: np.ndarray  # of e
    accuracy: np.ndarray


@kernel
def _split(log_value: float) -> tuple[float, float]:
    """The mantissa and level of a probability."""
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
    """Pack the arrays of a `Graph`, whose `epsilon_depth` is `depth`."""
    size = len(depth)
    _, states = group_by(depth, size)
    into, by_destination = group_by(dst, size)
    offsets = np.zeros(size + 1, np.int64)
    source, slot = np.empty((2, len(src)), np.uint32)
    mantissa, level = np.empty((2, len(src)))
    slot_of, labels = np.zeros(num_labels, np.uint32), np.empty(num_labels, np.int64)
    num_packed = num_used = 0
    for rank, state in enumerate(states):
        for a in by_destination[into[state] : into[state + 1]]:
            if label[a] < 0:
                source[num_packed], slot[num_packed] = size + src[a], 0
            else:
                if slot_of[label[a]] == 0:
                    labels[num_used], slot_of[label[a]] = label[a], 1 + num_used
                    num_used += 1
                source[num_packed], slot[num_packed] = src[a], slot_of[label[a]]
            mantissa[num_packed], level[num_packed] = _split(weight[a])
            num_packed += 1
        offsets[rank + 1] = num_packed
    return PackedArcs(
        states.view(np.uint64), offsets, source, slot, mantissa, level, labels[:num_used].copy()
    )


@kernel
def _empty_frame(arcs: PackedArcs) -> _Frame:
    slots = 1 + len(arcs.labels)
    frame = _Frame(np.zeros(slots), np.zeros(slots), np.zeros(slots), np.zeros(slots))
    frame.mantissa[0] = 1.0
    return frame


@kernel
def _load_frame(frame: _Frame, arcs: PackedArcs, utterance: Utterance, t: int) -> None:
    for index in range(len(arcs.labels)):
        column, slot = utterance.state_map[arcs.labels[index]], 1 + index
        frame.score[slot] = utterance.log_probs[t, column]
        frame.mantissa[slot], frame.level[slot] = _split(frame.score[slot])
        if len(utterance.accuracy):
            frame.accuracy[slot] = utterance.accuracy[t, column]


@kernel
def forward(
    arcs: PackedArcs, start: int, utterance: Utterance, alpha: Alpha, begin: int, end: int
) -> None:
    """Fill the history `alpha` for a span of frames. Its row 1 is given, unless `begin` is 0."""
    size, with_accuracy = len(arcs.states), len(alpha.past) > 0
    for state in range(size):
        alpha.mantissa[state], alpha.level[state] = 0.0, -math.inf
        if with_accuracy:
            alpha.past[state] = 0.0
    frame = _empty_frame(arcs)
    for t in range(begin if begin else -1, end):  # At t = -1, paths leave the start.
        if t >= 0:
            _load_frame(frame, arcs, utterance, t)
        before = (t - begin + 1) * size
        for rank in range(size):
            total, top, accuracy_sum = 0.0, -math.inf, 0.0  # Both sums are at the level `top`.
            if t < 0 and at(arcs.states, rank) == start:
                total, top = 1.0, 0.0
            for a in range(at(arcs.offsets, rank), at(arcs.offsets, rank + 1)):
                source, slot = before + at(arcs.source, a), at(arcs.slot, a)
                term = at(alpha.mantissa, source) * at(arcs.mantissa, a) * at(frame.mantissa, slot)
                level = at(alpha.level, source) + at(arcs.level, a) + at(frame.level, slot)
                if level != top:
                    higher = level if level > top else top
                    total *= _down(higher - top)
                    accuracy_sum *= _down(higher - top)
                    term, top = term * _down(higher - level), higher
                total += term
                if with_accuracy:
                    accuracy_sum += term * (at(alpha.past, source) + at(frame.accuracy, slot))

            here = np.uint64(before + size) + at(arcs.states, rank)
            if with_accuracy:
                alpha.past[here] = accuracy_sum / total if total else 0.0
            while total > _LARGE:
                total, top = total * _SMALL, top + 1
            while 0.0 < total < _SMALL:
                total, top = total * _LARGE, top - 1
            alpha.mantissa[here], alpha.level[here] = total, top


@kernel
def finish(final: np.ndarray, endings: np.ndarray, weights: np.ndarray, last: Alpha) -> Ending:
    """End the paths, from the one `last` row of α. `endings` and `weights` are a `Mixture`."""
    log_mass = np.full(len(final), -math.inf)  # Of the paths that end in each state.
    peak = np.full(len(weights), -math.inf)  # The largest of those in each part.
    for state in range(len(final)):
        if last.mantissa[state] and final[state] > -math.inf:
            log_alpha = math.log(last.mantissa[state]) + NATS * last.level[state]
            log_mass[state] = log_alpha + final[state]
            peak[endings[state]] = max(peak[endings[state]], log_mass[state])
    posterior, part_sum = np.zeros(len(final)), np.zeros(len(weights))
    for state in range(len(final)):
        if log_mass[state] > -math.inf:
            posterior[state] = math.exp(log_mass[state] - peak[endings[state]])
            part_sum[endings[state]] += posterior[state]

    part_log_z = np.full(len(weights), -math.inf)
    weighted_log_z = weight_sum = mean_accuracy = 0.0
    for part in range(len(weights)):
        if part_sum[part]:
            part_log_z[part] = peak[part] + math.log(part_sum[part])
            weighted_log_z += weights[part] * part_log_z[part]
            weight_sum += weights[part]
    if not weight_sum:
        return Ending(-math.inf, 0.0, part_log_z, np.zeros(len(final)))
    for state in range(len(final)):
        if posterior[state]:
            part = endings[state]
            posterior[state] *= weights[part] / (part_sum[part] * weight_sum)
            if len(last.past):
                mean_accuracy += posterior[state] * last.past[state]
    return Ending(weighted_log_z / weight_sum, mean_accuracy, part_log_z, posterior)


@kernel
def backward(
    arcs: PackedArcs,
    utterance: Utterance,
    alpha: Alpha,
    flow: Flow,
    mean_accuracy: float,
    begin: int,
    end: int,
) -> float:
    """Take `flow` back over a span. Add to the occupancy and covariance, and return E[score]."""
    size, with_accuracy = len(arcs.states), len(alpha.past) > 0
    frame, expected_score = _empty_frame(arcs), 0.0
    occupancy, covariance = np.zeros(len(frame.score)), np.zeros(len(frame.score))  # By slot.
    for t in range(end - 1, begin - 1, -1):
        _load_frame(frame, arcs, utterance, t)
        before = (t - begin + 1) * size
        for rank in range(size - 1, -1, -1):
            here = size + np.int64(at(arcs.states, rank))
            posterior, future = at(flow.posterior, here), at(flow.future, here)
            if posterior < NO_POSTERIOR:
                continue
            inverse, top = 1 / at(alpha.mantissa, before + here), at(alpha.level, before + here)
            for a in range(at(arcs.offsets, rank), at(arcs.offsets, rank + 1)):
                source, slot = before + at(arcs.source, a), at(arcs.slot, a)
                term = at(alpha.mantissa, source) * at(arcs.mantissa, a) * at(frame.mantissa, slot)
                level = at(alpha.level, source) + at(arcs.level, a) + at(frame.level, slot)
                share, gap = term * inverse, top - level
                if gap:  # The sum may have been moved down a level or two after it was made.
                    share *= _down(gap) if gap > 0 else 1 / _down(-gap)
                arc_posterior = share * posterior
                flow.posterior[at(arcs.source, a)] += arc_posterior
                occupancy[slot] += arc_posterior
                if with_accuracy:
                    arc_future = share * future + arc_posterior * at(frame.accuracy, slot)
                    flow.future[at(arcs.source, a)] += arc_future
                    centred_past = at(alpha.past, source) - mean_accuracy
                    covariance[slot] += arc_future + arc_posterior * centred_past

        for state in range(size):  # The states before this frame are those after the one before.
            flow.posterior[size + state], flow.posterior[state] = flow.posterior[state], 0.0
            flow.future[size + state], flow.future[state] = flow.future[state], 0.0
        for index in range(len(arcs.labels)):
            slot = 1 + index
            if occupancy[slot] > NO_POSTERIOR:
                column = utterance.target_map[arcs.labels[index]]
                utterance.occupancy[t, column] += occupancy[slot]
                expected_score += occupancy[slot] * frame.score[slot]
                if with_accuracy:
                    utterance.covariance[t, column] += covariance[slot]
            occupancy[slot] = covariance[slot] = 0.0
    return expected_score


Arcs = PackedArcs  # Its released name.
