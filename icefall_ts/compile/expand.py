"""From a graph of tokens to a graph of HMM states: context first, then topology."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icefall_ts.compile import products
from icefall_ts.compile.topology import Topology
from icefall_ts.engine.graph import Graph
from icefall_ts.errors import InputError
from icefall_ts.trees.tree import Tree


@dataclass(frozen=True)
class Expansion:
    """A graph labelled with the intersect states of several trees.

    An intersect state is a distinct tuple of phone, HMM state and one output for each tree, so
    the one graph serves every model exactly.

    Attributes:
        state_maps: [M, L], the output of each model for each label.
        phones, states: [L], the centre token (0 for the blank) and the HMM state of each label.
        origin: [A], the token graph's arc that each arc stands for and whose weight it has, or
            -1. With triphones, a phone's HMM comes one token later than its arc.
        enters: [A], true on the arcs that take the first frame of a phone.
    """

    graph: Graph
    state_maps: np.ndarray
    phones: np.ndarray
    states: np.ndarray
    origin: np.ndarray
    enters: np.ndarray


def expand(
    token_graph: Graph,
    tokens: Sequence[str],
    topology: str | Topology,
    trees: Sequence[Tree | None],
) -> Expansion:
    """Give each token its context across all boundaries, and then its HMM.

    Args:
        token_graph: Labelled with token ids from 1, and `EPSILON`.
        tokens: The symbol of each id. Trees are matched to it by name.
        trees: One for each model; None stands for a model without context.
    """
    topology = Topology.named(topology)
    fitted = [topology.fit(tree, tokens) for tree in trees]
    if token_graph.num_labels > len(tokens) or (token_graph.label == 0).any():
        raise InputError(f"a token graph's labels must be token ids from 1 to {len(tokens) - 1}")
    width = max(tree.context_width for tree in fitted)
    units, contexts = _in_context(token_graph, width, len(tokens))

    shape = len(contexts), topology.num_states
    columns = [np.broadcast_to(each, shape) for each in (contexts[:, 1:2], np.arange(shape[1]))]
    columns += [topology.outputs(tree, contexts) for tree in fitted]
    logical = np.stack(columns, axis=2).reshape(-1, len(columns))
    blank = np.zeros((int(topology.has_blank), len(columns)), dtype=logical.dtype)
    intersect, labels = np.unique(np.concatenate([blank, logical]), axis=0, return_inverse=True)
    labels = labels.reshape(-1)[len(blank) :].reshape(shape)

    arcs = _with_hmms(units, contexts, labels, topology, len(tokens))
    phones, states, *state_maps = np.ascontiguousarray(intersect.T)
    return Expansion(_graph(arcs), np.stack(state_maps), phones, states, arcs.origin, arcs.enters)


def expand_for_one(
    token_graph: Graph | products.ArcTable,
    topology: Topology,
    tree: Tree,
    endings: np.ndarray | None = None,
) -> tuple[Graph, np.ndarray]:
    """The quick form of `expand`, labelled directly with the outputs of one fitted tree.

    `endings` [S] sorts the final states into groups. The same is returned for the new graph.
    """
    units, contexts = _in_context(token_graph, tree.context_width, len(tree.phones), endings)
    arcs = _with_hmms(units, contexts, topology.outputs(tree, contexts), topology, len(tree.phones))
    return _graph(arcs), arcs.endings


def _graph(arcs: products.ArcTable) -> Graph:
    return Graph(arcs.src, arcs.dst, arcs.label, arcs.weight, arcs.final)


def _in_context(
    graph: Graph | products.ArcTable, width: int, num_tokens: int, endings: np.ndarray | None = None
) -> tuple[products.ArcTable, np.ndarray]:
    endings = np.zeros(len(graph.final), dtype=np.int32) if endings is None else endings
    if isinstance(graph, Graph):
        graph.epsilon_depth  # noqa: B018  Raises on a cycle of epsilon arcs.
    elif width == 1:
        return products.as_units(graph._replace(endings=endings), num_tokens)
    start = graph.start if isinstance(graph, Graph) else 0
    arcs = graph.src, graph.dst, graph.label, graph.weight
    return products.add_context(*arcs, graph.final, endings, start, width, num_tokens)


def _with_hmms(
    units: products.ArcTable,
    contexts: np.ndarray,
    labels: np.ndarray,
    topology: Topology,
    num_tokens: int,
) -> products.ArcTable:
    labels = labels.astype(np.int64)
    if topology.has_blank:
        return products.add_ctc(units, contexts[:, 1].copy(), labels[:, 0].copy(), num_tokens)
    return products.add_hmms(units, labels, np.array(topology.steps))
