"""What the loss modules share: scales, numerators, regularisers, dropping and reporting."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.adopt import adopt
from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.engine import Graph, K2Backend, Posteriors, Scores, forward_backward
from icefall_ts.engine.backends import BACKENDS
from icefall_ts.engine.device import Mark, mark, to_device
from icefall_ts.engine.job import Backend
from icefall_ts.engine.postponed import settle
from icefall_ts.engine.scores import holds_data
from icefall_ts.errors import InputError
from icefall_ts.losses import functional
from icefall_ts.losses.overflow import WARNINGS_IN_FULL, OverflowSkippingLoss, worth_a_warning
from icefall_ts.losses.teacher_checks import padded_to
from icefall_ts.losses.timing import Alignments, constrained_scores

_log = logging.getLogger("icefall_ts")

_PLAUSIBLY_SPARE = 16
"""Outputs beyond the tokens, as for disambiguation symbols or to round a layer's size."""


def in_range(name: str, value: float, highest: float = math.inf) -> float:
    """`value`, if it is finite and between zero and `highest`."""
    if not _is_number(value) or not 0 <= value <= highest or value == math.inf:
        bounds = "zero or more" if highest == math.inf else f"between 0 and {highest}"
        raise InputError(f"{name} must be {bounds}, not {value!r}")
    return value


def above_zero(name: str, value: float) -> float:
    """`value`, if it is finite and above zero."""
    if not _is_number(value) or not 0 < value < math.inf:
        raise InputError(f"{name} must be above zero, not {value!r}")
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (torch.is_tensor(value) and value.numel() == 1)


class Scales(NamedTuple):
    acoustic: float
    graph: float


@dataclass
class LossBatch:
    """One call of a loss.

    Attributes:
        outputs: The model's scores as given; `scores` are those times the acoustic scale.
        numerator: The posteriors of the transcripts, once they have been needed.
        terms: For each part of the loss, its weight and its value [B].
        targets: The teachers', if the loss has them. An utterance without a path in them is
            dropped.
        ready: The point in a GPU's queue by which `scores` were complete.
    """

    outputs: Scores
    scores: Scores
    texts: Sequence[str] | None
    alignments: Alignments | None
    numerator: Posteriors | None = None
    terms: dict[str, tuple[float, Tensor]] = field(default_factory=dict)
    targets: functional.SequenceTargets | None = None
    ready: Mark | None = None


def _second_output(given: Any, batch: LossBatch) -> Scores:
    """The cross-entropy branch, on the same frames as the main output."""
    if torch.is_tensor(given) and batch.outputs.reordered:
        raise InputError("with a k2.DenseFsaVec, xent_scores must be one too, of the same segments")
    outputs = batch.outputs
    branch = outputs.with_log_probs(given) if torch.is_tensor(given) else Scores.of(given)
    if len(branch) != len(outputs) or (branch.host_lengths < outputs.host_lengths).any():
        raise InputError("xent_scores must cover the same utterances and frames as the scores")
    branch = outputs.with_log_probs(padded_to(branch.log_probs, outputs.log_probs.size(1)))
    branch.check_numbers("the cross-entropy branch")
    return branch


def _warn_of_spare(size: int, compiler: MmiTrainingGraphCompiler) -> None:
    _log.warning(
        "The model has %d outputs, but the graph compiler has no tree, and reads only the first "
        "%d. If the model was made for a tree, give the compiler that tree and its topology.",
        size,
        compiler.num_outputs,
    )


def _unusable(batch: LossBatch, terms: Tensor) -> Tensor:
    """[B]: whether one of the `terms` is not finite, or the numerator or targets have no path."""
    total = terms.detach().sum(dim=0)
    if batch.numerator is not None:
        total = total + batch.numerator.log_z.detach()
    if batch.targets is not None:
        total = total + batch.targets.offset
    return total != total.nan_to_num()


