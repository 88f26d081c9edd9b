"""Whether teachers put the same phones at the same frames."""

import itertools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from icefall_ts.compile.adopt import adopt
from icefall_ts.engine import Scores, forward_backward
from icefall_ts.errors import InputError
from icefall_ts.losses.ensemble import same_frames
from icefall_ts.trees import Tree

logger = logging.getLogger(__name__)


def timing_overlap(
    teachers: Sequence[Any],
    graph_compiler: Any,
    teacher_trees: Sequence[Tree | None] | None = None,
    acoustic_scale: float = 1.0,
    warn_below: float = 0.65,
) -> np.ndarray:
    """[M, M]: for each pair of teachers, the share of their frame posteriors that coincides.

    Each teacher's posterior of every phone and HMM state at every frame comes from the
    denominator graph. The overlap is the sum of the smaller of two posteriors, over their mean
    sum: 1 for equal teachers, and 0 if they never agree. CTC's blank is left out, since models
    agree on it wherever their spikes are. Sequence KL, frame KL and joint decoding all need a
    high overlap, so a low one is warned about.

    Args:
        teachers: each teacher's `Scores` or k2.DenseFsaVec for one batch.
        graph_compiler, teacher_trees: as for `SequenceKLLoss`.
    """
    compiler, scores = adopt(graph_compiler), same_frames(teachers)
    given = [compiler.tree] * len(scores) if teacher_trees is None else teacher_trees
    trees = [adopt(each).tree if hasattr(each, "compile") else each for each in given]
    if len(trees) != len(scores):
        raise InputError(f"{len(scores)} teachers were given, but {len(trees)} trees")
    expansion = compiler.intersect(trees)
    classes = torch.from_numpy(expansion.phones * compiler.topology.num_states + expansion.states)
    num_classes = len(compiler.tokens) * compiler.topology.num_states

    posteriors = []
    for number, (teacher, tree) in enumerate(zip(scores, trees), start=1):
        size = compiler.topology.num_outputs(tree, compiler.tokens)
        if teacher.num_outputs < size or (teacher.num_outputs > size and tree is not None):
            raise InputError(
                f"teacher {number} has {teacher.num_outputs} outputs, not {size}; give its tree "
                "in teacher_trees"
            )
        # An output may belong to several phones, so the posteriors are taken by label.
        outputs = torch.from_numpy(expansion.state_maps[number]).long()
        by_label = Scores(teacher.log_probs.cpu()[..., outputs], teacher.lengths)
        post = forward_backward(expansion.graph, by_label.scaled(acoustic_scale))
        summed = post.occupancy.new_zeros(*post.occupancy.shape[:2], num_classes)
        summed.index_add_(2, classes.long(), post.occupancy)
        posteriors.append(summed[..., compiler.topology.num_states :].double())

    table = np.eye(len(scores))
    pairs = list(itertools.combinations(range(len(scores)), 2))
    for a, b in pairs:
        mass = float(posteriors[a].sum() + posteriors[b].sum()) / 2
        if not mass > 0:
            raise InputError(f"teachers {a + 1} and {b + 1} find no phones in this batch")
        table[a, b] = table[b, a] = float(torch.minimum(posteriors[a], posteriors[b]).sum()) / mass
    if table.min() < warn_below:
        a, b = min(pairs, key=lambda pair: table[pair])
        logger.warning(
            "Teachers %d and %d overlap by only %.2f: they put phones at different frames, so "
            "their frame and state-sequence targets blur each other. Train them with numerators "
            "held to one alignment, or use WordKLLoss, which ignores timing.",
            *(a + 1, b + 1, table[a, b]),
        )
    return table
