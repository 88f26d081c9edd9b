import math

import numpy as np
import pytest
import torch

from icefall_ts.compile.decoding import DecodingGraph, WordGraph
from icefall_ts.decode import token_passing
from icefall_ts.decode.search import BeamSearch
from icefall_ts.engine import Scores, viterbi
from icefall_ts.errors import InputError
from tests.decode import tiny

EXACT = {"beam": math.inf, "lattice_beam": math.inf, "max_density": 10**6, "frame_shift": 1.0}
FRAMES = {"ctc": 5, "chain": 5, "three-state": 13}


def system(word_graph, topology="chain", width=2):
    tree = tiny.random_tree(width, width, topology)
    return DecodingGraph.build(word_graph, topology, tree), tree


def assert_same(one, other):
    assert (one.words, one.score, one.complete) == (other.words, other.score, other.complete)
    for name in ("src", "dst", "words", "acoustic", "lm", "times"):
        np.testing.assert_array_equal(getattr(one.lattice, name), getattr(other.lattice, name))


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("topology", FRAMES)
def test_lattice_equals_enumeration(word_graph, ngrams, topology, width):
    graph, tree = system(word_graph, topology, width)
    x = tiny.random_frames(width, FRAMES[topology], graph.num_outputs[0])
    expected = tiny.all_sentences(topology, [tree], [x])
    (result,) = BeamSearch(graph, **EXACT).decode(tiny.batch(x))
    lattice, found = result.lattice, tiny.sentences(result.lattice)
    assert result.complete and found.keys() == expected.keys()
    for words, path in found.items():
        best = expected[words]
        assert path.score == pytest.approx(best.score + tiny.graph_lm(ngrams, words), abs=1e-4)
        assert path.acoustic == pytest.approx(best.acoustic, abs=1e-4)
        spans = [(lattice.times[lattice.src[a]], lattice.times[lattice.dst[a]]) for a in path.arcs]
        said = [span for span, a in zip(spans, path.arcs) if lattice.words[a]]
        # Where two alignments of one sentence tie, as A A can, either may be kept.
        assert said == best.spans or (width == 1 and topology == "chain")
    for a, labels in enumerate(lattice.alignments):
        frames = np.arange(lattice.times[lattice.src[a]], lattice.times[lattice.dst[a]], dtype=int)
        assert x[frames, graph.state_maps[0, labels]].sum() == pytest.approx(
            lattice.acoustic[a], abs=1e-4
        )


@pytest.mark.parametrize("lattice_beam", [0.0, 1.5, 4.0])
def test_scales_and_lattice_beam(word_graph, ngrams, lattice_beam):
    graph, tree = system(word_graph, "chain", 3)
    x = tiny.random_frames(5, 5, graph.num_outputs[0])
    scales = {"lm_scale": 0.8, "acoustic_scale": 0.5, "word_penalty": -0.7}
    scores = {
        words: best.score + 0.8 * tiny.graph_lm(ngrams, words) + 0.7 * len(words)
        for words, best in tiny.all_sentences("chain", [tree], [0.5 * x], lm_scale=0.8).items()
    }
    top = max(scores.values())
    search = BeamSearch(graph, **{**EXACT, "lattice_beam": lattice_beam}, **scales)
    (result,) = search.decode(tiny.batch(x))
    assert result.words == max(scores, key=scores.get)
    assert result.score == pytest.approx(top, abs=1e-4) and result.lattice_beam == lattice_beam
    found = tiny.sentences(result.lattice)
    assert len(found) < len(scores) and (lattice_beam or len(found) == 1)
    for words, score in scores.items():
        if score >= top - lattice_beam:
            ours = result.lattice.scores(**scales)[found[words].arcs].sum()
            assert ours == pytest.approx(score, abs=1e-4)


@pytest.mark.parametrize("topology", FRAMES)
def test_joint_decoding_across_trees(word_graph, ngrams, topology):
    trees = [tiny.random_tree(seed, width, topology) for seed, width in enumerate([2, 3, 1])]
    graph = DecodingGraph.build(word_graph, topology, trees)
    xs = [tiny.random_frames(m, FRAMES[topology], n) for m, n in enumerate(graph.num_outputs)]
    weights = np.random.default_rng(0).uniform(0, 1, (3, len(tiny.TOKENS)))
    expected = tiny.all_sentences(
        topology, trees, xs, lambda m, phone: weights[m, tiny.TOKENS.index(phone)]
    )
    batches = [tiny.batch(x) for x in xs]
    (result,) = BeamSearch(graph, **EXACT).decode(batches, weights[:, graph.phones])
    assert {words: path.score for words, path in tiny.sentences(result.lattice).items()} == (
        pytest.approx(
            {words: best.score + tiny.graph_lm(ngrams, words) for words, best in expected.items()},
            abs=1e-4,
        )
    )


def test_long_utterance_equals_viterbi_whatever_the_memory(word_graph, monkeypatch):
    graph, _ = system(word_graph, "ctc", 3)
    scores = tiny.batch(tiny.random_frames(1, 300, graph.num_outputs[0]))
    (best,) = viterbi(graph.graph, scores, torch.from_numpy(graph.state_maps[0]))
    (roomy,) = BeamSearch(graph, beam=40, lattice_beam=2).decode(scores)
    assert roomy.score == pytest.approx(best.score, abs=1e-2)
    monkeypatch.setattr(token_passing, "_FIRST_CAPACITY", 2)
    assert_same(BeamSearch(graph, beam=40, lattice_beam=2).decode(scores)[0], roomy)


