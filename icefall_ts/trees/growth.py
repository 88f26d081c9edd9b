"""Growing greedy, random-forest and directed trees."""

import heapq
import itertools
import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.progress import progress_if_slow
from icefall_ts.trees.gaussian import pool, split_gains, variance_floor
from icefall_ts.trees.questions import cluster_questions, question_table
from icefall_ts.trees.stats import TreeStats
from icefall_ts.trees.tree import Tree, TreeBuilder, centre_position

logger = logging.getLogger(__name__)

_FOREST_ATTEMPTS = 20


def grow_tree(
    stats: TreeStats,
    num_leaves: int | None = None,
    questions: Sequence[Collection[str]] | None = None,
    *,
    n_best: int = 1,
    seed: int = 0,
    min_count: float = 20.0,
    min_gain: float = 0.0,
    directed: TreeStats | None = None,
) -> Tree:
    """Split the leaf that gains most likelihood, again and again, until a limit is met.

    Growth starts from one leaf for each centre phone and state.

    Args:
        num_leaves: stop at this many leaves.
        questions: sets of phones; by default `cluster_questions(stats)`.
        n_best: above 1, a random-forest tree: each node's question is drawn uniformly from its
            `n_best` best. Questions that divide the node's data alike count as one.
        seed: of those draws.
        min_count: no split leaves a side with fewer frames.
        min_gain: stop when no split gains more log likelihood than this.
        directed: weighted statistics of the same data. They choose each node's question, while
            `stats` orders the splits and stops them (Breslin and Gales (2009), section 6).
    """
    num_roots = (len(stats.phones) - 1) * stats.num_states
    if not len(stats):
        raise InputError("the statistics are empty; add aligned utterances first")
    if num_leaves is not None and num_leaves < num_roots:
        raise InputError(
            f"num_leaves is {num_leaves}, but the tree starts with {num_roots}: one for each of "
            f"{stats.num_states} states of {len(stats.phones) - 1} phones"
        )
    if n_best < 1 or not (min_count >= 0 and min_gain >= 0 and seed >= 0):
        raise InputError("n_best must be at least 1; min_count, min_gain and seed at least 0")
    table = question_table(
        cluster_questions(stats) if questions is None else questions, stats.phones
    )
    splitter = _Splitter(stats, directed, table, n_best, min_count, np.random.default_rng(seed))

    centres = stats.contexts[:, centre_position(stats.context_width)]
    root_of_row = (centres - 1) * stats.num_states + stats.states
    ends = np.cumsum(np.bincount(root_of_row, minlength=num_roots))
    roots = [_Node(rows) for rows in np.split(np.argsort(root_of_row, kind="stable"), ends[:-1])]

    queue: list[tuple[float, int, _Node, _Split]] = []
    ticket, size, fresh = itertools.count(), num_roots, roots
    splits = itertools.count() if num_leaves is None else range(num_leaves - num_roots)
    for _ in progress_if_slow(splits, "growing a tree", unit="split"):
        for node in fresh:
            split = splitter.choose(node.rows)
            if split is not None and split.gain > min_gain:
                heapq.heappush(queue, (-split.gain, next(ticket), node, split))
        if not queue:
            break
        *_, node, split = heapq.heappop(queue)
        yes = table[split.question, splitter.neighbours[split.side][node.rows]]
        node.split, node.children = split, [_Node(node.rows[yes]), _Node(node.rows[~yes])]
        size, fresh = size + 1, node.children
    if num_leaves is not None and size < num_leaves:
        logger.warning(
            "the tree has %d leaves, not %d: no further split keeps %g frames a side and gains "
            "more than %g",
            *(size, num_leaves, min_count, min_gain),
        )
    return _assemble(stats, roots, table)


def grow_forest(
    stats: TreeStats,
    num_trees: int,
    num_leaves: int | None = None,
    questions: Sequence[Collection[str]] | None = None,
    *,
    n_best: int = 5,
    seed: int = 0,
    min_count: float = 20.0,
    min_gain: float = 0.0,
) -> list[Tree]:
    """Random-forest trees, no two of which tie the seen states alike, nor any as the greedy one.

    Different questions can end in the same leaves, above all on little data. Such a tree would
    add nothing to an ensemble, so it is drawn again. The arguments are those of `grow_tree`.
    """
    if num_trees < 1 or n_best < 2 or seed < 0:
        raise InputError("a forest needs num_trees >= 1, n_best >= 2 and seed >= 0")
    asked = cluster_questions(stats) if questions is None else questions
    seeds = np.random.default_rng(seed)

    def draw(choices: int) -> Tree:
        return grow_tree(
            stats,
            num_leaves,
            asked,
            n_best=choices,
            seed=int(seeds.integers(2**32)),
            min_count=min_count,
            min_gain=min_gain,
        )

    found = {_partition(tree, stats): tree for tree in [draw(1)]}
    for _ in range(num_trees + _FOREST_ATTEMPTS):
        tree = draw(n_best)
        found.setdefault(_partition(tree, stats), tree)
        if len(found) > num_trees:
            return list(found.values())[1:]
    raise InputError(
        f"only {len(found) - 1} of {num_trees} random trees differ from the greedy tree and from "
        f"each other. Choose num_leaves well between the {tree.roots[1:].size} roots and the "
        f"{len(stats)} logical states seen, or change min_count"
    )


