"""The tasks that decode CTC models and transducers. Each writes dev.txt and test.txt."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from icefall_ts.compile import DecodingGraph
from icefall_ts.decode import BeamSearch, Lattice, penalise_blank
from icefall_ts.decode.grid import search_grid
from icefall_ts.formats import read_frame_scores, read_transcripts, write_transcripts
from icefall_ts.formats.documents import write_json
from icefall_ts.formats.files import write_bytes
from icefall_ts.scoring import word_errors
from zipformer_steps.code import icefall_ts, run
from zipformer_steps.data import DEV_SET, TEST_SET
from zipformer_steps.steps import SCALES, Recipe, as_an_epoch, copy_words

_SEARCH: dict[str, Any] = {"beam": 13, "max_active": 3000, "lattice_beam": 5}
_GRID = {"blank_penalty": (1.0, 2.0, 3.0), "lm_scale": (0.8, 1.0, 1.2), "word_penalty": (-2, -1, 0)}
_TUNE_ON_EVERY = 3


def decode_greedily(folder: Path, recipe: Recipe, model: Path, flags: Sequence[str]) -> None:
    """By icefall's greedy search. `flags` describe the network."""
    if "--use-transducer=false" in flags:
        script, method = "ctc_decode.py", "ctc-greedy-search"
    else:
        script, method = "decode.py", "greedy_search"
    search = ["--decoding-method", method, "--max-duration=100", "--num-workers=0"]
    given = [*recipe.data_flags, "--lang-dir", recipe.lang, *as_an_epoch(folder, model), *search]
    run(folder / "log.txt", [recipe.code / script], *given, *flags)
    copy_words(folder / method, folder)


def decode_with_lm(folder: Path, recipe: Recipe, model: Path, graph: Path) -> None:
    """A CTC model, by our word search, with the scales that a third of dev chooses."""
    where, scores = ["--recipe-dir", recipe.code, "--lang-dir", recipe.lang], {}
    manifests = _manifests(recipe)
    for split, cuts in manifests.items():
        icefall_ts(folder, "frame-scores", model, cuts, *where, "-o", folder / split)
        scores[split] = read_frame_scores(folder / split)
    loaded = DecodingGraph.load(graph)
    scales = _tuned(loaded, scores["dev"], read_transcripts(manifests["dev"]))
    write_json(folder / SCALES, scales)
    blank_penalty = scales.pop("blank_penalty")
    search = BeamSearch(loaded, **_SEARCH | {"lattice_beam": 0} | scales)
    for split, own in scores.items():
        decoded = search.decode_corpus(penalise_blank(loaded, [own], blank_penalty))
        write_transcripts(folder / f"{split}.txt", {cut: x.words for cut, x in decoded})


def _tuned(
    graph: DecodingGraph, scores: Mapping[str, Any], spoken: Mapping[str, Sequence[str]]
) -> dict[str, float]:
    some = {cut: scores[cut] for cut in sorted(scores)[::_TUNE_ON_EVERY]}
    search = BeamSearch(graph, word_penalty=-1, **_SEARCH)

    @cache
    def lattices(blank_penalty: float) -> dict[str, Lattice]:
        decoded = search.decode_corpus(penalise_blank(graph, [some], blank_penalty))
        return {cut: result.lattice for cut, result in decoded}

    def count_errors(point: Mapping[str, float]) -> int:
        scales = point["lm_scale"], 1.0, point["word_penalty"]
        words = {c: x.best_path(*scales).words for c, x in lattices(point["blank_penalty"]).items()}
        return word_errors({cut: spoken[cut] for cut in some}, words).errors

    return search_grid(_GRID, count_errors, "dev")[2]


def search_together(folder: Path, recipe: Recipe, models: Sequence[Path]) -> None:
    """Several models, by a greedy search in their product."""
    where = ["--recipe-dir", recipe.code, "--tokens", recipe.lang / "bpe.model"]
    for split, cuts in _manifests(recipe).items():
        icefall_ts(folder, "assess", *models, "--cuts", cuts, *where, "-o", folder / split)
        words = folder / split / ("together-1.txt" if models[1:] else "teacher-1.txt")
        write_bytes(folder / f"{split}.txt", words.read_bytes())


def _manifests(recipe: Recipe) -> dict[str, Path]:
    names = {"dev": DEV_SET, "test": TEST_SET}
    return {
        split: recipe.manifests / f"librispeech_cuts_{n}.jsonl.gz" for split, n in names.items()
    }
