import math
from dataclasses import replace

import numpy as np
import pytest

from icefall_ts.combine import cnc_combine
from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode import AcousticRescorer, BeamSearch, Lattice, cross_rescore, rescore_lm
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import read_arpa
from tests.decode import tiny
from tests.decode.test_search import EXACT, FRAMES, system


def first_pass(word_graph, topology, lattice_beam=math.inf):
    graph, tree = system(word_graph, topology, 3)
    x = tiny.random_frames(2, FRAMES[topology], graph.num_outputs[0])
    (result,) = BeamSearch(graph, **{**EXACT, "lattice_beam": lattice_beam}).decode(tiny.batch(x))
    return graph, result.lattice, tiny.all_sentences(topology, [tree], [x])


@pytest.mark.parametrize("order", [1, 4])
@pytest.mark.parametrize("topology", FRAMES)
def test_lm_rescoring_is_exact(word_graph, ngrams, lm_path, tmp_path, topology, order):
    graph, lattice, expected = first_pass(word_graph, topology)
    larger = tiny.random_ngrams(7, order)
    model = read_arpa(tiny.write_lm(tmp_path / "larger.arpa", larger))
    for source, weight in [(graph, 1), (read_arpa(lm_path), 1), (graph, 0.25), (None, 1)]:
        rescored = rescore_lm(lattice, model, source, weight)
        found, before = tiny.sentences(rescored), tiny.sentences(lattice)
        assert found.keys() == expected.keys()
        for words, path in found.items():
            lm = weight * tiny.exact_lm(larger, words) + (1 - weight) * tiny.graph_lm(ngrams, words)
            assert path.lm == pytest.approx(lm + bool(source) * expected[words].lexicon, abs=1e-4)
            assert path.acoustic == pytest.approx(before[words].acoustic)
            times = set(lattice.times[lattice.src[before[words].arcs]])
            assert times <= set(rescored.times[rescored.src[path.arcs]])


def test_a_word_that_the_new_lm_lacks_is_unk_or_an_error(tmp_path):
    lattice = Lattice.from_arcs([0], [1], ["ZEBRA"], [0.0], [0.0], {1: 0.0})
    table = {("<s>",): (-1, 0), ("</s>",): (-1, 0), ("<UNK>",): (-2, 0), ("<unk>",): (-3, 0)}
    model = read_arpa(tiny.write_lm(tmp_path / "lm", table))
    assert rescore_lm(lattice, model, None).best_path().lm == pytest.approx(-4 * math.log(10))
    closed = read_arpa(tiny.write_lm(tmp_path / "lm", tiny.random_ngrams(0)))
    with pytest.raises(InputError, match="neither 'ZEBRA' nor <unk>"):
        rescore_lm(lattice, closed, None)


@pytest.mark.parametrize(("topology", "width"), [("ctc", 2), ("chain", 3), ("three-state", 1)])
def test_another_model_scores_the_same_sentences(word_graph, lang, ngrams, topology, width):
    graph, lattice, _ = first_pass(word_graph, "chain", lattice_beam=8)
    tree = tiny.random_tree(9, width, topology)
    x = tiny.random_frames(4, FRAMES[topology], tree.num_leaves + (topology == "ctc"))
    expected = tiny.all_sentences(topology, [tree], [x])
    result = AcousticRescorer(lang, topology, tree, graph, **EXACT).rescore(lattice, x)
    found = tiny.sentences(result.lattice)
    assert len(found) > 3 and found.keys() == expected.keys() & tiny.sentences(lattice).keys()
    for words, path in found.items():
        assert path.acoustic == pytest.approx(expected[words].acoustic, abs=1e-4)
        outputs = np.concatenate([result.lattice.alignments[a] for a in path.arcs])
        assert x[np.arange(len(x)), outputs].sum() == pytest.approx(path.acoustic, abs=1e-4)
    lm = tiny.graph_lm(ngrams, result.words)
    assert result.score == pytest.approx(expected[result.words].score + lm, abs=1e-4)


def test_systems_with_other_trees_rescore_one_systems_lattices(word_graph, lang, ngrams):
    graph, lattice, _ = first_pass(word_graph, "chain", lattice_beam=8)
    lattices, topologies = {"u": lattice, "failed": Lattice.empty()}, ["chain", "ctc"]
    trees = [tiny.random_tree(5, 2, "chain"), tiny.random_tree(6, 3, "ctc")]
    sizes = [trees[0].num_leaves, trees[1].num_leaves + 1]
    frames = [tiny.random_frames(n, FRAMES[t], n) for t, n in zip(topologies, sizes)]
    systems = [dict.fromkeys(lattices, x) for x in frames]
    rescored = cross_rescore(lattices, systems, lang, topologies, trees, graph, **EXACT)
    for own, topology, tree, x in zip(rescored, topologies, trees, frames):
        expected, found = tiny.all_sentences(topology, [tree], [x]), tiny.sentences(own["u"])
        assert len(found) > 3 and found.keys() == expected.keys() & tiny.sentences(lattice).keys()
        for words, path in found.items():
            total = expected[words].score + tiny.graph_lm(ngrams, words)
            assert path.score == pytest.approx(total, abs=1e-4)
        assert own["failed"].is_empty
    assert cnc_combine(rescored).keys() == lattices.keys()

    for scores, own_trees, message in (
        (systems, trees[:1], "2 systems need a list of 2 trees"),
        ([systems[0], {"u": frames[1]}], trees, "system 2 has no scores for utterance failed"),
        ([systems[0]] * 2, trees, "system 2, utterance u: it gives scores"),
    ):
        with pytest.raises(InputError, match=message):
            cross_rescore(lattices, scores, lang, topologies, own_trees, graph)


def test_empty_and_foreign_lattices(word_graph, lang, lm_path):
    graph, lattice, _ = first_pass(word_graph, "chain", lattice_beam=3)
    model, rescorer = read_arpa(lm_path), AcousticRescorer(lang)
    x = tiny.random_frames(0, 5, 4)
    assert rescore_lm(Lattice.empty(), model, graph).is_empty
    assert not rescorer.rescore(Lattice.empty(), x).complete
    bare = replace(lattice, alignments=None, times=None)
    assert rescorer.rescore(bare, x).words in tiny.sentences(lattice)
    with pytest.raises(InputError, match="no alignments"):
        rescore_lm(bare, model, graph)
    with pytest.raises(InputError, match="graph"):
        rescore_lm(lattice, model, DecodingGraph.build(word_graph))
    with pytest.raises(InputError, match="'ZEBRA', which the lexicon lacks"):
        rescorer.rescore(Lattice.from_arcs([0], [1], ["ZEBRA"], [0.0], [0.0], {1: 0.0}), x)
