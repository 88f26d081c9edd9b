"""sherpa-onnx, given audio, says the words that our decoder does."""

import numpy as np
import pytest
import torch

from icefall_ts import InputError
from icefall_ts.cli.main import main
from icefall_ts.compile import DecodingGraph, WordGraph, prepare_bpe_lang, prepare_phone_lang
from icefall_ts.compile.transducer import transducer_graph
from icefall_ts.deploy import export_for_sherpa, write_hlg
from icefall_ts.deploy import sherpa as exporting
from icefall_ts.deploy.onnx_network import network_to_onnx
from icefall_ts.formats import Pronunciation, read_symbols, write_symbols
from icefall_ts.formats.openfst import read_fst
from tests.decode import tiny
from tests.deploy.serving import BINS, Listener, searched, served, tones

TOPOLOGIES = ["ctc", "chain", "three-state"]
RECORDINGS = [tones(seed, 0.3 + 0.05 * (seed % 12)) for seed in range(60)]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """A lang directory and a trigram."""
    folder = tmp_path_factory.mktemp("sources")
    return tiny.write_lang(folder / "lang"), tiny.write_lm(folder / "lm", tiny.random_ngrams(0))


@pytest.fixture(scope="module")
def word_graph(sources):
    return WordGraph.compile(*sources)


@pytest.fixture(scope="module")
def graph(word_graph):
    return DecodingGraph.build(word_graph, "chain")


def assert_same_words(sherpa, graph, folder, **scales):
    network = Listener(graph.num_outputs[0])
    export_for_sherpa(network, graph, folder, num_features=BINS, **scales)
    expected = [result.words for result in searched(network, graph, RECORDINGS, **scales)]
    assert sum(map(len, expected)) > len(RECORDINGS)
    assert served(sherpa, folder, RECORDINGS) == expected
    return expected


@pytest.mark.parametrize("width", [None, 2, 3])
@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_phones_in_any_topology_and_context(sherpa, word_graph, tmp_path, topology, width):
    tree = width and tiny.random_tree(1, width, topology)
    graph = DecodingGraph.build(word_graph, topology, tree)
    assert_same_words(sherpa, graph, tmp_path, lm_scale=0.6, word_penalty=-1.0)


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_bpe_units(sherpa, sources, tmp_path, topology):
    prepare_bpe_lang(tmp_path / "lang", ["A AB BA BAH", "BAH A A AB"] * 5, vocab_size=8)
    graph = DecodingGraph.compile(tmp_path / "lang", sources[1], topology)
    assert_same_words(sherpa, graph, tmp_path / "model", lm_scale=0.5, word_penalty=-1.0)
    tokens = list(read_symbols(tmp_path / "model/tokens.txt"))
    assert len(tokens) == graph.num_outputs[0]
    assert topology != "ctc" or tokens == list(graph.vocabulary.tokens)


def test_a_transducer_with_a_blank_penalty(sherpa, word_graph, tmp_path):
    graph = transducer_graph(word_graph)
    plain = assert_same_words(sherpa, graph, tmp_path)
    assert assert_same_words(sherpa, graph, tmp_path, blank_penalty=1.5) != plain


class Dictated(torch.nn.Module):
    """Gives these outputs, one for each frame, whatever it hears."""

    def __init__(self, outputs, num_outputs):
        super().__init__()
        self.scores = 100.0 * torch.eye(num_outputs)[outputs]

    def forward(self, features, lengths):
        return self.scores + 0 * features[:, :1, :1], 0 * lengths + len(self.scores)


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ([2, 2, 2, 2], "B B B B"),  # A word of one frame, repeated.
        ([4, 4, 4, 4, 4, 2], "CC CC CB"),
        ([0, 1, 0, 1], "A A"),  # Output 0 is no blank here.
        ([2, 0, 2, 3], "B A B"),
        ([2, 3, 4], "B"),  # It stops within a word.
    ],
)
def test_words_on_frames_that_sherpa_does_not_report(sherpa, tmp_path, outputs, words):
    spellings = {"A": "a", "B": "b", "CC": "cc", "CB": "cb"}
    lexicon = [Pronunciation(word, tuple(phones)) for word, phones in spellings.items()]
    prepare_phone_lang(tmp_path / "lang", lexicon, silence=None, oov="A")
    unigrams = {(word,): (-0.5, 0.0) for word in ("<s>", "</s>", *spellings)}
    lm = tiny.write_lm(tmp_path / "lm", unigrams)
    graph = DecodingGraph.compile(tmp_path / "lang", lm, "chain")
    assert graph.vocabulary.tokens[1:4] == ("a", "b", "c")
    network = Dictated(outputs, graph.num_outputs[0])
    export_for_sherpa(network, graph, tmp_path / "model", num_features=BINS)
    assert served(sherpa, tmp_path / "model", [tones(0)]) == [tuple(words.split())]