class SequenceLoss(OverflowSkippingLoss):
    """The base of the criteria, and the options that they all take by keyword.

    An utterance that a criterion cannot use, such as one with too few frames for its transcript,
    gives a loss of 0 and a gradient of 0, and is counted and warned about. Under float16
    autocast, a batch whose scores overflow gives NaN, so that a GradScaler skips the step.

    Args:
        graph_compiler: Our MmiTrainingGraphCompiler, or icefall's.
        use_pruned_intersect, beam_size: As in icefall. Only the k2 backend prunes.
        acoustic_scale, graph_scale: Multiply all models' scores, and all graphs' weights.
        leaky_hmm: The denominator's probability of a jump to its start; see `Graph.with_leak`.
        tolerance: How many frames a phone may stray from its alignment, if alignments are given.
        xent_weight: Of the frame cross-entropy to the numerator's occupancy.
        l2_weight: Of half the sum of the squared outputs.
        reduction: "sum", "mean" over the frames used, or "none" for [B] in the caller's order.
        backend: "auto", "cpu", "torch", "triton" or "k2".

    Attributes:
        metrics: After a call, sums for icefall's MetricsTracker: `frames` used, `utterances`,
            `dropped`, `overflows`, `loss`, and each part before its weight, as `<part>_loss`.
    """

    def __init__(
        self,
        graph_compiler: Any,
        *,
        use_pruned_intersect: bool = False,
        beam_size: float = 8.0,
        acoustic_scale: float = 1.0,
        graph_scale: float = 1.0,
        leaky_hmm: float = 0.0,
        tolerance: int = 2,
        xent_weight: float = 0.0,
        l2_weight: float = 0.0,
        reduction: str = "sum",
        backend: str | Backend = "auto",
    ) -> None:
        super().__init__()
        if reduction not in ("sum", "mean", "none"):
            raise InputError(f'reduction must be "sum", "mean" or "none", not {reduction!r}')
        if not callable(backend) and backend not in ("auto", *BACKENDS):
            raise InputError(f"unknown backend {backend!r}; use auto, {', '.join(BACKENDS)}")
        self.graph_compiler = graph_compiler
        self.use_pruned_intersect, self.beam_size = use_pruned_intersect, beam_size
        self.acoustic_scale = above_zero("acoustic_scale", acoustic_scale)
        self.graph_scale = in_range("graph_scale", graph_scale)
        self.leaky_hmm = in_range("leaky_hmm", leaky_hmm)
        self.tolerance = int(in_range("tolerance", tolerance))
        self.xent_weight = in_range("xent_weight", xent_weight)
        self.l2_weight = in_range("l2_weight", l2_weight)
        self.reduction = reduction
        self.backend = K2Backend(beam_size, use_pruned_intersect) if backend == "k2" else backend

    def prefetch(self, texts: Sequence[str]) -> None:
        """Begin to compile the numerators of a coming call, on another thread, for a GPU.

        Call it before the model's forward pass, with the batch's transcripts in any order.
        """
        if self.graph_compiler is not None and self._uses_numerators:
            self._compiler.prefetch(texts, self._scales.graph)

    @property
    def _uses_numerators(self) -> bool:
        """Whether a call with transcripts is likely to need their numerators."""
        return True

    @property
    def _compiler(self) -> MmiTrainingGraphCompiler:
        return adopt(self.graph_compiler)

    @property
    def _scales(self) -> Scales:
        """Those of the terms that learn from transcripts."""
        return Scales(self.acoustic_scale, self.graph_scale)

    @property
    def _denominator(self) -> Graph:
        return self._compiler.denominator.scaled(self._scales.graph)

    def _batch(
        self, dense_fsa_vec: Any, texts: Sequence[str] | None, alignments: Alignments | None
    ) -> LossBatch:
        outputs = Scores.of(dense_fsa_vec)
        if texts is not None and (isinstance(texts, str) or len(texts) != len(outputs)):
            raise InputError(
                f"texts must be a list of {len(outputs)} transcripts, one an utterance"
            )
        if self.graph_compiler is not None:
            compiler, size = self._compiler, outputs.num_outputs
            # Like icefall, let a token model have spare outputs.
            spare = compiler.tree is None and compiler.topology.has_blank
            if size < compiler.num_outputs or (size > compiler.num_outputs and not spare):
                raise InputError(
                    f"the model has {size} outputs, but the graph compiler's tokens, topology and "
                    f"tree need {compiler.num_outputs}"
                )
            if size > compiler.num_outputs + _PLAUSIBLY_SPARE:
                compiler.derived(("spare outputs", size), lambda: _warn_of_spare(size, compiler))
        outputs.check_numbers()
        scores = outputs.scaled(self._scales.acoustic)
        ready = mark(scores.log_probs.device) if holds_data(scores.log_probs) else None
        return LossBatch(outputs, scores, texts, alignments, ready=ready)

    def _numerator_scores(self, batch: LossBatch) -> Scores:
        """The scores, constrained by the alignments if there are any."""
        if batch.alignments is None:
            return batch.scores
        return constrained_scores(batch.alignments, self.tolerance, batch.scores, self._compiler)

    def _required_texts(self, batch: LossBatch) -> Sequence[str]:
        """The texts, for a part of the loss that needs all of them."""
        needs = f"{type(self).__name__} needs texts with these weights"
        if batch.texts is None:
            raise InputError(needs)
        for utterance, text in enumerate(batch.texts):
            if text is None:
                raise InputError(f"{needs}, but utterance {utterance} has none")
        return batch.texts

    def _numerator(self, batch: LossBatch) -> Posteriors:
        """Start any denominator first: a GPU then works on that while these graphs are compiled."""
        if batch.numerator is None:
            graphs, scores = self._numerator_graphs(batch), self._numerator_scores(batch)
            since = batch.ready if scores is batch.scores else None
            batch.numerator = forward_backward(graphs, scores, backend=self.backend, since=since)
        return batch.numerator

    def _numerator_graphs(self, batch: LossBatch) -> list[Graph]:
        return self._compiler.numerators(self._required_texts(batch), self._scales.graph)

    def _xent_targets(self, batch: LossBatch) -> Tensor:
        """[B, T, C]: what the cross-entropy regulariser learns."""
        return self._numerator(batch).occupancy

    def _finish(
        self, batch: LossBatch, xent_scores: Any = None, counts: Mapping[str, Any] | None = None
    ) -> Tensor:
        """Add the regularisers, drop what is not finite, report and reduce."""
        outputs = batch.outputs
        if self.xent_weight:
            branch = outputs if xent_scores is None else _second_output(xent_scores, batch)
            xent = functional.frame_cross_entropy(branch, self._xent_targets(batch))
            batch.terms["xent"] = self.xent_weight, xent
        if self.l2_weight:
            unused = ~outputs.mask[..., None] | outputs.log_probs.isinf()
            squares = outputs.log_probs.masked_fill(unused, 0).square().sum(dim=2)
            batch.terms["l2"] = self.l2_weight, squares.double().sum(dim=1) / 2

        values = torch.stack([value for _, value in batch.terms.values()])
        unusable = _unusable(batch, values)
        if not outputs.host_lengths.all():
            unusable |= to_device(outputs.host_lengths == 0, values.device)
        values = values.masked_fill(unusable, 0)
        weighted = [weight * value for (weight, _), value in zip(batch.terms.values(), values)]
        loss = sum(weighted[1:], weighted[0])

        frames = int(outputs.host_lengths.sum())
        if holds_data(loss):
            counts = counts or {}
            on_device = {name: count for name, count in counts.items() if torch.is_tensor(count)}
            # The loss's one wait for the device.
            lost, each_loss, parts, *totals = settle([unusable, loss, values, *on_device.values()])
            frames, dropped = int(outputs.host_lengths[lost == 0].sum()), np.flatnonzero(lost)
            self.metrics = {"frames": frames, "utterances": len(outputs), **counts}
            self.metrics.update(zip(on_device, map(int, totals)))
            self.metrics.update(dropped=len(dropped), loss=float(each_loss.sum()))
            self.metrics.update(zip((f"{x}_loss" for x in batch.terms), parts.sum(1).tolist()))
            self._warn(batch, dropped.tolist())
        if self.reduction == "none":
            return loss
        return loss.sum() / max(frames, 1) if self.reduction == "mean" else loss.sum()

    def _warn(self, batch: LossBatch, dropped: list[int]) -> None:
        """Warn of the first few dropped utterances, and then whenever their number has doubled."""
        owner = self if self.graph_compiler is None else self._compiler
        for utterance in dropped:
            count = vars(owner)["_dropped"] = vars(owner).get("_dropped", 0) + 1
            if worth_a_warning(count):
                text = None if batch.texts is None else batch.texts[utterance]
                _log.warning(
                    "Dropped utterance %d of the batch%s: %s. %d dropped so far%s.",
                    utterance,
                    "" if text is None else f" ({text[:60]!r})",
                    self._cause(batch, utterance),
                    count,
                    "; from now on warnings grow rarer" if count == WARNINGS_IN_FULL else "",
                )

    def _cause(self, batch: LossBatch, utterance: int) -> str:
        frames = int(batch.outputs.host_lengths[utterance])
        if frames == 0:
            return "it has zero frames"
        if (
            batch.texts is None
            or batch.numerator is None
            or batch.numerator.log_z[utterance].isfinite()
        ):
            return "the denominator or the teachers' targets have no path that the scores allow"
        cause = self._compiler.why_no_path(batch.texts[utterance], frames)
        if cause is None and batch.alignments is not None:
            cause = f"the transcript does not fit its alignment within {self.tolerance} frames"
        return f"no numerator path: {cause or 'scores of -inf forbid them all'}"


Batch = LossBatch  # Its released name.
