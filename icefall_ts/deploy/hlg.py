"""A decoding graph as an OpenFst HLG, and the table of its input labels."""

import math
from collections import Counter

import numpy as np

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.compile.topology import Topology
from icefall_ts.deploy.word_placement import BREAK, place_words
from icefall_ts.engine.graph import EPSILON
from icefall_ts.engine.structure import reachable
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.openfst import Fst, write_binary_fst
from icefall_ts.formats.symbols import write_symbols

_BLANK = 0
_BREAK_COST = 1e-4  # So that a path takes a break only if its words have no other place.
# sherpa-onnx gives no words at all if its beam holds no final state. So every state is final, at a
# cost that loses to any true end.
_UNFINISHED_COST = 1e4


def write_hlg(
    path: PathLike,
    graph: DecodingGraph,
    *,
    lm_scale: float = 1.0,
    word_penalty: float = 0.0,
    blank_penalty: float = 0.0,
) -> None:
    """Write a binary OpenFst HLG in which sherpa-onnx finds the words that `BeamSearch` does.

    Its input labels are the model's outputs plus 1, and its output labels the ids of words.txt.
    sherpa-onnx has no scales of its own, so they become part of the costs.

    Args:
        graph: of one model.
        lm_scale, word_penalty: as in `BeamSearch`. Divide both by any acoustic scale.
        blank_penalty: as in `penalise_blank`.
    """
    write_binary_fst(path, to_hlg(graph, lm_scale, word_penalty, blank_penalty))


def write_output_tokens(path: PathLike, graph: DecodingGraph) -> None:
    """Write the tokens.txt of sherpa-onnx, which needs a symbol for every output of the model.

    An output that alone stands for a token has that token's symbol. The others add their number.
    """
    _check_one_model(graph)
    tokens, (size,) = graph.vocabulary.tokens, graph.num_outputs
    if size == len(tokens) and np.array_equal(graph.state_maps[0], graph.phones):
        names = list(tokens)
    else:
        names = ["<unused>"] * size
        for output, token in zip(graph.state_maps[0].tolist(), graph.phones.tolist()):
            names[output] = tokens[token]
    uses = Counter(names)
    write_symbols(path, {n if uses[n] == 1 else f"{n}/{i}": i for i, n in enumerate(names)})


def check_scales(topology: str, lm_scale: float, word_penalty: float, blank_penalty: float) -> None:
    """Raise unless an HLG of this topology can have these scales."""
    if not 0 <= lm_scale < math.inf:
        raise InputError(f"lm_scale must be zero or more, not {lm_scale}")
    for name, penalty in (("word_penalty", word_penalty), ("blank_penalty", blank_penalty)):
        if not math.isfinite(penalty):
            raise InputError(f"{name} must be finite, not {penalty}")
    if blank_penalty and not Topology.named(topology).has_blank:
        raise InputError(
            f"the {topology} topology has no blank to penalise; try a negative word penalty"
        )


def to_hlg(graph: DecodingGraph, lm_scale: float, word_penalty: float, blank_penalty: float) -> Fst:
    """What `write_hlg` writes."""
    _check_one_model(graph)
    check_scales(graph.topology, lm_scale, word_penalty, blank_penalty)
    vocabulary = graph.vocabulary
    scored = graph.graph.relabelled(graph.state_maps[0]).scaled(lm_scale)
    words = np.append(vocabulary.ending_words, 0)[graph.endings]
    is_blank = np.append(graph.phones == _BLANK, False)[graph.graph.label]
    cost = -scored.weight + np.where(words > 0, word_penalty, 0.0)
    cost += np.where(is_blank, blank_penalty, 0.0)

    placed = place_words(scored, words)
    final_cost = np.append(-scored.final, np.inf)[placed.ends_as]
    useful = reachable(placed.dst, placed.src, final_cost < np.inf)
    number, kept = np.cumsum(useful) - 1, useful[placed.dst]
    origin = placed.origin[kept]
    no_word = vocabulary.word_ids.get("#0", max(vocabulary.word_ids.values()) + 1)
    return Fst(
        src=number[placed.src[kept]],
        dst=number[placed.dst[kept]],
        ilabel=np.where(origin == BREAK, EPSILON, scored.label[origin]) + 1,
        olabel=np.where(origin == BREAK, no_word, placed.word[kept]),
        cost=np.where(origin == BREAK, _BREAK_COST, cost[origin]),
        final_cost=np.minimum(final_cost[useful], _UNFINISHED_COST),
        start=0,
    )


def _check_one_model(graph: DecodingGraph) -> None:
    if not isinstance(graph, DecodingGraph):
        raise InputError(
            f"expected a DecodingGraph, not {type(graph).__name__}; see DecodingGraph.load"
        )
    if len(graph.num_outputs) != 1:
        raise InputError(
            f"the graph decodes {len(graph.num_outputs)} models jointly, but sherpa-onnx runs one; "
            "build it with the tree of that one"
        )
