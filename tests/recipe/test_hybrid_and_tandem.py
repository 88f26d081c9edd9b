import numpy as np
import pytest
import torch
from scipy import special, stats

from icefall_ts.errors import InputError
from icefall_ts.recipe.models.hybrid import FeedForward, log_state_priors
from icefall_ts.recipe.models.tandem import DiagonalGmm, Tandem
from icefall_ts.recipe.settings.training import ModelSettings
from tests.oracle import assert_close, gradient, randn

SMALL = {"width": 8, "layers": 3, "bottleneck": 3, "components": 2, "dropout": 0.2}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("splice", [0, 1, 4])
def test_an_output_frame_sees_its_spliced_frames_alone(splice):
    network = FeedForward(2, 5, ModelSettings(splice=splice, activation="sigmoid", **SMALL)).eval()
    features = randn(1, 30, 2)
    scores, lengths = network(features, torch.tensor([28]))
    assert scores.shape == (1, 10, 5) and lengths.tolist() == [10]
    seen = gradient(scores[0, 4, 0], features)[0].any(dim=1).nonzero().flatten()
    assert seen.tolist() == list(range(13 - splice, 14 + splice))


@pytest.mark.parametrize("kind", [FeedForward, Tandem])
def test_scores_are_posteriors_over_priors_in_any_batch(kind):
    network = kind(2, 3, ModelSettings(**SMALL)).eval()
    network.log_prior.copy_(log_state_priors([np.array([0, 0, 0, 1]), np.array([0])], 3))
    assert_close(network.log_prior.exp(), [5 / 8, 2 / 8, 1 / 8])
    features = randn(1, 10, 2).detach()
    alone, _ = network(features, torch.tensor([10]))
    padded, _ = network(torch.nn.functional.pad(features, (0, 0, 0, 14)), torch.tensor([10]))
    assert_close(padded[:, :4], alone)
    assert_close((alone + network.log_prior).exp().sum(dim=2), torch.ones(1, 4))


def test_the_gmm_gives_the_density_of_its_parameters():
    gmm, frames = DiagonalGmm(3, 2, 4).requires_grad_(False), randn(5, 4).detach()
    for seed, values in enumerate(gmm.parameters()):
        values.copy_(randn(*values.shape, seed=seed + 1).detach())
    each = stats.norm.logpdf(frames[:, None, None], gmm.means, (gmm.log_variances / 2).exp())
    expected = special.logsumexp(each.sum(axis=3), axis=2, b=gmm.logits.softmax(1).numpy())
    assert_close(gmm(frames), expected, 1e-4)


def test_one_component_is_the_mean_and_variance_of_its_state():
    gmm, frames = DiagonalGmm(3, 1, 2), 2 * randn(200, 2).detach() + 1
    states = torch.arange(200) % 2
    gmm.fit(frames, states)
    for state in range(2):
        assert_close(gmm.means[state, 0], frames[states == state].mean(0))
        assert_close(gmm.log_variances[state, 0].exp(), frames[states == state].var(0, False))
    assert gmm(frames).isfinite().all()  # The state without frames too.


def test_em_climbs_and_finds_the_clusters():
    centres = torch.tensor([[-6.0], [0.0], [9.0]]).repeat_interleave(
        torch.tensor([300, 300, 400]), 0
    )
    gmm, frames = DiagonalGmm(1, 3, 1), centres + randn(1000, 1).detach()
    progress = np.reshape(gmm.fit(frames, torch.zeros(1000, dtype=torch.long)), (3, -1))
    assert (np.diff(progress, axis=1) > -1e-9).all()
    order = gmm.means.flatten().argsort()
    assert gmm.means.flatten()[order].tolist() == pytest.approx([-6, 0, 9], abs=0.3)
    assert gmm.logits.softmax(1)[0, order].tolist() == pytest.approx([0.3, 0.3, 0.4], abs=0.03)


def test_the_tandem_decorrelates_and_trains_only_its_gmm():
    tandem, states = Tandem(2, 4, ModelSettings(**SMALL)), torch.arange(2000) % 4
    frames = ((3 * randn(4, 3, seed=1)[states] + randn(2000, 3)) @ randn(3, 3, seed=2)).detach()
    tandem.fit(frames, states)
    seen = tandem.decorrelated(frames)
    within = sum(seen[states == state].T.cov(correction=0) for state in range(4)) / 4
    assert_close(within, torch.eye(3), 1e-3)
    assert_close(seen.T.corrcoef(), torch.eye(3), 1e-3)
    assert (tandem.gmm(seen).argmax(dim=1) == states).float().mean() > 0.9

    features = randn(1, 9, 2).detach(), torch.tensor([9])
    scores, _ = tandem.train()(*features)
    assert torch.equal(scores, tandem(*features)[0])  # The trunk's dropout stays off.
    scores[..., 0].sum().backward()
    trained = {name for name, weights in tandem.named_parameters() if weights.grad is not None}
    assert trained == {"gmm.means", "gmm.log_variances", "gmm.logits"}


def test_bad_input_is_named():
    with pytest.raises(InputError, match="bottleneck above zero"):
        Tandem(2, 4, ModelSettings())
    with pytest.raises(InputError, match="a state"):
        Tandem(2, 4, ModelSettings(**SMALL)).fit(torch.zeros(5, 3), torch.zeros(4).long())
    with pytest.raises(InputError, match="outside 0 to 2"):
        log_state_priors([np.array([3])], 3)
