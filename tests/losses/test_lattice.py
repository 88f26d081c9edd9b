"""Lattice-based criteria, against a list of every path and every timing within its arcs."""

import itertools
import math
from collections import defaultdict
from functools import cache

import numpy as np
import pytest
import torch

from icefall_ts import InputError, MmiTrainingGraphCompiler, Scores
from icefall_ts.decode import (
    Lattice,
    LatticeGenerator,
    TrainingLattice,
    read_lattices,
    write_lattices,
)
from icefall_ts.losses import LatticeKLLoss, LatticeMBRLoss, LatticeMMILoss
from tests.decode.tiny import paths
from tests.oracle import assert_close, gradient, randn
from tests.toy import TOKENS, random_tree

TEXTS, CORPUS = ["X Y", "Z"], ["X Y", "Z", "Y Y X", "X"]
LENGTHS = {"ctc": [6, 5], "chain": [5, 4], "three-state": [11, 8]}
SCALES = {"acoustic_scale": 0.7, "graph_scale": 0.6}
topologies = pytest.mark.parametrize("topology", LENGTHS)


class Case:
    """A triphone student, two teachers with other trees, and the student's lattices."""

    def __init__(self, lang, topology):
        self.topology, self.lengths = topology, LENGTHS[topology]
        self.trees = [random_tree(topology, width, seed) for seed, width in enumerate((3, 2, 3))]
        self.compiler = MmiTrainingGraphCompiler(lang, topology=topology, tree=self.trees[0])
        self.x = [
            randn(2, 12, tree.num_leaves + (topology == "ctc"), seed=seed, dtype=torch.float64)
            for seed, tree in enumerate(self.trees)
        ]
        self.student, *self.teachers = (Scores(x, self.lengths) for x in self.x)
        self.generator = LatticeGenerator(lang, CORPUS, topology, self.trees[0], lattice_beam=6)
        self.lattices = self.generator.generate(self.student, TEXTS)

    def timings(self, tokens, frames):
        """Each way to spend the frames: (index into tokens, or None for a blank; state)."""
        if not tokens:
            return [[(None, 0)] * frames]
        cells = []  # What a frame is, and the fewest and most frames that are.
        for i, token in enumerate(tokens):
            if self.topology == "ctc":
                cells += [((None, 0), int(token == tokens[i - 1]), frames)] * (i > 0)
                cells += [((i, 0), 1, frames)]
            elif self.topology == "chain":
                cells += [((i, 0), 1, 1), ((i, 1), 0, frames)]
            else:
                cells += [((i, state), 1, frames) for state in range(3)]
        found = [[]]
        for what, least, most in cells:
            found = [
                so_far + [what] * count
                for so_far in found
                for count in range(least, min(most, frames - len(so_far)) + 1)
            ]
        return [timing for timing in found if len(timing) == frames]

    def listing(self, utterance, by_word=False):
        """For every state sequence: its path, LM score, and each model's outputs [T]."""
        timed, rows = self.lattices[utterance], []
        for arcs in paths(timed.lattice):
            spans = []
            for arc in arcs:
                phones = timed.phones(arc)
                lead = list(itertools.takewhile(lambda phone: not phone[0], phones))
                rest = phones[len(lead) :]
                trail = list(itertools.takewhile(lambda phone: not phone[0], rest[::-1]))
                whole = [lead, rest[: len(rest) - len(trail)], trail]
                for span in filter(None, whole) if by_word else [[phone] for phone in phones]:
                    spans.append(([t for t, _, _ in span if t], span[-1][2] - span[0][1]))
            said = ["<eps>", *(TOKENS[t] for tokens, _ in spans for t in tokens), "<eps>"]
            before = np.cumsum([0] + [len(tokens) for tokens, _ in spans])
            for choice in itertools.product(*(self.timings(*span) for span in spans)):
                frames = [
                    (None if i is None else said[done + i : done + i + 3], state)
                    for done, timing in zip(before, choice)
                    for i, state in timing
                ]
                blank = self.topology == "ctc"
                outputs = [
                    [tree.leaf(c[: tree.context_width], s) + blank if c else 0 for c, s in frames]
                    for tree in self.trees
                ]
                rows.append((tuple(arcs), timed.lattice.lm[arcs].sum(), outputs))
        return rows

    def scores(self, rows, utterance, model):
        """[P]: the scaled score of each row under a model."""
        outputs = torch.tensor([row[2][model] for row in rows])
        acoustic = self.x[model][utterance, torch.arange(outputs.size(1)), outputs].sum(dim=1)
        lm = torch.tensor([row[1] for row in rows])
        return SCALES["acoustic_scale"] * acoustic + SCALES["graph_scale"] * lm

    def correct(self, rows, utterance):
        words = self.lattices[utterance].lattice.words
        said = (" ".join(filter(None, (words[arc] for arc in row[0]))) for row in rows)
        return torch.tensor([text == TEXTS[utterance] for text in said])

    def check(self, actual, expected):
        expected = torch.stack(expected)
        assert_close(actual, expected)
        assert_close(gradient(actual.sum(), self.x[0]), gradient(expected.sum(), self.x[0]))


