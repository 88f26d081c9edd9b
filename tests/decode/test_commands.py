"""The decoding commands, each against the library call behind it."""

import numpy as np
import pytest
import torch

from icefall_ts.cli.main import main
from icefall_ts.combine import LogLinearModel, train_log_linear
from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode import BeamSearch, read_lattices
from icefall_ts.formats.frame_scores import read_frame_scores, write_frame_scores
from icefall_ts.formats.transcripts import read_transcripts
from tests.decode import tiny


def run(command):
    assert main(command.split()) == 0


@pytest.fixture
def scores(tmp_path, monkeypatch, word_graph):
    """Two systems with different trees, in the working directory."""
    monkeypatch.chdir(tmp_path)
    word_graph.save("lg.npz")
    systems = []
    for name, width in (("a", 2), ("b", 3)):
        tree = tiny.random_tree(width, width, "chain")
        tree.save(f"{name}.tree")
        systems.append({f"u{n}": tiny.random_frames(n, n, tree.num_leaves) for n in (9, 6, 8)})
        write_frame_scores(f"{name}.npz", systems[-1])
    run("graph --word-graph lg.npz --topology chain --tree a.tree --tree b.tree -o joint.npz")
    return systems


def best_words(path):
    return {name: list(each.best_path().words) for name, each in read_lattices(path).items()}


def test_graph_decode_and_rescore(scores, ngrams, tmp_path, capsys):
    tiny.write_lang(tmp_path / "lang")
    tiny.write_lm(tmp_path / "lm", ngrams)
    tiny.write_lm(tmp_path / "big", tiny.random_ngrams(1, 4))
    run("graph --lang-dir lang --lm lm --topology chain --tree a.tree -o a.graph")
    run("graph --word-graph lg.npz --topology chain --tree b.tree -o b.graph")
    run("decode a.graph a.npz --lattice-beam 100 --beam 100 --lattices lat.npz -o a.txt")
    search = BeamSearch(DecodingGraph.load("a.graph"))
    expected = {name: list(result.words) for name, result in search.decode_corpus(scores[0])}
    assert read_transcripts("a.txt") == expected == best_words("lat.npz")
    capsys.readouterr()
    run("decode joint.npz a.npz b.npz --weights 1,0 --method linear")
    assert capsys.readouterr().out == (tmp_path / "a.txt").read_text()

    run("rescore lm lat.npz big --graph a.graph -o one.npz")
    run("decode a.graph a.npz --lattice-beam 100 --beam 100 --lattices kaldi.ark -o a.txt")
    run("rescore lm kaldi.ark big --words lang/words.txt --old-lm lm -o other.npz")
    one, other, before = (
        read_lattices(f"{n}.npz")["u9"].best_path() for n in ("one", "other", "lat")
    )
    assert one.score == pytest.approx(other.score, abs=1e-4) and one.score != before.score

    run("rescore acoustic lat.npz b.npz --lang-dir lang --topology chain --tree b.tree "
        "--graph a.graph -o second.npz")  # fmt: skip
    run("decode b.graph b.npz -o b.txt")
    assert best_words("second.npz") == read_transcripts("b.txt") != expected

    run("rescore systems lat.npz a.npz b.npz --lang-dir lang --topology chain --tree a.tree "
        "--tree b.tree --graph a.graph -o by-a.npz -o by-b.npz")  # fmt: skip
    assert [best_words("by-a.npz"), best_words("by-b.npz")] == [expected, best_words("second.npz")]


@pytest.mark.parametrize("criterion", ["likelihood", "large-margin"])
def test_log_linear(scores, capsys, criterion):
    run("decode joint.npz a.npz b.npz --weights 1,0 -o ref.txt")
    run("decode joint.npz a.npz b.npz --lattices lat.npz -o joint.txt")
    run("log-linear train joint.npz lat.npz a.npz b.npz --ref ref.txt --variance 1 "
        f"--criterion {criterion} -o model.npz")  # fmt: skip
    run("log-linear rescore model.npz joint.npz lat.npz a.npz b.npz -o new.npz")
    run("decode joint.npz a.npz b.npz --log-linear model.npz -o weighted.txt")
    model, graph = LogLinearModel.load("model.npz"), DecodingGraph.load("joint.npz")
    lattices, prior = read_lattices("lat.npz"), LogLinearModel.tied(graph, [0.5, 0.5])
    data = graph, lattices, scores, read_transcripts("ref.txt"), prior
    expected = train_log_linear(*data, criterion=criterion, variance=1)
    np.testing.assert_allclose(model.parameters, expected.parameters)
    rescored = expected.rescore(lattices["u6"], graph, [system["u6"] for system in scores])
    np.testing.assert_allclose(read_lattices("new.npz")["u6"].scores(), rescored.scores())
    assert best_words("new.npz") != read_transcripts("joint.txt")
    search = BeamSearch(graph, lm_scale=model.lm_weight)
    results = search.decode_corpus(scores, model.label_weights(graph))
    assert read_transcripts("weighted.txt") == {name: list(r.words) for name, r in results}
    run("log-linear show model.npz")
    assert f"SIL\t{model.weights[0, 1]:.4f}" in capsys.readouterr().out


def test_combine_frames(scores):
    run("combine-frames a.npz a.npz --weights 1,2 -o mixed.npz")
    np.testing.assert_allclose(read_frame_scores("mixed.npz")["u6"], 3 * scores[0]["u6"], 1e-6)


def test_hlg_for_icefall(k2, scores):
    run("graph --word-graph lg.npz -o ctc.npz --k2 HLG.pt")
    hlg = k2.Fsa.from_dict(torch.load("HLG.pt", weights_only=False))
    assert hlg.num_arcs == DecodingGraph.load("ctc.npz").to_k2().num_arcs


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("graph --lm lm -o g", "needs --lang-dir"),
        ("graph --word-graph lg.npz --tree a.tree -o g", "topology"),
        ("decode joint.npz b.npz a.npz", "utterance u9: system 1"),
        ("decode joint.npz a.npz missing.npz", "missing.npz: cannot be read"),
        ("decode lg.npz a.npz", "word_graph"),
        ("decode joint.npz a.npz b.npz --beam -1", "beam must be above zero"),
        ("rescore systems lat a.npz b.npz --lang-dir l -o c", "need -o 2 times"),
        ("rescore systems lat a.npz b.npz --lang-dir l --tree a.tree -o c -o d", "--tree 2 times"),
        ("combine-frames a.npz b.npz -o c.npz", "different trees"),
    ],
)
def test_errors(scores, capsys, command, message):
    assert main(command.split()) == 1
    assert message in capsys.readouterr().err
