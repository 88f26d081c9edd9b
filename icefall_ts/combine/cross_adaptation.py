"""Cross-adaptation: fitting one system to a speaker on another system's hypotheses.

Breslin and Gales (2009), section 2. A system that adapts on its own hypotheses learns its own
errors. Another system's errors are different ones.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.engine import Scores
from icefall_ts.errors import InputError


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


def adapt_to_speaker(
    model: Callable[[Tensor, Tensor], Any],
    batches: Sequence[tuple[Tensor, Tensor, Sequence[str]]],
    loss: Callable[[Scores, Sequence[str]], Tensor],
    *,
    stiffness: float = 1000.0,
    iterations: int = 8,
) -> FeatureTransform:
    """The transform that minimises the summed loss plus stiffness · (‖A‖² + ‖b‖²) / 2.

    Args:
        model: Gives log scores and lengths, or `Scores`, for features and lengths. It should be
            in evaluation mode, and is not changed.
        batches: One speaker's features [B, T, F], lengths [B] and hypotheses.
        loss: Such as the `LFMMILoss` of the model's graph compiler.
        stiffness: Holds the transform near the identity. The more speech, the less it matters.
        iterations: Of L-BFGS.
    """
    if not batches:
        raise InputError("there is no speech to adapt on")
    if not 0 < stiffness < math.inf or iterations < 1:
        raise InputError(f"stiffness and iterations must be above zero: {stiffness}, {iterations}")
    transform = FeatureTransform(batches[0][0].size(2)).to(batches[0][0].device)
    parameters = list(transform.parameters())
    optimizer = torch.optim.LBFGS(parameters, max_iter=iterations, line_search_fn="strong_wolfe")

    def objective() -> float:
        """Divided by the stiffness, which makes L-BFGS's first step one of the right size."""
        optimizer.zero_grad()
        prior = torch.stack([each.square().sum() for each in parameters]).sum() / 2
        prior.backward()
        total = prior.item()
        for features, lengths, texts in batches:
            output = model(transform(features, lengths), lengths)
            scores = output if isinstance(output, Scores) else Scores(*output)
            value = loss(scores, texts).sum() / stiffness
            value.backward(inputs=parameters)
            total += value.item()
        return total

    # cuDNN's recurrent layers give no gradient in evaluation mode.
    with torch.backends.cudnn.flags(enabled=False):
        optimizer.step(objective)
    return transform.requires_grad_(False)
