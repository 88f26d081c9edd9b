"""Decoding: from frame scores to words and word lattices."""

import logging
import math
import queue
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode.frames import (
    aligned_systems,
    check_lengths,
    check_utterances,
    mix,
    weight_table,
)
from icefall_ts.decode.lattice import Lattice, Scales
from icefall_ts.decode.token_passing import SearchGraph, TokenPasser
from icefall_ts.decode.word_lattice import word_lattice
from icefall_ts.errors import InputError
from icefall_ts.formats.frame_scores import outputs_id_of

logger = logging.getLogger(__name__)

_WIDEST = 1e9  # Stands for an infinite lattice beam, which must still exclude dead ends.
_LINKS_PER_SUBSET = 20


@dataclass(frozen=True, eq=False)
class Decoded:
    """What the search found for one utterance.

    Attributes:
        words, score: the best path and its scaled log score; () and -inf if there is none.
        lattice: each word sequence once, with the times, labels and unscaled scores of its best
            path. Silence and the blanks between words lie on arcs without a word.
        complete: False if no path reached a final state. The lattice then holds the paths that
            were alive at the last frame, without their unfinished word, or is empty.
        lattice_beam: the beam asked for, or a narrower one if `max_density` was reached.
    """

    words: tuple[str, ...]
    score: float
    lattice: Lattice
    complete: bool
    lattice_beam: float


