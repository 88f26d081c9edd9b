"""LF-MMI and boosted LF-MMI."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from icefall_ts.engine import Graph, Posteriors, forward_backward
from icefall_ts.losses import functional
from icefall_ts.losses.base import SequenceLoss, in_range
from icefall_ts.losses.timing import Alignments


class LFMMILoss(SequenceLoss):
    """A drop-in for icefall's LFMMILoss that does not prune. `SequenceLoss` lists more options.

    Args:
        den_scale: Multiplies log Z of the denominator.
        boost: b of boosted MMI, which favours competitors that differ from the transcript.
    """

    def __init__(
        self,
        graph_compiler: Any,
        use_pruned_intersect: bool = False,
        den_scale: float = 1.0,
        beam_size: float = 8.0,
        boost: float = 0.0,
        leaky_hmm: float = 0.0,
        reduction: str = "sum",
        **options: Any,
    ) -> None:
        super().__init__(
            graph_compiler,
            use_pruned_intersect=use_pruned_intersect,
            beam_size=beam_size,
            leaky_hmm=leaky_hmm,
            reduction=reduction,
            **options,
        )
        self.den_scale, self.boost = in_range("den_scale", den_scale), in_range("boost", boost)

    def forward(
        self,
        dense_fsa_vec: Any,
        texts: Sequence[str],
        alignments: Alignments | None = None,
        xent_scores: Any = None,
    ) -> Tensor:
        """
        Args:
            dense_fsa_vec: A `Scores` or a k2.DenseFsaVec.
            texts: A transcript for each utterance.
            alignments: If given, they constrain the numerators, within `tolerance`.
            xent_scores: A second output layer for the cross-entropy term, if the model has one.
        """
        batch = self._batch(dense_fsa_vec, texts, alignments)
        scores, leaky_hmm, backend = batch.scores, self.leaky_hmm, self.backend
        den: Graph | Posteriors = self._denominator
        if not self.boost:  # It then needs nothing of the numerators, and can start before them.
            den = forward_backward(self._denominator, scores, leaky_hmm=leaky_hmm, backend=backend)
        num = self._numerator(batch)
        mmi = functional.mmi(den, num, scores, self.boost, leaky_hmm, self.den_scale, backend)
        batch.terms["mmi"] = 1.0, mmi
        return self._finish(batch, xent_scores)
