"""A tiny recogniser, and a decoder that tries every sentence and shares no code with ours."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from icefall_ts.compile.prepare import prepare_phone_lang
from icefall_ts.engine import Scores
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.trees.tree import TreeBuilder

TOKENS = ("<eps>", "SIL", "a", "b")
SILENCE = 0.3
NUM_STATES = {"ctc": 1, "chain": 2, "three-state": 3}
# A word of one phone, a prefix, a homophone and a word with two pronunciations.
LEXICON = [
    Pronunciation("A", ("a",)),
    Pronunciation("AB", ("a", "b"), 0.9),
    Pronunciation("AB", ("b", "b"), 0.4),
    Pronunciation("BA", ("b", "a")),
    Pronunciation("BAH", ("b", "a")),
    Pronunciation("<UNK>", ("a", "a", "b")),
]
WORDS = ("A", "AB", "BA", "BAH")


def write_lang(folder, silence="SIL"):
    prepare_phone_lang(folder, LEXICON, silence, SILENCE)
    return folder


def random_ngrams(seed, order=3):
    """n-gram -> (log10 probability, log10 back-off). Backing off often beats an n-gram."""
    rng = np.random.default_rng(seed)
    table = {(word,): (-rng.uniform(0.2, 1), -rng.uniform(0, 0.6)) for word in ("<s>", *WORDS)}
    table[("</s>",)] = (-0.7, 0.0)
    for n in range(2, order + 1):
        for history in [ngram for ngram in table if len(ngram) == n - 1 and ngram[-1] != "</s>"]:
            for word in (*WORDS, "</s>"):
                if rng.random() < 0.5:
                    backoff = -rng.uniform(0, 0.6) if n < order and word != "</s>" else 0.0
                    table[(*history, word)] = (-rng.uniform(0.1, 1.2), backoff)
    return table


def write_lm(path, table):
    orders = range(1, max(map(len, table)) + 1)
    lines = ["\\data\\", *(f"ngram {n}={sum(len(g) == n for g in table)}" for n in orders)]
    for n in orders:
        lines.append(f"\\{n}-grams:")
        lines += [f"{p} {' '.join(g)} {b}" for g, (p, b) in table.items() if len(g) == n]
    path.write_text("\n".join([*lines, "\\end\\\n"]))
    return path


def exact_lm(table, words):
    """The definition of a back-off model."""
    order = max(map(len, table))

    def score(ngram):
        if ngram in table:
            return table[ngram][0]
        return table.get(ngram[:-1], (0, 0))[1] + score(ngram[1:])

    sentence = ("<s>", *words, "</s>")
    ends = range(2, len(sentence) + 1)
    return math.log(10) * sum(score(sentence[max(0, end - order) : end]) for end in ends)


def graph_lm(table, words):
    """The best score if one may back off at any time, and so forget the words before."""
    order = max(map(len, table))

    def best(history, rest):
        if not rest:
            return 0.0
        ngram, options = (*history, rest[0]), []
        if ngram in table:
            options.append(table[ngram][0] + best(ngram[len(ngram) == order :], rest[1:]))
        if history:
            options.append(table.get(history, (0, 0))[1] + best(history[1:], rest))
        return max(options)

    return math.log(10) * best(("<s>",)[: order - 1], (*words, "</s>"))


def random_tree(seed, width, topology):
    rng = np.random.default_rng(seed)
    builder, leaves = TreeBuilder(TOKENS, width, NUM_STATES[topology]), itertools.count()
    for phone, state in itertools.product(range(1, len(TOKENS)), range(NUM_STATES[topology])):
        slots = [builder.root(phone, state)]
        for side in range(width - 1):
            halves = [rng.permutation(len(TOKENS)) < 2 for _ in slots]
            slots = [
                new for slot, half in zip(slots, halves) for new in builder.ask(slot, side, half)
            ]
        for slot in slots:
            builder.answer(slot, next(leaves))
    return builder.finish(next(leaves))


def random_frames(seed, frames, outputs, scale=2.0):
    return (scale * np.random.default_rng(seed).normal(size=(frames, outputs))).astype(np.float32)


def batch(*utterances):
    padded = torch.nn.utils.rnn.pad_sequence(
        [torch.from_numpy(frames) for frames in utterances], True, math.nan
    )
    return Scores(padded, [len(frames) for frames in utterances])


@dataclass
class Best:
    score: float
    acoustic: float
    lexicon: float
    spans: list  # (first frame, frame after the last) of each word


def all_sentences(topology, trees, systems, weight=lambda system, phone: 1.0, lm_scale=1.0):
    """Word sequence -> its best pronunciations, silences and alignment, without an LM."""
    num_frames, blank = len(systems[0]), topology == "ctc"
    limit = num_frames // 3 if topology == "three-state" else num_frames

    @cache
    def emission(context, state):
        """[T]; no context is the blank."""
        total = np.zeros(num_frames)
        for m, (tree, x) in enumerate(zip(trees, systems)):
            seen = context[1:2] if tree.context_width == 1 else context[: tree.context_width]
            output = tree.leaf(seen, state) + blank if context else 0
            total += weight(m, context[1] if context else "<eps>") * x[:, output].astype(float)
        return total

    def align(phones):
        """The best score, and the index of each frame's phone, or None for a blank."""
        edged = ("<eps>", *phones, "<eps>")
        cells = (
            [(None, emission((), 0), 0, math.inf)] if blank else []
        )  # Scores; least, most frames.
        for i, phone in enumerate(phones):
            context = edged[i : i + 3]
            if blank:
                cells.append((i, emission(context, 0), 1, math.inf))
                cells.append((None, emission((), 0), int(phone == edged[i + 2]), math.inf))
            elif topology == "chain":
                cells += [(i, emission(context, 0), 1, 1), (i, emission(context, 1), 0, math.inf)]
            else:
                cells += [(i, emission(context, state), 1, math.inf) for state in range(3)]
        reached = {0: (0.0, ())}
        for owner, scores, least, most in cells:
            after = {}
            for begin, (score, owners) in reached.items():
                for end in range(begin, min(begin + most, num_frames) + 1):
                    if end - begin >= least and score > after.get(end, (-math.inf,))[0]:
                        after[end] = (score, owners + (owner,) * (end - begin))
                    score += scores[end] if end < num_frames else 0
            reached = after
        return reached.get(num_frames)

    found, align = {}, cache(align)
    agenda = [((), (), (), 0.0)]
    while agenda:
        words, said, word_phones, before = agenda.pop()
        for pause, chance in (((), 1 - SILENCE), (("SIL",), SILENCE)):
            phones, lexicon = said + pause, before + math.log(chance)
            if len(phones) > limit:
                continue
            if aligned := align(phones):
                acoustic, owners = aligned
                score = acoustic + lm_scale * lexicon
                if words not in found or score > found[words].score:
                    frames = [[t for t, i in enumerate(owners) if i in own] for own in word_phones]
                    spans = [(own[0], own[-1] + 1) for own in frames]
                    found[words] = Best(score, acoustic, lexicon, spans)
            for word, tokens, probability in LEXICON[:-1]:
                indexes = range(len(phones), len(phones) + len(tokens))
                longer = (*words, word), phones + tokens, (*word_phones, indexes)
                agenda.append((*longer, lexicon + math.log(probability)))
    return found


def paths(lattice):
    """The arcs of every path."""
    done, open_paths = [], [((), 0)]
    while open_paths:
        arcs, state = open_paths.pop()
        if state == lattice.num_states - 1:
            done.append(list(arcs))
        open_paths += [((*arcs, a), lattice.dst[a]) for a in np.flatnonzero(lattice.src == state)]
    return done


def sentences(lattice):
    """Word sequence -> its path, which must be its only one."""
    found = [lattice.path(arcs, lattice.scores()) for arcs in paths(lattice)]
    assert len({path.words for path in found}) == len(found)
    return {path.words: path for path in found}
