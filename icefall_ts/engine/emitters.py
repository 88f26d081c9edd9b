"""A graph's emitters, found quickly enough for graphs that serve only once."""

import numpy as np

from icefall_ts.engine.jit import kernel
from icefall_ts.engine.structure import group_by


@kernel
def find_emitters(
    dst: np.ndarray, label: np.ndarray, num_states: int, num_labels: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the labelled arcs that share their destination and label, as `FramePlan` does.

    Returns:
        [A] each arc's emitter, or -1 for an epsilon arc; [E] their labels; [E] their destinations.
    """
    emitter_of_arc = np.empty(len(dst), np.int64)
    labels, arrivals = np.empty(len(dst), np.int64), np.empty(len(dst), np.int64)
    latest = np.full(num_labels, -1)  # The last emitter made for each label.
    count = 0
    for a in group_by(dst, num_states)[1]:
        if label[a] < 0:
            emitter_of_arc[a] = -1
            continue
        if latest[label[a]] < 0 or arrivals[latest[label[a]]] != dst[a]:
            latest[label[a]], labels[count], arrivals[count] = count, label[a], dst[a]
            count += 1
        emitter_of_arc[a] = latest[label[a]]
    return emitter_of_arc, labels[:count], arrivals[:count]
