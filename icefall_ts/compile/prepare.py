"""Write lang directories in icefall's layout, without k2."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from icefall_ts.compile.lang import Lang
from icefall_ts.compile.pieces import PieceModel, sample_for_training, train_pieces
from icefall_ts.compile.special_words import (
    NOISE_WORD,
    SENTENCE_MARKS,
    SILENCE_WORD,
    is_silence_tag,
    is_tag,
    silence_token,
    unknown_tokens,
)
from icefall_ts.compile.vocabulary import optional_silence
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, is_one_field, normalise, read_bytes, write_bytes
from icefall_ts.formats.lexicon import Pronunciation, read_lexicon, write_lexicon
from icefall_ts.formats.symbols import read_symbols, write_symbols
from icefall_ts.formats.tensors import write_tensors

_RESERVED_WORD = re.compile(r"<eps>|<s>|</s>|#\d+")
_RESERVED_TOKEN = re.compile(r"<eps>|#\d*|##")


def prepare_phone_lang(
    lang_dir: PathLike,
    lexicon: PathLike | Iterable[Pronunciation],
    silence: str | None = "SIL",
    silence_probability: float = 0.5,
    oov: str = "<UNK>",
    oov_token: str = "SPN",
    extends: PathLike | None = None,
) -> None:
    """Write a lang directory, all but P.fst.txt, from a lexicon.

    Args:
        lexicon: a file or its entries. A word may have several pronunciations.
        silence: the token that may come before, between and after words; None for no such token.
            A lexicon with a silence of its own, as in `!SIL sil`, gives that in place of SIL.
        silence_probability: how likely it is at each of those places.
        oov: the word that stands for unknown words. If the lexicon lacks it, it is said as the
            lexicon's own unknown word, such as `<unk> spn`, or else as `oov_token`.
        extends: a lang directory to which the lexicon only adds words. Its optional silence is
            kept as it is, so that the tokens stay those that a model was trained with.
    """
    if not 0 <= silence_probability < 1:
        raise InputError(f"silence_probability must be in [0, 1), not {silence_probability}")
    entries = read_lexicon(lexicon) if isinstance(lexicon, str | os.PathLike) else list(lexicon)
    if not entries:
        raise InputError("the lexicon holds no pronunciations")
    if not silence_probability:
        silence = None
    elif extends is not None:
        trained = Lang(extends)
        token, _ = optional_silence(trained)
        silence = trained.tokens[token] if token else None
    elif silence:
        silence = silence_token(entries, silence)
    known, unknown = {entry.word for entry in entries}, unknown_tokens(entries, oov_token)
    fillers: dict[str, tuple[str, ...]] = {SILENCE_WORD: (silence,)} if silence else {}
    if oov not in known:
        fillers |= {NOISE_WORD: unknown, oov: unknown}
    entries[:0] = [Pronunciation(w, said) for w, said in fillers.items() if w not in known]
    tokens = {token for entry in entries for token in entry.tokens} | {silence or ""}
    table = ["<eps>", *sorted(tokens - {""})]
    _write_lang(Path(lang_dir), entries, table, [], silence, silence_probability)


def grapheme_lexicon(words: Iterable[str], silence: str = "SIL") -> list[Pronunciation]:
    """Spell each word by its characters.

    A tag such as <UNK> or [noise] is the token SPN, and one such as <sil> is `silence`.
    """

    def spell(word: str) -> tuple[str, ...]:
        if is_tag(word):
            return (silence if is_silence_tag(word) else "SPN",)
        return tuple("<hash>" if letter == "#" else letter for letter in normalise(word))

    distinct = set(words) - {SILENCE_WORD, *SENTENCE_MARKS}
    return [Pronunciation(word, spell(word)) for word in sorted(distinct)]


def prepare_bpe_lang(
    lang_dir: PathLike,
    texts: Iterable[str],
    vocab_size: int = 500,
    model: PathLike | None = None,
    words: Iterable[str] = (),
    oov: str = "<UNK>",
) -> None:
    """Write a lang directory of sentencepiece units, all but P.fst.txt.

    Args:
        texts: transcripts. They give the words, and train the model, all but tags such as [noise].
        vocab_size: the number of tokens, with <blk>, <sos/eos> and <unk>.
        model: a bpe.model to use instead of training one. Words that it cannot spell are logged,
            and are an error if they are most of the transcripts.
        words: further words for the lexicon, such as those of the language model.
    """
    specials = [SILENCE_WORD, NOISE_WORD, oov]
    no_words = {*specials, *SENTENCE_MARKS}
    sentences, counts = [], Counter[str]()
    for text in texts:
        spoken = [word for word in normalise(text).split() if word not in no_words]
        counts.update(spoken)
        if model is None:
            sentences.append(" ".join(spoken))
    counts.update(dict.fromkeys(set(words) - no_words, 0))
    if not counts:
        raise InputError("the transcripts hold no words")
    if model is None:
        tags = set(filter(is_tag, counts))
        sample = (each.split() for each in sample_for_training(sentences, +counts))
        proto = train_pieces(([w for w in each if w not in tags] for each in sample), vocab_size)
    else:
        proto = read_bytes(model)
    pieces = PieceModel(proto, model or "the BPE model")
    entries = [*pieces.lexicon(counts), Pronunciation(oov, pieces.unknown)]
    _write_lang(Path(lang_dir), entries, pieces.tokens, specials, None, 0)
    write_bytes(Path(lang_dir, "bpe.model"), proto)


def _write_lang(
    lang_dir: Path,
    entries: list[Pronunciation],
    table: list[str],
    other_words: list[str],
    silence: str | None,
    silence_probability: float,
) -> None:
    _check(entries, table[0])
    marked = _disambiguate(entries, silence)
    marks = {entry.tokens[-1] for entry in marked} - set(table)
    # Where a longer word starts with silence, one more mark follows the optional silence.
    mark_pause = any(entry.tokens[0] == silence and entry.tokens[1:] for entry in entries)
    marks_needed = 1 + len(marks) + mark_pause
    tokens = _numbered([*table, *(f"#{index}" for index in range(marks_needed))])
    vocabulary = sorted({entry.word for entry in entries}.union(other_words))
    words = _numbered(["<eps>", *vocabulary, "#0", "<s>", "</s>"])
    likeliest = sorted(entries, key=lambda entry: -entry.probability)[::-1]
    unique = {entry.word: entry for entry in likeliest}

    # icefall prefers its cached Linv.pt to L.pt, and P is written in token ids.
    stale = ["Linv.pt", "lexiconp.txt"]
    if (lang_dir / "tokens.txt").exists() and read_symbols(lang_dir / "tokens.txt") != tokens:
        stale.append("P.fst.txt")
    for name in stale:
        (lang_dir / name).unlink(missing_ok=True)

    write_symbols(lang_dir / "tokens.txt", tokens)
    write_symbols(lang_dir / "words.txt", words)
    write_lexicon(lang_dir / "lexicon.txt", entries)
    write_lexicon(lang_dir / "lexicon_disambig.txt", marked)
    write_lexicon(lang_dir / "uniq_lexicon.txt", [unique[word] for word in sorted(unique)])
    if any(entry.probability != 1 for entry in entries):
        write_lexicon(lang_dir / "lexiconp.txt", entries, probabilities=True)
    pause = [silence] if silence else []
    marked_pause = [*pause, f"#{marks_needed - 1}"] if mark_pause else pause
    for name, transducer in {
        "L_disambig.pt": _transducer(
            marked, tokens, words, marked_pause, silence_probability, True
        ),
        "L.pt": _transducer(entries, tokens, words, pause, silence_probability, False),
    }.items():
        write_tensors(lang_dir / name, transducer)


def _numbered(symbols: Sequence[str]) -> dict[str, int]:
    return {symbol: index for index, symbol in enumerate(symbols)}


def _check(entries: list[Pronunciation], blank: str) -> None:
    for word, tokens, probability in entries:
        if _RESERVED_WORD.fullmatch(word):
            raise InputError(f"the word {word!r} is reserved; remove it from the lexicon or text")
        if not tokens or not all(map(is_one_field, (word, *tokens))):
            raise InputError(f"{word!r}: needs tokens, and no space in the word or in a token")
        for token in tokens:
            if token == blank or (blank == "<eps>" and _RESERVED_TOKEN.fullmatch(token)):
                raise InputError(f"{word!r}: the token {token!r} is reserved")
        if not 0 < probability <= 1:
            raise InputError(f"{word!r}: probability {probability} is not in (0, 1]")


def _disambiguate(entries: list[Pronunciation], silence: str | None) -> list[Pronunciation]:
    """End with #1, #2, ... each pronunciation that is repeated, or that begins another."""
    uses = Counter(entry.tokens for entry in entries)
    prefixes = {tokens[:end] for tokens in uses for end in range(1, len(tokens))}
    prefixes.add((silence or "",))
    given: Counter[tuple[str, ...]] = Counter()
    marked = []
    for entry in entries:
        if uses[entry.tokens] > 1 or entry.tokens in prefixes:
            given[entry.tokens] += 1
            entry = entry._replace(tokens=(*entry.tokens, f"#{given[entry.tokens]}"))
        marked.append(entry)
    return marked


