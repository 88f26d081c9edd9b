"""Word KL with one word LM on both sides, against a list of every path of every sentence.

The lexicon has homophones, a word with two pronunciations, and optional silence.
"""

import itertools
import math
from collections import defaultdict

import pytest
import torch

from icefall_ts import InputError, MmiTrainingGraphCompiler, Scores, WordKLLoss
from icefall_ts.compile import write_token_lm
from icefall_ts.formats.arpa import read_arpa
from tests.decode import tiny
from tests.oracle import assert_close, gradient, randn

FRAMES, ACOUSTIC, GRAPH = 4, 0.7, 0.6
SCALES = {"acoustic_scale": ACOUSTIC, "graph_scale": GRAPH}


@pytest.fixture(scope="module")
def lang(tmp_path_factory):
    folder = tiny.write_lang(tmp_path_factory.mktemp("lang"))
    write_token_lm(folder, [[1, 2, 3, 3, 2, 2, 1], [3, 1, 3, 2], [2, 3]])
    for order in (1, 3):
        tiny.write_lm(folder / f"{order}.arpa", tiny.random_ngrams(0, order))
    return folder


@pytest.fixture(scope="module", params=[("ctc", 1), ("ctc", 3), ("chain", 2)], ids=str)
def compiler(request, lang):
    topology, width = request.param
    return MmiTrainingGraphCompiler(
        lang, topology=topology, tree=tiny.random_tree(0, width, topology)
    )


def spellings(words=(), phones=(), weight=0.0):
    """(words, phones, log probability) of all that fits the frames."""
    for pause, chance in (((), 1 - tiny.SILENCE), (("SIL",), tiny.SILENCE)):
        said, so_far = phones + pause, weight + math.log(chance)
        if len(said) <= FRAMES:
            yield words, said, so_far
            for word, tokens, probability in tiny.LEXICON[:-1]:
                yield from spellings((*words, word), said + tokens, so_far + math.log(probability))


def timings(compiler, phones):
    """The outputs of each way to spread the phones over the frames."""
    tree, edged, blank = compiler.tree, ("<eps>", *phones, "<eps>"), compiler.topology.has_blank

    def output(index, state):
        context = edged[index : index + 3]
        seen = context[1:2] if tree.context_width == 1 else context[: tree.context_width]
        return tree.leaf(seen, state) + int(blank)

    for owners in itertools.product(range(-int(blank), len(phones)), repeat=FRAMES):
        runs = [owner for owner, _ in itertools.groupby(owners)]
        if [owner for owner in runs if owner >= 0] != list(range(len(phones))):
            continue
        if not blank:
            yield [output(i, int(i in owners[:t])) for t, i in enumerate(owners)]
        elif not any(
            min(i, j) >= 0 and phones[i] == phones[j] for i, j in itertools.pairwise(runs)
        ):
            yield [0 if i < 0 else output(i, 0) for i in owners]


def sentence_scores(compiler, x, order):
    """Text -> log P(text)^κ p(O | text)^γ."""
    table, paths, known = tiny.random_ngrams(0, order), defaultdict(list), {}
    for words, phones, weight in spellings():
        if phones not in known:
            outputs = torch.tensor(list(timings(compiler, phones)), dtype=torch.long)
            known[phones] = x[0, torch.arange(FRAMES), outputs.reshape(-1, FRAMES)].sum(dim=1)
        if len(known[phones]):
            graph = weight + tiny.exact_lm(table, words)
            paths[" ".join(words)].append(GRAPH * graph + ACOUSTIC * known[phones].double())
    return {text: torch.cat(own).logsumexp(0) for text, own in paths.items()}


def floats(scores, texts):
    return {text: scores[text].item() for text in texts}


