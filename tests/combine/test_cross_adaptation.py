import math

import pytest
import torch

from icefall_ts import InputError, LFMMILoss, MmiTrainingGraphCompiler, Scores
from icefall_ts.combine import FeatureDensity, FeatureTransform, adapt_to_speaker
from icefall_ts.combine.cross_adaptation import frame_confidences
from icefall_ts.formats.ctm import TimedWord
from tests.oracle import assert_close, randn


@pytest.mark.parametrize("keyword", ["l2_weight", "stiffness"])
def test_a_squared_error_gives_ridge_regression(keyword):
    features, wanted = (randn(2, 9, 3, seed=seed).detach() for seed in range(2))
    lengths = torch.tensor([9, 4])

    def loss(scores, texts):
        own = wanted[[int(text) for text in texts]]
        return ((scores.log_probs - own).square().sum(dim=2) * scores.mask).sum() / 2

    batches = [(features[i : i + 1], lengths[i : i + 1], [str(i)]) for i in range(2)]
    transform = adapt_to_speaker(Scores, batches, loss, iterations=50, **{keyword: 2.0})
    real = Scores(features, lengths).mask
    inputs = torch.nn.functional.pad(features[real], (0, 1), value=1.0)
    gap = (wanted - features)[real]
    expected = torch.linalg.solve(inputs.T @ inputs + 2 * torch.eye(4), inputs.T @ gap).T
    assert_close(torch.cat([transform.matrix, transform.bias[:, None]], dim=1), expected, 2e-3)
    assert torch.equal(transform(features, lengths)[~real], features[~real])


def test_adaptation_carries_over_to_other_speech_and_leaves_the_model(toy_lang):
    """The speaker's channel swaps the evidence for the phones A and B."""
    compiler = MmiTrainingGraphCompiler(toy_lang, topology="ctc")
    layer, loss = torch.nn.Linear(5, 5), LFMMILoss(compiler)
    layer.load_state_dict({"weight": 4 * torch.eye(5), "bias": torch.zeros(5)})

    def model(features, lengths):
        return layer(features), lengths

    def speech(outputs):
        return torch.eye(5)[[0, 2, 1, 3, 4]][outputs][None], torch.tensor([len(outputs)])

    heard = [(*speech([1, 1, 0, 1, 2, 2]), ["Z Y"]), (*speech([2, 0, 2, 3]), ["Y Y"])]
    transform = adapt_to_speaker(model, heard, loss, l2_weight=1.0, iterations=20)
    features, lengths = speech([2, 2, 1, 0, 1])
    before, after = (
        loss(Scores(*model(x, lengths)), ["Y Z"]) for x in (features, transform(features, lengths))
    )
    assert after < before / 2
    assert layer.weight.grad is None


def test_each_frame_has_the_confidence_of_its_word():
    words = [TimedWord("A", 1, 2, 0.9), TimedWord("B", 4, 1, 0.2), TimedWord("C", 5, 1, 1.0)]
    assert frame_confidences(words, 7, 1.0).tolist() == [0.9, 0.9, 0.9, 0.2, 0.2, 1.0, 1.0]
    assert frame_confidences([], 2, 1.0).tolist() == [0, 0]


def test_a_word_without_confidence_teaches_nothing():
    """The last output is forbidden, and the second word's frames ask for nonsense."""
    features, wanted = (randn(1, 8, 2, seed=seed).detach() for seed in range(2))
    wanted[:, 5:] = 100

    def model(x, lengths):
        return torch.nn.functional.pad(x, (0, 1), value=-math.inf), lengths

    def loss(scores, texts):
        assert texts == ["A B"] and scores.log_probs[..., 2].isneginf().all()
        error = scores.log_probs[..., :2].double() - wanted
        return (error.square().sum(dim=2) * scores.mask).sum() / 2

    words = [TimedWord("A", 0, 5, 1.0), TimedWord("B", 5, 3, 0.0)]
    weighted, cut = (
        adapt_to_speaker(model, [batch], loss, l2_weight=2.0, iterations=50, frame_shift=1.0)
        for batch in [
            (features, torch.tensor([8]), [words]),
            (features, torch.tensor([5]), ["A B"]),
        ]
    )
    assert cut.matrix.abs().max() > 0.1
    assert_close(weighted.matrix, cut.matrix, 2e-3)


def test_the_density_term_is_the_likelihood_of_the_untransformed_speech():
    training, speech = (randn(50, 3, seed=seed, dtype=torch.float64).detach() for seed in range(2))
    transform = FeatureTransform(3).double().requires_grad_(False)
    transform.matrix += 0.3 * randn(3, 3, seed=2).detach()
    transform.bias += randn(3, seed=3).detach()
    # The Gaussian that the transform takes to that of the training features.
    inverse = torch.linalg.inv(torch.eye(3) + transform.matrix)
    mean = inverse @ (training.mean(0) - transform.bias)
    covariance = inverse @ training.T.cov(correction=0) @ inverse.T
    expected = -torch.distributions.MultivariateNormal(mean, covariance).log_prob(speech).sum()
    density = FeatureDensity.fit([training[:20].numpy(), training[20:]])
    constant = 25 * torch.logdet(2 * math.pi * density.covariance)
    assert_close(density.loss(FeatureDensity.fit([speech]), transform) + constant, expected)


def test_the_density_alone_undoes_a_channel():
    training = randn(400, 2).detach()
    heard, lengths = (2 * training + 1)[None], torch.tensor([400])
    transform = adapt_to_speaker(
        Scores,
        [(heard, lengths, [""])],
        lambda scores, texts: 0 * scores.log_probs.sum(),
        l2_weight=0.1,
        iterations=100,
        density=FeatureDensity.fit([training]),
    )
    restored = transform(heard, lengths)[0]
    assert_close(restored.mean(0), training.mean(0), 0.01)
    assert_close(restored.T.cov(), training.T.cov(), 0.01)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="give only l2_weight"):
        adapt_to_speaker(Scores, [None], None, l2_weight=1, stiffness=2)
    with pytest.raises(InputError, match="'A' at 0 s needs a confidence"):
        frame_confidences([TimedWord("A", 0, 1)], 3, 0.03)
    with pytest.raises(InputError, match="no speech"):
        adapt_to_speaker(Scores, [], None)
    with pytest.raises(InputError, match="above zero"):
        adapt_to_speaker(Scores, [None], None, stiffness=0)