class BeamSearch:
    """Viterbi beam search through a decoding graph.

    A path scores acoustic_scale * acoustic + lm_scale * lm - word_penalty * words, and the beams
    are in those units. `lm` includes the weights of pronunciations and silence.

    Args:
        beam: states this far behind the best one of their frame are dropped.
        max_active, min_active: limits on the states kept at a frame, which override the beam.
        lattice_beam: the lattice holds the word sequences this close to the best. With 0 it
            holds the best path alone, which is the fastest.
        max_density: the most graph arcs a frame, on average, from which a lattice is made. It
            bounds time and memory when the scores hardly tell words apart.
        frame_shift: seconds from one frame of scores to the next.
        threads: utterances searched at once; by default torch's number of threads.
        keep_pronunciations: the lattice holds each sequence of pronunciations within its beam, and
            not only the best one of each word sequence.
    """

    def __init__(
        self,
        graph: DecodingGraph,
        *,
        beam: float = 18.0,
        max_active: int = 7000,
        min_active: int = 200,
        lattice_beam: float = 8.0,
        max_density: int = 500,
        acoustic_scale: float = 1.0,
        lm_scale: float = 1.0,
        word_penalty: float = 0.0,
        frame_shift: float = 0.03,
        threads: int | None = None,
        keep_pronunciations: bool = False,
    ) -> None:
        threads = torch.get_num_threads() if threads is None else threads
        for name, value, valid, rule in (
            ("beam", beam, beam > 0, "above zero"),
            ("max_active", max_active, 1 <= max_active < 2**62, "at least 1"),
            ("min_active", min_active, min_active >= 0, "zero or more"),
            ("lattice_beam", lattice_beam, lattice_beam >= 0, "zero or more"),
            ("max_density", max_density, 1 <= max_density < 2**40, "at least 1"),
            ("acoustic_scale", acoustic_scale, 0 < acoustic_scale < 1e9, "above zero"),
            ("lm_scale", lm_scale, 0 <= lm_scale < 1e9, "zero or more"),
            ("word_penalty", word_penalty, abs(word_penalty) < 1e9, "finite"),
            ("frame_shift", frame_shift, 0 < frame_shift < math.inf, "above zero"),
            ("threads", threads, threads >= 1, "at least 1"),
        ):
            if not valid:
                raise InputError(f"{name} must be {rule}, not {value}")
        self.graph = graph
        self._beam, self._lattice_beam = float(beam), float(lattice_beam)
        self._active = int(min(min_active, max_active)), int(max_active)
        self._max_density, self._frame_shift, self._threads = int(max_density), frame_shift, threads
        self._scales = Scales(lm_scale, acoustic_scale, word_penalty)
        self._keep_pronunciations = keep_pronunciations
        ends_word = graph.vocabulary.word_lengths[np.maximum(graph.endings, 0)] > 0
        weight = lm_scale * graph.graph.weight - np.where(ends_word, word_penalty, 0.0)
        final = graph.graph.final.copy()
        final[final > -np.inf] *= lm_scale
        self._layout = SearchGraph.of(graph.graph, len(graph.phones), weight, final)
        self._maps = torch.from_numpy(graph.state_maps).long()
        self._idle: queue.SimpleQueue[TokenPasser] = queue.SimpleQueue()

    def decode(self, scores: Any, weights: Any = None, method: str = "log-linear") -> list[Decoded]:
        """Decode a batch. An utterance gives the same result alone and in any batch.

        Args:
            scores: a `Scores` or k2.DenseFsaVec; for joint decoding a list of them, one for each
                of the graph's trees, or any number if it has one tree.
            weights, method: how systems are combined, as in `combine_frames`.
        """
        systems, lengths = aligned_systems(scores if isinstance(scores, list | tuple) else [scores])
        batches = [system.log_probs.detach().cpu() for system in systems]
        utterances = (
            (str(index), [batch[index, :length] for batch in batches])
            for index, length in enumerate(lengths.tolist())
        )
        return [result for _, result in self._run(utterances, len(systems), weights, method)]

    def decode_corpus(
        self,
        scores: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        weights: Any = None,
        method: str = "log-linear",
    ) -> Iterator[tuple[str, Decoded]]:
        """Decode arrays [T, C] by utterance id, such as `read_frame_scores` gives, in order.

        For joint decoding, give one mapping for each system. All must hold the same utterances.
        """
        systems = [scores] if isinstance(scores, Mapping) else list(scores)
        check_utterances(systems)
        names = [f"system {number}" for number in range(1, len(systems) + 1)]
        self.graph.check_outputs([outputs_id_of(system) for system in systems], names)
        utterances = ((name, [system[name] for system in systems]) for name in systems[0])
        return self._run(utterances, len(systems), weights, method)

    def _run(
        self,
        utterances: Iterable[tuple[str, Sequence[Any]]],
        num_systems: int,
        weights: Any,
        method: str,
    ) -> Iterator[tuple[str, Decoded]]:
        table = weight_table(weights, method, num_systems, len(self.graph.phones)).detach().cpu()
        waiting: deque[tuple[str, Future[Decoded]]] = deque()
        unfinished: list[str] = []

        def oldest() -> tuple[str, Decoded]:
            name, future = waiting.popleft()
            if not future.result().complete:
                unfinished.append(name)
            return name, future.result()

        with ThreadPoolExecutor(self._threads) as pool:
            for name, systems in utterances:
                frames = [torch.from_numpy(x) for x in checked_frames(self.graph, systems, name)]
                waiting.append((name, pool.submit(self._decode_one, frames, table, method)))
                if len(waiting) > 2 * self._threads:
                    yield oldest()
            while waiting:
                yield oldest()
        if unfinished:
            logger.warning(
                "the search reached no final state in %d utterance(s), whose words may be cut "
                "short or missing; a wider beam may help: %s",
                len(unfinished),
                " ".join(unfinished[:10]) + (" ..." if len(unfinished) > 10 else ""),
            )

    def _decode_one(self, systems: list[Tensor], weights: Tensor, method: str) -> Decoded:
        frames = mix(systems, self._maps.expand(len(systems), -1), weights, method).numpy()
        scaled = np.zeros((len(frames), frames.shape[1] + 1), np.float32)
        np.multiply(frames, self._scales.acoustic_scale, out=scaled[:, :-1])
        try:
            passer = self._idle.get_nowait()
        except queue.Empty:
            passer = TokenPasser(self._layout)
        max_links = self._max_density * max(len(frames), 100)
        beam = min(self._lattice_beam, _WIDEST)
        states = passer.search(scaled, self._beam, self._active, beam, max_links)
        self._idle.put(passer)
        if states is None:
            return Decoded((), -math.inf, Lattice.empty(), False, self._lattice_beam)
        max_subsets = max_links // _LINKS_PER_SUBSET
        lattice, reached = word_lattice(
            states, self.graph, frames, self._frame_shift, max_subsets, self._keep_pronunciations
        )
        best = lattice.best_path_under(self._scales.of(lattice))
        reached = self._lattice_beam if reached == beam else reached
        return Decoded(best.words, best.score, lattice, states.complete, reached)


def checked_frames(graph: DecodingGraph, systems: Sequence[Any], name: str) -> list[np.ndarray]:
    """One utterance's scores from each system, as float32 [T, C_m] with one T, if they fit."""
    sizes = graph.num_outputs * len(systems) if len(graph.num_outputs) == 1 else graph.num_outputs
    if len(systems) != len(sizes):
        raise InputError(
            f"the graph was built for {len(sizes)} trees, so it needs scores from {len(sizes)} "
            f"systems, not {len(systems)}"
        )
    arrays = []
    for number, (scores, size) in enumerate(zip(systems, sizes), start=1):
        scores = scores.detach().cpu().float().numpy() if torch.is_tensor(scores) else scores
        frames = np.require(scores, np.float32, ["C", "W"])
        if frames.ndim != 2 or frames.shape[1] != size:
            raise InputError(
                f"utterance {name}: system {number} gives scores {list(frames.shape)}, but the "
                f"graph expects [frames, {size}]; build it with that model's tree and topology"
            )
        if not frames.max(initial=0.0) < np.inf:
            raise InputError(f"utterance {name}: the scores of system {number} hold NaN or +inf")
        arrays.append(frames)
    check_lengths([len(frames) for frames in arrays], f"utterance {name}")
    return [frames[: min(map(len, arrays))] for frames in arrays]
