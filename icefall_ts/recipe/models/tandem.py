"""The tandem system of Yang et al. (2016): bottleneck features into a GMM for each tied state."""

import math

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.recipe.models.hybrid import SplicedLayers, log_state_priors
from icefall_ts.recipe.settings.training import ModelSettings

_CHUNK = 8192  # Frames at once.
_EM_ITERATIONS = 8  # For each number of components.
_FEWEST_FRAMES = 1.0  # A component with fewer keeps the mean and variance that it has.


class DiagonalGmm(nn.Module):
    """A mixture of diagonal Gaussians for each of C states.

    Attributes:
        means, log_variances: [C, M, D].
        logits: [C, M], whose softmax is the mixture weights.
    """

    def __init__(self, num_states: int, components: int, size: int) -> None:
        super().__init__()
        self.means = nn.Parameter(torch.zeros(num_states, components, size))
        self.log_variances = nn.Parameter(torch.zeros(num_states, components, size))
        self.logits = nn.Parameter(torch.zeros(num_states, components))

    def forward(self, frames: Tensor) -> Tensor:
        """log p(o | s) [..., C] of frames [..., D], by one matrix product."""
        precisions = (-self.log_variances).exp()
        spread = self.means.square() * precisions + self.log_variances + math.log(2 * math.pi)
        bias = self.logits.log_softmax(dim=1) - spread.sum(dim=2) / 2
        weight = torch.cat([self.means * precisions, -precisions / 2], dim=2)
        moments = torch.cat([frames, frames.square()], dim=-1)
        joint = nn.functional.linear(moments, weight.flatten(0, 1), bias.flatten())
        return joint.reshape(*frames.shape[:-1], *bias.shape).logsumexp(dim=-1)

    @torch.no_grad()
    def fit(self, frames: Tensor, states: Tensor, variance_floor: float = 0.1) -> list[float]:
        """Maximum likelihood on aligned frames [N, D], by EM and by splitting the heaviest.

        Returns:
            The mean log likelihood of a frame before each iteration.
        """
        count, wanted, size = self.means.shape
        means = frames.new_zeros(count, 1, size, dtype=torch.float64)
        variances, weights = torch.ones_like(means), torch.ones_like(means[..., 0])
        progress = []
        while True:
            for _ in range(_EM_ITERATIONS):
                mass, sums, squares, total = _statistics(frames, states, weights, means, variances)
                seen, divisor = mass >= _FEWEST_FRAMES, mass.clamp(min=_FEWEST_FRAMES)
                means = torch.where(seen, sums / divisor, means)
                variances = torch.where(seen, squares / divisor - means.square(), variances)
                variances = variances.clamp(min=variance_floor)
                weights = nn.functional.normalize(mass[..., 0] + 1e-3, p=1, dim=1)
                progress.append(total / len(frames))
            if weights.size(1) == wanted:
                break
            heaviest = weights.topk(min(weights.size(1), wanted - weights.size(1))).indices
            where = torch.arange(count, device=heaviest.device)[:, None], heaviest
            step = (variances[where] / size).sqrt()  # One standard deviation, over all dimensions.
            weights[where] /= 2
            means[where] -= step
            weights = torch.cat([weights, weights[where]], dim=1)
            means = torch.cat([means, means[where] + 2 * step], dim=1)
            variances = torch.cat([variances, variances[where]], dim=1)
        self.means.copy_(means)
        self.log_variances.copy_(variances.log())
        self.logits.copy_(weights.log())
        return progress


def _statistics(
    frames: Tensor, states: Tensor, weights: Tensor, means: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor, Tensor, float]:
    """Each component's count [C, M, 1], sums and squares [C, M, D]; and the log likelihood."""
    bias = weights.log() - (2 * math.pi * variances).log().sum(dim=2) / 2
    size = means.size(2)
    moments, total = means.new_zeros(*weights.shape, 1 + 2 * size), 0.0
    for rows, own in zip(frames.split(_CHUNK), states.split(_CHUNK)):
        x = rows.double()[:, None]
        joint = bias[own] - ((x - means[own]).square() / variances[own]).sum(dim=2) / 2
        powers = torch.cat([torch.ones_like(x[..., :1]), x, x.square()], dim=2)
        moments.index_add_(0, own, joint.softmax(dim=1)[..., None] * powers)
        total += joint.logsumexp(dim=1).sum().item()
    mass, sums, squares = moments.split([1, size, size], dim=2)
    return mass, sums, squares, total


