import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special

from icefall_ts.combine import LogLinearModel, cross_validate_log_linear, train_log_linear
from icefall_ts.combine.log_linear import segment_features
from icefall_ts.combine.log_linear_training import likelihood_loss, make_examples
from icefall_ts.compile.decoding import DecodingGraph, WordGraph
from icefall_ts.decode import BeamSearch, Lattice
from icefall_ts.errors import InputError
from icefall_ts.scoring import word_errors
from tests.decode import tiny


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lang")
    return WordGraph.compile(
        tiny.write_lang(folder), tiny.write_lm(folder / "lm", tiny.random_ngrams(0))
    )


def joint(words, topology="chain", frames=6, count=4):
    """A graph for two trees, and the lattices, scores and references of some utterances."""
    trees = [tiny.random_tree(width, width, topology) for width in (2, 3)]
    graph = DecodingGraph.build(words, topology, trees)
    scores = [
        {f"u{i}": tiny.random_frames(10 * m + i, frames, size) for i in range(count)}
        for m, size in enumerate(graph.num_outputs)
    ]
    search = BeamSearch(graph, lattice_beam=4, frame_shift=1)
    lattices = {name: result.lattice for name, result in search.decode_corpus(scores)}
    references = {name: min(tiny.sentences(lattice)) for name, lattice in lattices.items()}
    return graph, lattices, scores, references


def path_table(graph, lattice, systems):
    """For each path, worked out frame by frame: words, Φ and the phone of each frame."""
    table = []
    for words, path in tiny.sentences(lattice).items():
        labels = np.concatenate([lattice.alignments[a] for a in path.arcs])
        phi = np.zeros((len(systems), len(tiny.TOKENS)))
        for (m, x), (t, label) in itertools.product(enumerate(systems), enumerate(labels)):
            phi[m, graph.phones[label]] += x[t, graph.state_maps[m, label]]
        table.append((words, np.append(phi, path.lm), graph.phones[labels]))
    return table


def differences(graph, lattices, scores, references):
    """For each utterance, each path's Φ less the reference's, and its wrong frames."""
    for name, lattice in lattices.items():
        table = path_table(graph, lattice, [system[name] for system in scores])
        _, target, right = next(row for row in table if row[0] == references[name])
        yield (
            np.array([phi - target for _, phi, _ in table]),
            np.array([(phones != right).sum() for _, _, phones in table]),
        )


@pytest.mark.parametrize("topology", ["ctc", "chain"])
def test_rescoring_is_the_dot_product_and_agrees_with_joint_decoding(words, topology):
    graph, lattices, scores, _ = joint(words, topology, count=1)
    model = LogLinearModel(tiny.TOKENS, np.random.default_rng(0).uniform(0, 1, (2, 4)), 0.7)
    systems = [system["u0"] for system in scores]
    rescored = tiny.sentences(model.rescore(lattices["u0"], graph, systems))
    for sentence, phi, _ in path_table(graph, lattices["u0"], systems):
        assert rescored[sentence].score == pytest.approx(phi @ model.parameters)
    search = BeamSearch(graph, lm_scale=model.lm_weight)
    ((_, result),) = search.decode_corpus(scores, model.label_weights(graph))
    best = model.rescore(result.lattice, graph, systems).best_path()
    assert (best.words, best.score) == (result.words, pytest.approx(result.score, abs=1e-4))


def test_three_state_segments_sum_over_state_sequences(words):
    graph, lattices, scores, _ = joint(words, "three-state", frames=17, count=1)
    lattice, systems = lattices["u0"], [system["u0"] for system in scores]
    expected = np.zeros((lattice.num_arcs, 2, len(tiny.TOKENS)))
    for arc, labels in enumerate(lattice.alignments):
        runs, t = (
            [list(run) for _, run in itertools.groupby(labels)],
            lattice.times[lattice.src[arc]],
        )
        for phone in zip(runs[::3], runs[1::3], runs[2::3]):
            size, own = sum(map(len, phone)), [run[0] for run in phone]
            frames, t = int(t) + np.arange(size), t + size
            splits = itertools.combinations(range(1, size), 2)
            sequences = np.array([np.repeat(own, [i, j - i, size - j]) for i, j in splits])
            for m, x in enumerate(systems):
                each = x[frames, graph.state_maps[m, sequences]].sum(axis=1)
                expected[arc, m, graph.phones[own[0]]] += special.logsumexp(each)
    features = segment_features(lattice, graph, systems).toarray()
    np.testing.assert_allclose(features[:, :-1], expected.reshape(len(expected), -1), atol=1e-4)


def test_likelihood_and_its_minimum_equal_enumeration(words):
    data = joint(words)
    prior, rivals = LogLinearModel.tied(data[0], [0.7, 0.3]), list(differences(*data))

    def loss(eta):
        return sum(special.logsumexp(delta @ eta) for delta, _ in rivals)

    mean = prior.parameters
    value, gradient = likelihood_loss(make_examples(*data, prior), mean)
    assert value == pytest.approx(loss(mean))
    np.testing.assert_allclose(gradient, optimize.approx_fprime(mean, loss, 1e-7), atol=1e-4)
    best = optimize.minimize(lambda eta: loss(eta) + ((eta - mean) ** 2).sum() / 0.5, mean).x
    model = train_log_linear(*data, prior, variance=0.5, tolerance=1e-10)
    assert np.abs(best - mean).max() > 0.1
    np.testing.assert_allclose(model.parameters, best, atol=1e-4)


