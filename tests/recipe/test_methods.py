"""Every kind of tree, system and combination, from AN4's settings file on a little speech."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from icefall_ts import MmiTrainingGraphCompiler, Scores, losses
from icefall_ts.combine.log_linear import aligned_frames
from icefall_ts.decode import (
    TrainingLattice,
    nbest_lattice,
    nbest_paths,
    oracle_path,
    read_lattices,
    write_lattices,
)
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe import load_settings, run_experiment
from icefall_ts.recipe.criteria import CRITERIA, make_criterion
from icefall_ts.recipe.data.batches import Batch, Split
from icefall_ts.recipe.decoding.searching import Search, load_speech
from icefall_ts.recipe.models.checkpoints import read_checkpoint
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.hybrid import log_state_priors
from icefall_ts.recipe.models.system import TrainedSystem
from icefall_ts.recipe.plan.data import plan_data
from icefall_ts.recipe.plan.training import Plan
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.settings.training import ModelSettings, TrainingSettings
from icefall_ts.recipe.supervision import word_lists
from icefall_ts.recipe.training import clustering
from icefall_ts.trees import Tree, TreeStats, load_alignments, tree_divergence
from tests.oracle import randn

ALL_METHODS = Path(__file__).parents[2] / "egs/an4/ASR/conf/papers.yaml"
SMALL = """
corpus: {train_utterances: 20, test_utterances: 2}
lang: {lexicon: corpus}
model: {width: 24, dilations: [1], dropout: 0}
training: {epochs: 3, batch_seconds: 15, learning_rate: 0.02, precision: float32}
tree: {leaves: 100, min_count: 2}
decoding: {beam: 8, max_active: 200, lattice_beam: 2, lm_scales: [1, 2], word_penalties: [0]}
lattices: {beam: 8, max_active: 200, lattice_beam: 2}
trees:
  triphone: {leaves: 140}
systems:
  baseline: {training: {epochs: 3}}
  hybrid: {model: {width: 32, bottleneck: 6}}
  monophone-3: {training: {epochs: 1}}
  phone-arcs: {criterion: arc-kl, marks: phone, init: triphone, teachers: monophone-3}
  word-uniform: {teachers: ctc}
  word-n-best: {teachers: ctc}
  word-samples: {teachers: ctc}
  product: {seeds: 2}
combinations:
  adapted: {l2_weights: 100}
  self-adapted: {l2_weights: []}
  log-linear: {variances: []}
  log-linear-joint: {variances: 1e-3}
