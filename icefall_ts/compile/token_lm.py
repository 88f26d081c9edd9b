"""The token n-gram of the denominator graph: P.fst.txt.

The model is Witten-Bell's, interpolated. With c(h) events after a history h, of d(h) kinds,

    P(w | h) = c(h, w) / (c(h) + d(h))  +  d(h) / (c(h) + d(h)) * P(w | shorter h).

Forward-backward sums over every path, so it takes a back-off arc even where the n-gram has an
arc of its own. A token's arc therefore carries the first term alone. What leaves each state,
back-off arc and final weight included, then sums to one, and so do all token sequences.
"""

import logging
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from icefall_ts.compile.special_words import SENTENCE_MARKS, SILENCE_WORD
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.lexicon import Pronunciation, read_lexicon
from icefall_ts.formats.openfst import Fst, write_fst
from icefall_ts.formats.symbols import read_symbols
from icefall_ts.formats.word_table import WordTable
from icefall_ts.progress import progress_if_slow
from icefall_ts.trees import Alignment

logger = logging.getLogger(__name__)

_EDGE = 0  # The start of an utterance in a history, and its end as a prediction.
_TOKENS_AT_ONCE = 1 << 16

_Table = tuple[np.ndarray, np.ndarray]


def token_sequences(
    lang_dir: PathLike,
    texts: Iterable[str],
    oov: str = "<UNK>",
    silence_between: float = 0.2,
    silence_at_edges: float = 0.8,
    seed: int = 0,
) -> list[list[int]]:
    """Token ids for transcripts that have no alignment yet.

    Each word takes one of its pronunciations at random. If the lexicon has the word !SIL, that
    is put between words and at the two edges with the given probabilities. <s> and </s> are
    no words.
    """
    return list(spell_texts(lang_dir, texts, oov, silence_between, silence_at_edges, seed))


def spell_texts(
    lang_dir: PathLike,
    texts: Iterable[str],
    oov: str = "<UNK>",
    silence_between: float = 0.2,
    silence_at_edges: float = 0.8,
    seed: int = 0,
) -> Iterator[list[int]]:
    """The `token_sequences`, one at a time."""
    if not (0 <= silence_between <= 1 and 0 <= silence_at_edges <= 1):
        raise InputError("silence_between and silence_at_edges are probabilities, from 0 to 1")
    ids = read_symbols(Path(lang_dir, "tokens.txt"))
    spellings: WordTable[list[list[int]]] = WordTable()
    weights: dict[str, list[float]] = defaultdict(list)
    for word, tokens, probability in _lang_lexicon(Path(lang_dir)):
        if not all(token in ids for token in tokens):
            raise InputError(f"{lang_dir}: tokens.txt does not spell {word!r}: {list(tokens)}")
        spellings.setdefault(word, []).append([ids[token] for token in tokens])
        weights[word].append(probability)
    pause = spellings.get(SILENCE_WORD, [[]])[0]
    draw, unknown = random.Random(seed), Counter[str]()
    num_words = 0
    for text in progress_if_slow(texts, "spelling", unit="utterance"):
        sequence: list[int] = []
        for word in spellings.words_of(text):
            if word in SENTENCE_MARKS and word not in spellings:
                continue
            num_words += 1
            if word not in spellings:
                if oov not in spellings:
                    raise InputError(f"{lang_dir}: the lexicon has neither {word!r} nor {oov!r}")
                unknown[word] += 1
                word = spellings.spelling(oov)
            if draw.random() < (silence_between if sequence else silence_at_edges):
                sequence += pause
            options = spellings[word]
            sequence += draw.choices(options, weights[word])[0] if options[1:] else options[0]
        yield sequence + pause if draw.random() < silence_at_edges else sequence
    if unknown:
        _report_unknown(unknown, num_words, spellings, oov)


def _report_unknown(unknown: Counter[str], num_words: int, known: Iterable[str], oov: str) -> None:
    folded = {word.casefold(): word for word in known}
    recased = Counter({word: n for word, n in unknown.items() if word.casefold() in folded})
    if 2 * recased.total() > num_words:
        word = recased.most_common(1)[0][0]
        raise InputError(
            f"the transcripts are in another letter case than the lexicon: they have {word!r} "
            f"where it has {folded[word.casefold()]!r}; convert one of the two"
        )
    logger.warning(
        "%d words of the transcripts are not in the lexicon (%.1f%%), and count as %s; most "
        "often: %s",
        *(unknown.total(), 100 * unknown.total() / num_words, oov),
        ", ".join(word for word, _ in unknown.most_common(5)),
    )


def _lang_lexicon(lang_dir: Path) -> list[Pronunciation]:
    if (lang_dir / "lexiconp.txt").exists():
        return read_lexicon(lang_dir / "lexiconp.txt")
    return read_lexicon(lang_dir / "lexicon.txt", literal=True)


def write_token_lm(
    lang_dir: PathLike,
    sequences: Iterable[Sequence[int] | np.ndarray | Alignment],
    order: int = 2,
    min_count: int = 1,
) -> None:
    """Estimate a back-off n-gram and write it as `lang_dir`/P.fst.txt.

    Every token has some probability after every history, so every transcript has a path.

    Args:
        sequences: one for each utterance: token ids, or an alignment.
        order: the n of the n-gram.
        min_count: an n-gram of two or more tokens that is rarer gives its share to the back-off.
    """
    if order < 1 or min_count < 1:
        raise InputError(f"order and min_count must be at least 1, not {order} and {min_count}")
    table = read_symbols(Path(lang_dir, "tokens.txt"))
    if "#0" not in table:
        raise InputError(f"{Path(lang_dir, 'tokens.txt')}: lacks #0, the label of back-off arcs")
    back_off = table["#0"]
    counts = _NgramCounts(back_off, order)
    for number, sequence in enumerate(sequences):
        ids = np.asarray(sequence.phones if isinstance(sequence, Alignment) else sequence)
        if ids.ndim != 1 or (
            ids.size and (ids.dtype.kind not in "iu" or ids.min() < 1 or ids.max() >= back_off)
        ):
            raise InputError(
                f"sequence {number} must hold token ids from 1 to {back_off - 1}; "
                "token_sequences() makes them from transcripts"
            )
        counts.add(ids)
    tables = counts.tables()
    if not len(tables[0][0]):
        raise InputError("a token language model needs at least one utterance")
    write_fst(Path(lang_dir, "P.fst.txt"), _estimate(tables, back_off, min_count))


