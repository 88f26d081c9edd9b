"""How commands print hypotheses and error counts, and the options that choose how."""

import argparse
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord, format_ctm
from icefall_ts.formats.files import write_text
from icefall_ts.formats.transcripts import format_suffix, format_transcripts

if TYPE_CHECKING:
    from icefall_ts.scoring import ErrorCounts

_FIELDS = (
    *("errors", "words", "wer", "substitutions", "insertions", "deletions"),
    *("utterances", "wrong_utterances", "missing", "extra"),
)


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")


def add_hypothesis_output(parser: argparse.ArgumentParser) -> None:
    add_output(parser)
    parser.add_argument(
        "--to",
        choices=("text", "trn", "ctm"),
        help="ctm has times and confidences (default: by the suffix of --output, or text)",
    )


def hypothesis_format(args: argparse.Namespace) -> str:
    suffix = format_suffix(args.output or "")
    return args.to or (suffix if suffix in ("trn", "ctm") else "text")


def emit_hypotheses(args: argparse.Namespace, results: Mapping[str, Any]) -> None:
    """Write results that have `words` and, for CTM, `timed_words()`."""
    if (format := hypothesis_format(args)) != "ctm":
        emit(args, format_transcripts({name: r.words for name, r in results.items()}, format))
        return
    timed: dict[str, list[TimedWord]] = {}
    for name, result in results.items():
        try:
            timed[name] = result.timed_words()
        except InputError as error:
            raise InputError(f"utterance {name!r}: {error}") from None
    emit(args, format_ctm(timed))


def emit(args: argparse.Namespace, text: str) -> None:
    if args.output:
        write_text(args.output, text)
    else:
        sys.stdout.write(text)


def add_report_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--ignore-case", action="store_true", help="compare in lower case")


def summary(counts: "ErrorCounts") -> dict[str, Any]:
    """The fields of --json."""
    if not counts.words:
        raise InputError("the reference holds no words, so there is no error rate")
    return {name: getattr(counts, name) for name in _FIELDS}
