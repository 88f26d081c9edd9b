import pytest
import torch

from icefall_ts import InputError, LFMMILoss, MmiTrainingGraphCompiler, Scores
from icefall_ts.combine import adapt_to_speaker
from tests.oracle import assert_close, randn


def test_a_squared_error_gives_ridge_regression():
    features, wanted = (randn(2, 9, 3, seed=seed).detach() for seed in range(2))
    lengths = torch.tensor([9, 4])

    def loss(scores, texts):
        own = wanted[[int(text) for text in texts]]
        return ((scores.log_probs - own).square().sum(dim=2) * scores.mask).sum() / 2

    batches = [(features[i : i + 1], lengths[i : i + 1], [str(i)]) for i in range(2)]
    transform = adapt_to_speaker(Scores, batches, loss, stiffness=2.0, iterations=50)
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
    transform = adapt_to_speaker(model, heard, loss, stiffness=1.0, iterations=20)
    features, lengths = speech([2, 2, 1, 0, 1])
    before, after = (
        loss(Scores(*model(x, lengths)), ["Y Z"]) for x in (features, transform(features, lengths))
    )
    assert after < before / 2
    assert layer.weight.grad is None


def test_bad_input_is_named():
    with pytest.raises(InputError, match="no speech"):
        adapt_to_speaker(Scores, [], None)
    with pytest.raises(InputError, match="above zero"):
        adapt_to_speaker(Scores, [None], None, stiffness=0)
