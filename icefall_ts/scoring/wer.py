"""Word and character error rates."""

import itertools
import logging
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from icefall_ts.errors import InputError
from icefall_ts.formats.files import normalise
from icefall_ts.formats.transcripts import Transcripts
from icefall_ts.scoring.markup import align_marked_up
from icefall_ts.scoring.word_edits import Pair, align_words, check_length

logger = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class ErrorCounts:
    """The errors of one system, counted from its alignments with the reference.

    Attributes:
        alignments: for each utterance, (reference word, hypothesis word) pairs. None stands for
            the absent word of an insertion or a deletion. A correct pair has equal words.
        missing: utterances that the hypotheses lack. Their words count as deletions.
        extra: utterances that the reference lacks. They are not scored.
    """

    alignments: Mapping[str, Sequence[Pair]] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    extra: tuple[str, ...] = ()

    @cached_property
    def confusions(self) -> Counter[Pair]:
        """How often each wrong pair occurs."""
        return Counter(p for pairs in self.alignments.values() for p in pairs if p[0] != p[1])

    @cached_property
    def words(self) -> int:
        """The length of the reference."""
        return sum(ref is not None for pairs in self.alignments.values() for ref, _ in pairs)

    @property
    def errors(self) -> int:
        return sum(self.confusions.values())

    @property
    def substitutions(self) -> int:
        return self.errors - self.insertions - self.deletions

    @property
    def insertions(self) -> int:
        return sum(count for (ref, _), count in self.confusions.items() if ref is None)

    @property
    def deletions(self) -> int:
        return sum(count for (_, hyp), count in self.confusions.items() if hyp is None)

    @property
    def wer(self) -> float:
        """Errors per 100 reference words; inf if there are errors but no words."""
        if not self.words:
            return math.inf if self.errors else 0.0
        return 100 * self.errors / self.words

    @property
    def utterances(self) -> int:
        return len(self.alignments)

    @property
    def wrong_utterances(self) -> int:
        return sum(any(ref != hyp for ref, hyp in pairs) for pairs in self.alignments.values())

    def __repr__(self) -> str:
        return (
            f"{self.wer:.2f}% [{self.errors} / {self.words}, {self.insertions} ins, "
            f"{self.deletions} del, {self.substitutions} sub]"
        )


def word_errors(
    ref: Transcripts,
    hyp: Transcripts,
    *,
    ignore_case: bool = False,
    sclite: bool = False,
    markup: bool = False,
) -> ErrorCounts:
    """Align each hypothesis with its reference. Utterances on one side only are logged.

    As in sclite, ids that differ only in letter case match.

    Args:
        ignore_case: compare in lower case.
        sclite: align by sclite's costs, which now and then give more errors than the fewest.
        markup: also read `(optional)` words and `{ one / other }` alternations, as sclite -D does.
    """
    return _count_errors(ref, hyp, "words", ignore_case, sclite, markup)


def character_errors(
    ref: Transcripts,
    hyp: Transcripts,
    *,
    ignore_case: bool = False,
    sclite: bool = False,
    markup: bool = False,
) -> ErrorCounts:
    """`word_errors` with each character as a word. Spaces do not count, as in icefall."""
    return _count_errors(ref, hyp, "characters", ignore_case, sclite, markup)


def _count_errors(
    ref: Transcripts, hyp: Transcripts, unit: str, ignore_case: bool, sclite: bool, markup: bool
) -> ErrorCounts:
    by_character = unit == "characters"
    hyp = with_ids_of(ref, hyp)
    missing, extra = match_utterances(ref, hyp)
    for name in ref:  # Before any work is done.
        with naming(name):
            for words in (ref[name], hyp.get(name, ())):
                check_length(sum(map(len, words)) if by_character else len(words), unit)

    def units(name: str, words: Sequence[str]) -> list[str]:
        if by_character and isinstance(words, str):
            words = words.split()
        words = tokens(name, words, ignore_case)
        return list("".join("".join(words).split())) if by_character and not markup else words

    alignments = {}
    for name in ref:
        said, heard = units(name, ref[name]), units(name, hyp.get(name, ()))
        with naming(name):
            if markup:
                alignments[name] = align_marked_up(said, heard, by_character)
            else:
                alignments[name] = align_words(said, heard, sclite)
    counts = ErrorCounts(alignments, missing, extra)
    _warn_of_spelling(counts)
    return counts


