"""Stock LF-MMI: icefall's own graph compiler and loss on k2, as a criterion of the recipe."""

import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.engine.scores import Scores
from icefall_ts.errors import MissingDependencyError, require, require_k2
from icefall_ts.losses.overflow import OverflowSkippingLoss
from icefall_ts.recipe.criteria.base import Criterion, Misfit, Sources, graph_options
from icefall_ts.recipe.settings.experiment import Settings, SystemSettings
from icefall_ts.recipe.supervision.base import Setup, Texts

_HOW_TO_GET_ICEFALL = (
    "Clone https://github.com/k2-fsa/icefall, set ICEFALL_ROOT to that folder, and install its "
    "requirements.txt."
)
_LACKING = ("leaky_hmm", "xent_weight")


class StockMmi(Criterion):
    name, title = "icefall-mmi", "icefall's LF-MMI (beam {beam_size:g})"
    reads = ("beam_size",)
    regularisers = ("l2_weight",)
    has_tree = False

    @classmethod
    def inherit(cls, system: SystemSettings, values: dict[str, Any]) -> None:
        values["training"] |= dict.fromkeys(_LACKING, 0.0)

    @classmethod
    def check(cls, settings: Settings, name: str) -> None:
        for setting in _LACKING:
            if getattr(settings.systems[name].training, setting):
                raise Misfit(f"training.{setting}", "must be 0: icefall's loss lacks it")

    @classmethod
    def require(cls) -> None:
        import_icefall()

    @classmethod
    def supervision(cls, system: SystemSettings) -> Sources:
        return [Texts]

    @classmethod
    def make_loss(cls, setup: Setup) -> OverflowSkippingLoss:
        system = setup.settings
        return StockMmiLoss(setup.compiler, system.beam_size, graph_options(system)["l2_weight"])


def import_icefall() -> tuple[Any, Any]:
    """icefall's MmiTrainingGraphCompiler and LFMMILoss, from the import path or ICEFALL_ROOT."""
    try:
        require_k2()
    except MissingDependencyError as error:
        raise MissingDependencyError(
            f"{error} It also needs icefall. {_HOW_TO_GET_ICEFALL}"
        ) from error
    root = os.environ.get("ICEFALL_ROOT")
    if root and root not in sys.path:
        sys.path.append(root)
    mmi = require("icefall.mmi", _HOW_TO_GET_ICEFALL)
    return mmi.MmiTrainingGraphCompiler, mmi.LFMMILoss


class StockMmiLoss(OverflowSkippingLoss):
    """icefall's LFMMILoss on `Scores`, with the recipe's penalty on the size of the outputs.

    icefall gives one sum for a batch. An utterance without a path adds zero to it, uncounted.

    Args:
        ours: names the lang directory and the device.
    """

    def __init__(self, ours: MmiTrainingGraphCompiler, beam_size: float, l2_weight: float) -> None:
        super().__init__()
        compiler_class, loss_class = import_icefall()
        lang, unique = ours.lang_dir, ours.uniq_filename
        # icefall writes Linv.pt beside L.pt, which would outdate every task that reads `lang`.
        with tempfile.TemporaryDirectory() as copy:
            for name in ("tokens.txt", "words.txt", "L.pt", "P.fst.txt", unique):
                shutil.copyfile(lang / name, Path(copy, name))
            compiler = compiler_class(Path(copy), uniq_filename=unique, device=ours.device)
        self._mmi, self._l2_weight = loss_class(compiler, beam_size=beam_size), l2_weight

    def forward(self, scores: Scores, texts: Sequence[str]) -> Tensor:
        scores.check_numbers()
        lengths = scores.lengths
        longest_first = torch.argsort(lengths, descending=True)  # As k2 needs them.
        starts = torch.zeros_like(lengths)
        segments = torch.stack([longest_first, starts, lengths[longest_first]], dim=1).int()
        dense_fsa_vec = require_k2().DenseFsaVec(scores.log_probs, segments)
        loss = self._mmi(dense_fsa_vec, [texts[index] for index in longest_first.tolist()])
        if self._l2_weight:
            squares = scores.log_probs[scores.mask].square().sum(dtype=torch.float64)
            loss = loss + self._l2_weight * squares / 2
        self.metrics = {"frames": int(lengths.sum()), "loss": loss.item()}
        return loss
