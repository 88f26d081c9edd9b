"""From lattices to words: dev chooses the scales, and test is given them.

Every decoding leaves hyp.txt and hyp.ctm. On dev there is also scales.json, with the choice and
the errors of every candidate. A grid is widened while the choice lies at its edge.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from icefall_ts.decode import (
    ConfusionNetwork,
    Lattice,
    MbrResult,
    bayes_risk,
    mbr_decode,
    read_lattices,
)
from icefall_ts.decode.grid import search_grid
from icefall_ts.decode.grid import steadiest_minimum as steadiest_minimum
from icefall_ts.formats.ctm import TimedWord, write_ctm
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import normalise
from icefall_ts.formats.transcripts import Transcripts, read_transcripts, write_transcripts
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.recipe.settings.experiment import NO_BLANK_PENALTY, DecodingSettings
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
        """The point of `grid`, widened as needed, to go on with, beside the choices made `earlier`.

        A name with one candidate is fixed. `recognise` is called once for each point.
        """
        if self.transcripts is None:
            return read_json(self.scales or folder / SCALES)["chosen"]
        candidates, errors, best = search_grid(grid, self._counter(recognise), folder)
        chosen = {**(earlier or {}), **best}
        record: dict[str, Any] = {"candidates": candidates, "errors": errors.tolist()}
        for stage in reversed(_earlier_stages(folder / SCALES, earlier or {}, grid)):
            record = stage | {"then": record}
        write_json(folder / SCALES, {**record, "chosen": chosen})
        return chosen

    @property
    def blank_grid(self) -> dict[str, Sequence[float]]:
        """For `choose_search`. It is empty if no blank penalty is asked for."""
        penalties = self.settings.blank_penalties
        return {} if penalties == NO_BLANK_PENALTY else {"blank_penalty": penalties}

    def choose_search(
        self,
        folder: Path,
        grid: Mapping[str, Sequence[float]],
        search: Callable[..., Mapping[str, Lattice]],
        earlier: Mapping[str, float] | None = None,
    ) -> tuple[dict[str, float], Mapping[str, Lattice]]:
        """As `choose`, for what changes the lattices themselves; and those of the choice.

        `search` is called once for each point on dev, and for the chosen one alone on test. A
        point is judged at its own best LM scale and word penalty.
        """
        if not grid:
            return dict(earlier or {}), search()
        search_once = functools.cache(search)

        def at_best_scales(**point: float) -> Transcripts:
            lattices = search_once(**point)
            return _best_paths(lattices, **self.best_scales(folder, lattices))

        chosen = self.choose(folder, grid, at_best_scales, earlier)
        return chosen, search_once(**{name: chosen[name] for name in grid})

    def best_scales(self, folder: Path, lattices: Mapping[str, Lattice]) -> dict[str, float]:
        """The LM scale and word penalty that `finish` would choose on dev. Nothing is written."""
        count_errors = self._counter(functools.partial(_best_paths, lattices))
        return search_grid(self._scale_grid, count_errors, folder)[2]

    def finish(
        self,
        folder: Path,
        lattices: Mapping[str, Lattice],
        earlier: Mapping[str, float] | None = None,
    ) -> None:
        """Choose the scales for a search's lattices, and write its hypotheses.

        Args:
            earlier: what `choose` gave for the making of the lattices, to stay in scales.json.
        """
        best_paths = functools.partial(_best_paths, lattices)
        chosen = self.choose(folder, self._scale_grid, best_paths, earlier)
        if self.settings.mbr:
            chosen = self.choose_posterior_scale(folder, lattices, chosen)
        write_hypotheses(folder, {n: timed(hypothesis(x, chosen)) for n, x in lattices.items()})

    def choose_posterior_scale(
        self, folder: Path, lattices: Mapping[str, Lattice], chosen: Mapping[str, float]
    ) -> dict[str, float]:
        """The scales `chosen` for the best path, with a posterior scale for MBR decoding."""

        def least_risks(posterior_scale: float) -> Transcripts:
            given = {**chosen, "posterior_scale": posterior_scale}
            return {name: hypothesis(x, given).words for name, x in lattices.items()}

        grid = {"posterior_scale": self.settings.posterior_scales}
        return self.choose(folder, grid, least_risks, chosen)

    @property
    def _scale_grid(self) -> dict[str, Sequence[float]]:
        return {"lm_scale": self.settings.lm_scales, "word_penalty": self.settings.word_penalties}

    def _counter(self, recognise: Callable[..., Transcripts]) -> Callable[[dict[str, float]], int]:
        """From a point of a grid to its errors on dev."""
        assert self.transcripts is not None
        ref = read_transcripts(self.transcripts, "text")
        return lambda point: word_errors(ref, _as_read_back(recognise(**point))).errors


def _best_paths(
    lattices: Mapping[str, Lattice], lm_scale: float, word_penalty: float
) -> Transcripts:
    return {name: x.best_path(lm_scale, 1.0, word_penalty).words for name, x in lattices.items()}


def decode_by_mbr(folder: Path, lattices: Path, search_scales: Path, tuning: Tuning) -> None:
    """The task that takes the words of least risk from a finished search, without a new one.

    Args:
        lattices, search_scales: that search's lattices.npz, and its scales.json on dev.
    """
    found = read_lattices(lattices)
    chosen = tuning.choose_posterior_scale(folder, found, read_json(search_scales)["chosen"])
    with costed(folder):
        hypotheses = {name: timed(hypothesis(x, chosen)) for name, x in found.items()}
    write_hypotheses(folder, hypotheses)


def _earlier_stages(
    path: Path, earlier: Collection[str], grid: Collection[str]
) -> list[dict[str, Any]]:
    """The grids in a scales.json that led to `earlier`, without what a killed run left after."""
    stages, record = [], read_json(path) if earlier and path.exists() else None
    while record and all(name in earlier and name not in grid for name in record["candidates"]):
        stages.append({"candidates": record["candidates"], "errors": record["errors"]})
        record = record.get("then")
    return stages


def _as_read_back(hypotheses: Transcripts) -> Transcripts:
    """A model's words as scoring reads them from a file: with accents composed, split at spaces."""
    return {name: normalise(" ".join(words)).split() for name, words in hypotheses.items()}


def hypothesis(lattice: Lattice, chosen: Mapping[str, float]) -> MbrResult:
    """The best path under the scales that dev chose; with a posterior scale, the least risk."""
    scales = chosen["lm_scale"], 1.0, chosen["word_penalty"]
    if "posterior_scale" not in chosen:
        return bayes_risk(lattice, None, *scales)
    return mbr_decode(lattice, *(chosen["posterior_scale"] * scale for scale in scales))


def timed(result: MbrResult | ConfusionNetwork) -> list[TimedWord]:
    return result.timed_words() if result.words else []


def plain(hypotheses: Mapping[str, Sequence[TimedWord]]) -> Transcripts:
    return {name: [word.word for word in words] for name, words in hypotheses.items()}


def write_hypotheses(folder: Path, hypotheses: Mapping[str, Sequence[TimedWord]]) -> None:
    write_transcripts(folder / "hyp.txt", plain(hypotheses))
    write_ctm(folder / "hyp.ctm", hypotheses)
