"""Forward-backward posteriors of logical states, for the statistics of a tree."""

import itertools

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.compile.expand import expand
from icefall_ts.engine import Graph, Scores, forward_backward
from icefall_ts.errors import InputError
from icefall_ts.trees.alignment import Alignment
from icefall_ts.trees.tree import LEFT, RIGHT, Tree, TreeBuilder, centre_position


def state_occupancy(
    compiler: MmiTrainingGraphCompiler, log_probs: Tensor, alignment: Alignment, context_width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Soften one utterance's alignment: keep its phones, and sum over all their timings.

    Args:
        compiler: that of the model.
        log_probs: [T, C], the model's scores for the real frames.

    Returns:
        What `TreeStats.add_occupancy` takes: occupancy [T, L], contexts [L, context_width] and
        states [L]. A row sums to one less the posterior of the CTC blank.
    """
    if log_probs.dim() != 2 or log_probs.size(1) < compiler.num_outputs:
        raise InputError(f"expected log_probs [frames, {compiler.num_outputs}] of one utterance")
    topology, steps = compiler.topology, np.arange(len(alignment.phones))
    first = 1 - centre_position(context_width)
    triphones = Alignment(alignment.phones, steps, 0 * steps).contexts(3)
    if context_width < 2:
        triphones[:, 0] = 0
    if context_width < 3:
        triphones[:, 2] = 0
    triphones = np.unique(triphones, axis=0)

    final = np.append(np.full(len(steps), -np.inf), 0.0)
    line = Graph(steps, steps + 1, alignment.phones, np.zeros(len(steps)), final)
    untied = _untied(compiler.tokens, triphones, topology.num_states)
    expansion = expand(line, compiler.tokens, topology, [compiler.tree, untied])
    outputs, logical = expansion.state_maps.astype(np.int64)
    by_label = log_probs.detach().cpu()[None, :, torch.from_numpy(outputs)]
    posteriors = forward_backward(expansion.graph, Scores(by_label.double(), [len(log_probs)]))
    if not posteriors.log_z.isfinite().all():
        raise InputError(f"{len(steps)} phones have no path through these {len(log_probs)} frames")

    spoken = expansion.phones > 0
    rows = (logical[spoken] - topology.has_blank) // topology.num_states
    contexts = triphones[rows, first : first + context_width]
    return posteriors.occupancy[0].numpy()[:, spoken], contexts, expansion.states[spoken]


def _untied(tokens: tuple[str, ...], triphones: np.ndarray, num_states: int) -> Tree:
    """The tree in which row i of `triphones` has the leaves from i * num_states."""
    builder, ids = TreeBuilder(tokens, 3, num_states), np.arange(len(tokens))
    for phone, state in itertools.product(range(1, len(tokens)), range(num_states)):
        stack = [(builder.root(phone, state), np.flatnonzero(triphones[:, 1] == phone))]
        while stack:
            slot, rows = stack.pop()
            if len(rows) <= 1:
                builder.answer(slot, int(rows.sum()) * num_states + state)
                continue
            side = LEFT if np.ptp(triphones[rows, 0]) else RIGHT
            neighbours = triphones[rows, 2 * side]
            same = neighbours == neighbours[0]
            stack += zip(builder.ask(slot, side, ids == neighbours[0]), (rows[same], rows[~same]))
    return builder.finish(max(len(triphones), 1) * num_states)