@pytest.mark.parametrize(("normalise", "order"), [("lists", 1), ("lists", 3), ("lm", 1)])
def test_value_and_gradient_equal_enumeration(compiler, lang, normalise, order):
    x = randn(1, FRAMES, compiler.num_outputs, scale=2)
    lists = [{"BA A": -1.0, "BAH A": -1.5, "AB": -0.5, "AB AB AB": 0.0}], [["A", "", "A", "AB A"]]
    options = {"word_lm": lang / f"{order}.arpa", "normalise": normalise, **SCALES}
    loss_fn = WordKLLoss(compiler, weights=[3, 1], teacher_weight=0.75, **options)
    loss = loss_fn(Scores(x, [FRAMES]), ["A BA"], teachers=lists)
    assert loss_fn.metrics["dropped_hypotheses"] == 1

    first = 0.75 * torch.tensor([*lists[0][0].values()]).softmax(0)
    target = dict(zip(["BA A", "BAH A", "AB"], first)) | {"A": 2 / 16, "": 1 / 16, "AB A": 1 / 16}
    scores = sentence_scores(compiler, x, order)
    competing = [*target, "A BA"] if normalise == "lists" else scores
    taught = sum(p * scores[text] for text, p in target.items()) / sum(target.values())
    expected = torch.stack([scores[text] for text in competing]).logsumexp(0)
    expected = expected - 0.75 * taught - 0.25 * scores["A BA"]
    assert_close(loss, expected)
    assert_close(gradient(loss, x), gradient(expected, x))


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_a_model_that_teaches_itself_has_no_gradient(compiler, lang, backend):
    x = randn(1, FRAMES, compiler.num_outputs, scale=2)
    student, unigram = Scores(x, [FRAMES]), read_arpa(lang / "1.arpa")
    scores = sentence_scores(compiler, x, 1)
    everything, few = floats(scores, scores), floats(scores, ["BA", "BAH", "AB", "A AB", ""])

    def largest_gradient(hypotheses, **options):
        loss_fn = WordKLLoss(compiler, backend=backend, **SCALES, **options)
        return gradient(loss_fn(student, teachers=[[hypotheses]]), x).abs().max()

    assert largest_gradient(everything, word_lm=unigram, normalise="lm") < 1e-5
    assert largest_gradient(everything, word_lm=unigram) < 1e-5
    assert largest_gradient(few, word_lm=unigram) < 1e-5
    # Neither the token LM, nor a short list against the whole LM, has that fixed point.
    assert largest_gradient(everything) > 0.01
    assert largest_gradient(few, word_lm=unigram, normalise="lm") > 0.01


def test_rescored_lists_hold_the_sums_over_paths(compiler, lang):
    x = randn(3, FRAMES, compiler.num_outputs, scale=2)
    loss_fn = WordKLLoss(compiler, word_lm=lang / "3.arpa", **SCALES)
    lists = [[], ["AB", "BA A", "AB", "AB AB AB"], {"BAH": 3.0}]
    none, several, one = loss_fn.rescore(Scores(x, [FRAMES] * 3), lists)
    expected = floats(sentence_scores(compiler, x[1:], 3), ["AB", "BA A"]) | {"AB AB AB": -math.inf}
    assert none == {} and several == pytest.approx(expected, abs=1e-4)
    assert one == pytest.approx(floats(sentence_scores(compiler, x[2:], 3), ["BAH"]), abs=1e-4)


def test_what_the_lm_lacks_is_dropped_and_reported(lang, caplog):
    compiler = MmiTrainingGraphCompiler(lang)
    x = randn(3, 6, compiler.num_outputs)
    loss_fn = WordKLLoss(compiler, word_lm=lang / "1.arpa", teacher_weight=0.5, reduction="none")
    lists = [["A", "AB", "NEW"], ["A"], []]
    loss = loss_fn(Scores(x, [6] * 3), ["A", "A NEW", "A"], teachers=[lists])
    assert loss[0] > 0 and loss[1:].tolist() == [0, 0] and gradient(loss.sum(), x).isfinite().all()
    assert (loss_fn.metrics["dropped_hypotheses"], loss_fn.metrics["dropped"]) == (1, 2)
    assert "the word LM lacks 'NEW'" in caplog.text and "gave no hypothesis" in caplog.text
    untranscribed = WordKLLoss(compiler, word_lm=lang / "1.arpa", reduction="none")
    assert untranscribed(Scores(x, [6] * 3), teachers=[[["NEW"], [], ["A"]]]).abs().max() < 1e-5
    assert untranscribed.metrics["dropped"] == 2


def test_bad_options_are_named(lang):
    compiler = MmiTrainingGraphCompiler(lang)
    scores = Scores(randn(1, 4, compiler.num_outputs), [4])
    for options, message in [
        ({"normalise": "lattice"}, "normalise must be"),
        ({"normalise": "lm"}, "needs word_lm"),
        ({"word_lm": lang / "1.arpa", "leaky_hmm": 0.1}, "leave leaky_hmm at 0"),
        ({"word_lm": lang / "1.arpa", "teacher_weight": 0.5}, "needs texts"),
        ({"word_lm": lang / "3.arpa", "normalise": "lm"}, "not a 3-gram"),
    ]:
        with pytest.raises(InputError, match=message):
            WordKLLoss(compiler, **options)(scores, teachers=[[["A"]]])
