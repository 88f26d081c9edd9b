"""Back-off n-gram language models in the ARPA format."""

import math
import re
import struct
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np

from icefall_ts.errors import InputError
from icefall_ts.formats.files import (
    PathLike,
    read_verbatim,
    split_fields,
    verbatim_lines,
    write_text,
)
from icefall_ts.formats.word_table import WordTable
from icefall_ts.progress import progress_if_slow

BEGIN, END = "<s>", "</s>"

History = tuple[int, ...]
"""The ids of the latest words, as far back as the model can tell them apart."""

_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_LN_10 = math.log(10)
_NEVER = -99.0  # How toolkits write the log of zero.


class ArpaModel:
    """An n-gram model, which `read_arpa` makes. Its scores are natural logs.

    Attributes:
        words: the vocabulary; an index is a word's id.
        ngrams: for each order n, the word ids [N, n] of its n-grams, sorted. The first n - 1
            words of each are an n-gram too.
        log_probs, backoffs: for each order, [N].
    """

    def __init__(
        self,
        words: Sequence[str],
        ngrams: Sequence[np.ndarray],
        log_probs: Sequence[np.ndarray],
        backoffs: Sequence[np.ndarray],
    ) -> None:
        self.words = tuple(words)
        self.ngrams, self.log_probs, self.backoffs = list(ngrams), list(log_probs), list(backoffs)
        self._keys = [_keys(rows) for rows in self.ngrams]

    @property
    def order(self) -> int:
        return len(self.ngrams)

    @cached_property
    def ids(self) -> WordTable[int]:
        return WordTable({word: index for index, word in enumerate(self.words)})

    @property
    def start(self) -> History:
        """The history at the start of a sentence."""
        return (self.ids[BEGIN],)[: self.order - 1]

    def word_id(self, word: str) -> int:
        """The id of a word, or else that of <unk>, or else that of <UNK>."""
        for name in (word, "<unk>", "<UNK>"):
            if name in self.ids:
                return self.ids[name]
        raise InputError(f"the language model has neither {word!r} nor <unk> to stand for it")

    def step(self, history: History, word: int) -> tuple[float, History]:
        """log P(word | history), and the history that follows."""
        return next(self.routes(history, word))

    def routes(self, history: History, word: int) -> Iterator[tuple[float, History]]:
        """Each n-gram that gives the word, longest first, as `step` would return it.

        The model takes the first. A graph, whose back-off arcs are always open, takes any.
        """
        backed_off = 0.0
        for first in range(len(history) + 1):
            context = history[first:]
            ngram = (*context, word)
            if (row := self._find(ngram)) >= 0:
                following = ngram[len(ngram) == self.order :]
                while following and self._find(following) < 0:
                    following = following[1:]
                yield backed_off + float(self.log_probs[len(context)][row]), following
            if context and (row := self._find(context)) >= 0:
                backed_off += float(self.backoffs[len(context) - 1][row])

    def log_prob(self, words: Sequence[str]) -> float:
        """The log probability of a sentence, its end included."""
        total, history = 0.0, self.start
        for word in (*words, END):
            score, history = self.step(history, self.word_id(word))
            total += score
        return total

    def _find(self, ngram: History) -> int:
        keys, key = self._keys[len(ngram) - 1], struct.pack(f">{len(ngram)}I", *ngram)
        row = int(keys.searchsorted(np.void(key)))
        return row if row < len(keys) and keys[row].tobytes() == key else -1

    def __repr__(self) -> str:
        return f"ArpaModel({len(self.words)} words, n-grams {[len(n) for n in self.ngrams]})"


def read_arpa(path: PathLike) -> ArpaModel:
    """Read an ARPA file, plain or gzip. Any text before the line `\\data\\` is a comment.

    Words stay exactly as they are written, and only spaces and tabs separate them.
    """
    numbered = verbatim_lines(read_verbatim(path))
    lines = iter(progress_if_slow(numbered, "reading the language model", unit="line"))
    if not any(line == "\\data\\" for _, line in lines):
        raise InputError(f"{path}: not an ARPA language model: it has no line `\\data\\`")
    counts: list[int] = []
    number, line = _next_line(lines, path)
    while (match := _COUNT.fullmatch(line)) and int(match[1]) == len(counts) + 1:
        counts.append(int(match[2]))
        number, line = _next_line(lines, path)
    if not counts:
        raise InputError(f"{path}:{number}: expected `ngram 1=COUNT`, found {line[:80]!r}")

    ids: dict[str, int] = {}
    tables: list[tuple[np.ndarray, np.ndarray]] = []
    for order, count in enumerate(counts, start=1):
        rows, scores = np.zeros((0, order), np.int32), np.zeros((0, 2))
        heading = number
        if line == f"\\{order}-grams:":
            rows, scores, number, line = _read_section(lines, order, ids, path)
        elif count:
            raise InputError(f"{path}:{number}: expected `\\{order}-grams:`, found {line[:80]!r}")
        if len(rows) != count:
            raise InputError(
                f"{path}:{heading}: the header declares {count} {order}-grams, but there are "
                f"{len(rows)}"
            )
        tables.append((rows, scores))
    if line != "\\end\\":
        raise InputError(f"{path}:{number}: expected `\\end\\`, found {line[:80]!r}")
    for marker in (BEGIN, END):
        if marker not in ids:
            raise InputError(f"{path}: the language model has no 1-gram for {marker}")
    return _complete(list(ids), tables)


