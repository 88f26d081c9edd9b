"""A few test utterances for the report, with the reference aligned to systems' hypotheses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe.report.verdict import BASELINE, headline_system
from icefall_ts.scoring import word_errors
from icefall_ts.scoring.word_edits import Pair

_OF_EACH_KIND = 2
_MOST_COLUMNS = 60
_PLAIN_REF = "corpus/test.txt"

Column = tuple[str | None, ...]
"""The reference's word and then each system's; None where one has no word."""


@dataclass(frozen=True)
class ErrorExample:
    """One utterance.

    Attributes:
        reason: why it is shown.
        errors: of each system, in the order of the columns' words.
        columns: of a long utterance, only a stretch around its first error; then `is_cut`.
    """

    utterance: str
    reason: str
    errors: Mapping[str, int]
    columns: Sequence[Column]
    is_cut: bool


def error_examples(root: Path, results: Mapping[str, Any]) -> list[ErrorExample]:
    """Where the headline system gains most on the baseline, loses most, and errs as much."""
    systems = results["systems"]
    if not systems:
        return []
    names = [n for n in dict.fromkeys([BASELINE, headline_system(systems)]) if n in systems]
    ref, markup = read_transcripts(root / results["ref"], "text"), results["ref"] != _PLAIN_REF
    aligned = [
        word_errors(
            ref, read_transcripts(root / systems[n]["hyp"], "text"), markup=markup
        ).alignments
        for n in names
    ]
    errors = {
        utterance: [sum(said != heard for said, heard in own[utterance]) for own in aligned]
        for utterance in ref
        # Systems that took different alternatives of the reference have no columns in common.
        if len({_said(own[utterance]) for own in aligned}) == 1
    }
    gain = {utterance: counts[0] - counts[-1] for utterance, counts in errors.items()}
    by_gain = sorted(errors, key=lambda utterance: -abs(gain[utterance]))
    level = sorted((u for u in errors if errors[u][0] and not gain[u]), key=lambda u: -errors[u][0])
    kinds = {
        f"{names[-1]} gains most": [u for u in by_gain if gain[u] > 0],
        f"{names[-1]} loses most": [u for u in by_gain if gain[u] < 0],
        "most errors in a tie" if len(names) > 1 else "most errors": level,
    }
    examples = []
    for reason, utterances in kinds.items():
        for utterance in utterances[:_OF_EACH_KIND]:
            columns = aligned_columns([own[utterance] for own in aligned])
            shown, counts = _excerpt(columns), dict(zip(names, errors[utterance]))
            examples.append(ErrorExample(utterance, reason, counts, shown, shown != columns))
    return examples


def aligned_columns(alignments: Sequence[Sequence[Pair]]) -> list[Column]:
    """Merge alignments with one reference. Insertions in the same gap share their columns."""
    columns: list[Column] = []
    waiting = [list(reversed(pairs)) for pairs in alignments]
    while any(waiting):
        inserts = [bool(pairs) and pairs[-1][0] is None for pairs in waiting]
        if any(inserts):
            heard = [pairs.pop()[1] if does else None for pairs, does in zip(waiting, inserts)]
            columns.append((None, *heard))
        else:
            said = waiting[0][-1][0]
            columns.append((said, *(pairs.pop()[1] for pairs in waiting)))
    return columns


def _said(pairs: Sequence[Pair]) -> tuple[str, ...]:
    return tuple(said for said, _ in pairs if said is not None)


def _excerpt(columns: list[Column]) -> list[Column]:
    first_error = next(index for index, column in enumerate(columns) if len(set(column)) > 1)
    start = max(min(first_error - 5, len(columns) - _MOST_COLUMNS), 0)
    return columns[start : start + _MOST_COLUMNS]