"""
FLAT_LM = "\\data\\\nngram 1=3\n\\1-grams:\n-99 <s>\n-1 </s>\n-3 <unk>\n\\end\\\n"
ON_TREES = {name for name, criterion in CRITERIA.items() if criterion.has_tree}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, small = tmp_path_factory.mktemp("methods"), yaml.safe_load(SMALL)
    (folder / "questions.txt").write_text("edge: <eps> SIL\n")
    small["trees"]["phonetic"] = {"questions": str(folder / "questions.txt")}
    for name, system in yaml.safe_load(ALL_METHODS.read_text())["systems"].items():
        if system and name != "monophone":
            small["systems"].setdefault(name, {}).setdefault("training", {"epochs": 1})
    small["ensembles"] = {n: {"members": {"training": {"epochs": 1}}} for n in ("seeds", "stage-1")}
    (folder / "small.yaml").write_text(yaml.safe_dump(small))
    return [ALL_METHODS, folder / "small.yaml"]


@pytest.fixture(scope="module")
def run(files):
    root, settings = files[1].with_name("exp"), load_settings("synthetic", files)
    return root, settings, run_experiment("synthetic", None, root, settings)


def weights(path):
    return read_checkpoint(path)["model"]


def same(first, second):
    return all(torch.equal(first[name], second[name]) for name in first)


def test_every_kind_has_a_row(run):
    root, settings, results = run
    criteria = {system.criterion for system in settings.systems.values()}
    assert criteria == ON_TREES  # The others have settings of their own.
    listed = [name for name, system in settings.systems.items() if system.listed]
    assert list(results["systems"]) == [*listed, *settings.combinations]
    ref = read_transcripts(root / results["ref"], "text")
    for name, row in results["systems"].items():
        assert read_transcripts(root / row["hyp"], "text").keys() == ref.keys()
        assert row["decoding_cpu_seconds"] > 0, name
        assert f"<td class=text>{name}</td>" in (root / "report.html").read_text()


def test_each_criterion_moves_the_weights_its_own_way(run):
    root, settings, _ = run
    for source in ("baseline", "frame", "hybrid"):
        names = [
            n for n, s in settings.systems.items() if s.init == source and s.criterion != "none"
        ]
        outputs = {
            weights(root / f"models/{name}/model.pt")["output.bias"].numpy().tobytes()
            for name in (source, *names)
            if name not in ("tandem", "hybrid-mpe-all")  # Its words have one pronunciation.
        }
        assert len(outputs) == {"baseline": 4, "frame": 3, "hybrid": 6}[source]
    for name, system in settings.systems.items():
        epochs = read_json(root / f"models/{name}/history.json")["epochs"]
        assert all(np.isfinite(epoch["loss"]) for epoch in epochs)
        if system.criterion.startswith("lattice"):
            assert epochs[0]["dropped"] == 0


def test_each_name_gives_its_own_loss_and_no_other_s(run):
    """Those of the CTC topology are told apart in test_ctc.py, and icefall's in test_stock.py."""
    root, hardware = run[0], Hardware()
    tree_path, path = root / "trees/greedy/greedy.npz", root / "lattices/hybrid/complete.npz"
    tree, aligned = Tree.load(tree_path), load_alignments(root / "alignments/train.npz")
    compiler = MmiTrainingGraphCompiler(root / "lang", topology="chain", tree=tree)
    train = Split(root / "features/train.npz", root / "corpus/train.txt").load()
    batch = Batch.of([replace(u, alignment=aligned[u.name]) for u in train[:2]])
    teacher = TrainedSystem(root / "models/baseline/model.pt", tree_path)
    heard = hardware.score(teacher.load_model("cpu"), batch.features, batch.lengths).detach()
    x = Scores(randn(*heard.log_probs.shape, scale=0.3), heard.lengths)

    stored = read_lattices(path)
    found = [stored[u.name] for u in batch.utterances]
    lattices = [TrainingLattice(each) for each in found]
    nbest = [{" ".join(p.words): p.score for p in nbest_paths(each, 8)} for each in found]
    log_prior = log_state_priors(map(compiler.outputs, batch.alignments), compiler.num_outputs)
    posterior, teacher_s = (each.with_log_probs(each.log_probs + log_prior) for each in (x, heard))

    def on_graphs(kind, scores=x, teachers=None, **options):
        taught = {"teachers": [teachers]} if teachers else {}
        return kind(compiler, **options)(scores, batch.texts, alignments=batch.alignments, **taught)

    def on_lattices(kind, teachers=None, **options):
        taught = {"teachers": [teachers]} if teachers else {}
        return kind(compiler, **options)(x, batch.texts, lattices, **taught)

    expected = {
        "mmi": on_graphs(losses.LFMMILoss, tolerance=2),
        "bmmi": on_graphs(losses.LFMMILoss, tolerance=2, boost=0.1),
        "smbr": on_graphs(losses.LFSMBRLoss, tolerance=2, mmi_weight=0, silence_scale=1),
        "cross-entropy": on_graphs(losses.FrameKLLoss, posterior, hard_weight=1),
        "frame-kl": on_graphs(losses.FrameKLLoss, posterior, teacher_s),
        "sequence-kl": on_graphs(losses.SequenceKLLoss, teachers=heard),
        "word-kl": on_graphs(losses.WordKLLoss, teachers=nbest),
        "lattice-mmi": on_lattices(losses.LatticeMMILoss),
        "lattice-smbr": on_lattices(losses.LatticeMBRLoss, unit="state"),
        "lattice-mpe": on_lattices(losses.LatticeMBRLoss, unit="phone"),
        "lattice-kl": on_lattices(losses.LatticeKLLoss, heard, marks="state"),
        "arc-kl": on_lattices(losses.LatticeKLLoss, heard, marks="word"),
    }
    assert expected.keys() == ON_TREES - {"maximum-likelihood", "none"}
    for name in expected:
        settings = SystemSettings(name, training=TrainingSettings(l2_weight=0))
        teachers = [teacher] if "teachers" in CRITERIA[name].reads else []
        criterion = make_criterion(compiler, settings, teachers, hardware, batch.utterances, [path])
        loss = pytest.approx(criterion(x, batch).item(), rel=1e-5)
        assert [other for other in expected if expected[other].item() == loss] == [name]


def test_no_penalty_on_size_hides_the_hybrid_s_criterion(run):
    root, settings, _ = run
    system = replace(settings.systems["hybrid-mpe"], training=TrainingSettings(l2_weight=1.0))
    compiler, lattices = MmiTrainingGraphCompiler(root / "lang"), root / "lattices/hybrid/found.npz"
    for network, weight in (("feed-forward", 0), ("tandem", 0), ("tdnn", 1)):
        own = replace(system, model=ModelSettings(network=network))
        assert (
            make_criterion(compiler, own, [], Hardware(), [], [lattices]).loss.l2_weight == weight
        )


