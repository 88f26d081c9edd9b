"""Lattice criteria with several pronunciations of the transcript, against all their paths."""

import itertools
from functools import cache

import pytest
import torch

from icefall_ts import InputError
from icefall_ts.decode import Lattice, LatticeGenerator, TrainingLattice
from icefall_ts.decode.transcript_paths import transcript_arcs, without_transcript
from icefall_ts.losses import LatticeMBRLoss, LatticeMMILoss
from tests.decode.tiny import paths
from tests.losses.test_lattice import CORPUS, SCALES, TEXTS, Case, make_case, topologies
from tests.oracle import assert_close
from tests.toy import PRONUNCIATIONS, TOKENS

ALL = {"pronunciations": "all", "reduction": "none", **SCALES}


@cache
def varied_case(lang, topology):
    case = Case(lang, topology)
    case.generator = LatticeGenerator(
        lang, CORPUS, topology, case.trees[0], pronunciations="all", lattice_beam=9
    )
    case.lattices = case.generator.generate(case.student, TEXTS)
    return case


@pytest.fixture
def case(toy_lang, topology):
    return varied_case(toy_lang, topology)


def pronounced(timed, arcs):
    """Each word of a path with its phones."""
    return tuple(
        (word, " ".join(TOKENS[phone.token] for phone in timed.phones(arc) if phone.token))
        for arc in arcs
        if (word := timed.lattice.words[arc])
    )


def errors(timed, hypothesis, reference):
    """Those of each phone or pause of a path, against one reference path."""
    words = timed.lattice.words
    right = [p for arc in reference if words[arc] for p in timed.phones(arc) if p.token]
    found = []
    for arc in hypothesis:
        for token, first, end in timed.phones(arc):
            shares = [len({*range(first, end)} & {*range(a, b)}) / (b - a) for _, a, b in right]
            accuracy = max((2 * e if token == z.token else e) - 1 for e, z in zip(shares, right))
            found.append(sum(shares) - (accuracy if token and words[arc] else 0))
    return torch.tensor(found, dtype=torch.float64)


@topologies
def test_mpe_takes_the_fewest_errors_over_the_pronunciations(case):
    expected = []
    for utterance, timed in enumerate(case.lattices):
        rows = case.listing(utterance)
        references = {row[0] for row, right in zip(rows, case.correct(rows, utterance)) if right}
        assert len(references) == [2, 1][utterance]  # X has two, of different lengths.
        fewest = {
            path: torch.stack([errors(timed, path, r) for r in references]).amin(dim=0).sum()
            for path in {row[0] for row in rows}
        }
        assert all(fewest[path] == 0 for path in references) and max(fewest.values()) > 1
        best = pronounced(timed, timed.path_of(TEXTS[utterance].split()))
        num_phones = sum(len(phones.split()) for _, phones in best)
        posterior = case.scores(rows, utterance, 0).softmax(0)
        expected.append(posterior @ torch.stack([fewest[row[0]] for row in rows]) - num_phones)
    loss = LatticeMBRLoss(case.compiler, unit="phone", **ALL)
    case.check(loss(case.student, TEXTS, case.lattices), expected)
    single = LatticeMBRLoss(case.compiler, unit="phone", reduction="none", **SCALES)
    assert single(case.student, TEXTS, case.lattices)[0] > expected[0]


@topologies
def test_the_numerator_of_mmi_and_smbr_has_all_pronunciations(case):
    mmi, smbr = [], []
    for utterance in range(2):
        rows = case.listing(utterance)
        scores, right = case.scores(rows, utterance, 0), case.correct(rows, utterance)
        mmi.append(scores.logsumexp(0) - scores[right].logsumexp(0))
        outputs = torch.tensor([row[2][0] for row in rows])
        agreement = (outputs[:, None] == outputs[right]).sum(dim=2).double()
        smbr.append(-scores.softmax(0) @ agreement @ scores[right].detach().softmax(0))
    case.check(LatticeMMILoss(case.compiler, **ALL)(case.student, TEXTS, case.lattices), mmi)
    case.check(LatticeMBRLoss(case.compiler, **ALL)(case.student, TEXTS, case.lattices), smbr)


@topologies
def test_with_one_pronunciation_it_is_plain_mpe(toy_lang, topology):
    case = make_case(toy_lang, topology)
    plain = LatticeMBRLoss(case.compiler, unit="phone", reduction="none", **SCALES)
    varied = LatticeMBRLoss(case.compiler, unit="phone", **ALL)
    arguments = case.student, TEXTS, case.lattices
    case.check(varied(*arguments), list(plain(*arguments)))
    assert varied(case.student, ["Z Z Z Z", "Z"], case.lattices)[0] == 0
    varied(case.student, TEXTS, [TrainingLattice(Lattice.empty())] * 2).sum().backward()
    assert varied.metrics["dropped"] == 2


@pytest.mark.parametrize("topology", ["chain"])
def test_a_wide_lattice_holds_each_pronunciation_once(case, toy_lang):
    wide = {"pronunciations": "all", "beam": 99, "lattice_beam": 99}
    generator = LatticeGenerator(toy_lang, CORPUS, "chain", case.trees[0], **wide)
    entries = [(word, phones) for word, variants in PRONUNCIATIONS.items() for phones in variants]
    expected = [
        said
        for count in range(5)
        for said in itertools.product(entries, repeat=count)
        if sum(len(phones.split()) for _, phones in said) <= case.lengths[1]
    ]
    scores = []
    for texts in (None, ["X", "X X"]):
        timed = generator.generate(case.student, texts)[1]
        found = paths(timed.lattice)
        assert sorted(pronounced(timed, arcs) for arcs in found) == sorted(expected)
        scores.append(sorted(timed.lattice.scores()[arcs].sum() for arcs in found))
    assert_close(scores[0], scores[1], 1e-4)


def test_paths_that_meet_after_different_numbers_of_words():
    words = ["A", "", "A", ""]
    lattice = Lattice.from_arcs([0, 0, 1, 1], [1, 1, 2, 2], words, [1, 2, 4, 8], [0] * 4, {2: 0.0})
    others = without_transcript(lattice, ["A"])
    assert sorted(others.acoustic[arcs].sum() for arcs in paths(others)) == [5, 10]
    assert transcript_arcs(lattice, ["A", "A"]).tolist() == [0, 2]
    with pytest.raises(InputError, match="different numbers of words"):
        transcript_arcs(lattice, ["A"])
