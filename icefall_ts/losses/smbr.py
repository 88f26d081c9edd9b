"""Lattice-free state-level minimum Bayes risk."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from icefall_ts.decode.training_lattice import check_pronunciations
from icefall_ts.engine import Graph, Posteriors, forward_backward
from icefall_ts.engine.device import to_device
from icefall_ts.errors import InputError
from icefall_ts.losses import functional
from icefall_ts.losses.base import LossBatch, SequenceLoss, in_range
from icefall_ts.losses.timing import Alignments


class LFSMBRLoss(SequenceLoss):
    """Minus the expected number of correct frames. `SequenceLoss` lists more options.

    An output's accuracy at a frame is its occupancy in the numerator, held constant.

    Args:
        silence_scale: Multiplies the accuracy of silence, μ of Weng and Yu (2018).
        silence_tokens: The tokens that count as silence. By default, "SIL" or "sil" if the lang
            directory has it, and CTC's blank.
        pronunciations: Take the accuracy from "all" pronunciations, or from the "best" one.
        mmi_weight: The loss is (1 - mmi_weight) · sMBR + mmi_weight · MMI.
    """

    def __init__(
        self,
        graph_compiler: Any,
        *,
        silence_scale: float = 1.0,
        silence_tokens: Sequence[str] | None = None,
        pronunciations: str = "all",
        mmi_weight: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(graph_compiler, **options)
        check_pronunciations(pronunciations)
        self.silence_scale = in_range("silence_scale", silence_scale)
        self.silence_tokens, self.pronunciations = silence_tokens, pronunciations
        self.mmi_weight = in_range("mmi_weight", mmi_weight, 1)

    def forward(
        self,
        dense_fsa_vec: Any,
        texts: Sequence[str],
        alignments: Alignments | None = None,
        xent_scores: Any = None,
    ) -> Tensor:
        """The arguments are those of `LFMMILoss.forward`."""
        batch = self._batch(dense_fsa_vec, texts, alignments)
        numerator = self._numerator(batch)
        accuracy = numerator.occupancy if self.pronunciations == "all" else self._best(batch, texts)
        if self.silence_scale != 1:
            scales = to_device(self._silence(accuracy.size(2)), accuracy.device)
            accuracy = accuracy * scales.to(accuracy.dtype)
        scores, leaky_hmm, backend = batch.scores, self.leaky_hmm, self.backend
        den: Graph | Posteriors = self._denominator
        if self.mmi_weight:  # One pass serves both criteria.
            den = forward_backward(
                self._denominator, scores, leaky_hmm=leaky_hmm, backend=backend, accuracy=accuracy
            )
        smbr = functional.smbr(den, scores, accuracy, leaky_hmm, backend)
        batch.terms["smbr"] = 1 - self.mmi_weight, smbr
        if self.mmi_weight:
            batch.terms["mmi"] = self.mmi_weight, functional.mmi(den, numerator, scores)
        return self._finish(batch, xent_scores)

    def _best(self, batch: LossBatch, texts: Sequence[str]) -> Tensor:
        """The occupancy over all timings of the token sequence on the numerator's best path."""
        scores, compiler = self._numerator_scores(batch).detach(), self._compiler
        best = compiler.align(scores, texts, self.graph_scale)
        graphs = [compiler.token_numerator([] if each is None else each.phones) for each in best]
        return forward_backward(graphs, scores, backend=self.backend).occupancy

    def _silence(self, num_outputs: int) -> np.ndarray:
        compiler = self._compiler
        names = self.silence_tokens
        if names is None:
            blank = compiler.tokens[:1] if compiler.topology.has_blank else ()
            names = [name for name in ("SIL", "sil", *blank) if name in compiler.tokens]
        if not names or not set(names) <= set(compiler.tokens):
            raise InputError(f"silence_tokens must name tokens of tokens.txt, not {list(names)}")
        silent = compiler.output_phones[[compiler.tokens.index(name) for name in names]].any(axis=0)
        scales = np.ones(num_outputs)
        scales[np.flatnonzero(silent)] = self.silence_scale
        return scales
