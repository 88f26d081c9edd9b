"""Whether teachers put the same phones at the same frames."""

import itertools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.adopt import adopt
from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.engine import Scores
from icefall_ts.engine.posteriors import transfer_posteriors
from icefall_ts.errors import InputError
from icefall_ts.losses.teacher_checks import same_frames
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
    posteriors = []
    for index, tree in enumerate(trees_of(compiler, teacher_trees, len(scores))):
        teacher = scores[index].scaled(acoustic_scale)
        found = phone_posteriors(teacher, compiler, tree, f"teacher {index + 1}")
        posteriors.append(found[..., compiler.topology.num_states :].double())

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
            "their frame and state-sequence targets blur each other. Retime them, with "
            'TeacherEnsemble(retime="first") or --retime, or use TokenKLLoss or WordKLLoss, which '
            "ignore timing.",
            *(a + 1, b + 1, table[a, b]),
        )
    return table


def trees_of(
    compiler: MmiTrainingGraphCompiler | None, teacher_trees: Sequence[Any] | None, count: int
) -> list[Tree | None]:
    """The tree of each of `count` teachers. By default, they have the student's."""
    if teacher_trees is None:
        return [None if compiler is None else compiler.tree] * count
    if len(teacher_trees) != count:
        raise InputError(f"{count} teachers were given, but {len(teacher_trees)} trees")
    return [adopt(each).tree if hasattr(each, "compile") else each for each in teacher_trees]


def phone_posteriors(
    scores: Scores, compiler: MmiTrainingGraphCompiler, tree: Tree | None, owner: str
) -> Tensor:
    """[B, T, tokens × states]: the posterior of each phone and HMM state in the denominator."""
    size, num_states = (
        compiler.topology.num_outputs(tree, compiler.tokens),
        compiler.topology.num_states,
    )
    if scores.num_outputs < size or (scores.num_outputs > size and tree is not None):
        raise InputError(
            f"{owner} has {scores.num_outputs} outputs, not {size}; give its tree in teacher_trees"
        )
    # An output may belong to several phones, so the posteriors are counted by label.
    expansion = compiler.intersect([] if tree is compiler.tree else [tree])
    classes = expansion.phones * num_states + expansion.states
    outputs, num_classes = expansion.state_maps[-1], len(compiler.tokens) * num_states
    return transfer_posteriors(expansion.graph, scores, outputs, classes, num_classes).occupancy