def test_checkpoints_and_the_tandem_keep_what_they_start_from(run):
    models = run[0] / "models"
    assert same(weights(models / "one-run-2/model.pt"), weights(models / "baseline/epoch-2.pt"))
    last, earlier = (weights(models / f"last-epoch-{back}/model.pt") for back in (1, 2))
    assert same(last, weights(models / "baseline/epoch-3.pt")) and not same(last, earlier)
    assert not same(earlier, weights(models / "baseline/epoch-2.pt"))
    assert same(weights(models / "baseline-mbr/model.pt"), weights(models / "baseline/model.pt"))
    hybrid, fitted, trained = (
        weights(models / name / "model.pt") for name in ("hybrid", "tandem", "tandem-mpe")
    )
    assert same({name: hybrid[name] for name in hybrid if name.startswith("trunk")}, trained)
    assert hybrid["log_prior"].exp().sum().item() == pytest.approx(1)
    assert not torch.equal(fitted["gmm.means"], trained["gmm.means"])


def test_the_cross_entropy_branch_learns_and_is_in_no_model(run):
    models = run[0] / "models"
    assert read_checkpoint(models / "bmmi/epoch-1.pt")["xent_branch"]["weight"].any()
    assert weights(models / "bmmi/model.pt").keys() == weights(models / "baseline/model.pt").keys()


def test_a_teacher_s_stored_lists_leave_it_nothing_to_learn(run):
    root, settings, _ = run
    train = Split(root / "features/train.npz", root / "corpus/train.txt")
    batch, system = Batch.of(train.load()[:3]), settings.systems["word-n-best"]
    teacher = TrainedSystem(root / "models/ctc/model.pt", None).load_model("cpu")
    heard = Hardware().score(teacher, batch.features, batch.lengths).detach()
    lists = root / word_lists.word_lists_folder("ctc", system) / word_lists.LISTS
    assert max(len(word_lists.load_word_lists(lists)[u.name]) for u in batch.utterances) > 1
    criterion = make_criterion(
        MmiTrainingGraphCompiler(root / "lang"),
        replace(system, teacher_weight=1, training=TrainingSettings(l2_weight=0)),
        [],
        Hardware(),
        [],
        [lists],
        word_lists.training_unigram(root / "lang", train),
    )

    def largest_gradient(log_probs):
        criterion(heard.with_log_probs(log_probs.requires_grad_()), batch).backward()
        return log_probs.grad.abs().max()

    assert largest_gradient(heard.log_probs.clone()) < 1e-3
    assert largest_gradient(heard.log_probs + randn(*heard.log_probs.shape).detach()) > 0.05
    stored = Path(__file__).parents[1] / "data/word-lists-v1/lists.npz"
    assert word_lists.load_word_lists(stored) == {"u": {"A B": -1.5, "A": -2.0}}


def test_a_linear_mixture_is_of_posteriors(run):
    root, settings, _ = run
    plan = Plan(root, settings, *plan_data("synthetic", None, root, settings), "cpu")
    spec = plan.search_spec(6, "linear", settings.lattices, (2, 1, 1))
    decoder, speech = (
        Search(replace(spec, mixture_scale=0.5)),
        load_speech(root / "features/dev.npz"),
    )
    ((_, lattice, scores),) = decoder.run(speech[:1], root)
    assert all(np.exp(x).sum(axis=1) == pytest.approx(1, abs=1e-4) for x in scores)
    posteriors = [np.exp(x)[:, outputs] for x, outputs in zip(scores, decoder.graph.state_maps)]
    mixture = 0.5 * posteriors[0] + 0.25 * posteriors[1] + 0.25 * posteriors[2]
    arc, frame, label = aligned_frames(lattice, decoder.graph, len(mixture), "")
    expected = 0.5 * np.bincount(arc, np.log(mixture[frame, label]), lattice.num_arcs)
    assert lattice.acoustic == pytest.approx(expected, abs=1e-2)


