"""Word-sequence teacher-student learning, from any recogniser's n-best lists or samples."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from icefall_ts.compile.word_lm_graphs import Sentence, WordLmGraphs
from icefall_ts.engine import Graph, Posteriors, Scores, forward_backward
from icefall_ts.engine.device import Mark
from icefall_ts.engine.job import Mixture
from icefall_ts.engine.posteriors import mixture_posteriors
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import ArpaModel, read_arpa
from icefall_ts.formats.files import PathLike
from icefall_ts.losses.base import LossBatch, SequenceLoss, in_range
from icefall_ts.losses.teacher_checks import check_weights, naming_teacher, teacher_weights
from icefall_ts.losses.timing import Alignments


class WordKLLoss(SequenceLoss):
    """Σ_ω P(ω | teachers) · MMI(ω). `SequenceLoss` lists more options.

    Wong et al. (2019), equation 16. Teachers give only texts and scores, so their units, frame
    rate, timing and kind of model are free. A hypothesis that the student cannot spell in its
    frames passes its probability to the others, and is counted as `dropped_hypotheses`.

    By default the student's posterior is that of LF-MMI, under the token LM, so it also learns
    how the teachers' LM differs from that. With `word_lm`, both sides have one LM, as in Wong and
    Gales (2016), equations 10 and 11, and the gradient is zero where their posteriors agree.

    Args:
        weights: Of the teachers; equal by default, and normalised to sum to one.
        posterior_scale: A teacher's posterior is the softmax of this times its scores.
        teacher_weight: The loss is (1 - teacher_weight) · MMI + teacher_weight · the above. At 1
            it needs no transcripts.
        word_lm: An ARPA file or model. It takes the token LM's place, for transcripts too.
        normalise: With `word_lm`, the sentences over which the student's posterior sums to one.
            "lists" are the teachers' hypotheses, and the transcript if it has weight: this suits
            n-best lists. "lm" is every sentence of a unigram: this suits samples.
    """

    def __init__(
        self,
        graph_compiler: Any,
        *,
        weights: Sequence[float] | Tensor | None = None,
        posterior_scale: float = 1.0,
        teacher_weight: float = 1.0,
        word_lm: PathLike | ArpaModel | None = None,
        normalise: str = "lists",
        **options: Any,
    ) -> None:
        super().__init__(graph_compiler, **options)
        check_weights(weights)
        self.weights, self.posterior_scale = weights, in_range("posterior_scale", posterior_scale)
        self.teacher_weight = in_range("teacher_weight", teacher_weight, 1)
        if normalise not in ("lists", "lm"):
            raise InputError(f'normalise must be "lists" or "lm", not {normalise!r}')
        if word_lm is None and normalise == "lm":
            raise InputError('normalise="lm" needs word_lm, a unigram')
        if word_lm is not None and self.leaky_hmm:
            raise InputError(
                "a word LM's sentences have no leak; with word_lm, leave leaky_hmm at 0"
            )
        self.word_lm, self.normalise = word_lm, normalise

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
        posteriors = self._posteriors(teachers, len(batch.scores))
        competing = self._competing(batch, posteriors)
        den = forward_backward(competing, batch.scores, None, self.leaky_hmm, self.backend)
        taught, parts = self._mixtures(posteriors, batch.scores, batch.ready)
        batch.terms["word_kl"] = self.teacher_weight, den.log_z - taught.log_z
        if self.teacher_weight < 1:
            batch.terms["mmi"] = 1 - self.teacher_weight, den.log_z - self._numerator(batch).log_z
        return self._finish(batch, xent_scores, {"dropped_hypotheses": parts.isinf().sum()})

    def rescore(self, dense_fsa_vec: Any, hypotheses: Sequence[Any]) -> list[dict[str, float]]:
        """A teacher's lists, with the log scores that this loss gives a student of its scores.

        Those sum over a sentence's paths, where a search keeps the best one. Call it on a loss
        made with the teacher's graph compiler, and with the student's LM and scales.

        Args:
            hypotheses: For each utterance, a list as in `forward`, whose scores are replaced. Of
                texts with the same word ids the first is kept; one without a path gets -inf.
        """
        scores = self._batch(dense_fsa_vec, None, None).scores.detach()
        if len(hypotheses) != len(scores):
            raise InputError(f"{len(hypotheses)} lists for {len(scores)} utterances")
        lists: list[dict[Sentence, str]] = [{} for _ in hypotheses]
        for utterance, own in enumerate(lists):
            for text, _ in _scored(hypotheses[utterance], utterance):
                own.setdefault(self._word_ids(text), text)
        _, parts = self._mixtures([dict.fromkeys(own, 1.0) for own in lists], scores)
        totals = parts.cpu().split([max(len(own), 1) for own in lists])
        return [dict(zip(own.values(), total.tolist())) for own, total in zip(lists, totals)]

    @property
    def _word_graphs(self) -> WordLmGraphs:
        """They stay with the compiler, since a recipe may make a loss for every batch."""
        given, compiler = self.word_lm, self._compiler
        assert given is not None

        def build() -> WordLmGraphs:
            model = given if isinstance(given, ArpaModel) else read_arpa(given)
            return WordLmGraphs(compiler, model, self.graph_scale)

        name = given if isinstance(given, ArpaModel) else str(given)
        return compiler.derived(("word LM", name, self.graph_scale), build)

    def _word_ids(self, text: str) -> Sentence:
        return self._compiler.word_ids(text, spell=self.word_lm is None)

    def _mixtures(
        self,
        posteriors: Sequence[Mapping[Sentence, float]],
        scores: Scores,
        since: Mark | None = None,
    ) -> tuple[Posteriors, Tensor]:
        """Σ_ω posterior(ω) · log Z_ω for each utterance, and every log Z_ω in turn."""
        graphs, mixtures = [], []
        for posterior in posteriors:
            sentences = [*posterior] or [()]
            if self.word_lm is None:
                graph, endings = self._compiler.joint_numerator(sentences, self.graph_scale)
            else:
                graph, endings = self._word_graphs.each(sentences)
            graphs.append(graph)
            mixtures.append(Mixture(endings, np.array([*posterior.values()] or [0.0])))
        return mixture_posteriors(graphs, mixtures, scores, self.backend, since)

    def _competing(
        self, batch: LossBatch, posteriors: Sequence[Mapping[Sentence, float]]
    ) -> Graph | list[Graph]:
        """The denominator of the student's posterior."""
        if self.word_lm is None:
            return self._denominator
        if self.normalise == "lm":
            return self._word_graphs.denominator
        lists = [[*posterior] for posterior in posteriors]
        if self.teacher_weight < 1:
            for own, transcript in zip(lists, self._transcripts(batch)):
                own.append(transcript)
        return [self._word_graphs.union(own) for own in lists]

    def _transcripts(self, batch: LossBatch) -> list[Sentence]:
        if batch.texts is None:
            raise InputError("WordKLLoss needs texts with these weights")
        return [self._word_ids(text) for text in batch.texts]

    @property
    def _uses_numerators(self) -> bool:
        return self.word_lm is None and self.teacher_weight < 1

    def _numerator_graphs(self, batch: LossBatch) -> list[Graph]:
        if self.word_lm is None:
            return super()._numerator_graphs(batch)
        return [self._word_graphs.union([each]) for each in self._transcripts(batch)]

    def _posteriors(
        self, teachers: Sequence[Sequence[Any]], batch_size: int
    ) -> list[dict[Sentence, float]]:
        """For each utterance, Σ_m λ_m P_m(ω), by word ids."""
        if not teachers:
            raise InputError("WordKLLoss needs teachers=[hypotheses of each utterance, ...]")
        mixed: list[dict[Sentence, float]] = [defaultdict(float) for _ in range(batch_size)]
        for index, weight in enumerate(teacher_weights(self.weights, len(teachers))):
            with naming_teacher(index):
                if len(teachers[index]) != batch_size:
                    raise InputError(f"{len(teachers[index])} lists for {batch_size} utterances")
                for utterance, hypotheses in enumerate(teachers[index]):
                    scored = _scored(hypotheses, utterance)
                    best = max((score for _, score in scored), default=0.0)
                    odds = [math.exp(self.posterior_scale * (score - best)) for _, score in scored]
                    total = sum(odds)
                    for (text, _), odd in zip(scored, odds):
                        if weight * odd:
                            mixed[utterance][self._word_ids(text)] += weight * odd / total
        return mixed

    def _cause(self, batch: LossBatch, utterance: int) -> str:
        if self.word_lm is not None and batch.texts is not None and batch.numerator is not None:
            for word in self._compiler.lang.words.words_of(batch.texts[utterance]):
                if not self._word_graphs.allows(self._word_ids(word)):
                    return f"the word LM lacks {word!r}"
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