class Tandem(nn.Module):
    """A `FeedForward`'s trunk, held fixed; a decorrelating transform; and a `DiagonalGmm`.

    Its scores are `scale` times the log likelihoods, less a constant for each frame that makes
    them scaled likelihoods like a hybrid's. So it decodes, combines and teaches as a hybrid does.
    Gradient training changes the GMM alone.
    """

    mean: Tensor
    transform: Tensor
    log_prior: Tensor
    scale: Tensor

    def __init__(
        self,
        num_features: int,
        num_outputs: int,
        settings: ModelSettings,
        subsampling: int | None = None,
    ) -> None:
        super().__init__()
        if not settings.bottleneck:
            raise InputError("a tandem network needs model.bottleneck above zero")
        self.trunk = (
            SplicedLayers(num_features, settings, subsampling or settings.subsampling)
            .requires_grad_(False)
            .eval()
        )
        self.gmm = DiagonalGmm(num_outputs, settings.components, settings.bottleneck)
        self.register_buffer("mean", torch.zeros(settings.bottleneck))
        self.register_buffer("transform", torch.eye(settings.bottleneck))
        self.register_buffer("log_prior", torch.zeros(num_outputs))
        self.register_buffer("scale", torch.ones(()))

    def train(self, mode: bool = True) -> "Tandem":
        super().train(mode).trunk.eval()
        return self

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Scores [B, T, C] and lengths, from zero-padded features [B, subsampling · T, F]."""
        with torch.autocast(features.device.type, enabled=False):
            frames, lengths = self.trunk(features, lengths)
            joint = self.scale * self.gmm(self.decorrelated(frames)) + self.log_prior
            return joint.log_softmax(dim=2) - self.log_prior, lengths

    def decorrelated(self, frames: Tensor) -> Tensor:
        """What the GMM sees of the trunk's outputs [..., D]."""
        return (frames - self.mean) @ self.transform

    @torch.no_grad()
    def fit(self, frames: Tensor, outputs: Tensor) -> list[float]:
        """Estimate all but the trunk from its outputs [N, D] and their aligned states [N].

        The transform makes the covariance within states the identity, and the covariance of all
        frames diagonal. `scale` is the one that predicts the states best.

        Returns:
            What `DiagonalGmm.fit` does.
        """
        count = len(self.log_prior)
        if frames.shape != (len(outputs), len(self.mean)) or outputs.dim() != 1 or not len(frames):
            raise InputError(f"expected frames [N, {len(self.mean)}] and a state [N] for each")
        self.log_prior.copy_(log_state_priors([outputs.cpu().numpy()], count))
        self.mean.copy_(frames.mean(dim=0))
        centred = (frames - self.mean).double()
        sums = centred.new_zeros(count, centred.size(1)).index_add_(0, outputs, centred)
        centres = sums / outputs.bincount(minlength=count).clamp(min=1)[:, None]
        total = centred.T @ centred / len(frames)
        variances, axes = torch.linalg.eigh(total - centres.T @ sums / len(frames))
        whiten = axes / variances.clamp(min=1e-6 * total.trace().item() + 1e-12).sqrt()
        self.transform.copy_(whiten @ torch.linalg.eigh(whiten.T @ total @ whiten)[1])

        frames = self.decorrelated(frames)
        progress = self.gmm.fit(frames, outputs)
        some = slice(None, None, 1 + len(frames) // _CHUNK)
        likelihoods, scales = self.gmm(frames[some]), torch.logspace(-5, 0, 16, base=2).tolist()
        losses = [
            nn.functional.cross_entropy(scale * likelihoods + self.log_prior, outputs[some]).item()
            for scale in scales
        ]
        self.scale.fill_(scales[losses.index(min(losses))])
        return progress
