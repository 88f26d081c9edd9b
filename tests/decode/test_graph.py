import math
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from icefall_ts.combine import combine_frames
from icefall_ts.compile.decoding import DecodingGraph, WordGraph
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.decode import BeamSearch
from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from tests.decode import tiny
from tests.decode.test_search import EXACT, assert_same, system

DATA = Path(__file__).parents[1] / "data/decoding"


def spoken(graph, words):
    """Scores for a CTC model without context that is sure of each word's last pronunciation."""
    vocabulary = graph.vocabulary
    tokens = [t for w in words for t in vocabulary.pronunciations[vocabulary.variants[w][-1]][1]]
    outputs = [output for token in tokens for output in (token, token, 0)]
    return 30 * (np.eye(graph.num_outputs[0], dtype=np.float32)[outputs] - 1)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_lm_orders_without_optional_silence(tmp_path, order):
    table = tiny.random_ngrams(order, order)
    lang = tiny.write_lang(tmp_path, silence=None)
    graph = DecodingGraph.compile(lang, tiny.write_lm(tmp_path / "lm", table), "chain")
    assert graph.vocabulary.silence == 0
    (result,) = BeamSearch(graph, **EXACT).decode(tiny.batch(np.zeros((5, 4), np.float32)))
    found = tiny.sentences(result.lattice)
    assert len(found) == 1 + 4 + 7 + 19 + 40  # Sentences of one to five phones.
    for words, path in found.items():
        lm = tiny.graph_lm(table, words) + words.count("AB") * math.log(0.9)
        assert path.lm == pytest.approx(lm, abs=1e-4)