make_case = cache(Case)


@pytest.fixture
def case(toy_lang, topology):
    return make_case(toy_lang, topology)


def pooled(scores, keys):
    """The log total of the scores that share a key."""
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    return torch.stack([scores[group].logsumexp(0) for group in groups.values()])


def divergence(teacher, student):
    teacher, student = teacher.detach().log_softmax(0), student.log_softmax(0)
    return (teacher.exp() * (teacher - student)).sum()


@topologies
def test_mmi(case):
    expected = []
    for utterance in range(2):
        rows = case.listing(utterance)
        assert len({row[0] for row in rows}) > 2
        scores = case.scores(rows, utterance, 0)
        expected.append(scores.logsumexp(0) - scores[case.correct(rows, utterance)].logsumexp(0))
    loss = LatticeMMILoss(case.compiler, reduction="none", **SCALES)
    case.check(loss(case.student, TEXTS, case.lattices), expected)


@topologies
def test_smbr(case):
    expected = []
    for utterance in range(2):
        rows = case.listing(utterance)
        scores, right = case.scores(rows, utterance, 0), case.correct(rows, utterance)
        outputs = torch.tensor([row[2][0] for row in rows])
        agreement = (outputs[:, None] == outputs[right]).sum(dim=2).double()
        accuracy = agreement @ scores[right].detach().softmax(0)
        mmi = scores.logsumexp(0) - scores[right].logsumexp(0)
        expected.append(-0.75 * scores.softmax(0) @ accuracy + 0.25 * mmi)
    loss = LatticeMBRLoss(case.compiler, mmi_weight=0.25, reduction="none", **SCALES)
    case.check(loss(case.student, TEXTS, case.lattices), expected)


@topologies
def test_mpe(case):
    expected = []
    for utterance, timed in enumerate(case.lattices):

        def spoken(arcs, timed=timed):
            return [p for a in arcs if timed.lattice.words[a] for p in timed.phones(a) if p[0]]

        rows = case.listing(utterance)
        reference = spoken(rows[case.correct(rows, utterance).int().argmax()][0])
        accuracy = [
            sum(
                max(
                    (1 + (token == right)) * len({*range(*span)} & {*range(a, b)}) / (b - a) - 1
                    for right, a, b in reference
                )
                for token, *span in spoken(row[0])
            )
            for row in rows
        ]
        assert max(accuracy) == len(reference)
        posterior = case.scores(rows, utterance, 0).softmax(0)
        expected.append(-posterior @ torch.tensor(accuracy, dtype=torch.float64))
    loss = LatticeMBRLoss(case.compiler, unit="phone", reduction="none", **SCALES)
    case.check(loss(case.student, TEXTS, case.lattices), expected)


@topologies
@pytest.mark.parametrize("marks", ["state", "phone", "word"])
@pytest.mark.parametrize("combine", ["sum", "product"])
def test_kl(case, marks, combine):
    expected = []
    for utterance in range(2):
        rows = case.listing(utterance, by_word=marks == "word")
        keys = range(len(rows)) if marks == "state" else [row[0] for row in rows]
        student, one, two = (pooled(case.scores(rows, utterance, m), keys) for m in range(3))
        if combine == "sum":
            expected.append(0.25 * divergence(one, student) + 0.75 * divergence(two, student))
        else:
            expected.append(divergence(0.25 * one + 0.75 * two, student))
    options = {"teacher_trees": case.trees[1:], "weights": [1, 3], "combine": combine, **SCALES}
    loss = LatticeKLLoss(case.compiler, marks=marks, reduction="none", **options)
    case.check(loss(case.student, None, case.lattices, case.teachers), expected)


