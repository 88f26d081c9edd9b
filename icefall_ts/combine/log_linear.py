"""The segment-level log-linear model of Yang et al. (2016).

A path scores η·Φ. Φ holds, for each system and phone, the log likelihood of the path's segments
of that phone, and last the language model score (equations 4 to 7).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.search import checked_frames
from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.word_table import same_symbols

_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class LogLinearModel:
    """A weight for each system and phone, and one for the language model.

    Attributes:
        tokens: the phones by id; id 0 stands for the CTC blank.
        weights: [systems, tokens].
    """

    tokens: tuple[str, ...]
    weights: np.ndarray
    lm_weight: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "tokens", tuple(self.tokens))
        object.__setattr__(self, "weights", np.array(self.weights, dtype=np.float64))
        object.__setattr__(self, "lm_weight", float(self.lm_weight))
        if self.weights.shape[1:] != (len(self.tokens),) or not self.weights.size:
            raise InputError(
                f"expected weights [systems, {len(self.tokens)}], not {list(self.weights.shape)}"
            )
        if not np.isfinite(self.parameters).all():
            raise InputError("the weights of a log-linear model must be finite")

    @classmethod
    def tied(
        cls, graph: DecodingGraph, system_weights: Sequence[float], lm_weight: float = 1.0
    ) -> "LogLinearModel":
        """The model that gives all phones of a system one weight: plain joint decoding."""
        tokens = graph.vocabulary.tokens
        return cls(tokens, np.outer(system_weights, np.ones(len(tokens))), lm_weight)

    @property
    def parameters(self) -> np.ndarray:
        """η: [systems * tokens + 1]."""
        return np.append(self.weights, self.lm_weight)

    def with_parameters(self, parameters: np.ndarray) -> "LogLinearModel":
        """The model of the same shape with another η."""
        return LogLinearModel(
            self.tokens, parameters[:-1].reshape(self.weights.shape), parameters[-1]
        )

    def label_weights(self, graph: DecodingGraph) -> np.ndarray:
        """[systems, labels]: the weights of a joint search, as in equations 16 and 17.

        Give them to `BeamSearch.decode`, with `lm_weight` as the search's `lm_scale`.
        """
        self.check(graph, len(self.weights))
        return self.weights[:, graph.phones]

    def rescore(
        self, lattice: Lattice, graph: DecodingGraph, scores: Sequence[Any], name: str = "0"
    ) -> Lattice:
        """The lattice with this model's weights in both its scores, so its scales are 1.

        Args:
            lattice: from a search of `graph`.
            scores: [T, C_m] from each system.
            name: of the utterance, for error messages.
        """
        self.check(graph, len(scores))
        acoustic = segment_features(lattice, graph, scores, name) @ np.append(self.weights, 0.0)
        return replace(lattice, acoustic=acoustic, lm=self.lm_weight * lattice.lm)

    def check(self, graph: DecodingGraph, num_systems: int) -> None:
        """Raise unless the model is for this graph's tokens and this many systems."""
        if not same_symbols(self.tokens, graph.vocabulary.tokens):
            raise InputError("the log-linear model and the graph have different token tables")
        if num_systems != len(self.weights):
            raise InputError(
                f"the log-linear model weighs {len(self.weights)} systems, not {num_systems}"
            )

    def save(self, path: PathLike) -> None:
        """Store the model in a versioned file."""
        write_archive(path, "log_linear_model", _FORMAT_VERSION, vars(self))

    @classmethod
    def load(cls, path: PathLike) -> "LogLinearModel":
        """Read what `save` stored."""
        stored = read_archive(path, "log_linear_model", _FORMAT_VERSION)
        parts = stored["tokens"], stored["weights"], stored["lm_weight"]
        try:
            return cls(*parts)
        except (TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged log-linear model: {error}") from error


def segment_features(
    lattice: Lattice, graph: DecodingGraph, scores: Sequence[Any], name: str = "0"
) -> sparse.csr_matrix:
    """Φ of each arc: [A, systems * tokens + 1].

    Systems share the lattice's phone boundaries. Within a phone, each sums over its own state
    sequences; only the three-state topology has more than one.
    """
    systems = checked_frames(graph, scores, name)
    num_tokens = len(graph.vocabulary.tokens)
    arc, frame, label = aligned_frames(lattice, graph, len(systems[0]), name)
    maps = np.broadcast_to(graph.state_maps, (len(systems), len(graph.phones)))
    first = np.flatnonzero(graph.phone_starts(label, arc))
    segment = np.repeat(np.arange(len(first)), np.diff(first, append=len(label)))
    if graph.topology == "three-state":
        labels = np.zeros((len(first), 3), np.int64)
        labels[:] = label[first, None]  # A search that was cut short may not have seen all three.
        labels[segment, graph.states[label]] = label
        ends = graph.states[label[np.append(first[1:], len(label))[: len(first)] - 1]]
        spans = frame[first], np.bincount(segment), ends
        values = [_forward(x, outputs[labels], *spans) for x, outputs in zip(systems, maps)]
    else:
        values = [
            np.bincount(segment, x[frame, outputs[label]]) for x, outputs in zip(systems, maps)
        ]
    if not np.isfinite(values).all():
        raise InputError(
            f"utterance {name}: a system scores part of the lattice as -inf; make the lattice by "
            "joint decoding with all the systems"
        )
    columns = graph.phones[label[first]] + num_tokens * np.arange(len(systems))[:, None]
    rows = np.append(np.tile(arc[first], len(systems)), np.arange(lattice.num_arcs))
    last = len(systems) * num_tokens
    places = rows, np.append(columns, np.full(lattice.num_arcs, last))
    return sparse.csr_matrix((np.append(values, lattice.lm), places), (lattice.num_arcs, last + 1))


def aligned_frames(
    lattice: Lattice, graph: DecodingGraph, num_frames: int, name: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arc, the frame number and the label [N] of each frame of each arc."""
    arc, label = graph.aligned_labels(lattice.alignments, lattice.num_arcs)
    sizes = np.bincount(arc, minlength=lattice.num_arcs)
    reached = lattice.forward(sizes, best=True).astype(np.int64)
    if (reached[lattice.dst] != reached[lattice.src] + sizes).any():
        raise InputError(f"utterance {name}: the lattice's paths differ in their number of frames")
    if lattice.num_arcs and reached[-1] != num_frames:
        raise InputError(
            f"utterance {name}: the lattice has {reached[-1]} frames, but the scores {num_frames}"
        )
    return arc, np.arange(len(arc)) + (reached[lattice.src] - np.cumsum(sizes) + sizes)[arc], label


def _forward(
    frames: np.ndarray, outputs: np.ndarray, start: np.ndarray, length: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """[N]: the forward score of left-to-right HMMs with outputs [N, states], into state `end`."""
    alpha = np.full(outputs.shape, -np.inf)
    alpha[:, 0] = frames[start, outputs[:, 0]]
    for step in range(1, length.max(initial=0)):
        (live,) = np.nonzero(length > step)
        alpha[live, 1:] = np.logaddexp(alpha[live, 1:], alpha[live, :-1])
        alpha[live] += frames[start[live, None] + step, outputs[live]]
    return alpha[np.arange(len(alpha)), end]
