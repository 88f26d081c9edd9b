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
from collections.abc import Iterable, Sequence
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
    draw, sequences, unknown = random.Random(seed), [], Counter[str]()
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
        sequences.append(sequence + pause if draw.random() < silence_at_edges else sequence)
    if unknown:
        _report_unknown(unknown, num_words, spellings, oov)
    return sequences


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
    parts = [np.array([_EDGE])]
    for number, sequence in enumerate(sequences):
        ids = np.asarray(sequence.phones if isinstance(sequence, Alignment) else sequence)
        if ids.ndim != 1 or (
            ids.size and (ids.dtype.kind not in "iu" or ids.min() < 1 or ids.max() >= back_off)
        ):
            raise InputError(
                f"sequence {number} must hold token ids from 1 to {back_off - 1}; "
                "token_sequences() makes them from transcripts"
            )
        parts += [ids.astype(np.int64), parts[0]]
    if len(parts) == 1:
        raise InputError("a token language model needs at least one utterance")
    fst = _estimate(np.concatenate(parts), back_off, order, min_count)
    write_fst(Path(lang_dir, "P.fst.txt"), fst)


def _estimate(stream: np.ndarray, back_off: int, order: int, min_count: int) -> Fst:
    """`stream` is all utterances with _EDGE around each. Tokens are the ids below `back_off`."""
    events = np.arange(1, len(stream))  # The positions of the predicted tokens.
    history = stream[events - 1]
    # For each position, the state of the longest history so far that ends there.
    state_after = np.zeros(len(stream), dtype=np.int64)
    num_states, arcs = 1, []  # src, dst, token, probability

    # State 0 has no history, and add-one probabilities.
    tokens = np.arange(back_off)
    seen = np.bincount(stream[events], minlength=back_off) + 1.0
    src, token, probability = np.zeros_like(tokens), tokens, seen / seen.sum()
    position = np.full(back_off, len(stream) - 1)  # No history ends at the last position.
    position[stream[:-1]] = np.arange(len(stream) - 1)

    for _ in range(1, order):
        grams, first, gram_of_event, counts = np.unique(
            history * back_off + stream[events],
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        kept, owner = counts >= min_count, grams // back_off
        if not kept.any():
            break
        total = np.bincount(owner, weights=counts + 1.0)
        direct = np.bincount(owner, weights=counts * kept)
        (owners,) = np.nonzero(direct)
        state_of = np.full(len(total), -1)
        state_of[owners] = num_states + np.arange(len(owners))
        num_states += len(owners)

        example = np.zeros(len(total), dtype=np.int64)
        example[owner] = events[first] - 1
        shorter, rest = state_after[example[owners]], 1 - direct[owners] / total[owners]
        arcs.append((state_of[owners], shorter, np.full_like(owners, back_off), rest))

        # The n-grams of the order below lead to the states that were just made.
        is_state = state_of[history] >= 0
        state_after[events[is_state] - 1] = state_of[history[is_state]]
        arcs.append((src, state_after[position], token, probability))
        src, token, position = state_of[owner[kept]], grams[kept] % back_off, events[first[kept]]
        probability = counts[kept] / total[owner[kept]]

        going_on = stream[events] != _EDGE
        events, history = events[going_on] + 1, gram_of_event[going_on]
    arcs.append((src, state_after[position], token, probability))

    src, dst, token, probability = map(np.concatenate, zip(*arcs))
    renumber = np.arange(num_states)
    renumber[[0, state_after[0]]] = state_after[0], 0  # Start in state 0.
    src, dst, cost = renumber[src], renumber[dst], np.round(-np.log(probability), 7)
    final_cost = np.full(num_states, np.inf)
    final_cost[src[token == _EDGE]] = cost[token == _EDGE]
    rows = np.lexsort((token, src))
    rows = rows[token[rows] != _EDGE]
    output = np.where(token == back_off, 0, token)
    return Fst(src[rows], dst[rows], token[rows], output[rows], cost[rows], final_cost, 0)