def test_batched_and_single_decoding_agree(word_graph):
    graph, _ = system(word_graph)
    xs = [tiny.random_frames(n, n, graph.num_outputs[0]) for n in (9, 40, 0, 23, 9, 1, 30)]
    options = {"beam": 6, "max_active": 20, "lattice_beam": 3}
    together = BeamSearch(graph, threads=2, **options).decode(tiny.batch(*xs))
    search = BeamSearch(graph, threads=1, **options)
    by_name = dict(search.decode_corpus({f"u{i}": x for i, x in enumerate(xs)}))
    assert list(by_name) == [f"u{i}" for i in range(len(xs))]
    for x, result, named in zip(xs, together, by_name.values()):
        assert_same(search.decode(tiny.batch(x))[0], result)
        assert_same(named, result)


@pytest.mark.parametrize("scale", [0.0, 2.0])
@pytest.mark.parametrize("limits", [(0, 1), (0, 5), (7, 7)])
def test_active_states_are_limited(word_graph, limits, scale):
    graph, _ = system(word_graph)
    x = tiny.random_frames(0, 30, len(graph.phones) + 1, scale)
    x[:, -1] = 0
    layout = token_passing.SearchGraph.of(
        graph.graph, len(graph.phones), scale * graph.graph.weight, graph.graph.final
    )
    states = token_passing.TokenPasser(layout).search(x, math.inf, limits, 1e9, 10**9)
    timed = (states.arc >= 0) & (graph.graph.label[states.arc] >= 0)
    active = np.bincount(np.unique([states.frame[timed], states.state[timed]], axis=1)[0])
    # The lattice shows only those that reach the end.
    assert limits[1] / 2 < active.max() <= limits[1]


def test_min_active_overrides_a_narrow_beam(word_graph):
    graph, _ = system(word_graph, "three-state")
    scores = tiny.batch(tiny.random_frames(3, 60, graph.num_outputs[0], 5.0))
    exact, narrow, rescued = (
        BeamSearch(graph, beam=beam, min_active=least, lattice_beam=0).decode(scores)[0].score
        for beam, least in ((math.inf, 0), (0.1, 0), (0.1, 5000))
    )
    assert narrow < exact == rescued


def test_flat_scores_give_a_bounded_lattice_and_say_so(word_graph):
    graph, _ = system(word_graph)
    scores = tiny.batch(np.zeros((200, graph.num_outputs[0]), np.float32))
    (result,) = BeamSearch(graph, lm_scale=0, max_density=10).decode(scores)
    assert result.complete and result.score == 0 and result.lattice_beam < 8
    assert result.lattice.num_arcs < 2000


@pytest.mark.parametrize("width", [1, 2, 3])
def test_homophones_that_tie_are_settled_alike_at_any_lattice_beam(lang, tmp_path, width):
    table = {(word,): (-1, 0) for word in ("<s>", "</s>", *tiny.WORDS)}
    graph, _ = system(WordGraph.compile(lang, tiny.write_lm(tmp_path / "lm", table)), width=width)
    scores = tiny.batch(*(tiny.random_frames(n, 40, graph.num_outputs[0]) for n in range(5)))
    alone, among = (BeamSearch(graph, lattice_beam=beam).decode(scores) for beam in (0, 4))
    assert [result.words for result in alone] == [result.words for result in among]
    assert any({"BA", "BAH"} & set(result.words) for result in alone)


def test_no_final_state_is_reported(word_graph, caplog):
    graph, _ = system(word_graph, "three-state", 1)
    x = np.full((5, graph.num_outputs[0]), -np.inf, np.float32)
    x[range(5), [3, 4, 5, 0, 1]] = 0  # A whole "a", and two thirds of a silence.
    also = x.copy()
    also[range(3, 5), [6, 7]], also[range(3, 5), [0, 1]] = 0, -np.inf  # Two thirds of a "b".
    results = dict(BeamSearch(graph).decode_corpus({"cut": also, "dead": x[::-1]}))
    assert not results["cut"].complete and results["cut"].lattice.times[-1] == pytest.approx(0.15)
    assert ("A",) in tiny.sentences(results["cut"].lattice)
    dead = results["dead"]
    assert (dead.complete, dead.words, dead.score) == (False, (), -math.inf)
    assert dead.lattice.is_empty and "2 utterance(s)" in caplog.text and "cut dead" in caplog.text


def test_no_frames_is_the_empty_sentence(word_graph, ngrams):
    graph, _ = system(word_graph)
    (result,) = BeamSearch(graph).decode(Scores(torch.zeros(1, 0, graph.num_outputs[0]), [0]))
    assert result.complete and result.words == ()
    assert result.score == pytest.approx(tiny.graph_lm(ngrams, ()) + math.log(0.7), abs=1e-4)


def test_bad_arguments_are_named(word_graph):
    graph, tree = system(word_graph)
    search, x = BeamSearch(graph), tiny.random_frames(0, 10, graph.num_outputs[0])
    joint = BeamSearch(DecodingGraph.build(word_graph, "chain", [tree, None]))
    for call, message in [
        (lambda: BeamSearch(graph, beam=math.nan), "beam must be above zero"),
        (lambda: BeamSearch(graph, max_active=0), "max_active"),
        (lambda: search.decode(tiny.batch(x[:, 1:])), r"expects \[frames, 12\]"),
        (lambda: joint.decode(tiny.batch(x)), "2 trees"),
        (lambda: search.decode([tiny.batch(x), tiny.batch(x[:5])]), "one frame rate"),
        (lambda: search.decode(tiny.batch(x), [1, 1]), "expected weights"),
        (lambda: list(search.decode_corpus({"u": x * math.nan})), "utterance u.*NaN"),
        (lambda: search.decode_corpus([{"u": x}, {"v": x}]), "only one of"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
