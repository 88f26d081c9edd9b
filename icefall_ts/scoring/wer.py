"""Word and character error rates."""

import itertools
import logging
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from icefall_ts.errors import InputError
from icefall_ts.formats.transcripts import Transcripts
from icefall_ts.scoring.alignment import Pair, align_words
from icefall_ts.scoring.markup import align_marked_up, marked_up_characters

logger = logging.getLogger(__name__)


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

    Args:
        ignore_case: compare in lower case.
        sclite: align by sclite's costs, which now and then give more errors than the fewest.
        markup: also read `(optional)` words and `{ one / other }` alternations, as sclite -D does.
    """
    missing, extra = match_utterances(ref, hyp)
    alignments = {}
    for name, words in ref.items():
        said, heard = tokens(name, words, ignore_case), tokens(name, hyp.get(name, ()), ignore_case)
        try:
            pairs = align_marked_up(said, heard) if markup else align_words(said, heard, sclite)
        except InputError as error:
            raise InputError(f"utterance {name!r}: {error}") from None
        alignments[name] = pairs
    counts = ErrorCounts(alignments, missing, extra)
    _warn_of_case(counts)
    return counts


def character_errors(
    ref: Transcripts,
    hyp: Transcripts,
    *,
    ignore_case: bool = False,
    sclite: bool = False,
    markup: bool = False,
) -> ErrorCounts:
    """`word_errors` with each character as a word. Spaces do not count, as in icefall."""

    def split(words: Sequence[str]) -> list[str]:
        return marked_up_characters(words) if markup else list("".join("".join(words).split()))

    ref, hyp = ({name: split(words) for name, words in side.items()} for side in (ref, hyp))
    return word_errors(ref, hyp, ignore_case=ignore_case, sclite=sclite, markup=markup)


def cross_wer(systems: Sequence[Transcripts], *, ignore_case: bool = False) -> float:
    """The diversity of an ensemble: the mean WER, in percent, of each system against each other.

    An utterance that a system lacks is logged, and counts as an empty hypothesis.
    """
    if len(systems) < 2:
        raise InputError(f"cross-WER needs at least two systems, not {len(systems)}")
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
    """The words as they are compared."""
    if isinstance(words, str):
        raise InputError(f"utterance {utterance!r}: expected a list of words, not one string")
    return [word.lower() if ignore_case else word for word in words if word]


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
    return f"{len(names)} utterance{'s' * (len(names) != 1)} ({shown})"


def _warn_of_case(counts: ErrorCounts) -> None:
    """Say so if words are counted wrong for their letter case alone."""
    wrong = {(r, h): n for (r, h), n in counts.confusions.items() if r and h}
    cased = Counter({(r, h): n for (r, h), n in wrong.items() if r.lower() == h.lower()})
    if cased:
        logger.warning(
            "%d of %d errors differ from the reference only in letter case, such as %r and %r; "
            "--ignore-case (ignore_case=True) counts them as correct",
            sum(cased.values()),
            counts.errors,
            *cased.most_common(1)[0][0],
        )