def read_arpa_words(path: PathLike) -> list[str]:
    """The vocabulary of an ARPA file that `read_arpa` accepts, without parsing its n-grams."""
    lines = (line for _, line in verbatim_lines(read_verbatim(path)))
    for heading in ("\\data\\", "\\1-grams:"):
        next((line for line in lines if line == heading), None)
    return [split_fields(line)[1] for line in takewhile(lambda line: line[0] != "\\", lines)]


def write_arpa(path: PathLike, model: ArpaModel) -> None:
    """Write an ARPA file, compressed if its name ends in .gz."""
    lines = ["\\data\\", *(f"ngram {n.shape[1]}={len(n)}" for n in model.ngrams)]
    for rows, log_probs, backoffs in zip(model.ngrams, model.log_probs, model.backoffs):
        lines += ["", f"\\{rows.shape[1]}-grams:"]
        scores = np.stack([log_probs, backoffs], axis=1) / _LN_10
        for row, (log_prob, backoff) in zip(rows.tolist(), scores.tolist()):
            text = " ".join([model.words[word] for word in row])
            lines.append(f"{log_prob:.9g}\t{text}" + (f"\t{backoff:.9g}" if backoff else ""))
    write_text(path, "\n".join([*lines, "", "\\end\\", ""]))


def _next_line(lines: Iterator[tuple[int, str]], path: PathLike) -> tuple[int, str]:
    for numbered in lines:
        return numbered
    raise InputError(f"{path}: truncated language model: it ends before `\\end\\`")


def _read_section(
    lines: Iterator[tuple[int, str]], order: int, ids: dict[str, int], path: PathLike
) -> tuple[np.ndarray, np.ndarray, int, str]:
    """Sorted word ids [N, order], their (log_prob, backoff) [N, 2], and the line after them."""
    words, values, numbers = array("i"), array("d"), array("q")
    while not (numbered := _next_line(lines, path))[1].startswith("\\"):
        number, line = numbered
        fields = split_fields(line)
        try:
            log_prob = float(fields[0])
            (backoff,) = map(float, fields[order + 1 :] or ("0",))
            if len(fields) <= order or not (log_prob < -_NEVER and backoff < -_NEVER):
                raise ValueError
            if order == 1:
                ids.setdefault(fields[1], len(ids))
            words.extend([ids[word] for word in fields[1 : order + 1]])
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected a log probability, {order} word(s) and perhaps a "
                f"back-off weight, found {line[:80]!r}"
            ) from None
        except KeyError as error:
            raise InputError(f"{path}:{number}: the word {error} has no 1-gram") from None
        values.extend((log_prob, backoff))
        numbers.append(number)
    rows = np.array(words, dtype=np.int32).reshape(-1, order)
    ranked = np.lexsort(rows.T[::-1])
    rows = rows[ranked]
    for twin in np.flatnonzero((rows[1:] == rows[:-1]).all(axis=1))[:1]:
        raise InputError(
            f"{path}:{numbers[ranked[twin + 1]]}: repeats the n-gram of line "
            f"{numbers[ranked[twin]]}"
        )
    scores = np.maximum(np.array(values).reshape(-1, 2)[ranked], _NEVER) * _LN_10
    return rows, scores, *numbered


def _complete(words: list[str], tables: list[tuple[np.ndarray, np.ndarray]]) -> ArpaModel:
    """Restore the prefixes that pruning took from longer n-grams. No probability changes."""
    for order in range(len(tables) - 1, 1, -1):
        rows, scores = tables[order - 1]
        rows = np.concatenate([rows, tables[order][0][:, :-1]])
        _, first = np.unique(_keys(rows), return_index=True)
        scores = np.concatenate([scores, [[np.nan, 0.0]]])
        tables[order - 1] = rows[first], scores[np.minimum(first, len(scores) - 1)]
    tables[-1][1][:, 1] = 0.0  # Nothing backs off from the highest order.
    ngrams = [rows for rows, _ in tables]
    model = ArpaModel(words, ngrams, *([s[:, k].copy() for _, s in tables] for k in (0, 1)))
    for rows, log_probs in zip(model.ngrams, model.log_probs):
        for row in np.flatnonzero(np.isnan(log_probs)):
            *history, word = rows[row].tolist()
            log_probs[row] = list(model.routes(tuple(history), word))[1][0]
    return model


def _keys(rows: np.ndarray) -> np.ndarray:
    """[N]: each row of word ids as one value, which sorts as the row does."""
    return np.ascontiguousarray(rows, dtype=">u4").view(f"V{4 * rows.shape[1]}")[:, 0]