def _partition(tree: Tree, stats: TreeStats) -> bytes:
    """Which seen states share a leaf, whatever the numbers of the leaves."""
    _, first, groups = np.unique(tree.leaves(stats.contexts, stats.states), True, True)
    return first[groups].tobytes()


@dataclass(frozen=True)
class _Split:
    side: int
    question: int
    gain: float


@dataclass
class _Node:
    rows: np.ndarray  # The logical states that reach it.
    split: _Split | None = None
    children: list["_Node"] = field(default_factory=list)


class _Splitter:
    """Chooses the question of a node."""

    def __init__(
        self,
        stats: TreeStats,
        directed: TreeStats | None,
        table: np.ndarray,
        n_best: int,
        min_count: float,
        random: np.random.Generator,
    ) -> None:
        self.table, self.n_best, self.min_count, self.random = table, n_best, min_count, random
        self.neighbours = [stats.contexts[:, 2 * side] for side in range(stats.context_width - 1)]
        self.floor = variance_floor(stats.moments)
        # The kinds of statistics: the plain ones first, and those that choose last.
        self.moments = [stats.moments] + ([] if directed is None else [_line_up(directed, stats)])

    def choose(self, rows: np.ndarray) -> _Split | None:
        if len(rows) < 2 or not self.neighbours:
            return None
        found = [self._gains(rows, neighbours[rows]) for neighbours in self.neighbours]
        sides = np.repeat(np.arange(len(found)), [len(questions) for questions, _ in found])
        questions, gains = map(np.concatenate, zip(*found))
        # Where the weighted statistics have nothing to say, the plain ones decide.
        ranked = np.lexsort((-gains[:, 0], -gains[:, -1].round(9)))
        best: dict[bytes, int] = {}
        for index in ranked:
            yes = self.table[questions[index], self.neighbours[sides[index]][rows]]
            best.setdefault((yes ^ yes[0]).tobytes(), index)
            if len(best) == self.n_best:
                break
        if not best:
            return None
        index = list(best.values())[self.random.integers(len(best))]
        return _Split(int(sides[index]), int(questions[index]), float(gains[index, 0]))

    def _gains(self, rows: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The questions [Q] that split these states in distinct ways, with gains [Q, kinds]."""
        present, groups = np.unique(neighbours, return_inverse=True)
        by_phone = [pool(kind[rows], groups, len(present)) for kind in self.moments]
        answers = self.table.take(present, axis=1)
        # A set and its complement are one split.
        packed = np.packbits(answers ^ answers[:, :1], axis=1)
        questions = np.sort(np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True)[1])
        answers, counts = answers[questions], by_phone[0][:, 0].copy()
        smaller = np.minimum(answers @ counts, ~answers @ counts)
        allowed = (smaller >= self.min_count) & (smaller > 0)
        gains = np.empty((len(by_phone), allowed.sum()))
        for moments, row in zip(by_phone, gains):
            split_gains(moments, answers[allowed], self.floor, row)
        return questions[allowed], gains.T


def _line_up(directed: TreeStats, stats: TreeStats) -> np.ndarray:
    """The weighted moments in the rows of the plain ones, scaled to the same number of frames."""
    if not len(directed):
        raise InputError("the directed statistics are empty: every frame had weight zero")
    if len(TreeStats.merge([stats, directed])) != len(stats):
        raise InputError("the directed statistics hold contexts that the plain ones lack")
    keys = np.concatenate([np.c_[part.contexts, part.states] for part in (stats, directed)])
    rows = np.unique(keys, axis=0, return_inverse=True)[1].ravel()[len(stats) :]
    scale = stats.moments[:, 0].sum() / directed.moments[:, 0].sum()
    return pool(directed.moments, rows, len(stats)) * scale


def _assemble(stats: TreeStats, roots: list[_Node], table: np.ndarray) -> Tree:
    """Number the leaves in order of phone and state."""
    builder = TreeBuilder(stats.phones, stats.context_width, stats.num_states)
    slots = itertools.product(range(1, len(stats.phones)), range(stats.num_states))
    stack = [(builder.root(phone, state), root) for (phone, state), root in zip(slots, roots)]
    stack.reverse()
    num_leaves = 0
    while stack:
        slot, node = stack.pop()
        if node.split is None:
            builder.answer(slot, num_leaves)
            num_leaves += 1
        else:
            branches = builder.ask(slot, node.split.side, table[node.split.question])
            stack += list(zip(branches, node.children))[::-1]
    return builder.finish(num_leaves)
