"""Giving a lattice the scores of another language model or another acoustic model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from icefall_ts.compile.decoding import DecodingGraph, Trees
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.compile.word_graph import WordGraph, spell_out
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.search import BeamSearch, Decoded
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import BEGIN, END, ArpaModel, History
from icefall_ts.formats.files import PathLike
from icefall_ts.progress import progress_if_slow
from icefall_ts.trees.tree import Tree

# Where a sentence may be in an LM's graph: each history, with its score relative to the best.
_Routes = tuple[tuple[History, float], ...]


def rescore_lm(
    lattice: Lattice,
    model: ArpaModel,
    decoded_with: DecodingGraph | ArpaModel | None,
    weight: float = 1.0,
) -> Lattice:
    """Put the exact probabilities of `model` in place of the old language model's.

    States are split until each has one history. Nothing is pruned. A word that `model` lacks is
    scored as <unk>.

    Args:
        decoded_with: what tells the old model's score from the weights of pronunciations and
            silence, which are kept. For our lattices, the graph. For another decoder's, its
            language model, whose best route through the back-off arcs is taken out. With None,
            no part of the old LM scores is kept.
        weight: the new model's share of a log-linear mix with the old one.
    """
    if not 0 <= weight <= 1:
        raise InputError(f"the new language model's weight must be from 0 to 1, not {weight}")
    if lattice.is_empty:
        return lattice
    old = decoded_with if isinstance(decoded_with, ArpaModel) else None
    kept = lattice.lm if old else np.zeros(lattice.num_arcs)
    if isinstance(decoded_with, DecodingGraph):
        kept = _lexicon_weights(lattice, decoded_with)
    base = ((1 - weight) * lattice.lm + weight * kept).tolist()

    @cache
    def step(history: History, routes: _Routes, word: str) -> tuple[float, History, _Routes]:
        score, history = model.step(history, model.word_id(word))
        if old:
            old_score, routes = _best_route(old, routes, word)
            score -= old_score
        return weight * score, history, routes

    copies: list[dict[tuple[History, _Routes], int]] = [{} for _ in range(lattice.num_states)]
    copies[0][model.start, ((old.start, 0.0),) if old else ()] = 0
    origins, rows = [0], []
    for arc, (src, dst, word) in enumerate(zip(lattice.src, lattice.dst, lattice.words)):
        for (history, routes), tail in copies[src].items():
            score = 0.0
            if word not in ("", BEGIN, END):
                score, history, routes = step(history, routes, word)
            head = copies[dst].setdefault((history, routes), len(origins))
            if head == len(origins):
                origins.append(dst)
            rows.append((arc, tail, head, base[arc] + score))
    arcs, tails, heads, lm = map(list, zip(*rows))
    return Lattice.from_arcs(
        tails,
        heads,
        [lattice.words[arc] for arc in arcs],
        lattice.acoustic[arcs],
        lm,
        {state: step(history, routes, END)[0] for (history, routes), state in copies[-1].items()},
        times=None if lattice.times is None else lattice.times[origins],
        alignments=None if lattice.alignments is None else [lattice.alignments[a] for a in arcs],
    )


class AcousticRescorer:
    """Scores a lattice's word sequences with another acoustic model.

    The new model searches the lattice as its grammar, and finds its own pronunciations, silences
    and times. So it may have another tree, topology, frame rate or token table.

    Args:
        lang_dir, topology, trees: the new model's, as for `DecodingGraph.compile`.
        decoded_with: the graph that made the lattices, whose pronunciation and silence weights
            give way to those of `lang_dir`. With None, the new weights are added to the old.
        search_options: for `BeamSearch`.
    """

    def __init__(
        self,
        lang_dir: PathLike,
        topology: str = "ctc",
        trees: Trees = None,
        decoded_with: DecodingGraph | None = None,
        **search_options: Any,
    ) -> None:
        self._vocabulary = Vocabulary.from_lang(lang_dir)
        self._topology, self._trees, self._decoded_with = topology, trees, decoded_with
        self._options = {"threads": 1, **search_options}

    def rescore(self, lattice: Lattice, scores: Sequence[Any] | Any, name: str = "0") -> Decoded:
        """Search `lattice` with scores [T, C], or a list of them for several trees.

        The new lattice's alignments hold the outputs of the new model, or of the first one.
        """
        if lattice.is_empty:
            return Decoded((), -math.inf, lattice, False, 0.0)
        graph = DecodingGraph.build(self._word_graph(lattice), self._topology, self._trees)
        systems = scores if isinstance(scores, list | tuple) else [scores]
        search = BeamSearch(graph, **self._options)
        result = dict(search.decode_corpus([{name: frames} for frames in systems]))[name]
        outputs = [graph.state_maps[0, labels] for labels in result.lattice.alignments or ()]
        return replace(result, lattice=replace(result.lattice, alignments=tuple(outputs)))

    def _word_graph(self, lattice: Lattice) -> WordGraph:
        lm = lattice.lm
        if self._decoded_with:
            lm = lm - _lexicon_weights(lattice, self._decoded_with)
        arcs = zip(lattice.src, lattice.dst, lattice.words, lm)
        return spell_out(self._vocabulary, arcs, lattice.num_states - 1)


def cross_rescore(
    lattices: Mapping[str, Lattice],
    systems: Sequence[Mapping[str, Any]],
    lang_dir: PathLike,
    topology: str | Sequence[str] = "ctc",
    trees: Sequence[Tree | None] | None = None,
    decoded_with: DecodingGraph | None = None,
    **search_options: Any,
) -> list[dict[str, Lattice]]:
    """One system's lattices as each of several systems scores them, ready to be combined.

    This is the common lattice pass of Breslin and Gales (2009), section 8.3. Each system searches
    the lattices on its own, as an `AcousticRescorer`, whose other arguments these are.

    Args:
        systems: For each system, its scores [T, C] by utterance id.
        topology: One for all systems, or one for each.
        trees: Each system's `Tree`, or None if it has no context, which is the default.
    """
    if isinstance(systems, Mapping) or not systems:
        raise InputError("rescoring needs a list of systems, each with its scores by utterance id")
    topologies = [topology] * len(systems) if isinstance(topology, str) else topology
    trees = [None] * len(systems) if trees is None else trees
    for what, given in (("topologies", topologies), ("trees", trees)):
        if not isinstance(given, Sequence) or len(given) != len(systems):
            raise InputError(f"{len(systems)} systems need a list of {len(systems)} {what}")
    for number, scores in enumerate(systems, start=1):
        for name in lattices:
            if name not in scores:
                raise InputError(f"system {number} has no scores for utterance {name}")

    rescored: list[dict[str, Lattice]] = []
    for number, (scores, own_topology, tree) in enumerate(zip(systems, topologies, trees), start=1):
        rescorer = AcousticRescorer(lang_dir, own_topology, tree, decoded_with, **search_options)
        rescored.append({})
        for name in progress_if_slow(lattices, f"rescoring by system {number}", unit="utterance"):
            try:
                rescored[-1][name] = rescorer.rescore(lattices[name], scores[name], name).lattice
            except InputError as error:
                # To its own search, every system is the first.
                cause = str(error).removeprefix(f"utterance {name}: ").replace("system 1", "it")
                raise InputError(f"system {number}, utterance {name}: {cause}") from error
    return rescored


def _best_route(model: ArpaModel, routes: _Routes, word: str) -> tuple[float, _Routes]:
    """What a word adds to the best path through a graph whose back-off arcs are always open."""
    reached: dict[History, float] = {}
    for history, behind in routes:
        for score, following in model.routes(history, model.word_id(word)):
            reached[following] = max(reached.get(following, -math.inf), behind + score)
    best = max(reached.values())
    return best, tuple(sorted((h, round(score - best, 9)) for h, score in reached.items()))


def _lexicon_weights(lattice: Lattice, graph: DecodingGraph) -> np.ndarray:
    """[A]: weights that add up, along a path, to those of its pronunciations and silences."""
    vocabulary = graph.vocabulary
    arc, label = graph.aligned_labels(lattice.alignments, lattice.num_arcs)
    starts = graph.phone_starts(label, arc) & (graph.phones[label] > 0)
    phones = graph.phones[label[starts]].tolist()
    bounds = np.searchsorted(arc[starts], np.arange(lattice.num_arcs + 1))
    no_pause, pause = vocabulary.pause_weights
    # Silence may come after each word, and at the start.
    weights = np.where(lattice.has_word, no_pause, 0.0) + np.where(lattice.src == 0, no_pause, 0.0)
    for a, word in enumerate(lattice.words):
        said = tuple(phones[bounds[a] : bounds[a + 1]])
        if not word:
            weights[a] += pause - no_pause if said[:1] == (vocabulary.silence,) else 0.0
            continue
        # A search that was cut short may have heard only the start of its last word.
        entries = (vocabulary.pronunciations[p] for p in vocabulary.variants.get(word, ()))
        fits = [(len(tokens), w) for _, tokens, w in entries if tokens[: len(said)] == said]
        if not fits:
            raise InputError(
                f"the lattice's alignment of {word!r} is no pronunciation of it in this graph; "
                "give the graph that made the lattice"
            )
        weights[a] += min(fits)[1]
    return weights