def test_audio_at_8_khz(sherpa, graph, tmp_path):
    network, recordings = Listener(graph.num_outputs[0]), [tones(s, rate=8000) for s in range(10)]
    export_for_sherpa(network, graph, tmp_path, num_features=BINS, sample_rate=8000)
    expected = [result.words for result in searched(network, graph, recordings, 8000)]
    assert any(expected) and served(sherpa, tmp_path, recordings, 8000) == expected


def test_the_commands_graph_serves_a_plain_onnx_file(sherpa, sources, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny.random_tree(2, 2, "chain").save("tree.npz")
    options = ["--topology=chain", "--tree=tree.npz", "--fst=HLG.fst", "--fst-tokens=tokens.txt"]
    options += ["--lm-scale=0.5", "--word-penalty=-2", "-o", "graph.npz"]
    assert main(["graph", f"--lang-dir={sources[0]}", f"--lm={sources[1]}", *options]) == 0
    graph = DecodingGraph.load("graph.npz")
    network = Listener(graph.num_outputs[0]).eval()
    (tmp_path / "model.onnx").write_bytes(network_to_onnx(network, BINS, [[50, 20]], {}))
    write_symbols("words.txt", read_symbols(sources[0] / "words.txt"))
    tuned = searched(network, graph, RECORDINGS, lm_scale=0.5, word_penalty=-2.0)
    found = served(sherpa, tmp_path, RECORDINGS)
    assert found == [result.words for result in tuned]
    assert found != [result.words for result in searched(network, graph, RECORDINGS)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--lm-scale=2"], "go with --fst"),
        (["--fst=HLG.fst", "--lm-scale=-1"], "lm_scale must be zero or more"),
        (["--fst=HLG.fst", "--word-penalty=nan"], "word_penalty must be finite"),
        (["--fst=HLG.fst", "--topology=chain", "--blank-penalty=1"], "no blank"),
        (["--fst=HLG.fst", "--tree=monophone", "--tree=monophone"], "runs one model"),
    ],
)
def test_the_command_refuses_at_once(sources, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    assert main(["graph", f"--lang-dir={sources[0]}", f"--lm={sources[1]}", "-og", *options]) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_openfst_reads_the_graph_as_we_do(graph, tmp_path):
    import kaldifst

    write_hlg(tmp_path / "HLG.fst", graph)
    theirs = kaldifst.StdVectorFst.read(str(tmp_path / "HLG.fst"))
    kaldifst.StdConstFst(theirs).write(str(tmp_path / "const.fst"))
    written, converted = (vars(read_fst(tmp_path / name)) for name in ("HLG.fst", "const.fst"))
    assert len(written["src"]) > graph.graph.num_arcs
    np.testing.assert_equal(converted, written)


class Changed(Listener):
    def __init__(self, num_outputs, change):
        super().__init__(num_outputs)
        self.change = change

    def forward(self, features, lengths):
        return self.change(*super().forward(features, lengths))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda scores, lengths: (scores[..., 1:], lengths), "5 outputs, but the graph expects 6"),
        (lambda scores, lengths: scores, "must give two tensors"),
        (lambda scores, lengths: (scores.transpose(0, 1), lengths), r"not scores \[34, 2, 6\]"),
        (lambda scores, lengths: (scores, 3 * lengths), r"lengths \[102, 63\]"),
        (lambda scores, lengths: (scores * int(lengths.max()), lengths), r"for lengths \[23\]"),
    ],
)
def test_a_network_that_does_not_fit_is_refused(sherpa, graph, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        export_for_sherpa(Changed(graph.num_outputs[0], change), graph, tmp_path, num_features=BINS)
    assert not list(tmp_path.iterdir())


def test_other_mistakes_are_named(sources, word_graph, graph, tmp_path):
    network = Listener(graph.num_outputs[0])
    with pytest.raises(InputError, match="is num_features right"):
        export_for_sherpa(network, graph, tmp_path)
    with pytest.raises(InputError, match="is a lang directory"):
        export_for_sherpa(network, graph, sources[0], num_features=BINS)
    with pytest.raises(InputError, match="2 models jointly"):
        export_for_sherpa(network, DecodingGraph.build(word_graph, trees=[None, None]), tmp_path)
    with pytest.raises(InputError, match="expected a DecodingGraph"):
        export_for_sherpa(network, "graph.npz", tmp_path)


def test_a_failed_write_leaves_the_earlier_export(sherpa, graph, tmp_path, monkeypatch):
    def fail(path, fst):
        raise OSError("disk full")

    network = Listener(graph.num_outputs[0])
    export_for_sherpa(network, graph, tmp_path, num_features=BINS)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert before.keys() == {"model.onnx", "tokens.txt", "words.txt", "HLG.fst"}
    assert network.training
    network.layer.bias.data += 1
    monkeypatch.setattr(exporting, "write_binary_fst", fail)
    with pytest.raises(OSError, match="disk full"):
        export_for_sherpa(network, graph, tmp_path, num_features=BINS)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
