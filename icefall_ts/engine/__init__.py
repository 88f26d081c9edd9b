"""Frame scores through weighted graphs."""

from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.engine.k2_backend import K2Backend
from icefall_ts.engine.posteriors import Posteriors, forward_backward
from icefall_ts.engine.scores import Scores
from icefall_ts.engine.viterbi import Path, viterbi

__all__ = [
    "EPSILON",
    "Graph",
    "K2Backend",
    "Path",
    "Posteriors",
    "Scores",
    "forward_backward",
    "viterbi",
]
