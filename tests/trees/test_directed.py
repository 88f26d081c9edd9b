"""The weights of directed trees at the powers that Breslin and Gales use, and beyond."""

from fractions import Fraction

import numpy as np
import pytest

from icefall_ts.cli.main import main
from icefall_ts.errors import InputError
from icefall_ts.trees import TreeStats, grow_tree, word_weights
from icefall_ts.trees.directed import training_set_weights
from tests.trees.helpers import make_stats, phone_table, utterances


def weighted_stats(weights):
    """Each phone of the helpers' 40 utterances is a word."""
    stats = TreeStats(phone_table(6), 3, 2)
    for (features, alignment), own in zip(utterances(), weights):
        stats.add(features, alignment, own[alignment.position])
    return stats


def directed_tree(weights):
    return grow_tree(make_stats(), 40, min_count=5, directed=weighted_stats(weights))


@pytest.mark.parametrize("alpha", [16, 100])
def test_nearly_sure_words_direct_a_tree_as_exact_arithmetic_does(alpha):
    errors = 1e-4 * np.random.default_rng(0).uniform(0.5, 1, (40, 12))
    posteriors = dict(enumerate(1 - errors))
    powers = np.array([[(1 - Fraction(p)) ** alpha for p in own] for own in posteriors.values()])
    exact = (powers / powers.max()).astype(float)
    weights = list(training_set_weights(posteriors, alpha).values())
    np.testing.assert_allclose(weights, exact, rtol=1e-9)
    tree = directed_tree(weights).fingerprint
    assert tree == directed_tree(exact).fingerprint != directed_tree(errors).fingerprint
    if alpha == 16:  # Unscaled, the weights are about 1e-64.
        assert tree == directed_tree([word_weights(p, 16) for p in posteriors.values()]).fingerprint


def test_rounding_errors_have_no_weight():
    assert word_weights([1 - 1e-16, 1 - 1e-7, 1 + 1e-5], 16).tolist() == [0, 0, 0]
    assert training_set_weights({"u": [1.0, 0.2], "v": []}, 0)["u"].tolist() == [1, 1]


@pytest.mark.parametrize(("wrong", "warns"), [(0, True), (30, True), (500, False)])
def test_a_memorised_training_set_is_warned_of(wrong, warns, caplog):
    posteriors = np.where(np.arange(5000) < wrong, 0.1, 0.999 if wrong else 1.0)
    training_set_weights(dict(enumerate(posteriors.reshape(-1, 1, 10))), 16)
    assert (f"about {wrong} of 5000 words" in caplog.text) == warns == bool(caplog.text)


@pytest.mark.parametrize("warns", [False, True])
def test_the_command_warns_too(warns, tmp_path, monkeypatch, caplog, capsys):
    monkeypatch.chdir(tmp_path)
    weights = np.full((40, 12), 1e-30 if warns else 0.5)
    weights[0, 0] = 1
    make_stats().save("plain.npz")
    weighted_stats(weights).save("weighted.npz")
    assert main(["tree", "grow", "plain.npz", "--directed", "weighted.npz", "-o", "tree.npz"]) == 0
    assert ("few words carry" in caplog.text + capsys.readouterr().err) == warns


def test_bad_posteriors_name_their_utterance():
    with pytest.raises(InputError, match="utterance b: expected posteriors"):
        training_set_weights({"a": [0.5], "b": [-0.1]})
