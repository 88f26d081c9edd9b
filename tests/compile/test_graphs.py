"""Compiled graphs against token sequences and timings listed one by one."""

import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
import torch

from icefall_ts import Graph, InputError, MmiTrainingGraphCompiler, Scores, Tree
from icefall_ts.compile.expand import expand
from tests.oracle import all_paths, assert_close
from tests.toy import NUM_STATES, PRONUNCIATIONS, TOKENS, random_tree

every_kind = pytest.mark.parametrize(
    ("topology", "width"), list(itertools.product(NUM_STATES, [1, 2, 3]))
)


def timings(tokens, frames, topology):
    """Each way to spend the frames on the tokens, as (position, state) or None for a blank."""
    if topology == "ctc":
        steps = [step for i in range(len(tokens)) for step in (None, (i, 0))] + [None]
        least = [
            int(
                step is not None
                or (0 < k < len(steps) - 1 and tokens[k // 2 - 1] == tokens[k // 2])
            )
            for k, step in enumerate(steps)
        ]
    else:
        steps = list(itertools.product(range(len(tokens)), range(NUM_STATES[topology])))
        least = [int(topology != "chain" or state == 0) for _, state in steps]
    for extra in itertools.combinations_with_replacement(
        range(len(steps)), max(frames - sum(least), 0)
    ):
        counts = [low + extra.count(k) for k, low in enumerate(least)]
        if sum(counts) == frames and (topology != "chain" or set(counts[::2]) <= {1}):
            yield [step for step, count in zip(steps, counts) for _ in range(count)]


def outputs_of(timing, tokens, tree, topology):
    names = ["<eps>", *(tree.phones[token] for token in tokens), "<eps>"]
    first = int(tree.context_width == 1)
    return tuple(
        tree.leaf(names[step[0] + first :][: tree.context_width], step[1]) + (topology == "ctc")
        if step
        else 0
        for step in timing
    )


def by_sequence(labels, weights):
    totals = defaultdict(float)
    for path, weight in zip(labels.tolist(), weights.tolist()):
        totals[tuple(path)] += math.exp(weight)
    return totals


def token_probabilities(token_graph, longest):
    found = {}
    for count in range(longest + 1):
        found.update(by_sequence(*all_paths(token_graph, count)))
    return found


def check(graph, probabilities, frames, tree, topology):
    expected = defaultdict(float)
    for tokens, probability in probabilities.items():
        for timing in timings(tokens, frames, topology):
            expected[outputs_of(timing, tokens, tree, topology)] += probability
    assert expected
    assert by_sequence(*all_paths(graph, frames)) == pytest.approx(expected, rel=1e-6)


@every_kind
def test_denominator_for_two_trees_at_once(toy_lang, topology, width):
    trees = [random_tree(topology, width, 1), random_tree(topology, 2, 2)]
    compiler = MmiTrainingGraphCompiler(toy_lang, topology=topology, tree=trees[0])
    frames, longest = (7, 2) if topology == "three-state" else (3, 3)
    probabilities = token_probabilities(compiler.lang.token_lm, longest)
    check(compiler.denominator, probabilities, frames, trees[0], topology)
    joint = compiler.intersect(trees[1:])
    for tree, state_map in zip(trees, joint.state_maps):
        check(joint.graph.relabelled(state_map), probabilities, frames, tree, topology)


@every_kind
def test_numerator_has_every_pronunciation_and_optional_silence(toy_lang, topology, width):
    tree = random_tree(topology, width, 3)
    compiler = MmiTrainingGraphCompiler(toy_lang, topology=topology, tree=tree)
    lm = token_probabilities(compiler.lang.token_lm, 4)
    probabilities, pause = defaultdict(float), ["", "SIL"]
    for parts in itertools.product(pause, PRONUNCIATIONS["X"], pause, PRONUNCIATIONS["Y"], pause):
        tokens = tuple(TOKENS.index(name) for name in " ".join(parts).split())
        probabilities[tokens] += lm.get(tokens, 0) / 8
    probabilities = {tokens: p for tokens, p in probabilities.items() if p}
    frames = 10 if topology == "three-state" else 4
    check(compiler.numerators(["X Y"])[0], probabilities, frames, tree, topology)


def test_ctc_over_a_wide_back_off_state():
    # Enough tokens that "all but this one" is summed in groups.
    size, rng = 14, np.random.default_rng(0)
    arcs = [(0, k, k, rng.normal()) for k in range(1, size)]
    arcs += [(k, 0, -1, rng.normal()) for k in range(1, size)]
    arcs += [(k, j, j, rng.normal()) for k in range(1, size) for j in (k, 1 + k % 5)]
    lm, tokens = Graph.from_arcs(arcs, {0: -1.0, 3: -0.5}), [f"t{k}" for k in range(size)]
    expansion = expand(lm, tokens, "ctc", [None])
    graph = expansion.graph.relabelled(expansion.state_maps[0])
    check(graph, token_probabilities(lm, 3), 3, Tree.monophone(tokens), "ctc")


@every_kind
def test_alignment_recovers_the_timing_that_the_scores_favour(toy_lang, topology, width):
    tree = random_tree(topology, width, 4)
    compiler = MmiTrainingGraphCompiler(toy_lang, topology=topology, tree=tree)
    tokens = [TOKENS.index(name) for name in ("SIL", "A", "B", "B")]
    options = list(timings(tokens, 14 if topology == "three-state" else 7, topology))
    timing = options[len(options) // 2]
    outputs = outputs_of(timing, tokens, tree, topology)
    x = 50.0 * torch.eye(compiler.num_outputs)[list(outputs)].expand(2, -1, -1)
    found, too_short = compiler.align(Scores(x, [len(outputs), 1]), ["X Y", "X Y"])
    assert too_short is None
    assert found.phones.tolist() == tokens
    assert found.position.tolist() == [step[0] if step else -1 for step in timing]
    assert tuple(compiler.outputs(found)) == outputs


def test_graph_scale_reaches_numerators_as_it_does_the_denominator(toy_lang):
    compiler = MmiTrainingGraphCompiler(toy_lang, topology="chain")
    den = by_sequence(*all_paths(compiler.denominator.scaled(0.5), 1))
    ((labels, probability),) = by_sequence(
        *all_paths(compiler.numerators(["Y"], 0.5)[0], 1)
    ).items()
    assert_close(probability / den[labels], math.sqrt(0.5 * 0.5))


@pytest.mark.parametrize(("text", "blames_case"), [("X Y z", False), ("x y Z", True)])
def test_unknown_words_or_another_letter_case_are_warned_of_once(
    toy_lang, caplog, text, blames_case
):
    MmiTrainingGraphCompiler(toy_lang).numerators([text] * 200)
    assert ["letter case" in message for message in caplog.messages] == [blames_case]


def test_texts_to_ids(toy_lang):
    a, b = TOKENS.index("A"), TOKENS.index("B")
    assert MmiTrainingGraphCompiler(toy_lang).texts_to_ids(["Y X", ""]) == [[b, a, b], []]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"topology": "hmm"}, "unknown topology"),
        ({"oov": "<unk>"}, "words.txt: lacks '<unk>'"),
        ({"tree": Tree.monophone(TOKENS, 2)}, "2 states a phone, but the ctc"),
        ({"tree": Tree.monophone(TOKENS[:-1])}, "lacks 1 of the phones"),
        ({"tree": "tree.npz"}, "Tree.load"),
    ],
)
def test_bad_arguments(toy_lang, options, message):
    with pytest.raises(InputError, match=message):
        MmiTrainingGraphCompiler(toy_lang, **options)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("L.pt", "junk", "L.pt: damaged or truncated"),
        ("P.fst.txt", "0 0 99 99\n0\n", "label 99 is not in tokens.txt"),
        ("P.fst.txt", "0 0 0 0\n0\n", "back-off arcs form a cycle"),
        ("P.fst.txt", "0 1 A A\n", "P.fst.txt:1"),
        ("tokens.txt", "<eps> 0\nA 1\nB 1\n", "tokens.txt:3"),
    ],
)
def test_bad_lang_directories(toy_lang, tmp_path, name, content, message):
    for path in toy_lang.iterdir():
        (tmp_path / path.name).write_bytes(
            content.encode() if path.name == name else path.read_bytes()
        )
    with pytest.raises(InputError, match=message):
        MmiTrainingGraphCompiler(tmp_path)