def cross_wer(systems: Sequence[Transcripts], *, ignore_case: bool = False) -> float:
    """The diversity of an ensemble: the mean WER, in percent, of each system against each other.

    An utterance that a system lacks is logged, and counts as an empty hypothesis.
    """
    if len(systems) < 2:
        raise InputError(f"cross-WER needs at least two systems, not {len(systems)}")
    systems = [with_ids_of(systems[0], system) for system in systems]
    names = all_utterances(systems)
    filled = [{name: system.get(name, ()) for name in names} for system in systems]
    rates = []
    for first, second in itertools.combinations(filled, 2):
        counts = word_errors(first, second, ignore_case=ignore_case)
        # The distance is symmetric; only the length that divides it differs.
        lengths = counts.words, counts.words + counts.insertions - counts.deletions
        rates += [100 * counts.errors / max(length, 1) for length in lengths]
    return sum(rates) / len(rates)


def tokens(utterance: str, words: Sequence[str], ignore_case: bool) -> list[str]:
    """The words as they are compared: with composed accents, and perhaps in lower case."""
    if isinstance(words, str):
        raise InputError(f"utterance {utterance!r}: expected a list of words, not one string")
    return [normalise(word.lower() if ignore_case else word) for word in words if word]


@contextmanager
def naming(utterance: str) -> Iterator[None]:
    """Put an utterance's id before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"utterance {utterance!r}: {error}") from None


def with_ids_of(ref: Collection[str], hyp: Mapping[str, T]) -> dict[str, T]:
    """`hyp`, with the reference's spelling of each id that differs from it only in letter case."""
    unmatched: dict[str, list[str]] = {}
    for name in ref:
        if name not in hyp:
            unmatched.setdefault(name.lower(), []).append(name)
    renamed = {}
    for name, value in hyp.items():
        spellings = [] if name in ref else unmatched.pop(name.lower(), [])
        renamed[spellings[0] if len(spellings) == 1 else name] = value
    return renamed


def match_utterances(
    ref: Collection[str], hyp: Collection[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The ids that only `ref` has, and those that only `hyp` has. Both are logged."""
    if not ref:
        raise InputError("the reference holds no utterances")
    missing = tuple(name for name in ref if name not in hyp)
    extra = tuple(name for name in hyp if name not in ref)
    if extra and len(missing) == len(ref):
        raise InputError(
            f"no utterance id is in both the reference, which has {missing[0]!r}, and the "
            f"hypotheses, which have {extra[0]!r}"
        )
    if missing:
        logger.warning("no hypothesis, so scored as deletions: %s", listing(missing))
    if extra:
        logger.warning("no reference, so not scored: %s", listing(extra))
    return missing, extra


def all_utterances(systems: Sequence[Collection[str]]) -> list[str]:
    """The ids that any system has, in order of appearance. Those that one lacks are logged."""
    names = list(dict.fromkeys(name for system in systems for name in system))
    for number, system in enumerate(systems, start=1):
        if lacking := [name for name in names if name not in system]:
            logger.warning("system %d lacks %s", number, listing(lacking))
    return names


def listing(names: Sequence[str]) -> str:
    """Utterance ids for a message: how many, and the first few."""
    shown = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
    noun = "utterance" if len(names) == 1 else "utterances"
    return f"{len(names)} {noun} ({shown})"


def _warn_of_spelling(counts: ErrorCounts) -> None:
    """Say so if words are counted wrong for their letter case or their apostrophes alone."""
    wrong = {(r, h): n for (r, h), n in counts.confusions.items() if r and h}
    for difference, fold, advice in (
        ("letter case", str.lower, "--ignore-case (ignore_case=True) counts them as correct"),
        ("the kind of apostrophe", _with_plain_apostrophes, "write them alike on both sides"),
    ):
        if alike := Counter({(r, h): n for (r, h), n in wrong.items() if fold(r) == fold(h)}):
            logger.warning(
                "%d of %d errors differ from the reference only in %s, such as %r and %r; %s",
                sum(alike.values()),
                counts.errors,
                difference,
                *alike.most_common(1)[0][0],
                advice,
            )


def _with_plain_apostrophes(word: str) -> str:
    return word.replace("\u2018", "'").replace("\u2019", "'").replace("\u02bc", "'")
