"""Word-sequence teacher-student learning, from any recogniser's n-best lists or samples."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from icefall_ts.engine import forward_backward
from icefall_ts.engine.job import Mixture
from icefall_ts.engine.posteriors import mixture_posteriors
from icefall_ts.engine.scores import holds_data
from icefall_ts.errors import InputError
from icefall_ts.losses.base import LossBatch, SequenceLoss, in_range
from icefall_ts.losses.teacher_checks import check_weights, naming_teacher, teacher_weights
from icefall_ts.losses.timing import Alignments


class WordKLLoss(SequenceLoss):
    """Σ_ω P(ω | teachers) · MMI(ω). `SequenceLoss` lists more options.

    Wong et al. (2019), equation 16. Teachers give only texts and scores, so their units, frame
    rate, timing and kind of model are free. A hypothesis that the student cannot spell in its
    frames passes its probability to the others, and is counted as `dropped_hypotheses`.

    Args:
        weights: Of the teachers; equal by default, and normalised to sum to one.
        posterior_scale: A teacher's posterior is the softmax of this times its scores.
        teacher_weight: The loss is (1 - teacher_weight) · MMI + teacher_weight · the above. At 1
            it needs no transcripts.
    """

    def __init__(
        self,
        graph_compiler: Any,
        *,
        weights: Sequence[float] | Tensor | None = None,
        posterior_scale: float = 1.0,
        teacher_weight: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(graph_compiler, **options)
        check_weights(weights)
        self.weights, self.posterior_scale = weights, in_range("posterior_scale", posterior_scale)
        self.teacher_weight = in_range("teacher_weight", teacher_weight, 1)

    def forward(
        self,
        dense_fsa_vec: Any,
        texts: Sequence[str] | None = None,
        teachers: Sequence[Sequence[Any]] = (),
        alignments: Alignments | None = None,
        xent_scores: Any = None,
    ) -> Tensor:
        """The other arguments are those of `LFMMILoss.forward`; alignments hold only `texts`.

        Args:
            teachers: For each teacher, for each utterance, its hypotheses: a dictionary from text
                to log score, or a list of (text, log score), of `Hypothesis`, or of plain texts.
                Plain texts count as samples: equally likely, and adding up when repeated.
        """
        batch = self._batch(dense_fsa_vec, texts, alignments)
        graphs, mixtures = [], []
        for posterior in self._posteriors(teachers, len(batch.scores)):
            graph, endings = self._compiler.joint_numerator([*posterior] or [()], self.graph_scale)
            graphs.append(graph)
            mixtures.append(Mixture(endings, np.array([*posterior.values()] or [0.0])))
        taught, parts = mixture_posteriors(graphs, mixtures, batch.scores, self.backend)

        den = forward_backward(self._denominator, batch.scores, None, self.leaky_hmm, self.backend)
        batch.terms["word_kl"] = self.teacher_weight, den.log_z - taught.log_z
        if self.teacher_weight < 1:
            batch.terms["mmi"] = 1 - self.teacher_weight, den.log_z - self._numerator(batch).log_z
        lost = int(parts.isinf().sum()) if holds_data(parts) else 0
        return self._finish(batch, xent_scores, {"dropped_hypotheses": lost})

    def _posteriors(
        self, teachers: Sequence[Sequence[Any]], batch_size: int
    ) -> list[dict[tuple[int, ...], float]]:
        """For each utterance, Σ_m λ_m P_m(ω), by word ids."""
        if not teachers:
            raise InputError("WordKLLoss needs teachers=[hypotheses of each utterance, ...]")
        mixed: list[dict[tuple[int, ...], float]] = [defaultdict(float) for _ in range(batch_size)]
        for index, weight in enumerate(teacher_weights(self.weights, len(teachers))):
            with naming_teacher(index):
                if len(teachers[index]) != batch_size:
                    raise InputError(f"{len(teachers[index])} lists for {batch_size} utterances")
                for utterance, hypotheses in enumerate(teachers[index]):
                    scored = _scored(hypotheses, utterance)
                    best = max((score for _, score in scored), default=0.0)
                    odds = [math.exp(self.posterior_scale * (score - best)) for _, score in scored]
                    for (text, _), odd in zip(scored, odds):
                        if weight * odd:
                            mixed[utterance][self._compiler.word_ids(text)] += (
                                weight * odd / sum(odds)
                            )
        return mixed

    def _cause(self, batch: LossBatch, utterance: int) -> str:
        taught = batch.terms["word_kl"][1][utterance].isfinite()
        if taught or not batch.outputs.host_lengths[utterance]:
            return super()._cause(batch, utterance)
        return "the teachers gave no hypothesis that the student can spell in its frames"


def _scored(hypotheses: Any, utterance: int) -> list[tuple[str, float]]:
    """(text, log score) for each hypothesis that is possible at all."""
    scored = []
    try:
        if isinstance(hypotheses, str):
            raise TypeError
        given: Any = hypotheses.items() if isinstance(hypotheses, Mapping) else hypotheses
        for each in given:
            if hasattr(each, "words"):
                each = each.words, each.score
            text, score = (each, 0.0) if isinstance(each, str) else each
            scored.append((text if isinstance(text, str) else " ".join(text), float(score)))
    except (TypeError, ValueError):
        raise InputError(f"utterance {utterance} needs a list of (text, log score)") from None
    if not all(score < math.inf for _, score in scored):
        raise InputError(f"a hypothesis of utterance {utterance} has a score of NaN or +inf")
    return [(text, score) for text, score in scored if score > -math.inf]
