"""Whether teachers put the same phones at the same frames."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.adopt import adopt
from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.decode.frames import check_utterances
from icefall_ts.engine import Scores
from icefall_ts.engine.posteriors import transfer_posteriors
from icefall_ts.errors import InputError
from icefall_ts.losses.teacher_checks import same_frames
from icefall_ts.trees import Tree

logger = logging.getLogger(__name__)


def timing_overlap(
    teachers: Sequence[Any],
    graph_compiler: Any = None,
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
        graph_compiler, teacher_trees: as for `SequenceKLLoss`. Without a compiler the posteriors
            are the softmax of the outputs, which suits CTC.
    """
    posteriors = _spoken_posteriors(teachers, graph_compiler, teacher_trees, acoustic_scale)
    table = np.eye(len(posteriors))
    pairs = list(itertools.combinations(range(len(posteriors)), 2))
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


def overlap_by_delay(
    systems: Sequence[Mapping[str, Any]],
    graph_compiler: Any = None,
    trees: Sequence[Tree | None] | None = None,
    max_delay: int = 25,
) -> np.ndarray:
    """[M, M, 2 max_delay + 1]: `timing_overlap` over a corpus, with one of each pair shifted.

    Entry [a, b, max_delay + d] compares frame t of system a with frame t + d of system b. So it
    peaks at the number of frames d by which b is later.

    Args:
        systems: each one's arrays [T, C] by utterance id.
    """
    check_utterances(systems)
    shared, mass = np.zeros((len(systems), len(systems), 2 * max_delay + 1)), np.zeros(len(systems))
    for name in systems[0]:
        scores = [one_utterance(system[name]) for system in systems]
        posteriors = torch.cat(_spoken_posteriors(scores, graph_compiler, trees, 1.0)).float()
        padded = torch.nn.functional.pad(posteriors, (0, 0, max_delay, max_delay))
        for place in range(shared.shape[2]):
            later = padded[:, place : place + posteriors.size(1)]
            shared[..., place] += torch.minimum(posteriors[:, None], later).sum(dim=(2, 3)).numpy()
        mass += posteriors.sum(dim=(1, 2)).numpy()
    if not (mass > 0).all():
        raise InputError(f"system {int(mass.argmin()) + 1} finds no phones in these utterances")
    return shared / ((mass[:, None] + mass) / 2)[..., None]


def one_utterance(frames: Any) -> Scores:
    """An array [T, C] as a batch."""
    return Scores(torch.as_tensor(frames)[None], [len(frames)])


def _spoken_posteriors(
    teachers: Sequence[Any], graph_compiler: Any, trees: Sequence[Any] | None, scale: float
) -> list[Tensor]:
    """[B, T, K] for each teacher, without the blank, and zero in the padding."""
    scores = [teacher.scaled(scale) for teacher in same_frames(teachers)]
    if graph_compiler is None:
        if trees is not None or len({teacher.num_outputs for teacher in scores}) > 1:
            raise InputError("models with trees or other outputs are compared only through a graph")
        for number, teacher in enumerate(scores, start=1):
            teacher.check_numbers(f"teacher {number}")
        softmaxes = (teacher.log_probs.detach().double().softmax(dim=2) for teacher in scores)
        return [p[..., 1:].masked_fill(~scores[0].mask[..., None], 0) for p in softmaxes]
    compiler, posteriors = adopt(graph_compiler), []
    for index, tree in enumerate(trees_of(compiler, trees, len(scores))):
        found = phone_posteriors(scores[index], compiler, tree, f"teacher {index + 1}")
        posteriors.append(found[..., compiler.topology.num_states :].double())
    return posteriors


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