class _NgramCounts:
    """Counts in memory that grows with the distinct n-grams, and not with the text.

    An n-gram is the number whose digits in `base` are its tokens. So `gram // base` is its history,
    and `gram % base**k` its last k tokens. _EDGE may stand only first or last.
    """

    def __init__(self, base: int, order: int) -> None:
        self._base = base
        self._dtype = np.int64 if base**order < 2**63 else object
        self._tables = [(np.zeros(0, self._dtype), np.zeros(0))] * order
        self._waiting: list[np.ndarray] = []
        self._num_waiting = 0

    def add(self, tokens: np.ndarray) -> None:
        self._waiting.append(tokens.astype(np.int32))
        self._num_waiting += len(tokens) + 1
        if self._num_waiting > max(_TOKENS_AT_ONCE, len(self._tables[-1][0]) // 4):
            self._count_waiting()

    def tables(self) -> list[_Table]:
        """For n = 1, 2, ...: the distinct n-grams, sorted, and the count of each."""
        self._count_waiting()
        return self._tables

    def _count_waiting(self) -> None:
        edge = np.array([_EDGE])
        stream = np.concatenate([edge, *(p for ids in self._waiting for p in (ids, edge))])
        self._waiting, self._num_waiting = [], 0
        ends = np.arange(1, len(stream))  # The positions of the predicted tokens.
        grams = stream[ends].astype(self._dtype)
        for n, table in enumerate(self._tables, start=1):
            if n > 2:  # No history reaches back beyond the start of its utterance.
                has_more = stream[ends - n + 2] != _EDGE
                ends, grams = ends[has_more], grams[has_more]
            if n > 1:
                grams = grams + stream[ends - n + 1].astype(self._dtype) * self._base ** (n - 1)
            self._tables[n - 1] = _merged(table, np.unique(grams, return_counts=True))


def _merged(first: _Table, second: _Table) -> _Table:
    grams, places = np.unique(np.concatenate([first[0], second[0]]), return_inverse=True)
    return grams, np.bincount(places, np.concatenate([first[1], second[1]]), len(grams))


def _estimate(tables: Sequence[_Table], back_off: int, min_count: int) -> Fst:
    """From the tables of `_NgramCounts`, whose base is `back_off`: tokens are the ids below it."""
    histories: list[np.ndarray] = []  # Those that have a state, by length. State 0 has none.

    def state_after(grams: np.ndarray, length: int) -> np.ndarray:
        """The state of the longest history that each ends in, of at most `length` tokens."""
        states, first_state = np.zeros(len(grams), dtype=np.int64), 1
        for size, known in enumerate(histories[:length], start=1):
            ends = grams % back_off**size
            places = np.searchsorted(known, ends).clip(max=len(known) - 1)
            states = np.where(known[places] == ends, first_state + places, states)
            first_state += len(known)
        return states

    # State 0 has add-one probabilities.
    tokens, (unigrams, counts) = np.arange(back_off), tables[0]
    seen = np.bincount(unigrams.astype(np.int64), counts, minlength=back_off) + 1.0
    token_arcs = [(np.zeros_like(tokens), tokens, seen / seen.sum())]  # src, n-gram, probability
    num_states, arcs = 1, []  # src, dst, token, probability

    for length, (grams, counts) in enumerate(tables[1:], start=1):
        kept = counts >= min_count
        if not kept.any():
            break
        distinct, owner = np.unique(grams // back_off, return_inverse=True)
        total = np.bincount(owner, weights=counts + 1.0)
        direct = np.bincount(owner, weights=counts * kept)
        has_state = direct > 0
        state_of = num_states + np.cumsum(has_state) - 1
        histories.append(distinct[has_state])
        num_states += len(histories[-1])

        states, shorter = state_of[has_state], state_after(histories[-1], length - 1)
        rest = 1 - direct[has_state] / total[has_state]
        arcs.append((states, shorter, np.full_like(states, back_off), rest))
        token_arcs.append((state_of[owner[kept]], grams[kept], counts[kept] / total[owner[kept]]))

    for n, (src, grams, probability) in enumerate(token_arcs, start=1):
        arcs.append((src, state_after(grams, n), (grams % back_off).astype(np.int64), probability))
    (start,) = state_after(np.array([_EDGE]), 1)

    src, dst, token, probability = map(np.concatenate, zip(*arcs))
    renumber = np.arange(num_states)
    renumber[[0, start]] = start, 0  # Start in state 0.
    src, dst, cost = renumber[src], renumber[dst], np.round(-np.log(probability), 7)
    final_cost = np.full(num_states, np.inf)
    final_cost[src[token == _EDGE]] = cost[token == _EDGE]
    rows = np.lexsort((token, src))
    rows = rows[token[rows] != _EDGE]
    output = np.where(token == back_off, 0, token)
    return Fst(src[rows], dst[rows], token[rows], output[rows], cost[rows], final_cost, 0)
