"""The object `ts` in a patched decode.py: a word search for any tree, and for ensembles."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.decode import BeamSearch, Lattice
from icefall_ts.decode.grid import search_grid
from icefall_ts.errors import InputError
from icefall_ts.plugin.checkpoints import Build
from icefall_ts.plugin.ensemble import as_ensemble, load_models, wants_retiming
from icefall_ts.plugin.export import Export
from icefall_ts.plugin.flags import DECODING, EXPORT
from icefall_ts.scoring import word_errors

logger = logging.getLogger(__name__)

Results = dict[str, list[tuple[str, list[str], list[str]]]]
"""What icefall's `save_results` takes: by the name of a setting, (cut id, reference, words)."""

_GRID = {"lm_scale": (0.6, 0.8, 1.0, 1.2, 1.4), "word_penalty": (-1.0, 0.0, 1.0, 2.0)}
LATTICE_BEAM = 5.0


class Decoding(Export):
    """With `--lm` or `--graph` it searches in the recipe's place. A conformer's exports too."""

    _FLAGS = tuple({flag.name: flag for flag in (*DECODING, *EXPORT)}.values())

    @property
    def searches(self) -> bool:
        """Whether the recipe's own graphs are not needed."""
        return self.has_graph or bool(self.params.get("export"))

    def model(self, build: Build) -> nn.Module:
        self._search: BeamSearch | None = None
        self._scales = {"lm_scale": self.flags.lm_scale, "word_penalty": self.flags.word_penalty}
        self._is_tuned = False
        if self.has_graph and "suffix" in self.params:  # Results of other searches stay.
            self.params.suffix += "-joint" if self.flags.ensemble else "-hlg"
        return super().model(build)

    def decode(self, test_set: str, loader: Any, model: nn.Module) -> Results:
        """In the place of `decode_dataset`."""
        tune_on = self.flags.tune_on
        if tune_on not in (None, test_set) and not self._is_tuned:
            raise InputError(f"--tune-on must name the first test set, {test_set}, not {tune_on}")
        found = list(self._lattices(loader, model))
        if tune_on == test_set:
            self._scales, self._is_tuned = tuned_scales(found, test_set), True
        lm_scale, penalty = self._scales["lm_scale"], self._scales["word_penalty"]
        name = f"lm_scale_{lm_scale:g}_word_penalty_{penalty:g}"
        results = [
            (cut_id, reference, list(lattice.best_path(lm_scale, 1.0, penalty).words))
            for cut_id, reference, lattice in found
        ]
        return {f"joint_{name}" if self.flags.ensemble else name: results}

    def _check_flags(self) -> None:
        flags, params = self.flags, self.params
        exports = bool(params.get("export"))
        searching = "tune_on", "ensemble", "hlg_beam", "hlg_max_active"
        flags.only_with(self.has_graph and not exports, "a search by --lm or --graph", *searching)
        flags.only_with(flags.ensemble, "--ensemble", "ensemble_weights", "retime")
        flags.only_with(exports, "--export 1, or export.py", "sherpa_dir")
        key = "decoding_method" if "decoding_method" in params else "method"
        if exports:
            super()._check_flags()
            params[key] = "1best"  # The other methods load a language model before the export.
        elif self.has_graph:
            if params[key] not in ("1best", self._parser.get_default(key)):
                raise InputError(f"--lm and --graph give the best path, not {params[key]}")
            params[key] = "1best"
        elif not self.outputs.are_stock:
            raise InputError(
                f"{self._checkpoint.path}: has {self.outputs}, which the recipe's own graphs do "
                "not fit; give a word n-gram by --lm, or a graph by --graph"
            )
        elif key == "decoding_method" and not (self.lang_dir / "bpe.model").exists():
            raise InputError(
                f"{self.lang_dir}: has no bpe.model, by which this recipe makes words of tokens; "
                "for phones, give a word n-gram by --lm, or a graph by --graph"
            )

    def _prepare(self, model: nn.Module) -> BeamSearch:
        flags, paths = self.flags, self.flags.ensemble or []
        others, outputs = load_models(paths, self._build, self.params, self.outputs)
        outputs, retime_by = [self.outputs, *outputs], None
        if wants_retiming(flags, outputs):
            retime_by = MmiTrainingGraphCompiler(
                self.lang_dir, topology=self.outputs.topology, tree=self.outputs.tree
            )
        self._device = next(model.parameters()).device
        self._ensemble = as_ensemble([model, *others], outputs, self.params, retime_by)
        self._ensemble.to(self._device)
        return BeamSearch(
            self._graph(outputs, [self._checkpoint.path, *paths]),
            beam=flags.hlg_beam,
            max_active=flags.hlg_max_active,
            lattice_beam=LATTICE_BEAM if flags.tune_on else 0.0,
            frame_shift=0.01 * self.params.subsampling_factor,
            **self._scales,
        )

    def _lattices(self, loader: Any, model: nn.Module) -> Iterator[tuple[str, list[str], Lattice]]:
        self._search = self._search or self._prepare(model)
        factor = self.params.subsampling_factor
        for index, batch in enumerate(loader):
            given = batch["supervisions"]
            frames = given["start_frame"] // factor, given["num_frames"] // factor
            segments = torch.stack([given["sequence_idx"], *frames], dim=1)
            scores = self._ensemble(batch["inputs"].to(self._device), given, segments)
            decoded = self._search.decode(scores, self.flags.ensemble_weights)
            for cut, text, result in zip(given["cut"], given["text"], decoded):
                yield cut.id, text.split(), result.lattice
            if index % 100 == 0:
                logger.info("Decoded batch %d", index)


def tuned_scales(found: list[tuple[str, list[str], Lattice]], test_set: str) -> dict[str, float]:
    references = {str(index): words for index, (_, words, _) in enumerate(found)}

    def count_errors(point: Mapping[str, float]) -> int:
        scales = point["lm_scale"], 1.0, point["word_penalty"]
        paths = {str(index): x.best_path(*scales).words for index, (_, _, x) in enumerate(found)}
        return word_errors(references, paths).errors

    chosen = search_grid(_GRID, count_errors, test_set)[2]
    logger.info("%s chooses --lm-scale %g --word-penalty %g", test_set, *chosen.values())
    return chosen
