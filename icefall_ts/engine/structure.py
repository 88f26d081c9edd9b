"""Compiled loops over the structure of a graph, which is given as plain arrays."""

import numpy as np

from icefall_ts.engine.jit import kernel


@kernel
def first_bad_arc(
    src: np.ndarray, dst: np.ndarray, label: np.ndarray, weight: np.ndarray, num_states: int
) -> int:
    """The first arc that no graph may hold, or -1."""
    for a in range(len(src)):
        states_exist = 0 <= src[a] < num_states and 0 <= dst[a] < num_states
        if not (states_exist and label[a] >= -1 and weight[a] < np.inf):
            return a
    return -1


@kernel
def group_by(keys: np.ndarray, num_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """(offsets, order), such that order[offsets[k]:offsets[k + 1]] are the indices of key k."""
    offsets = np.zeros(num_keys + 2, np.int64)
    for key in keys:
        offsets[key + 2] += 1
    for key in range(2, num_keys + 2):
        offsets[key] += offsets[key - 1]
    order = np.empty(len(keys), np.int64)
    for index in range(len(keys)):
        order[offsets[keys[index] + 1]] = index
        offsets[keys[index] + 1] += 1
    return offsets[:-1], order


@kernel
def depths(src: np.ndarray, dst: np.ndarray, num_states: int) -> np.ndarray:
    """The number of arcs on the longest path into each state; -1 on or after a cycle."""
    offsets, order = group_by(src, num_states)
    waiting = np.zeros(num_states, np.int64)
    for state in dst:
        waiting[state] += 1
    depth = np.zeros(num_states, np.int32)
    ready = [state for state in range(num_states) if waiting[state] == 0]
    while ready:
        state = ready.pop()
        for a in order[offsets[state] : offsets[state + 1]]:
            depth[dst[a]] = max(depth[dst[a]], depth[state] + 1)
            waiting[dst[a]] -= 1
            if waiting[dst[a]] == 0:
                ready.append(dst[a])
    for state in range(num_states):
        if waiting[state]:
            depth[state] = -1
    return depth


@kernel
def reachable(src: np.ndarray, dst: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Which states the arcs lead to from those marked in `seeds` [S], the seeds included."""
    offsets, order = group_by(src, len(seeds))
    seen = seeds.copy()
    stack = [state for state in range(len(seeds)) if seeds[state]]
    while stack:
        state = stack.pop()
        for a in order[offsets[state] : offsets[state + 1]]:
            if not seen[dst[a]]:
                seen[dst[a]] = True
                stack.append(dst[a])
    return seen


def remove_epsilon(
    src: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    final: np.ndarray,
    start: int,
    depth: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """The parts of an equal graph, in the log semiring, on the states where frames end."""
    labelled = label >= 0
    kept = np.union1d(dst[labelled], [start])
    new_id = np.zeros(len(final), np.int32)
    new_id[kept] = np.arange(len(kept))

    # Every epsilon path from a kept state, as (origin, state reached, weight), grown arc by arc.
    paths = [(np.arange(len(kept)), kept, np.zeros(len(kept)))]
    for _ in range(depth.max()):
        origin, state, so_far = paths[-1]
        path, arc = continuations(state, src, ~labelled, len(final))
        pairs, total = log_sum_by(origin[path] * len(final) + dst[arc], so_far[path] + weight[arc])
        paths.append((pairs // len(final), pairs % len(final), total))
    origin, state, so_far = (np.concatenate(part) for part in zip(*paths))

    new_final = np.full(len(kept), -np.inf)
    np.logaddexp.at(new_final, origin, so_far + final[state])
    path, arc = continuations(state, src, labelled, len(final))
    new_weight = so_far[path] + weight[arc]
    return origin[path], new_id[dst[arc]], label[arc], new_weight, new_final, int(new_id[start])


def continuations(
    states: np.ndarray, src: np.ndarray, usable: np.ndarray, num_states: int
) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, a) in which the usable arc a leaves states[i]."""
    (arcs,) = np.nonzero(usable)
    offsets, order = group_by(src[arcs], num_states)
    counts = offsets[states + 1] - offsets[states]
    owner = np.repeat(np.arange(len(states)), counts)
    within = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return owner, arcs[order[offsets[states][owner] + within]]


def log_sum_by(keys: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order, and the log of the total probability of each."""
    if not len(keys):
        return keys, weights
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return distinct, np.logaddexp.reduceat(weights[order], firsts)
