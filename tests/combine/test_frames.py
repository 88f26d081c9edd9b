import math

import numpy as np
import pytest
import torch

from icefall_ts.combine import combine_frames
from icefall_ts.compile import DecodingGraph
from icefall_ts.decode import BeamSearch
from icefall_ts.engine import Scores
from icefall_ts.errors import InputError
from icefall_ts.trees import intersect_trees
from tests.decode import tiny


def posteriors(seed, frames=4, outputs=3):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(1, frames, outputs, generator=generator, dtype=torch.float64).softmax(-1)


def scores(probabilities):
    return Scores(probabilities.log(), [probabilities.size(1)])


def test_linear_is_the_mean_and_log_linear_the_geometric_mean():
    p, q = posteriors(0), posteriors(1)
    linear = combine_frames([scores(p), scores(q)], [0.25, 0.75], "linear")
    torch.testing.assert_close(linear.log_probs.exp(), p / 4 + 3 * q / 4)
    torch.testing.assert_close(
        combine_frames([scores(p), scores(q)]).log_probs.exp(), (p * q).sqrt()
    )


def test_weights_per_state_across_trees_and_lengths():
    p, q = posteriors(0, 5, 2), posteriors(1, 4, 3).requires_grad_()
    maps, weights = [[0, 0, 1, 1], [0, 1, 1, 2]], np.arange(8).reshape(2, 4) / 4 - 0.5
    mixed = combine_frames([scores(p), scores(q)], weights, state_maps=maps)
    assert mixed.lengths.tolist() == [4] and mixed.log_probs.requires_grad
    for label, (i, j) in enumerate(zip(*maps)):
        expected = p[0, :4, i] ** weights[0, label] * q[0, :, j] ** weights[1, label]
        torch.testing.assert_close(mixed.log_probs[0, :, label].exp(), expected)


def test_a_forbidden_output_counts_unless_its_weight_is_zero():
    sure, other = scores(torch.tensor([[[0.0, 0.0, 1.0]]])), scores(torch.ones(1, 1, 3))
    mixed = combine_frames([sure, other], [[0, -1, 1], [1, 1, 1]])
    assert mixed.log_probs.flatten().tolist() == [0, -math.inf, 0]


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (posteriors(1, 4, 5), {}, "need state_maps"),
        (posteriors(1, 9, 3), {}, "one frame rate"),
        (posteriors(1) * math.nan, {}, "system 2"),
        (posteriors(1), {"weights": [1, -1], "method": "linear"}, "not negative"),
        (posteriors(1), {"weights": [0, 0]}, "not all zero"),
        (posteriors(1), {"method": "mean"}, "method must be"),
        (posteriors(1), {"state_maps": [[0], [3]]}, "system 2 has 3 outputs"),
    ],
)
def test_bad_input(second, options, message):
    with pytest.raises(InputError, match=message):
        combine_frames([scores(posteriors(0)), scores(second)], **options)


@pytest.mark.parametrize("widths", [(2,), (1, 2)], ids=["one tree", "two trees"])
def test_a_search_of_the_linear_mix_finds_the_best_sentence(widths, tmp_path):
    ngrams = tiny.random_ngrams(0)
    trees = [tiny.random_tree(width, width, "chain") for width in widths]
    lang, lm = tiny.write_lang(tmp_path), tiny.write_lm(tmp_path / "lm", ngrams)
    graph = DecodingGraph.compile(lang, lm, "chain", trees)
    systems = [scores(posteriors(m, 5, graph.num_outputs[-m]) ** 4) for m in range(2)]
    (found,) = BeamSearch(graph).decode(systems, [0.3, 0.7], "linear")

    # The mix is a single system, of the tree whose leaves are the intersect states.
    both, maps = intersect_trees([trees[0], trees[-1]])
    mixed = sum(w * s.log_probs[0][:, m].exp() for w, s, m in zip([0.3, 0.7], systems, maps))
    sentences = tiny.all_sentences("chain", [both], [mixed.log().numpy()])
    totals = {words: best.score + tiny.graph_lm(ngrams, words) for words, best in sentences.items()}
    assert found.score == pytest.approx(max(totals.values()), abs=1e-3)
    assert found.score == pytest.approx(totals[found.words], abs=1e-3)