@pytest.mark.parametrize(("variance", "margin"), [(0.01, 1.0), (3.0, 0.5)])
def test_cutting_planes_equal_a_generic_solver(words, variance, margin, caplog):
    data = joint(words)
    prior, rivals = LogLinearModel.tied(data[0], [0.7, 0.3]), list(differences(*data))
    mean, count = prior.parameters, len(rivals)
    # The variables are η and one slack an utterance; each path gives one constraint.
    slacks = np.eye(count).repeat([len(delta) for delta, _ in rivals], axis=0)
    deltas, losses = (np.concatenate(part) for part in zip(*rivals))
    solved = optimize.minimize(
        lambda v: ((v[:-count] - mean) ** 2).sum() / variance + v[-count:].sum(),
        np.append(mean, np.full(count, 30.0)),
        method="SLSQP",
        constraints=optimize.LinearConstraint(
            np.hstack([-deltas, slacks]), margin * losses, np.inf
        ),
        options={"ftol": 1e-10, "maxiter": 500},
    )
    options = {"variance": variance, "margin": margin, "tolerance": 1e-8}
    model = train_log_linear(*data, prior, criterion="large-margin", **options)
    assert np.abs(solved.x[:-count] - mean).max() > 0.01 and not caplog.text
    np.testing.assert_allclose(model.parameters, solved.x[:-count], atol=2e-3)


@pytest.mark.parametrize("criterion", ["likelihood", "large-margin"])
def test_training_learns_which_system_to_trust(words, criterion):
    graph, lattices, scores, _ = joint(words, frames=12, count=12)
    search = BeamSearch(graph, lattice_beam=0)
    references = {name: result.words for name, result in search.decode_corpus(scores, [1, 0])}
    prior = LogLinearModel.tied(graph, [0.5, 0.5])
    model = train_log_linear(
        graph, lattices, scores, references, prior, criterion=criterion, variance=1
    )
    assert (model.weights[0, 1:] > model.weights[1, 1:]).all()


def test_cross_validation_equals_training_without_each_speaker(words):
    graph, lattices, scores, _ = joint(words, frames=12, count=9)
    search = BeamSearch(graph, lattice_beam=0)
    references = {name: result.words for name, result in search.decode_corpus(scores, [1, 0])}
    prior, speakers = LogLinearModel.tied(graph, [0.5, 0.5]), dict(zip(lattices, "abcabcabc"))
    data = graph, lattices, scores, references, prior
    found = cross_validate_log_linear(*data, speakers, variances=[1e-9, 0.3])
    assert found.by_speaker and found.variance == 0.3
    heard = {}
    for speaker in "abc":
        others = {name: x for name, x in lattices.items() if speakers[name] != speaker}
        model = train_log_linear(graph, others, scores, references, prior, variance=0.3)
        for name in lattices.keys() - others.keys():
            np.testing.assert_allclose(found.held_out[name].parameters, model.parameters)
            rescored = model.rescore(lattices[name], graph, [each[name] for each in scores])
            heard[name] = rescored.best_path().words
    assert found.errors[0.3] == word_errors(references, heard).errors < found.errors[0]
    whole = train_log_linear(*data, variance=0.3)
    np.testing.assert_allclose(found.model.parameters, whole.parameters)


@pytest.mark.parametrize("count", [1, 4])
def test_one_speaker_is_cut_into_runs_and_the_prior_wins_a_tie(words, count, caplog):
    graph, lattices, scores, _ = joint(words, count=count)
    references = {name: lattice.best_path().words for name, lattice in lattices.items()}
    prior = LogLinearModel.tied(graph, [0.5, 0.5])
    data = graph, lattices, scores, references, prior
    found = cross_validate_log_linear(*data, dict.fromkeys(lattices, "ann"), variances=[0.01])
    assert not found.by_speaker and "one speaker" in caplog.text
    assert found.variance == 0 and found.model is prior and found.errors[0] == 0
    with pytest.raises(InputError, match="u0 has a lattice but no speaker"):
        cross_validate_log_linear(*data, {})


def test_what_cannot_be_used_is_reported(words, caplog):
    graph, lattices, scores, references = joint(words)
    prior = LogLinearModel.tied(graph, [0.5, 0.5])
    holed = {**lattices, "u1": Lattice.empty()}
    train_log_linear(graph, holed, scores, references, prior, variance=1, max_iterations=1)
    assert "1 empty lattice(s)" in caplog.text and "above the minimum" in caplog.text
    assert prior.rescore(Lattice.empty(), graph, [s["u0"] for s in scores]).is_empty
    short = [{name: x[:-1] for name, x in system.items()} for system in scores]
    for arguments, message in [
        ((scores, {}, prior), "u0 has a lattice but no reference"),
        (([scores[0], {}], references, prior), "not scores from every system"),
        ((short, references, prior), "u0: the lattice has 6 frames, but the scores 5"),
        ((scores, references, LogLinearModel.tied(graph, [1])), "weighs 1 systems, not 2"),
        ((scores, references, LogLinearModel("wxyz", prior.weights)), "token tables"),
    ]:
        with pytest.raises(InputError, match=message):
            train_log_linear(graph, lattices, *arguments)


def test_file_versions(tmp_path):
    model = LogLinearModel(tiny.TOKENS, np.arange(8).reshape(2, 4) / 8, 1.25)
    model.save(tmp_path / "model.npz")
    for path in (
        tmp_path / "model.npz",
        Path(__file__).parents[1] / "data/decoding/log-linear-v1.npz",
    ):
        loaded = LogLinearModel.load(path)
        assert loaded.tokens == tiny.TOKENS
        np.testing.assert_array_equal(loaded.parameters, model.parameters)
