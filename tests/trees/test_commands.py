import itertools
import json

import numpy as np
import pytest
import torch

from icefall_ts import Alignment, MmiTrainingGraphCompiler, Tree
from icefall_ts.cli.main import main
from icefall_ts.compile.occupancy import state_occupancy
from icefall_ts.compile.topology import Topology
from icefall_ts.trees import TreeStats, grow_tree, save_alignments
from tests.teachers.helpers import write_cuts
from tests.toy import TOKENS, random_tree
from tests.trees.helpers import all_leaves, make_stats


def run(line):
    assert main(["tree", *line.split()]) == 0


def test_from_statistics_to_kaldi_and_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stats = make_stats(2)
    stats.save("stats")
    run("merge stats stats -o twice")
    assert TreeStats.load("twice").moments == pytest.approx(2 * stats.moments)
    run("questions stats -o questions")
    run("grow stats -o greedy --num-leaves 30 --questions questions")
    assert Tree.load("greedy").fingerprint == grow_tree(stats, 30).fingerprint
    run("grow stats -o directed --num-leaves 30 --directed twice")
    run("grow stats -o random.npz --num-leaves 30 --forest 2")
    run("intersect greedy random-1.npz random-2.npz -o all")
    assert Tree.load("all").num_leaves > 30
    run("draw greedy tree.svg --phones p1")
    assert "p1, state 1" in (tmp_path / "tree.svg").read_text()
    run("to-kaldi greedy kaldi --phones phones.txt --text")
    run("from-kaldi kaldi phones.txt back")
    assert (all_leaves(Tree.load("back")) == all_leaves(Tree.load("greedy"))).all()
    run("info back")
    run("divergence greedy directed --stats stats")
    assert " 2  directed    0.000    0.000" in capsys.readouterr().out
    run("divergence greedy random-1.npz --stats stats --json")
    assert json.loads(capsys.readouterr().out)["divergence"][0][1] > 0
    assert main(["tree", "info", "stats"]) == 1
    assert "not an icefall_ts tree" in capsys.readouterr().err


def test_statistics_from_cuts(toy_lang, tmp_path, monkeypatch, capsys, caplog):
    pytest.importorskip("lhotse", reason="cuts need lhotse")
    monkeypatch.chdir(tmp_path)
    write_cuts(tmp_path, 2)
    save_alignments("ali", {"../cut 0": Alignment([2], [0] * 8, [0] + [1] * 7)})
    command = ["tree", "stats", str(toy_lang), "cuts.jsonl.gz", "ali", "stats"]
    assert main(command) == 0
    assert "1 cuts have no alignment" in caplog.text
    features = np.load("0.npy")[1::3]
    expected = np.stack([features[0], features[1:].sum(0)])
    assert TreeStats.load("stats").moments[:, 1:5] == pytest.approx(expected, abs=1e-5)
    assert main([*command, "--subsampling-factor", "1"]) == 1
    assert "cut '../cut 0': 24 feature frames" in capsys.readouterr().err


def timings(topology, phones, frames):
    """Every alignment of the phones."""
    units = [(-1, 0)] if topology == "ctc" else []
    units += itertools.product(range(len(phones)), range(2 if topology == "chain" else 1))
    for path in itertools.product(units, repeat=frames):
        runs = [(p, [s for _, s in run]) for p, run in itertools.groupby(path, lambda u: u[0])]
        if [p for p, _ in runs if p >= 0] != list(range(len(phones))):
            continue
        if topology == "chain":
            legal = all(states == [0] + [1] * (len(states) - 1) for _, states in runs)
        else:
            pairs = itertools.pairwise(p for p, _ in runs)
            legal = all(min(a, b) < 0 or phones[a] != phones[b] for a, b in pairs)
        if legal:
            yield Alignment(phones, *zip(*path))


@pytest.mark.parametrize(("topology", "width"), [("ctc", 3), ("chain", 2), ("chain", 1)])
def test_soft_statistics_equal_enumeration(toy_lang, topology, width):
    tree = random_tree(topology, 3, seed=0)
    compiler = MmiTrainingGraphCompiler(toy_lang, topology=topology, tree=tree)
    log_probs = torch.randn(6, compiler.num_outputs, generator=torch.manual_seed(0))
    features = np.random.default_rng(0).normal(size=(6, 2))
    paths = list(timings(topology, [2, 1, 1], 6))
    scores = torch.stack([log_probs[range(6), compiler.outputs(path)].sum() for path in paths])
    expected, soft = (TreeStats(TOKENS, width, tree.num_states) for _ in range(2))
    for path, posterior in zip(paths, scores.softmax(0)):
        expected.add(features, path, posterior.expand(6))
    soft.add_occupancy(features, *state_occupancy(compiler, log_probs, paths[0], width))
    assert (soft.contexts == expected.contexts).all()
    assert soft.moments == pytest.approx(expected.moments, abs=1e-4)


@pytest.mark.parametrize("topology", ["ctc", "chain"])
def test_a_topology_allows_each_of_its_alignments(topology):
    assert all(map(Topology.named(topology).allows, timings(topology, [2, 1, 1], 5)))


ALIGNED = {
    "ctc": Alignment([2, 1], [0, 0, 0, 1, 1, 1, 1, 1], [0] * 8),
    "chain": Alignment([2, 1], [0, 0, 0, 1, 1, 1, 1, 1], [0, 1, 1, 0, 1, 1, 1, 1]),
    "three-state": Alignment([2, 1], [0, 0, 0, 1, 1, 1, 1, 1], [0, 1, 2, 0, 0, 1, 2, 2]),
}


@pytest.mark.parametrize("made_with", ALIGNED)
def test_alignments_of_another_topology_are_noticed(
    toy_lang, tmp_path, monkeypatch, capsys, made_with
):
    pytest.importorskip("lhotse", reason="cuts need lhotse")
    monkeypatch.chdir(tmp_path)
    write_cuts(tmp_path, 1)
    save_alignments("ali", {"../cut 0": ALIGNED[made_with]})
    for given in ALIGNED:
        code = main(
            ["tree", "stats", str(toy_lang), "cuts.jsonl.gz", "ali", "s", "--topology", given]
        )
        assert code == (0 if given == made_with else 1)
        assert (f"give --topology {made_with}" in capsys.readouterr().err) == bool(code)
