"""MBR, the oracle, CNC and ROVER give in a band what they give with the whole table."""

import numpy as np
import pytest

from icefall_ts.combine import cnc_combine, mbr_combine, rover_combine
from icefall_ts.decode import (
    Lattice,
    bayes_risk,
    mbr,
    mbr_band,
    mbr_decode,
    nbest_lattice,
    oracle,
    oracle_path,
)
from icefall_ts.errors import InputError
from tests.scoring.test_long_alignment import shrink_tables
from tests.words import corrupted, distance, random_lattice, sentence_posteriors, true_risk

VOCABULARY = [f"w{n}" for n in range(30)]


def lattice_around(rng, words):
    """A chain of the words, with other words, skips and detours beside it."""
    size = len(words)
    arcs = [(n, n + 1, word) for n, word in enumerate(words)]
    for n in rng.integers(0, size - 3, size):
        arcs.append((n, n + rng.integers(1, 3), rng.choice(["", *VOCABULARY])))
    for spare, n in enumerate(rng.integers(0, size - 3, size // 4), start=size + 1):
        arcs += [(n, spare, rng.choice(VOCABULARY)), (spare, n + 1, words[n])]
    src, dst, labels = zip(*arcs)
    scores = rng.normal(size=len(arcs)) - np.where(np.arange(len(arcs)) < size, 0, 2)
    times = np.arange(2 * size) % (size + 1)
    return Lattice.from_arcs(
        src, dst, list(map(str, labels)), scores, 0 * scores, {size: 0}, 0, times
    )


@pytest.fixture(scope="module")
def speech():
    """The words said, and three systems' words. The last system misses a whole passage."""
    rng = np.random.default_rng(0)
    said = rng.choice(VOCABULARY, 250).tolist()
    heard = [corrupted(rng, {"u": said}, 0.15, VOCABULARY)["u"] for _ in range(3)]
    del heard[2][90:160]
    return said, heard, [lattice_around(rng, words) for words in heard]


def test_mbr_in_a_band(monkeypatch, speech):
    _, heard, lattices = speech
    systems = [{"u": lattice} for lattice in (*lattices, nbest_lattice(heard, [0, -0.2, -0.1]))]

    def results():
        return [mbr_decode(lattices[0]), bayes_risk(lattices[1]), mbr_combine(systems)["u"]]

    whole = results()
    monkeypatch.setattr(mbr, "_MAX_CELLS", 0)
    for banded, expected in zip(results(), whole):
        assert banded.words == expected.words
        assert banded.risk == pytest.approx(expected.risk, rel=1e-3)
        assert banded.confidences == pytest.approx(expected.confidences, abs=0.02)


@pytest.mark.parametrize("seed", range(10))
def test_the_risk_is_an_upper_bound_however_narrow_the_band(monkeypatch, seed):
    monkeypatch.setattr(mbr, "_MAX_CELLS", 0)
    monkeypatch.setattr(mbr_band, "MARGIN", seed % 2)
    monkeypatch.setattr(mbr_band, "_REACH", 0)
    rng = np.random.default_rng(seed)
    lattice, words = random_lattice(rng, 9), rng.choice(list("abc"), 6).tolist()
    for result in (bayes_risk(lattice, words), mbr_decode(lattice)):
        assert result.risk >= true_risk(sentence_posteriors(lattice), result.words) - 1e-9


def test_the_oracle_in_a_band(monkeypatch, speech):
    said, _, lattices = speech
    whole = [oracle_path(lattice, said) for lattice in lattices[1:]]
    shrink_tables(monkeypatch)
    monkeypatch.setattr(oracle, "MAX_CELLS", 0)
    for lattice, expected in zip(lattices[1:], whole):
        path = oracle_path(lattice, said)
        assert distance(path.words, said) == distance(expected.words, said)
        assert path.score == pytest.approx(expected.score)


def test_cnc_and_rover_in_a_band(monkeypatch, speech):
    _, heard, lattices = speech

    def results():
        networks = cnc_combine([{"u": lattice} for lattice in lattices])
        return networks, rover_combine([{"u": words} for words in heard])

    whole = results()
    shrink_tables(monkeypatch)
    assert results() == whole


def test_too_long_an_utterance_is_refused(monkeypatch, speech):
    _, heard, lattices = speech
    monkeypatch.setattr("icefall_ts.scoring.word_edits.MAX_LENGTHS", {"words": 100})
    for combine, outputs in {
        mbr_combine: lattices,
        cnc_combine: lattices,
        rover_combine: heard,
    }.items():
        with pytest.raises(InputError, match=r"'u': .* too many .* split the recording"):
            combine([{"u": output} for output in outputs])