def test_words_that_the_lexicon_lacks_are_reported(lang, ngrams, tmp_path, caplog):
    odd = {("ZEBRA",): (-1, -1), ("#0",): (-1, 0), ("A", "ZEBRA"): (-1, 0), ("<UNK>",): (-1, 0)}
    odd |= {("<s>", "<s>"): (-1, -1), ("</s>", "A"): (-1, 0), ("<s>", "<s>", "A"): (-1, 0)}
    lm = tiny.write_lm(tmp_path / "lm", ngrams | odd)
    words = WordGraph.compile(lang, lm, exclude=["<UNK>", "BAH"])
    assert words.missing_words == ("ZEBRA", "#0") and "2 of the 5 words" in caplog.text
    said = {words.vocabulary.pronunciations[e // 2][0] for e in words.endings if e >= 0}
    assert said == {"", "A", "AB", "BA"}
    lower = {tuple(map(str.lower, ngram)): scores for ngram, scores in ngrams.items()}
    with pytest.raises(InputError, match="spelling and case"):
        WordGraph.compile(lang, tiny.write_lm(lm, lower))


def test_a_dying_kaldilm_is_an_error(lang, lm_path, monkeypatch):
    died = subprocess.CompletedProcess([], -6, b"", b"[F] bad line\n")
    monkeypatch.setattr(subprocess, "run", lambda *args, **options: died)
    with pytest.raises(InputError, match=r"kaldilm failed .*bad line"):
        WordGraph.compile(lang, lm_path)


@pytest.mark.parametrize(("line", "message"), [("NEW a", "words.txt"), ("A c", "tokens.txt")])
def test_lexicon_must_fit_the_tables(tmp_path, line, message):
    (tiny.write_lang(tmp_path) / "lexiconp.txt").write_text(line)
    with pytest.raises(InputError, match=message):
        Vocabulary.from_lang(tmp_path)


def test_file_versions(word_graph, tmp_path):
    graph, tree = system(word_graph)
    word_graph.save(tmp_path / "word-graph-v1.npz")
    graph.save(tmp_path / "decoding-graph-v1.npz")
    scores = tiny.batch(tiny.random_frames(0, 12, graph.num_outputs[0]))
    (expected,) = BeamSearch(graph).decode(scores)
    assert_same(
        BeamSearch(DecodingGraph.load(tmp_path / "decoding-graph-v1.npz")).decode(scores)[0],
        expected,
    )
    words = [WordGraph.load(folder / "word-graph-v1.npz") for folder in (tmp_path, DATA)]
    graphs = [DecodingGraph.build(each, "chain", tree) for each in words]
    for loaded in (*graphs, DecodingGraph.load(DATA / "decoding-graph-v1.npz")):
        (result,) = BeamSearch(loaded).decode(scores)
        assert (result.words, result.score) == (expected.words, pytest.approx(expected.score))


@pytest.mark.parametrize("name", ["endings", "state_maps", "phones", "label", "dst", "enters"])
@pytest.mark.parametrize("damage", [lambda x: x + 1000, lambda x: x[..., 1:], lambda x: "text"])
def test_damaged_files_are_refused(tmp_path, name, damage):
    stored = read_archive(DATA / "decoding-graph-v1.npz", "decoding_graph", 1)
    write_archive(tmp_path / "g", "decoding_graph", 1, {**stored, name: damage(stored[name])})
    with pytest.raises(InputError, match="damaged"):
        DecodingGraph.load(tmp_path / "g")


def test_icefall_phone_lang(shared):
    graph = DecodingGraph.compile(
        shared / "reference/lang_phone", shared / "corpora/an4/etc/an4.lm"
    )
    vocabulary, words = graph.vocabulary, ("ENTER", "ZERO", "YES")
    assert vocabulary.tokens[vocabulary.silence] == "SIL"
    assert vocabulary.silence_probability == pytest.approx(0.5)
    assert BeamSearch(graph).decode(tiny.batch(spoken(graph, words)))[0].words == words


def test_icefall_bpe_lang(shared, tmp_path):
    words = ("YOURSELVES", "ABANDONED", "A", "YUCATAN")
    table = {(word,): (-1, 0) for word in ("<s>", "</s>", "ABANDON", "<UNK>", *words)}
    lm = tiny.write_lm(tmp_path / "lm", table)
    graph = DecodingGraph.compile(shared / "reference/lang_bpe_500", lm)
    assert graph.num_outputs == (500,) and graph.vocabulary.silence == 0
    assert BeamSearch(graph).decode(tiny.batch(spoken(graph, words)))[0].words == words


@pytest.mark.parametrize("widths", [[1], [2], [3], [2, 3]])
@pytest.mark.parametrize("topology", tiny.NUM_STATES)
def test_k2_finds_the_same_path(k2, word_graph, topology, widths):
    trees = [tiny.random_tree(0, width, topology) for width in widths]
    graph = DecodingGraph.build(word_graph, topology, trees)
    systems = [tiny.batch(tiny.random_frames(n, 25, n)) for n in graph.num_outputs]
    (ours,) = BeamSearch(graph, beam=100, lattice_beam=0).decode(systems)
    scores = combine_frames(systems, state_maps=graph.state_maps) if trees[1:] else systems[0]
    dense = k2.DenseFsaVec(scores.log_probs, torch.tensor([[0, 0, 25]], dtype=torch.int32))
    lattice = k2.intersect_dense_pruned(graph.to_k2(), dense, 100, 10, 30, 100_000)
    best = k2.shortest_path(lattice, use_double_scores=True)
    assert best.scores.sum().item() == pytest.approx(ours.score, abs=1e-3)
    ids = [graph.vocabulary.word_ids[word] for word in ours.words]
    assert best.aux_labels.values.tolist() == [*ids, -1]


@pytest.mark.parametrize(("topology", "width"), [("ctc", 1), ("chain", 2), ("three-state", 3)])
def test_icefall_decodes_with_our_graph(k2, icefall_root, word_graph, topology, width):
    from icefall.decode import get_lattice, one_best_decoding
    from icefall.utils import get_texts

    graph, _ = system(word_graph, topology, width)
    scores = tiny.batch(*(tiny.random_frames(n, n, graph.num_outputs[0]) for n in (30, 20)))
    segments = torch.tensor([[0, 0, 30], [1, 0, 20]], dtype=torch.int32)
    hlg = k2.Fsa.from_dict(graph.to_k2().as_dict())
    lattice = get_lattice(scores.log_probs, hlg, segments, 100, 8, 30, 100_000)
    ours = BeamSearch(graph, beam=100).decode(scores)
    ids = [[graph.vocabulary.word_ids[word] for word in result.words] for result in ours]
    assert get_texts(one_best_decoding(lattice)) == ids and all(ids)
