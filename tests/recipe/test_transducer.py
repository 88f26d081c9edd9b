"""The recipe's transducer: its probabilities and its search against all paths, and its limits."""

import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
import torch

from icefall_ts import InputError, Scores
from icefall_ts.compile.prepare import prepare_phone_lang
from icefall_ts.compile.transducer import transducer_graph
from icefall_ts.compile.word_graph import WordGraph
from icefall_ts.decode import BeamSearch
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.recipe import load_settings, run_experiment
from icefall_ts.recipe.export.folder import export_system
from icefall_ts.recipe.models import transducer
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.settings.training import ModelSettings
from tests.oracle import assert_close, gradient, randn


def paths(log_p):
    """The tokens and log probability of every path through a table [T, C, C]."""
    for symbols in itertools.product(range(log_p.size(1)), repeat=len(log_p)):
        tokens, score = (), 0
        for frame, symbol in zip(log_p, symbols):
            score = score + frame[tokens[-1] if tokens else 0, symbol]
            tokens += (symbol,) if symbol else ()
        yield tokens, score


def next_token_by_enumeration(log_p, y):
    rows = [[0] * log_p.size(1) for _ in range(len(y) + 1)]
    for tokens, score in paths(log_p):
        for k, row in enumerate(rows):
            if list(tokens[:k]) == y[:k]:
                following = tokens[k] if k < len(tokens) else 0
                row[following] = row[following] + score.exp()
    joint = torch.stack([torch.stack(row) for row in rows])
    return (joint / joint.sum(dim=1, keepdim=True)).log()


@pytest.mark.parametrize("scale", [1, 30])
def test_next_tokens_and_their_gradient_are_those_of_all_paths(scale):
    logits = randn(3, 5, 3, 3, scale=scale, dtype=torch.float64)
    lengths, tokens = [5, 4, 2], [[1, 1, 2, 1], [2], []]
    found = transducer.next_token(Scores(logits.log_softmax(3).flatten(2), lengths), tokens)
    for b, (frames, y) in enumerate(zip(lengths, tokens)):
        expected = next_token_by_enumeration(logits[b, :frames].log_softmax(2), y)
        own, weights = found[b, : len(y) + 1], randn(*expected.shape, seed=b).detach()
        assert_close(own, expected)
        assert_close(*(gradient((weights * each).sum(), logits) for each in (own, expected)))


def test_the_search_finds_the_best_of_all_paths(tmp_path):
    spellings = {"AA": ("a", "a"), "AB": ("a", "b"), "B": ("b",)}
    lexicon = [Pronunciation(word, tokens) for word, tokens in spellings.items()]
    prepare_phone_lang(tmp_path, lexicon, silence_probability=0)
    unigrams = {"</s>": -0.4, "AA": -0.3, "AB": -0.6, "B": -0.9}
    lines = "".join(f"{score} {word}\n" for word, score in unigrams.items())
    (tmp_path / "lm").write_text(f"\\data\\\nngram 1=5\n\\1-grams:\n-99 <s>\n{lines}\\end\\\n")
    graph = transducer_graph(WordGraph.compile(tmp_path, tmp_path / "lm"))
    ids = {token: index for index, token in enumerate(graph.vocabulary.tokens)}
    for seed in range(3):
        log_p = randn(5, len(ids), len(ids), seed=seed, scale=3).detach().log_softmax(2)
        best = defaultdict(lambda: -math.inf)
        for tokens, score in paths(log_p):
            best[tokens] = max(best[tokens], float(score))
        scores = {
            words: best[tuple(ids[token] for word in words for token in spellings[word])]
            + math.log(10) * sum(unigrams[word] for word in (*words, "</s>"))
            for length in range(6)
            for words in itertools.product(spellings, repeat=length)
        }
        (found,) = BeamSearch(graph, beam=1000).decode(Scores(log_p.flatten(1)[None], [5]))
        assert found.words == max(scores, key=scores.get)
        assert found.score == pytest.approx(max(scores.values()), abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_transducers_teach_learn_combine_and_are_exported(an4_folder, tmp_path):
    flags = [
        "corpus.dev_speakers=1",
        "model={network: tdnn, width: 8, dilations: [1], joiner_width: 8}",
        "training={epochs: 1, precision: float32, xent_weight: 0}",
        "decoding={lm_scales: 1, word_penalties: 0, blank_penalties: 1.5}",
        "systems.plain={criterion: ctc}",
        "systems.own={criterion: transducer}",
        "systems.taught={criterion: token-kl, teachers: [plain, own], model: {head: transducer}}",
        "combinations.joint.systems=[own, taught]",
    ]
    settings = load_settings("an4", assignments=[*flags, "lang.lexicon=corpus"])
    exp_dir, wanted = tmp_path / "exp", ["plain", "taught", "joint"]
    rows = run_experiment("an4", an4_folder, exp_dir, settings, systems=wanted, stop_stage=6)
    assert rows["systems"]["taught"]["description"].startswith("token KL (sum), transducer")
    assert np.isfinite(rows["systems"]["joint"]["dev"]["wer"])
    export_system(exp_dir, tmp_path / "model", "taught", onnx=False)
    assert rows["systems"]["joint"]["scales"]["blank_penalty"] == 1.5
    assert read_json(tmp_path / "model/model.json")["scales"]["blank_penalty"] == 1.5
    assert (tmp_path / "model/graph.npz").read_bytes() == (
        exp_dir / "graphs/own/graph.npz"
    ).read_bytes()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("systems.baseline.model.head=transducer", "which ctc cannot train"),
        ("systems.transducer.model.head=linear", "must be transducer"),
        ("systems.frame-one.teachers=transducer", "teaches only by token-kl"),
        ("combinations.joint.systems=[baseline, transducer]", "only with transducers"),
        ("combinations.a={method: log-linear, systems: [baseline, transducer]}", "cannot search"),
        ("combinations.ensemble.retime=true", "only by joint"),
        ("aligner=transducer", "cannot align"),
        ("trees.a={method: directed, systems: transducer}", "no HMM states"),
        ("lang.lexicon=bpe", "not BPE units"),
    ],
)
def test_what_cannot_take_a_transducer_says_so(flag, message):
    with pytest.raises(InputError, match=message):
        load_settings("mini_librispeech", ["ctc"], [flag])


def test_too_many_tokens_are_refused():
    with pytest.raises(InputError, match="at most 128 tokens"):
        make_network(8, 500, ModelSettings(head="transducer"))