@topologies
@pytest.mark.parametrize("marks", ["state", "word"])
def test_a_balanced_kl_leaves_mmi_at_a_temperature_of_1(case, marks):
    arguments, trees = (case.student, TEXTS, case.lattices), case.trees[1:]
    options = {"marks": marks, "teacher_trees": trees}
    flattened = LatticeKLLoss(case.compiler, acoustic_scale=0.5, graph_scale=0.5, **options)
    mixed = LatticeKLLoss(
        case.compiler, teacher_weight=0.6, temperature=2, balanced=True, **options
    )
    mmi = LatticeMMILoss(case.compiler)(*arguments)
    if marks == "word":  # Its MMI too lets the phones move within a word.
        mmi = LatticeKLLoss(case.compiler, teacher_weight=0, **options)(*arguments, case.teachers)
    expected = 0.6 * 4 * flattened(*arguments, case.teachers) + 0.4 * mmi
    assert_close(mixed(*arguments, case.teachers), expected)


@topologies
def test_a_student_that_equals_its_teacher_is_left_with_mmi(case):
    arguments = case.student, TEXTS, case.lattices
    mixed = LatticeKLLoss(case.compiler, teacher_weight=0.6)(*arguments, [case.student])
    assert_close(mixed, 0.4 * LatticeMMILoss(case.compiler)(*arguments))


@topologies
def test_an_added_transcript_is_scored_as_the_search_would_score_it(case, toy_lang):
    narrow = LatticeGenerator(toy_lang, CORPUS, case.topology, case.trees[0], lattice_beam=0)
    wide = LatticeGenerator(
        toy_lang, CORPUS, case.topology, case.trees[0], lattice_beam=99, beam=99
    )
    text = "Y Y"
    assert narrow.generate(case.student)[0].path_of(text.split()) is None
    added, found = narrow.generate(case.student, [text] * 2)[0], wide.generate(case.student)[0]
    assert len(paths(added.lattice)) == 2
    a, b = (t.lattice.path(t.path_of(text.split()), t.lattice.scores()) for t in (added, found))
    assert (a.acoustic, a.lm) == pytest.approx((b.acoustic, b.lm), abs=1e-4)
    assert wide.language_model.log_prob(["Y"]) == pytest.approx(math.log(3 / 11 * 4 / 11))


@pytest.mark.parametrize("topology", ["chain"])
def test_stored_lattices_give_the_same_loss(case, tmp_path):
    write_lattices(tmp_path / "a.npz", {str(i): t.lattice for i, t in enumerate(case.lattices)})
    again = [TrainingLattice(each) for each in read_lattices(tmp_path / "a.npz").values()]
    loss = LatticeMMILoss(case.compiler)
    assert_close(loss(case.student, TEXTS, again), loss(case.student, TEXTS, case.lattices))


@pytest.mark.parametrize("topology", ["chain"])
@pytest.mark.parametrize("kind", [LatticeMMILoss, LatticeMBRLoss])
def test_an_unusable_lattice_is_dropped_and_counted(case, kind, caplog):
    loss, empty = kind(case.compiler, reduction="none"), TrainingLattice(Lattice.empty())
    whole = loss(case.student, TEXTS, case.lattices)
    for texts, lattices in (
        (TEXTS, [empty, case.lattices[1]]),
        (["Z Z Z Z", "Z"], case.generator.generate(case.student, ["Z Z Z Z", "Z"])),
    ):
        value = loss(case.student, texts, lattices)
        assert_close(value, [0, whole[1].item()])
        slope = gradient(value.sum(), case.x[0])
        assert loss.metrics["dropped"] == 1 and not slope[0].any() and slope.isfinite().all()
    loss(case.student, TEXTS, [empty, empty]).sum().backward()
    assert "lacks the transcript" in caplog.text


@pytest.mark.parametrize("topology", ["chain"])
def test_bad_input_is_named(case):
    loss, plain = LatticeMMILoss(case.compiler), [each.lattice for each in case.lattices]
    with pytest.raises(InputError, match="a TrainingLattice for each"):
        loss(case.student, TEXTS, plain)
    with pytest.raises(InputError, match="utterance 0 has 5 frames, but its lattice has 4"):
        loss(case.student, TEXTS, case.lattices[::-1])
    with pytest.raises(InputError, match=r"teacher 1: it has \d+ outputs"):
        LatticeKLLoss(case.compiler)(case.student, None, case.lattices, case.teachers)
    with pytest.raises(InputError, match="not phone marks"):
        TrainingLattice(Lattice([0], [1], ["X"], [0], [0], alignments=[np.array([4, 7])]))
    with pytest.raises(InputError, match="not in the texts"):
        case.generator.generate(case.student, ["X", "UNHEARD"])
