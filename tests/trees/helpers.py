import itertools

import numpy as np

from icefall_ts.trees import Alignment, TreeStats


def phone_table(count):
    return ("<eps>", *(f"p{index}" for index in range(1, count + 1)))


def utterances(num_phones=6, num_states=2, count=40, seed=0):
    """(features, alignment) pairs in which both neighbours colour a phone."""
    random = np.random.default_rng(seed)
    sound = random.normal(size=(3, num_phones + 1, num_states, 3))
    for _ in range(count):
        phones = random.integers(1, num_phones + 1, size=12)
        steps = np.repeat(np.arange(12 * num_states), random.integers(1, 4, size=12 * num_states))
        alignment = Alignment(phones, steps // num_states, steps % num_states)
        contexts = alignment.contexts(3)
        mean = sum(sound[i, contexts[:, i], alignment.states] for i in range(3))
        yield mean + 0.5 * random.normal(size=mean.shape), alignment


def make_stats(width=3, num_phones=6, num_states=2, count=40, seed=0):
    stats = TreeStats(phone_table(num_phones), width, num_states)
    for features, alignment in utterances(num_phones, num_states, count, seed):
        stats.add(features, alignment)
    return stats


def all_leaves(tree, width=None):
    """The leaf of every logical state of that width, in a fixed order."""
    width, ids = width or tree.context_width, range(len(tree.phones))
    rows = np.array(list(itertools.product(*[ids] * width, range(tree.num_states))))
    centre = min(width - 1, 1)
    rows = rows[rows[:, centre] > 0]
    first = centre - min(tree.context_width - 1, 1)
    return tree.leaves(rows[:, first : first + tree.context_width], rows[:, -1])


def partition(leaves):
    return frozenset(frozenset(np.flatnonzero(leaves == leaf)) for leaf in set(leaves))
