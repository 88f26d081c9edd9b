"""The decoding tasks. On dev they choose their scales, and on test they are given them.

Each leaves hyp.txt and hyp.ctm; a search leaves lattices.npz too. On dev there is also
scales.json, with the choice and the errors of every candidate.
"""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import uniform_filter

from icefall_ts.combine import mbr_combine
from icefall_ts.compile.decoding import DecodingGraph, WordGraph
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.lattice_io import read_lattices, write_lattices
from icefall_ts.decode.mbr import MbrResult, bayes_risk
from icefall_ts.decode.search import BeamSearch
from icefall_ts.formats.ctm import write_ctm
from icefall_ts.formats.frame_scores import write_frame_scores
from icefall_ts.formats.transcripts import read_transcripts, write_transcripts
from icefall_ts.recipe.data import FRAME_SHIFT, Utterance, load_features, plain_batches
from icefall_ts.recipe.model import Hardware
from icefall_ts.recipe.progress import progress
from icefall_ts.recipe.settings import DecodingSettings
from icefall_ts.recipe.system import TrainedSystem, load_tree
from icefall_ts.recipe.tasks import read_json, write_json
from icefall_ts.scoring import word_errors

_SCALES_VERSION = 1
_SCALES = "scales.json"


def compile_words(folder: Path, lang: Path, lm: Path) -> None:
    """Write graph.npz, the lexicon composed with the word LM, which all systems share.

    <UNK> is left out: it is in no reference, so it could only ever be an error.
    """
    WordGraph.compile(lang, lm, exclude=["<UNK>"]).save(folder / "graph.npz")


def compile_graph(folder: Path, words: Path, topology: str, trees: Sequence[Path | None]) -> None:
    """Write graph.npz, the decoding graph over the intersect states of `trees`."""
    graph = DecodingGraph.build(WordGraph.load(words), topology, [load_tree(t) for t in trees])
    graph.save(folder / "graph.npz")


def search(
    folder: Path,
    systems: Sequence[TrainedSystem],
    graph: Path,
    features: Path,
    hardware: Hardware,
    settings: DecodingSettings,
    tune_on: Path | None = None,
    scales: Path | None = None,
) -> None:
    """Decode to lattices, with several systems jointly, and take the best paths.

    On dev a single system also leaves scores.npz, so that a search can be tried without it.
    """
    utterances = [Utterance(name, rows) for name, rows in load_features(features).items()]
    scores = [_frame_scores(system, utterances, hardware) for system in systems]
    decoder = BeamSearch(
        DecodingGraph.load(graph),
        beam=settings.beam,
        max_active=settings.max_active,
        lattice_beam=settings.lattice_beam,
        frame_shift=FRAME_SHIFT,
    )
    title = f"decoding {folder.name} with {folder.parent.name}"
    decoded = progress(decoder.decode_corpus(scores), title, total=len(utterances))
    lattices = {name: result.lattice for name, result in decoded}
    write_lattices(folder / "lattices.npz", lattices)
    if tune_on:
        _tune_best_paths(folder, lattices, tune_on, settings)
        if len(scores) == 1:
            write_frame_scores(folder / "scores.npz", scores[0])
    chosen = read_json(scales or folder / _SCALES)["chosen"]
    _write_hypotheses(folder, {n: bayes_risk(lattice, **chosen) for n, lattice in lattices.items()})


def combine_lattices(
    folder: Path,
    lattices: Sequence[Path],
    member_scales: Sequence[Path],
    settings: DecodingSettings,
    tune_on: Path | None = None,
    scales: Path | None = None,
) -> None:
    """MBR combination. Each member keeps its own scales, and one factor flattens them all."""
    systems = [read_lattices(path) for path in lattices]
    members = [read_json(path)["chosen"] for path in member_scales]

    def combine(posterior_scale: float) -> dict[str, MbrResult]:
        own = {name: [posterior_scale * member[name] for member in members] for name in members[0]}
        return mbr_combine(systems, acoustic_scale=posterior_scale, **own)

    if tune_on:
        ref, candidates = read_transcripts(tune_on, "text"), sorted(settings.posterior_scales)
        errors = [word_errors(ref, _words(combine(scale))).errors for scale in candidates]
        _write_choice(folder, {"posterior_scale": candidates}, np.array(errors))
    _write_hypotheses(folder, combine(**read_json(scales or folder / _SCALES)["chosen"]))


def steadiest_minimum(errors: np.ndarray) -> tuple[int, ...]:
    """The place in a grid where errors are few, and few around it.

    A dev set holds so few errors that the very lowest count is mostly luck.
    """
    blended = errors + uniform_filter(errors.astype(float), size=3, mode="nearest")
    return tuple(map(int, np.unravel_index(blended.round(6).argmin(), errors.shape)))


@torch.no_grad()
def _frame_scores(
    system: TrainedSystem, utterances: Sequence[Utterance], hardware: Hardware
) -> dict[str, np.ndarray]:
    """[T, C] for each utterance, in their order."""
    model = system.load_model(hardware.device)
    found: dict[str, np.ndarray] = {}
    for batch in plain_batches(utterances):
        scores = hardware.score(model, batch.features, batch.lengths).log_probs.cpu().numpy()
        found |= {u.name: rows[: u.num_frames] for u, rows in zip(batch.utterances, scores)}
    return {utterance.name: found[utterance.name] for utterance in utterances}


def _tune_best_paths(
    folder: Path, lattices: Mapping[str, Lattice], text: Path, settings: DecodingSettings
) -> None:
    ref = read_transcripts(text, "text")
    grid = {"lm_scale": sorted(settings.lm_scales), "word_penalty": sorted(settings.word_penalties)}
    errors = []
    for lm_scale, penalty in itertools.product(*grid.values()):
        hyp = {n: each.best_path(lm_scale, 1.0, penalty).words for n, each in lattices.items()}
        errors.append(word_errors(ref, hyp).errors)
    _write_choice(folder, grid, np.reshape(errors, [len(values) for values in grid.values()]))


def _write_choice(folder: Path, grid: Mapping[str, Sequence[float]], errors: np.ndarray) -> None:
    place = steadiest_minimum(errors)
    chosen = {name: values[index] for (name, values), index in zip(grid.items(), place)}
    record = {"chosen": chosen, "candidates": grid, "errors": errors.tolist()}
    write_json(folder / _SCALES, {"version": _SCALES_VERSION, **record})


def _words(results: Mapping[str, MbrResult]) -> dict[str, tuple[str, ...]]:
    return {name: result.words for name, result in results.items()}


def _write_hypotheses(folder: Path, results: Mapping[str, MbrResult]) -> None:
    write_transcripts(folder / "hyp.txt", _words(results))
    timed = {name: result.timed_words() if result.words else [] for name, result in results.items()}
    write_ctm(folder / "hyp.ctm", timed)
