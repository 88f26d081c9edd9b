"""icefall-ts score, compare, cross-wer and transcripts."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from icefall_ts.cli.output import add_report_options, summary
from icefall_ts.errors import InputError
from icefall_ts.formats import transcripts
from icefall_ts.formats.files import write_text
from icefall_ts.formats.transcripts import read_transcripts

if TYPE_CHECKING:
    from icefall_ts.scoring import ErrorCounts

_REF_HELP = "reference: lhotse cuts or supervisions, Kaldi text, trn, STM, CTM or recogs-*.txt"


def register(commands: Any) -> None:
    parser = commands.add_parser("score", help="word or character error rate")
    parser.add_argument("ref", metavar="REF", help=_REF_HELP)
    parser.add_argument("hyp", metavar="HYP", nargs="?", help="not needed if REF is a recogs file")
    _add_scoring_options(parser)
    parser.add_argument("--sclite", action="store_true", help="align by sclite's costs")
    parser.add_argument("--details", metavar="FILE", help="write alignments and common errors")
    parser.set_defaults(run=_score)

    parser = commands.add_parser("compare", help="test whether two systems really differ")
    parser.add_argument("ref", metavar="REF", help=_REF_HELP)
    parser.add_argument("hyps", metavar="HYP", nargs=2, help="the two systems' hypotheses")
    _add_scoring_options(parser)
    parser.set_defaults(run=_compare, sclite=True)

    parser = commands.add_parser("cross-wer", help="how much systems disagree with each other")
    parser.add_argument("hyps", metavar="HYP", nargs="+", help="two or more systems' hypotheses")
    add_report_options(parser)
    parser.set_defaults(run=_cross_wer)

    parser = commands.add_parser("transcripts", help="convert transcripts to Kaldi text or trn")
    parser.add_argument("input", metavar="IN", help="any format that `score` reads")
    parser.add_argument("output", metavar="OUT", nargs="?", help="default: standard output")
    parser.add_argument("--format", choices=transcripts.FORMATS, help="of IN (default: detected)")
    parser.add_argument("--to", choices=("text", "trn"), help="default: trn if OUT is *.trn")
    parser.add_argument("--reference", action="store_true", help="take a recogs file's ref= lines")
    parser.set_defaults(run=_convert)


def _add_scoring_options(parser: argparse.ArgumentParser) -> None:
    add_report_options(parser)
    parser.add_argument("--cer", action="store_true", help="count characters, without spaces")
    parser.add_argument(
        "--markup",
        action="store_true",
        help="read (optional) words and { one / other } alternations; always on for STM",
    )
    parser.add_argument(
        "--glm", metavar="FILE", help="rewrite both sides, in upper case, as csrfilt.sh does"
    )
    parser.add_argument("--ref-format", choices=transcripts.FORMATS, help="default: detected")
    parser.add_argument("--hyp-format", choices=transcripts.FORMATS, help="default: detected")
    parser.add_argument(
        "--replications", type=int, default=10_000, help="of the bootstrap (default: %(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the bootstrap (default: 0)")


def _count(args: argparse.Namespace, hyp_paths: Sequence[str | None]) -> Iterator["ErrorCounts"]:
    """The errors of each system. Every file is read once, since it may be a pipe."""
    from icefall_ts.scoring import character_errors, word_errors
    from icefall_ts.scoring.mapping import GlobalMap
    from icefall_ts.scoring.pairing import TranscriptFile, paired

    ref_file = TranscriptFile.read(args.ref, args.ref_format)
    glm = GlobalMap(args.glm) if args.glm else None
    count = character_errors if args.cer else word_errors
    markup = args.markup or ref_file.format == "stm" or glm is not None
    for path in hyp_paths:
        if path is None and ref_file.format != "recogs":
            raise InputError(
                f"{args.ref}: holds no hypotheses, as a recogs file would; give HYP too"
            )
        hyp_file = TranscriptFile.read(path, args.hyp_format) if path else ref_file
        ref, hyp = paired(ref_file, hyp_file, glm)
        try:
            yield count(ref, hyp, ignore_case=args.ignore_case, sclite=args.sclite, markup=markup)
        except InputError as error:
            raise InputError(f"{args.ref} against {path or 'itself'}: {error}") from None


def _report(args: argparse.Namespace, counts: "ErrorCounts") -> tuple[dict[str, Any], str]:
    """What is printed of one system, with and without --json."""
    from icefall_ts.scoring.significance import supported_interval

    fields = {**summary(counts), "unit": "character" if args.cer else "word"}
    fields["interval"] = supported_interval(counts, args.replications, args.seed)
    line = f"{'CER' if args.cer else 'WER'} {counts}"
    if fields["interval"]:
        low, high = fields["interval"]
        line += f", 95% interval {low:.2f} to {high:.2f}"
    return fields, line


def _score(args: argparse.Namespace) -> None:
    (counts,) = _count(args, [args.hyp])
    fields, line = _report(args, counts)
    if args.details:
        write_text(args.details, f"{line}\n{_details(counts)}")
    line += f"\n{counts.wrong_utterances} of {counts.utterances} utterances have errors"
    if counts.missing or counts.extra:
        line += f"; {len(counts.missing)} lack a hypothesis, {len(counts.extra)} a reference"
    print(json.dumps(fields) if args.json else line)


def _details(counts: "ErrorCounts") -> str:
    def shown(ref: str | None, hyp: str | None) -> str:
        return str(ref) if ref == hyp else f"({ref or '*'}->{hyp or '*'})"

    lines = ["", "Alignments, errors as (reference->hypothesis):"]
    for name, pairs in counts.alignments.items():
        lines.append(" ".join([name, *(shown(*pair) for pair in pairs)]))
    lines += ["", "Errors, commonest first:"]
    lines += [f"{count} {shown(*pair)}" for pair, count in counts.confusions.most_common()]
    for title, names in (("No hypothesis:", counts.missing), ("No reference:", counts.extra)):
        lines += ["", title, *names] if names else []
    return "\n".join(lines) + "\n"


def _compare(args: argparse.Namespace) -> None:
    from icefall_ts.scoring.significance import (
        FEWEST_SAMPLES,
        MatchedPairs,
        can_resample,
        improvement_of,
    )

    first, second = _count(args, args.hyps)
    reports = [_report(args, counts) for counts in (first, second)]
    test = MatchedPairs.from_counts(first, second)
    improvement = None
    if can_resample(first):
        improvement = improvement_of(first, second, args.replications, args.seed)
    if args.json:
        fields = {"systems": [fields for fields, _ in reports], "matched_pairs": asdict(test)}
        print(json.dumps({**fields, "probability_of_improvement": improvement}))
        return
    for path, (_, line) in zip(args.hyps, reports):
        print(f"{path}: {line}")
    better = args.hyps[test.mean > 0]
    verdict = f"{better} is better" if test.p_value < 0.05 else "no significant difference"
    verdict += " at the 5% level"
    if test.segments < FEWEST_SAMPLES:
        verdict = "too few segments to tell"
    elif test.segments < 50:
        verdict += " (few segments: p is rough)"
    print(
        f"Matched pairs: {test.segments} segments, z = {test.z:.3f}, p = {test.p_value:.3g}: "
        f"{verdict}"
    )
    if improvement is None:
        print("Bootstrap: none, since too few utterances hold the words")
    else:
        print(f"Bootstrap: the second has fewer errors in {improvement:.1%} of resampled test sets")


def _cross_wer(args: argparse.Namespace) -> None:
    from icefall_ts.scoring import cross_wer

    rate = cross_wer([read_transcripts(path) for path in args.hyps], ignore_case=args.ignore_case)
    print(json.dumps({"cross_wer": rate}) if args.json else f"cross-WER {rate:.2f}%")


def _convert(args: argparse.Namespace) -> None:
    read = read_transcripts(args.input, args.format, args.reference)
    if args.output:
        transcripts.write_transcripts(args.output, read, args.to)
    else:
        sys.stdout.write(transcripts.format_transcripts(read, args.to or "text"))
