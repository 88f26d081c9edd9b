"""The decoding graph of a transducer whose predictor sees one token.

Such a model puts out one symbol at each frame, a token or the blank, with a probability that
depends only on the frame and the last token. With C symbols, its scores for a frame are a table
of C · C: symbol c after the token `last` is the output `last * C + c`, and `last` is 0 at first.
A graph whose states know the last token lets `BeamSearch` decode it without approximation.
"""

import numpy as np

from icefall_ts.compile import products
from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.compile.word_graph import WordGraph
from icefall_ts.engine.graph import EPSILON, Graph

_BLANK = 0
_CONTEXT_WIDTH = 2  # The last token, and the next.


def transducer_graph(words: WordGraph) -> DecodingGraph:
    """Label each token's arc with its output, and let blanks follow it.

    The result is described as of the CTC topology, which has the same blank and one state for a
    token. Here a token takes exactly one frame, and needs no blank before an equal one.
    """
    lg, size = words.graph, len(words.vocabulary.tokens)
    one_group = np.zeros(lg.num_states, np.int32)
    arcs, contexts = products.add_context(
        lg.src, lg.dst, lg.label, lg.weight, lg.final, one_group, lg.start, _CONTEXT_WIDTH, size
    )
    emits = arcs.label != EPSILON
    last, token = contexts[arcs.label[emits], 0], contexts[arcs.label[emits], 1]
    label = np.full(len(emits), EPSILON, np.int32)
    label[emits] = last * size + token

    # Blanks loop on the start, which is state 0, and on each state that a token leads to.
    after_token, first_arc = np.unique(arcs.dst[emits], return_index=True)
    looping = np.append(0, after_token)
    blank_label = np.append(0, token[first_arc]) * size + _BLANK

    graph = Graph(
        np.append(arcs.src, looping),
        np.append(arcs.dst, looping),
        np.append(label, blank_label),
        np.append(arcs.weight, np.zeros(len(looping))),
        arcs.final,
    )
    outputs = np.arange(size * size)
    return DecodingGraph(
        graph=graph,
        endings=np.append(words.endings[arcs.origin], np.full(len(looping), -1)).astype(np.int32),
        enters=np.append(emits, np.zeros(len(looping), bool)),
        state_maps=outputs[None],
        phones=outputs % size,
        states=np.zeros_like(outputs),
        num_outputs=(len(outputs),),
        topology="ctc",
        vocabulary=words.vocabulary,
    )
