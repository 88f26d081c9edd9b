"""The words that a decoder can say, and how each is said."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.compile.lang import Lang
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.lexicon import read_lexicon
from icefall_ts.formats.word_table import WordTable

Arc = tuple[int, int, int, int, float]
"""src, dst, token or EPSILON, ending or -1, log weight."""


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """A lexicon in token ids, with its optional silence.

    An *ending* says what has just been said: 2 p is pronunciation p, and 2 p + 1 is the same with
    silence after it. Pronunciation 0 has no word and no tokens, and begins every utterance.

    Attributes:
        tokens: symbols by id.
        word_ids: the table of words.txt.
        pronunciations: (word, token ids, log probability).
        silence: the token that may come before, between and after words, or 0.
    """

    tokens: tuple[str, ...]
    word_ids: Mapping[str, int]
    pronunciations: tuple[tuple[str, tuple[int, ...], float], ...]
    silence: int = 0
    silence_probability: float = 0.0

    @classmethod
    def from_lang(cls, lang_dir: PathLike) -> "Vocabulary":
        """Read lexiconp.txt, or else lexicon.txt. L.pt tells what optional silence there is."""
        lang = Lang(lang_dir)
        path = Path(lang_dir, "lexiconp.txt")
        path = path if path.exists() else path.with_name("lexicon.txt")
        ids = WordTable({token: index for index, token in enumerate(lang.tokens) if index})
        words = WordTable(lang.words)
        entries: list[tuple[str, tuple[int, ...], float]] = [("", (), 0.0)]
        for word, tokens, probability in read_lexicon(path, literal=path.name == "lexicon.txt"):
            if not words.get(word):
                raise InputError(f"{path}: the word {word!r} is not in words.txt")
            for token in tokens:
                if token not in ids:
                    raise InputError(f"{path}: {word!r} has {token!r}, no token of tokens.txt")
            token_ids = tuple(ids[token] for token in tokens)
            entries.append((words.spelling(word), token_ids, math.log(probability)))
        silence, probability = optional_silence(lang)
        return cls(tuple(lang.tokens), lang.words, tuple(entries), silence, probability)

    @cached_property
    def variants(self) -> WordTable[list[int]]:
        """The pronunciations of each word."""
        found: WordTable[list[int]] = WordTable()
        for index, (word, _, _) in enumerate(self.pronunciations[1:], start=1):
            found.setdefault(word, []).append(index)
        return found

    @cached_property
    def word_lengths(self) -> np.ndarray:
        """[endings]: the number of tokens in the word."""
        return np.repeat([len(tokens) for _, tokens, _ in self.pronunciations], 2).astype(np.int64)

    @cached_property
    def ending_lengths(self) -> np.ndarray:
        """[endings]: the number of tokens, silence included."""
        return self.word_lengths + np.arange(len(self.word_lengths)) % 2

    @cached_property
    def ending_words(self) -> np.ndarray:
        """[endings]: the id of the word, or 0."""
        return np.repeat([0, *(self.word_ids[word] for word, _, _ in self.pronunciations[1:])], 2)

    @property
    def pause_weights(self) -> tuple[float, float]:
        """The log probabilities of no silence and of silence, wherever it may come."""
        chance = self.silence_probability
        return math.log1p(-chance), math.log(chance) if chance else -math.inf

    def spell(self, pronunciation: int, src: int, dst: int, spare: int) -> tuple[list[Arc], int]:
        """Arcs that say a pronunciation, by states numbered from `spare`; and the next spare."""
        _, tokens, weight = self.pronunciations[pronunciation]
        arcs: list[Arc] = []
        for token in tokens:
            arcs.append((src, spare, token, -1, weight))
            src, spare, weight = spare, spare + 1, 0.0
        arcs.append((src, dst, EPSILON, 2 * pronunciation, self.pause_weights[0]))
        if self.silence:
            arcs.append((src, spare, self.silence, -1, self.pause_weights[1]))
            arcs.append((spare, dst, EPSILON, 2 * pronunciation + 1, 0.0))
            spare += 1
        return arcs, spare

    def check_endings(self, endings: np.ndarray, graph: Graph) -> None:
        """Raise unless `endings` holds one of our endings, or -1, for each arc."""
        if endings.shape != (graph.num_arcs,) or endings.dtype.kind != "i":
            raise InputError(f"expected an ending for each of {graph.num_arcs} arcs")
        if endings.min(initial=0) < -1 or endings.max(initial=0) >= len(self.ending_words):
            raise InputError("an arc names a pronunciation that the vocabulary lacks")

    def to_fields(self) -> dict[str, Any]:
        """The vocabulary as fields of an archive."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Vocabulary":
        """The vocabulary among the fields of an archive."""
        entries = tuple((str(w), tuple(t), float(p)) for w, t, p in stored["pronunciations"])
        if not all(word in stored["word_ids"] for word, _, _ in entries[1:]):
            raise InputError("a pronunciation's word has no id")
        silence, probability = int(stored["silence"]), float(stored["silence_probability"])
        return cls(tuple(stored["tokens"]), stored["word_ids"], entries, silence, probability)


def optional_silence(lang: Lang) -> tuple[int, float]:
    """The silence token and its probability, from the two ways in which L may begin."""
    fst = lang.transducer
    first = np.flatnonzero(fst.src == fst.start)
    if len(first) != 2 or fst.olabel[first].any():
        return 0, 0.0
    for arc in first:
        # Silence is on this arc, or on the only arc after it.
        onward = [arc] if fst.ilabel[arc] else np.flatnonzero(fst.src == fst.dst[arc])
        if len(onward) == 1 and fst.ilabel[onward[0]] > 0 and not fst.olabel[onward[0]]:
            return int(fst.ilabel[onward[0]]), math.exp(-fst.cost[arc])
    return 0, 0.0
