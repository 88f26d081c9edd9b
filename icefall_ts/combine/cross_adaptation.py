"""Cross-adaptation: fitting one system to a speaker on another system's hypotheses.

Breslin and Gales (2009), section 2. A system that adapts on its own hypotheses learns its own
errors. Another system's errors are different ones.

The paper maximises the likelihood of the speech O given the hypothesis W. A network has no
likelihood of its own, but for features O' = M O + b, Bayes' rule gives

    log p(O | W) = log P(W | O') + log p(O') + frames · log |det M| - log P(W).

The first term is minus the MMI loss, the next two are those of `FeatureDensity`, and the last
does not depend on the transform.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from icefall_ts.engine import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord

_L2_WEIGHT = 1000.0
_VARIANCE_FLOOR = 1e-6  # Times the mean variance, so that a constant feature can be inverted.

Hypotheses = Sequence[str | Sequence[TimedWord]]
"""For each utterance, a text, or words with times and confidences."""


class FeatureTransform(nn.Module):
    """o + A o + b for every frame. It starts as the identity."""

    def __init__(self, num_features: int) -> None:
        super().__init__()
        self.matrix = nn.Parameter(torch.zeros(num_features, num_features))
        self.bias = nn.Parameter(torch.zeros(num_features))

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Features [B, T, F], with their padding left as it was."""
        real = torch.arange(features.size(1))[:, None] < lengths.cpu()[:, None, None]
        return features + nn.functional.linear(features, self.matrix, self.bias) * real.to(features)


@dataclass(frozen=True, eq=False)
class FeatureDensity:
    """One Gaussian of features, with mean [F] and covariance [F, F], from `frames` frames."""

    mean: Tensor
    covariance: Tensor
    frames: int

    @classmethod
    def fit(cls, utterances: Iterable[Tensor | np.ndarray]) -> "FeatureDensity":
        """The maximum-likelihood estimate from each utterance's features [T, F]."""
        frames, sums, products = 0, torch.zeros(()), torch.zeros(())
        for features in utterances:
            if isinstance(features, Tensor):
                rows = features.detach().cpu().double()
            else:
                rows = torch.from_numpy(np.array(features, dtype=np.float64))
            if rows.dim() != 2 or (sums.dim() and len(sums) != rows.size(1)):
                raise InputError(f"expected features [frames, F] of one F, not {list(rows.shape)}")
            frames, sums, products = (
                frames + len(rows),
                sums + rows.sum(0),
                products + rows.T @ rows,
            )
        if not frames or not products.isfinite().all():
            raise InputError("a feature density needs frames, and none with NaN or infinity")
        mean = sums / frames
        return cls(mean, products / frames - torch.outer(mean, mean), frames)

    def loss(self, speaker: "FeatureDensity", transform: FeatureTransform) -> Tensor:
        """-Σ log p(M o + b) - frames · log |det M| over a speaker's frames, less a constant."""
        if self.mean.shape != speaker.mean.shape:
            raise InputError(
                f"the density has {len(self.mean)} features, but the speech {len(speaker.mean)}"
            )
        identity = torch.eye(len(self.mean), dtype=torch.float64)
        matrix = identity + transform.matrix.cpu().double()
        offset = matrix @ speaker.mean + transform.bias.cpu().double() - self.mean
        scatter = matrix @ speaker.covariance @ matrix.T + torch.outer(offset, offset)
        floor = _VARIANCE_FLOOR * self.covariance.diagonal().mean()
        distance = torch.linalg.solve(self.covariance + floor * identity, scatter).trace()
        return speaker.frames * (distance / 2 - torch.linalg.slogdet(matrix).logabsdet)


