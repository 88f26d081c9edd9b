"""The tasks that compile decoding graphs and search them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import log_softmax

from icefall_ts.combine import LogLinearModel
from icefall_ts.compile.decoding import DecodingGraph, WordGraph
from icefall_ts.compile.transducer import transducer_graph
from icefall_ts.decode import (
    BeamSearch,
    Lattice,
    LatticeGenerator,
    cross_rescore,
    read_lattices,
    rescore_lm,
    write_lattices,
)
from icefall_ts.decode.blank import penalise_blank
from icefall_ts.formats.arpa import read_arpa
from icefall_ts.formats.frame_scores import write_frame_scores
from icefall_ts.progress import progress
from icefall_ts.recipe.data.batches import (
    FEATURE_SHIFT,
    Split,
    Utterance,
    load_features,
    plain_batches,
)
from icefall_ts.recipe.decoding.tuning import Tuning
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.hybrid import FeedForward
from icefall_ts.recipe.models.system import TrainedSystem, load_compiler, load_tree
from icefall_ts.recipe.models.transducer import Transducer
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.recipe.settings.experiment import LatticeSettings
from icefall_ts.recipe.settings.limits import STAMPED_IF_SET
from icefall_ts.recipe.settings.training import SUBSAMPLING
from icefall_ts.teachers import Retiming

_AT_ONCE = 256  # Utterances whose frame scores are in memory.
_KEPT_BYTES = 2**28


def compile_words(folder: Path, lang: Path, lm: Path) -> None:
    """Write graph.npz, the lexicon composed with the word LM, which all systems share.

    <UNK> is left out: it is in no reference, so it could only ever be an error.
    """
    WordGraph.compile(lang, lm, exclude=["<UNK>"]).save(folder / "graph.npz")


def compile_graph(folder: Path, words: Path, topology: str, trees: Sequence[Path | None]) -> None:
    """Write graph.npz, the decoding graph over the intersect states of `trees`."""
    graph = DecodingGraph.build(WordGraph.load(words), topology, [load_tree(t) for t in trees])
    graph.save(folder / "graph.npz")


def compile_transducer_graph(folder: Path, words: Path) -> None:
    """Write graph.npz, whose states know the last token."""
    transducer_graph(WordGraph.load(words)).save(folder / "graph.npz")


@dataclass(frozen=True)
class SearchSpec:
    """The files of one search: of one system, or of several jointly.

    Attributes:
        weights: multiply each system's scores.
        retime: whether each system is first warped to the timing of the first one.
        retiming_lang: with it, they are compared by their posteriors of phones in its denominator.
        mixing, mixture_scale: "linear" mixes the systems' posteriors, by weights that sum to one,
            and multiplies the logarithm of the mixture by that acoustic scale.
    """

    systems: Sequence[TrainedSystem]
    weights: Sequence[float]
    graph: Path
    beams: LatticeSettings
    hardware: Hardware
    rescoring_lm: Path | None = None
    retime: bool = field(default=False, metadata=STAMPED_IF_SET)
    retiming_lang: Path | None = field(default=None, metadata=STAMPED_IF_SET)
    mixing: str = field(default="log-linear", metadata=STAMPED_IF_SET)
    mixture_scale: float = field(default=1.0, metadata=STAMPED_IF_SET)


class Search:
    """A `SearchSpec` in memory."""

    def __init__(self, spec: SearchSpec) -> None:
        self.graph, self._given = DecodingGraph.load(spec.graph), spec
        self.subsampling = spec.systems[0].subsampling
        self.frame_shift = FEATURE_SHIFT * self.subsampling
        self.models = [each.load_model(spec.hardware.device) for each in spec.systems]
        self._search = self._beam_search(acoustic_scale=spec.mixture_scale)
        self._lm = read_arpa(spec.rescoring_lm) if spec.rescoring_lm else None
        self._retiming = _retiming(spec, self.graph.topology) if spec.retime else None

    def run(
        self,
        utterances: Sequence[Utterance],
        folder: Path,
        blank_penalty: float = 0.0,
        log_linear: LogLinearModel | None = None,
    ) -> Iterator[tuple[str, Lattice, list[np.ndarray]]]:
        """Each utterance's name and lattice, and each system's scores [T, C], unpenalised.

        Args:
            log_linear: its weights replace the spec's, and stay in both scores of the lattices.
        """
        title = f"decoding for {folder.parent.name}/{folder.name}"
        decoded = self._run(utterances, blank_penalty, log_linear)
        return iter(progress(decoded, title, total=len(utterances)))

    def warm_up(self, utterances: Sequence[Utterance]) -> None:
        """Load the compiled kernels, so that their time is not taken for the search's."""
        list(self._run([min(utterances, key=lambda utterance: utterance.num_frames)]))

    def scores(self, everything: Sequence[Utterance]) -> Iterator[Sequence[Mapping[str, Any]]]:
        """Each system's scores [T, C] by name, for a part of the utterances at a time."""
        for first in range(0, len(everything), _AT_ONCE):
            utterances = everything[first : first + _AT_ONCE]
            scores = [_frame_scores(m, utterances, self._given.hardware) for m in self.models]
            if self._retiming:
                scores = self._retiming.corpus(scores)
            if self._given.mixing == "linear":
                scores = [_normalised(model, own) for model, own in zip(self.models, scores)]
            yield scores

    def _run(
        self,
        utterances: Sequence[Utterance],
        blank_penalty: float = 0.0,
        log_linear: LogLinearModel | None = None,
    ) -> Iterator[tuple[str, Lattice, list[np.ndarray]]]:
        spec, search, lm_weight = self._given, self._search, 1.0
        weights: Any = spec.weights
        if log_linear:
            weights, lm_weight = log_linear.label_weights(self.graph), log_linear.lm_weight
            search = self._beam_search(lm_scale=max(lm_weight, 0.0))
        for scores in self.scores(utterances):
            penalised = penalise_blank(self.graph, scores, blank_penalty)
            for name, result in search.decode_corpus(penalised, weights, spec.mixing):
                lattice = result.lattice
                if self._lm:
                    lattice = rescore_lm(lattice, self._lm, self.graph)
                if spec.mixture_scale != 1 or lm_weight != 1:  # A search leaves them unscaled.
                    acoustic, lm = spec.mixture_scale * lattice.acoustic, lm_weight * lattice.lm
                    lattice = replace(lattice, acoustic=acoustic, lm=lm)
                yield name, lattice, [system[name] for system in scores]

    def _beam_search(self, **scales: Any) -> BeamSearch:
        beams = vars(self._given.beams)
        return BeamSearch(self.graph, frame_shift=self.frame_shift, **beams, **scales)


