"""Several trees at once: their intersect states, and how far apart they are."""

import itertools
from collections.abc import Sequence

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.word_table import same_symbols
from icefall_ts.trees.gaussian import mean_and_variance, pool, variance_floor
from icefall_ts.trees.stats import TreeStats
from icefall_ts.trees.tree import NO_LEAF, Tree, TreeBuilder, centre_position


def intersect_trees(trees: Sequence[Tree]) -> tuple[Tree, np.ndarray]:
    """The coarsest tree that tells apart all that any of `trees` does.

    Its leaves are the intersect states of Wong et al. (2019): the distinct tuples of leaves that
    some logical state reaches. The questions are combined, so no contexts are listed. The trees
    may differ in context width.

    Returns:
        The tree, and int32 [M, its leaves]: the leaf in each of `trees`.
    """
    if not trees:
        raise InputError("there are no trees to intersect")
    phones, num_states = trees[0].phones, trees[0].num_states
    _check_alike(trees, phones, num_states, "tree 1")
    builder = TreeBuilder(phones, max(tree.context_width for tree in trees), num_states)
    nodes = [tree.nodes.tolist() for tree in trees]
    # A set of phones is an integer with a bit for each.
    sets = [[_bits(question) for question in tree.questions] for tree in trees]
    anyone = (1 << len(phones)) - 1
    leaves: dict[tuple[int, ...], int] = {}
    for phone, state in itertools.product(range(1, len(phones)), range(num_states)):
        links = [int(tree.roots[phone, state]) for tree in trees]
        stack = [] if NO_LEAF in links else [(builder.root(phone, state), links, [anyone, anyone])]
        while stack:
            slot, links, possible = stack.pop()
            for model, tree in enumerate(trees):
                while links[model] >= 0:
                    side, question, yes, no = nodes[model][links[model]]
                    inside = possible[side] & sets[model][question]
                    if inside not in (0, possible[side]):  # Both answers can occur here.
                        slot, other = builder.ask(slot, side, tree.questions[question])
                        other_links, other_possible = links.copy(), possible.copy()
                        other_links[model], other_possible[side] = no, possible[side] ^ inside
                        stack.append((other, other_links, other_possible))
                        possible[side] = inside
                    links[model] = yes if inside else no
            builder.answer(slot, leaves.setdefault(tuple(links), len(leaves)))
    return builder.finish(len(leaves)), ~np.array(list(leaves), dtype=np.int32).T.copy()


def tree_divergence(trees: Sequence[Tree], stats: TreeStats) -> np.ndarray:
    """[M, M]: Breslin and Gales (2009), equations 3 and 4, in nats a frame.

    Each tree pools `stats` into one Gaussian a leaf. The divergence of two trees is the
    symmetric KL divergence between the two Gaussians of each seen logical state, averaged by
    that state's share of the frames. It is zero if they tie the seen states alike.
    """
    if not len(stats):
        raise InputError("the statistics are empty; add aligned utterances first")
    _check_alike(trees, stats.phones, stats.num_states, "the statistics")
    floor, share = variance_floor(stats.moments), stats.moments[:, 0] / stats.moments[:, 0].sum()
    gaussians = []
    for number, tree in enumerate(trees, start=1):
        if tree.context_width > stats.context_width:
            raise InputError(f"tree {number} has a wider context than the statistics")
        first = centre_position(stats.context_width) - centre_position(tree.context_width)
        leaves = tree.leaves(stats.contexts[:, first : first + tree.context_width], stats.states)
        used, leaves = np.unique(leaves, return_inverse=True)
        mean, variance = mean_and_variance(pool(stats.moments, leaves, len(used)))
        gaussians.append((leaves, mean, np.maximum(variance, floor)))
    table = np.zeros((len(trees), len(trees)))
    for pair in itertools.combinations(range(len(trees)), 2):
        (m1, v1), (m2, v2) = ((m[rows], v[rows]) for rows, m, v in (gaussians[i] for i in pair))
        symmetric = 0.25 * ((v1 - v2) ** 2 + (m1 - m2) ** 2 * (v1 + v2)) / (v1 * v2)
        table[pair] = share @ symmetric.sum(axis=1)
    return table + table.T


def _bits(members: np.ndarray) -> int:
    return int.from_bytes(np.packbits(members, bitorder="little").tobytes(), "little")


def _check_alike(trees: Sequence[Tree], phones: Sequence[str], num_states: int, other: str) -> None:
    for number, tree in enumerate(trees, start=1):
        if not same_symbols(tree.phones[1:], phones[1:]):
            raise InputError(
                f"tree {number} and {other} have different phone tables; if only the order "
                "differs, use tree.with_phones()"
            )
        if tree.num_states != num_states:
            raise InputError(
                f"tree {number} has {tree.num_states} states a phone, against {num_states} in "
                f"{other}; they must share a topology"
            )
