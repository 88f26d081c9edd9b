"""From lattices to words: dev chooses the scales, and test is given them.

Every decoding leaves hyp.txt and hyp.ctm. On dev there is also scales.json, with the choice and
the errors of every candidate.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from icefall_ts.decode import ConfusionNetwork, Lattice, MbrResult, bayes_risk, mbr_decode
from icefall_ts.formats.ctm import TimedWord, write_ctm
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import normalise
from icefall_ts.formats.transcripts import Transcripts, read_transcripts, write_transcripts
from icefall_ts.recipe.settings.experiment import DecodingSettings
from icefall_ts.scoring import word_errors

SCALES = "scales.json"


@dataclass(frozen=True)
class Tuning:
    """Decoding dev sees its transcripts. Decoding test sees only the scales.json of dev."""

    settings: DecodingSettings
    transcripts: Path | None = None
    scales: Path | None = None

    def choose(
        self,
        folder: Path,
        grid: Mapping[str, Sequence[float]],
        recognise: Callable[..., Transcripts],
        earlier: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """The point of `grid` to go on with, beside the choices made `earlier` in this folder."""
        if self.transcripts is None:
            return read_json(self.scales or folder / SCALES)["chosen"]
        ref, grid = read_transcripts(self.transcripts, "text"), {n: sorted(grid[n]) for n in grid}
        points = [dict(zip(grid, point)) for point in itertools.product(*grid.values())]
        counts = [word_errors(ref, _as_read_back(recognise(**point))).errors for point in points]
        errors = np.reshape(counts, [len(values) for values in grid.values()])
        best = points[int(np.ravel_multi_index(steadiest_minimum(errors), errors.shape))]
        chosen = {**(earlier or {}), **best}
        record: dict[str, Any] = {"candidates": grid, "errors": errors.tolist()}
        if earlier:
            record = read_json(folder / SCALES) | {"then": record}
        write_json(folder / SCALES, {**record, "chosen": chosen})
        return chosen

    def finish(self, folder: Path, lattices: Mapping[str, Lattice]) -> None:
        """Choose the scales for a search's lattices, and write its hypotheses."""

        def best_paths(lm_scale: float, word_penalty: float) -> Transcripts:
            return {n: x.best_path(lm_scale, 1.0, word_penalty).words for n, x in lattices.items()}

        def least_risks(posterior_scale: float) -> Transcripts:
            given = chosen | {"posterior_scale": posterior_scale}
            return {name: hypothesis(x, given).words for name, x in lattices.items()}

        settings = self.settings
        grid = {"lm_scale": settings.lm_scales, "word_penalty": settings.word_penalties}
        chosen = self.choose(folder, grid, best_paths)
        if settings.mbr:
            grid = {"posterior_scale": settings.posterior_scales}
            chosen = self.choose(folder, grid, least_risks, chosen)
        write_hypotheses(folder, {n: timed(hypothesis(x, chosen)) for n, x in lattices.items()})


def _as_read_back(hypotheses: Transcripts) -> Transcripts:
    """A model's words as scoring reads them from a file: with accents composed, split at spaces."""
    return {name: normalise(" ".join(words)).split() for name, words in hypotheses.items()}


def hypothesis(lattice: Lattice, chosen: Mapping[str, float]) -> MbrResult:
    """The best path under the scales that dev chose; with a posterior scale, the least risk."""
    scales = chosen["lm_scale"], 1.0, chosen["word_penalty"]
    if "posterior_scale" not in chosen:
        return bayes_risk(lattice, None, *scales)
    return mbr_decode(lattice, *(chosen["posterior_scale"] * scale for scale in scales))


def steadiest_minimum(errors: np.ndarray) -> tuple[int, ...]:
    """The place in a grid where errors are few, and few around it.

    A dev set holds so few errors that the very lowest count is mostly luck.
    """
    blended = errors + uniform_filter(errors.astype(float), size=3, mode="nearest")
    return tuple(map(int, np.unravel_index(blended.round(6).argmin(), errors.shape)))


def timed(result: MbrResult | ConfusionNetwork) -> list[TimedWord]:
    return result.timed_words() if result.words else []


def plain(hypotheses: Mapping[str, Sequence[TimedWord]]) -> Transcripts:
    return {name: [word.word for word in words] for name, words in hypotheses.items()}


def write_hypotheses(folder: Path, hypotheses: Mapping[str, Sequence[TimedWord]]) -> None:
    write_transcripts(folder / "hyp.txt", plain(hypotheses))
    write_ctm(folder / "hyp.ctm", hypotheses)