def test_dev_s_choices_reach_the_table_and_rescoring_finds_nothing_new(run):
    root, _, results = run
    rows = results["systems"]
    assert rows["adapted"]["scales"]["l2_weight"] == 100
    assert rows["self-adapted"]["description"].startswith("baseline adapted on its own output")
    validation = read_json(root / "decode/log-linear-joint/dev/validation.json")
    best = validation["variances"][int(np.argmin(validation["errors"]))]
    assert rows["log-linear-joint"]["scales"]["variance"] == best
    assert rows["student"]["mbr"]["against_ensemble"]["ensemble"] == "ensemble"
    assert rows["ensemble"]["mbr"]["wer"] == rows["ensemble"]["wer"] and "mbr" not in rows["rover"]
    assert rows["baseline"]["mbr"]["errors"] == rows["baseline-mbr"]["errors"]
    assert rows["product"]["runs"] == ["product", "product-seed-2"]
    first = read_lattices(root / "decode/baseline/test/lattices.npz")
    for name, words in read_transcripts(
        root / "decode/d1/on-baseline/test/hyp.txt", "text"
    ).items():
        assert list(oracle_path(first[name], words).words) == words


def test_trees_are_compared_and_drawn(run):
    root, _, results = run
    trees = results["trees"]
    assert trees["intersect"]["leaves"] > trees["random-1"]["leaves"]
    assert (
        trees["random-1"]["divergence"]["greedy"] == trees["greedy"]["divergence"]["random-1"] > 0
    )
    assert trees["triphone"]["divergence"] == {}
    assert all("<svg" in (root / tree["picture"]).read_text() for tree in trees.values())
    asked = Tree.load(root / "trees/phonetic/phonetic.npz").questions
    assert len(asked) and (asked.sum(axis=1) == 2).all()


def test_a_directed_tree_follows_the_errors_of_earlier_systems(run, tmp_path):
    """The run's own systems get nearly everything wrong, which directs nothing."""
    root, settings, _ = run
    texts = read_transcripts(root / "corpus/train.txt", "text")
    lattices = [tmp_path / "right.npz", tmp_path / "first-word-wrong.npz"]
    for path, said in zip(lattices, (list, lambda words: ["?", *words[1:]])):
        write_lattices(path, {n: nbest_lattice([said(words)], [0.0]) for n, words in texts.items()})
    train = Split(root / "features/train.npz", root / "corpus/train.txt")
    files = train, root / "alignments/train.npz", root / "lang"
    speech = clustering.AlignedSpeech(*files, "chain", "left-biphone", None, Hardware())
    for weights in clustering._error_weights(speech, lattices, alpha=2).values():
        (counted,) = np.nonzero(weights)
        assert weights[counted] == pytest.approx(1) and np.ptp(counted) == len(counted) - 1

    given = settings.trees["d1"], 0, root / "statistics/chain-left-biphone-viterbi/stats.npz", None
    clustering.build_trees(tmp_path / "d", *given, speech, lattices)
    trees = [Tree.load(path) for path in (tmp_path / "d/d.npz", root / "trees/greedy/greedy.npz")]
    assert tree_divergence(trees, TreeStats.load(given[2]))[0, 1] > 0
    with pytest.raises(InputError, match="sure of every training word"):
        clustering.build_trees(tmp_path / "d", *given, speech, lattices[:1])


def test_training_lattices_hold_their_transcripts(run):
    root = run[0]
    texts = read_transcripts(root / "corpus/train.txt", "text")
    for name, lattice in read_lattices(root / "lattices/hybrid/complete.npz").items():
        assert TrainingLattice(lattice).path_of(texts[name]) is not None


def test_costs_include_what_a_system_is_made_from(run):
    rows = run[2]["systems"]
    for key, own in (("total_training_cpu_seconds", "student"), ("decoding_cpu_seconds", "cnc")):
        assert rows[own][key] >= sum(rows[f"teacher-{n}"][key] for n in (1, 2, 3)) - 0.2


def test_a_second_language_model_rescores_and_retrains_nothing(run, files, tmp_path, capsys):
    root = shutil.copytree(run[0], tmp_path / "exp")
    (tmp_path / "flat.arpa").write_text(FLAT_LM)
    settings = load_settings("synthetic", files, [f"lm.rescoring={tmp_path / 'flat.arpa'}"])
    run_experiment("synthetic", None, root, settings, systems=["baseline"])
    assert "models/" not in capsys.readouterr().out
    before, after = (
        read_lattices(each / "decode/baseline/test/lattices.npz") for each in (run[0], root)
    )
    assert any(
        before[name].log_total() != pytest.approx(after[name].log_total()) for name in before
    )
    assert json.loads((root / "results.json").read_text())["systems"].keys() == {"baseline"}

    (root / "models/baseline/epoch-3.pt").unlink()
    shutil.rmtree(root / "models/one-run-1")
    with pytest.raises(InputError, match="one-run-1 needs this checkpoint"):
        run_experiment("synthetic", None, root, settings, systems=["one-run-1"])
