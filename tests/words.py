"""Random transcripts and lattices, and slow but plain answers about them."""

import math

import numpy as np
import pytest

from benchmarks import nist_tools
from icefall_ts.decode import Lattice
from icefall_ts.formats.ctm import TimedWord

needs_sctk = pytest.mark.skipif(
    not nist_tools.is_installed(), reason="needs NIST's tools: apt-get install sctk"
)


def distance(first, second):
    row = list(range(len(second) + 1))
    for i, a in enumerate(first, start=1):
        above, row = row, [i]
        for j, b in enumerate(second, start=1):
            row.append(min(above[j] + 1, row[-1] + 1, above[j - 1] + (a != b)))
    return row[-1]


def random_transcripts(rng, count, vocabulary="abcdef", longest=12):
    sizes = rng.integers(1, longest, size=count)
    return {f"u{i:04}": rng.choice(list(vocabulary), n).tolist() for i, n in enumerate(sizes)}


def corrupted(rng, transcripts, rate, vocabulary="abcdef"):
    """The transcripts with substitutions, deletions and insertions."""

    def heard(word):
        other = str(rng.choice(list(vocabulary)))
        return [[other], [], [word, other]][rng.integers(3)] if rng.random() < rate else [word]

    return {name: [w for word in words for w in heard(word)] for name, words in transcripts.items()}


def with_times(rng, transcripts):
    """Each utterance spread over three seconds, with random confidences."""
    return {
        name: [
            TimedWord(
                word,
                round(3 * i / len(words), 2),
                round(2.7 / len(words), 2),
                round(rng.uniform(0.1, 1), 4),
            )
            for i, word in enumerate(words)
        ]
        for name, words in transcripts.items()
    }


def random_lattice(rng, num_states=6, vocabulary=("a", "b", "c", "")):
    """A chain with shortcuts and parallel arcs, with a frame between neighbouring states."""
    pairs = [(s, s + 1) for s in range(num_states - 1)]
    pairs += [sorted(rng.choice(num_states, 2, replace=False)) for _ in range(num_states)]
    src, dst = np.array(pairs).T
    return Lattice.from_arcs(
        src,
        dst,
        rng.choice(vocabulary, len(src)).tolist(),
        rng.normal(size=len(src)),
        rng.normal(size=len(src)),
        {num_states - 1: 0.0},
        times=0.01 * np.arange(num_states),
        alignments=[rng.integers(0, 9, size=d - s) for s, d in pairs],
    )


def all_paths(lattice, lm_scale=1.0, acoustic_scale=1.0, word_penalty=0.0):
    """(words, score, arcs) of every path."""
    done, growing = [], [] if lattice.is_empty else [(0, ())]
    while growing:
        state, arcs = growing.pop()
        if state == lattice.num_states - 1:
            words = tuple(lattice.words[a] for a in arcs if lattice.words[a])
            score = sum(
                acoustic_scale * lattice.acoustic[a] + lm_scale * lattice.lm[a] for a in arcs
            )
            done.append((words, score - word_penalty * len(words), arcs))
        growing += [(lattice.dst[a], (*arcs, a)) for a in np.flatnonzero(lattice.src == state)]
    return done


def sentence_posteriors(lattice, *scales):
    paths = all_paths(lattice, *scales)
    total = np.logaddexp.reduce([score for _, score, _ in paths])
    posteriors = {}
    for words, score, _ in paths:
        posteriors[words] = posteriors.get(words, 0.0) + math.exp(score - total)
    return posteriors


def true_risk(posteriors, hypothesis):
    return sum(p * distance(words, hypothesis) for words, p in posteriors.items())