def _normalised(model: torch.nn.Module, scores: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Scores that can be mixed as probabilities. A hybrid's and a transducer's can already."""
    if isinstance(model, FeedForward | Transducer):
        return scores
    return {name: log_softmax(frames, axis=1) for name, frames in scores.items()}


def _retiming(spec: SearchSpec, topology: str) -> Retiming:
    if spec.retiming_lang is None:
        return Retiming("first")
    trees = [load_tree(system.tree) for system in spec.systems]
    compiler = load_compiler(spec.retiming_lang, topology=topology, tree=trees[0])
    return Retiming("first", compiler, trees)


def load_speech(features: Path, subsampling: int = SUBSAMPLING) -> list[Utterance]:
    """Utterances without their transcripts."""
    stored = load_features(features)
    return [Utterance(name, rows, subsampling=subsampling) for name, rows in stored.items()]


def search(folder: Path, spec: SearchSpec, features: Path, tuning: Tuning) -> None:
    """Write lattices.npz, and the words that `tuning` takes from them.

    On a small dev set a single system also leaves scores.npz, to try a search without it. A
    transducer does not, since its scores are a table for each frame.
    """
    decoder = Search(spec)
    utterances = load_speech(features, decoder.subsampling)
    size = 4 * sum(utterance.num_frames for utterance in utterances) * decoder.graph.num_outputs[0]
    keeps = tuning.transcripts is not None and len(spec.systems) == 1 and size < _KEPT_BYTES
    keeps = keeps and not isinstance(decoder.models[0], Transducer)
    kept = {}

    def search_with(blank_penalty: float = 0.0) -> dict[str, Lattice]:
        found = {}
        with costed(folder):
            for name, lattice, scores in decoder.run(utterances, folder, blank_penalty):
                found[name] = lattice
                if keeps:
                    kept[name] = scores[0]
        return found

    decoder.warm_up(utterances)
    chosen, lattices = tuning.choose_search(folder, tuning.blank_grid, search_with)
    if keeps:
        write_frame_scores(folder / "scores.npz", kept)
    write_lattices(folder / "lattices.npz", lattices)
    tuning.finish(folder, lattices, chosen)


def rescore_lattices(
    folder: Path,
    spec: SearchSpec,
    features: Path,
    tuning: Tuning,
    lattices: Path,
    first_graph: Path,
    lang: Path,
) -> None:
    """As `search`, but through the `lattices` that another system found in `first_graph`."""
    decoder = Search(spec)
    utterances = load_speech(features, decoder.subsampling)
    first_pass, decoded_with = read_lattices(lattices), DecodingGraph.load(first_graph)
    graph, trees = decoder.graph, [load_tree(spec.systems[0].tree)]
    options = {"frame_shift": decoder.frame_shift, **vars(spec.beams)}

    def rescore_with(blank_penalty: float = 0.0) -> dict[str, Lattice]:
        found: dict[str, Lattice] = {}
        with costed(folder):
            for scores in decoder.scores(utterances):
                (penalised,) = penalise_blank(graph, scores, blank_penalty)
                scaled = {name: spec.weights[0] * frames for name, frames in penalised.items()}
                given = {name: first_pass[name] for name in scaled}
                found |= cross_rescore(
                    given, [scaled], lang, graph.topology, trees, decoded_with, **options
                )[0]
        return found

    chosen, rescored = tuning.choose_search(folder, tuning.blank_grid, rescore_with)
    write_lattices(folder / "lattices.npz", rescored)
    tuning.finish(folder, rescored, chosen)


def search_training_set(folder: Path, spec: SearchSpec, features: Path) -> None:
    """Write lattices.npz: what a teacher hears in the training set, for word KL."""
    decoder = Search(spec)
    utterances = load_speech(features, decoder.subsampling)
    with costed(folder):
        lattices = {name: found for name, found, _ in decoder.run(utterances, folder)}
    write_lattices(folder / "lattices.npz", lattices)


@torch.no_grad()
def generate_lattices(
    folder: Path,
    system: TrainedSystem,
    acoustic_scale: float,
    hardware: Hardware,
    beams: LatticeSettings,
    train: Split,
    lang: Path,
    topology: str,
    pronunciations: str = "best",
) -> None:
    """Search the training set with a unigram.

    found.npz holds the lattices as they were found, and complete.npz those with the transcripts.
    """
    model, utterances = system.load_model(hardware.device), train.load(system.subsampling)
    texts, tree = [utterance.text for utterance in utterances], load_tree(system.tree)
    generator = LatticeGenerator(
        lang,
        texts,
        topology,
        tree,
        pronunciations=pronunciations,
        frame_shift=FEATURE_SHIFT * system.subsampling,
        **vars(beams),
    )
    found, complete = {}, {}
    with costed(folder):
        for batch in progress(
            plain_batches(utterances), f"lattices of {folder.name}", unit="batch"
        ):
            scores = hardware.score(model, batch.features, batch.lengths).scaled(acoustic_scale)
            for u, x, timed in zip(batch.utterances, scores.log_probs, generator.generate(scores)):
                found[u.name] = timed.lattice
                complete[u.name] = generator.with_transcript(
                    timed, x[: u.num_frames], u.text
                ).lattice
    write_lattices(folder / "found.npz", found)
    write_lattices(folder / "complete.npz", complete)


@torch.no_grad()
def _frame_scores(
    model: torch.nn.Module, utterances: Sequence[Utterance], hardware: Hardware
) -> dict[str, np.ndarray]:
    """[T, C] for each utterance, in their order."""
    found: dict[str, np.ndarray] = {}
    for batch in plain_batches(utterances):
        scores = hardware.score(model, batch.features, batch.lengths).log_probs.cpu().numpy()
        found |= {u.name: rows[: u.num_frames] for u, rows in zip(batch.utterances, scores)}
    return {utterance.name: found[utterance.name] for utterance in utterances}