def _transducer(
    entries: list[Pronunciation],
    tokens: Mapping[str, int],
    words: Mapping[str, int],
    pause: list[str],
    silence_probability: float,
    pass_back_off: bool,
) -> dict[str, torch.Tensor]:
    """L, from tokens to words, as k2.Fsa.as_dict() gives it.

    With optional silence, state 0 is the start, words leave state 1, and `pause` leaves state 2.
    Without, state 0 is all there is between words.
    """
    arcs: list[tuple[int, int, int, int, float]] = []  # src, dst, token, word, score
    hub, num_states, word_ends = 0, 1, [(0, 0.0)]
    if pause:
        hub, num_states = 1, 3
        word_ends = [(1, math.log1p(-silence_probability)), (2, math.log(silence_probability))]
        arcs += [(0, state, 0, 0, score) for state, score in word_ends]
    chains = [(2, pause, 0, 0.0, [(hub, 0.0)])] if pause else []
    chains += [(hub, list(t), words[word], math.log(p), word_ends) for word, t, p in entries]
    for state, symbols, word, score, ends in chains:
        for symbol in symbols[:-1]:
            arcs.append((state, num_states, tokens[symbol], word, score))
            state, num_states, word, score = num_states, num_states + 1, 0, 0.0
        arcs += [(state, end, tokens[symbols[-1]], word, score + more) for end, more in ends]
    if pass_back_off:
        arcs.append((hub, hub, tokens["#0"], words["#0"], 0.0))
    arcs.append((hub, num_states, -1, -1, 0.0))

    table = np.array(sorted(arcs, key=lambda arc: arc[0]))
    packed = table[:, :4].astype(np.int32)
    aux_labels = packed[:, 3].copy()
    packed[:, 3] = table[:, 4].astype(np.float32).view(np.int32)
    return {"arcs": torch.from_numpy(packed), "aux_labels": torch.from_numpy(aux_labels)}