def adapt_to_speaker(
    model: Callable[[Tensor, Tensor], Any],
    batches: Sequence[tuple[Tensor, Tensor, Hypotheses]],
    loss: Callable[[Scores, Sequence[str]], Tensor],
    *,
    l2_weight: float = _L2_WEIGHT,
    iterations: int = 8,
    frame_shift: float = 0.03,
    density: FeatureDensity | None = None,
    density_weight: float = 1.0,
    stiffness: float | None = None,
) -> FeatureTransform:
    """The transform that minimises the summed loss plus l2_weight · (‖A‖² + ‖b‖²) / 2.

    Args:
        model: Gives log scores and lengths, or `Scores`, for features and lengths. It should be
            in evaluation mode, and is not changed.
        batches: One speaker's features [B, T, F], lengths [B] and hypotheses. A hypothesis is a
            text, or a list of `TimedWord`. The loss then sees the change that the transform makes
            to each frame's scores times the confidence of its word.
        loss: Such as the `LFMMILoss` of the model's graph compiler.
        l2_weight: Holds the transform near the identity. The more speech, the less it matters.
        iterations: Of L-BFGS.
        frame_shift: Seconds from one frame of scores to the next, to place timed words.
        density: That of the model's training features. It turns MMI into the likelihood.
        density_weight: Multiplies `FeatureDensity.loss`. At 1 the frames count as independent.
        stiffness: Another name of `l2_weight`.
    """
    if stiffness is not None:
        if l2_weight not in (_L2_WEIGHT, stiffness):
            raise InputError("stiffness is another name of l2_weight; give only l2_weight")
        l2_weight = stiffness
    if not batches:
        raise InputError("there is no speech to adapt on")
    if not (0 < l2_weight < math.inf and 0 < frame_shift < math.inf) or iterations < 1:
        raise InputError(
            "l2_weight, iterations and frame_shift must be above zero: "
            f"{l2_weight}, {iterations}, {frame_shift}"
        )
    if not 0 <= density_weight < math.inf:
        raise InputError(f"density_weight must be zero or more, not {density_weight}")
    supervised = [_Supervised(model, batch, frame_shift) for batch in batches]
    speaker = None
    if density is not None:
        speaker = FeatureDensity.fit(
            rows[:length]
            for features, lengths, _ in batches
            for rows, length in zip(features, lengths)
        )
    transform = FeatureTransform(batches[0][0].size(2)).to(batches[0][0].device)
    parameters = list(transform.parameters())
    optimizer = torch.optim.LBFGS(parameters, max_iter=iterations, line_search_fn="strong_wolfe")

    def objective() -> float:
        """Divided by the L2 weight, which makes L-BFGS's first step one of the right size."""
        optimizer.zero_grad()
        penalty = torch.stack([each.square().sum() for each in parameters]).sum() / 2
        if density is not None and speaker is not None:
            penalty = penalty + density_weight / l2_weight * density.loss(speaker, transform)
        penalty.backward()
        total = penalty.item()
        for batch in supervised:
            value = loss(batch.scores(transform), batch.texts).sum() / l2_weight
            value.backward(inputs=parameters)
            total += value.item()
        return total

    # cuDNN's recurrent layers give no gradient in evaluation mode.
    with torch.backends.cudnn.flags(enabled=False):
        optimizer.step(objective)
    return transform.requires_grad_(False)


def frame_confidences(words: Sequence[TimedWord], frames: int, frame_shift: float) -> np.ndarray:
    """[frames]: the confidence of each frame's word. A pause has the lower of its neighbours'.

    A hypothesis without words has no confidence anywhere.
    """
    if not words:
        return np.zeros(frames)
    for word in words:
        if word.confidence is None or not 0 <= word.confidence <= 1 + 1e-4:
            raise InputError(
                f"{word.word!r} at {word.start:g} s needs a confidence from 0 to 1, not "
                f"{word.confidence}; to weigh all words alike, give the hypothesis as a text"
            )
    words = sorted(words, key=lambda word: word.start)
    starts, durations, confidences = np.array(
        [(w.start, w.duration, w.confidence) for w in words]
    ).T
    middles = (np.arange(frames) + 0.5) * frame_shift
    latest = np.maximum(np.searchsorted(starts, middles, side="right") - 1, 0)
    in_pause = middles >= (starts + durations)[latest]
    following = np.where(in_pause, np.minimum(latest + 1, len(words) - 1), latest)
    return np.minimum(confidences[latest], confidences[following]).clip(max=1)


class _Supervised:
    """A batch with its hypotheses, whose doubtful frames stay near their unadapted scores.

    At the identity that weighs each frame's gradient by its confidence. Unlike a weighted
    gradient it has an objective, which the line search needs.
    """

    def __init__(
        self,
        model: Callable[[Tensor, Tensor], Any],
        batch: tuple[Tensor, Tensor, Hypotheses],
        frame_shift: float,
    ) -> None:
        self._model = model
        self._features, self._lengths, hypotheses = batch
        self.texts = [h if isinstance(h, str) else " ".join(w.word for w in h) for h in hypotheses]
        self._confidences: Tensor | None = None  # [B, T, 1]
        if all(isinstance(each, str) for each in hypotheses):
            return
        with torch.no_grad():
            self._unadapted = self._run(self._features).log_probs
        size, frames = self._unadapted.shape[:2]
        if len(hypotheses) != size:
            raise InputError(f"{len(hypotheses)} hypotheses were given for {size} utterances")
        rows = [
            np.ones(frames) if isinstance(h, str) else frame_confidences(h, frames, frame_shift)
            for h in hypotheses
        ]
        self._confidences = torch.from_numpy(np.stack(rows))[..., None].to(self._unadapted)

    def scores(self, transform: FeatureTransform) -> Scores:
        adapted = self._run(transform(self._features, self._lengths))
        if self._confidences is None:
            return adapted
        change = adapted.log_probs - self._unadapted
        change = change.masked_fill(self._unadapted.isinf(), 0)  # A forbidden output stays so.
        return adapted.with_log_probs(self._unadapted + self._confidences * change)

    def _run(self, features: Tensor) -> Scores:
        output = self._model(features, self._lengths)
        return output if isinstance(output, Scores) else Scores(*output)
