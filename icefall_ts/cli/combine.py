"""icefall-ts combine: MBR combination, confusion network combination and ROVER."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from icefall_ts.cli.options import LATTICE_HELP, SCALES, add_reading_options, numbers, word_table
from icefall_ts.cli.output import add_hypothesis_output, emit, emit_hypotheses, hypothesis_format
from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import format_ctm, parse_ctm
from icefall_ts.formats.files import read_text
from icefall_ts.formats.transcripts import detect_format, format_transcripts, parse_transcripts

if TYPE_CHECKING:
    from icefall_ts.decode import ConfusionNetwork, Lattice


def register(commands: Any) -> None:
    group = commands.add_parser("combine", help="combine the hypotheses of several systems")
    methods = group.add_subparsers(title="methods", metavar="METHOD", required=True)

    def add(name: str, run: Callable[..., None], help: str, system_help: str) -> Any:
        parser = methods.add_parser(name, help=help, description=help)
        parser.add_argument("systems", metavar="SYSTEM", nargs="+", help=system_help)
        parser.add_argument(
            "--weights", type=numbers, metavar="W,W,...", help="one a system (default: equal)"
        )
        parser.add_argument("--ignore-case", action="store_true", help="put all into lower case")
        add_hypothesis_output(parser)
        parser.set_defaults(run=run)
        return parser

    mbr = add("mbr", _mbr, "minimum Bayes risk combination", LATTICE_HELP)
    cnc = add("cnc", _cnc, "confusion network combination", f"{LATTICE_HELP}, or sausages")
    for parser in (mbr, cnc):
        add_reading_options(parser)
        for flag, default, effect in SCALES:
            described = f"{effect}; one for all systems, or one each (default: {default:g})"
            parser.add_argument(
                flag, type=numbers, default=[default], metavar="X[,X...]", help=described
            )

    rover = add("rover", _rover, "voting among best hypotheses", "CTM, Kaldi text, trn or recogs")
    rover.add_argument(
        "--alpha", type=float, default=1.0, help="1 votes by frequency (default), 0 by confidence"
    )
    rover.add_argument(
        "--null-confidence", type=float, default=0.0, metavar="C", help="of no word (default: 0)"
    )
    rover.add_argument(
        "--confidence",
        choices=("average", "maximum", "sum"),
        default="average",
        help="how the voters' confidences are pooled (default: %(default)s)",
    )


def _lattices(args: argparse.Namespace, path: str) -> "dict[str, Lattice]":
    from icefall_ts.decode import read_lattices

    lattices = read_lattices(path, word_table(args), args.frame_shift)
    if not args.ignore_case:
        return lattices
    return {k: replace(v, words=tuple(map(str.lower, v.words))) for k, v in lattices.items()}


def _networks(args: argparse.Namespace, path: str) -> "Mapping[str, Lattice | ConfusionNetwork]":
    from icefall_ts.decode.confusion import holds_networks, read_confusion_networks

    if not holds_networks(path):
        return _lattices(args, path)
    networks = read_confusion_networks(path, word_table(args))
    return (
        {k: v.respelled(str.lower) for k, v in networks.items()} if args.ignore_case else networks
    )


def _mbr(args: argparse.Namespace) -> None:
    from icefall_ts.combine import mbr_combine

    systems = [_lattices(args, path) for path in args.systems]
    found = mbr_combine(
        systems, args.weights, args.lm_scale, args.acoustic_scale, args.word_penalty
    )
    emit_hypotheses(args, found)


def _cnc(args: argparse.Namespace) -> None:
    from icefall_ts.combine import cnc_combine

    systems = [_networks(args, path) for path in args.systems]
    found = cnc_combine(
        systems, args.weights, args.lm_scale, args.acoustic_scale, args.word_penalty
    )
    emit_hypotheses(args, found)


def _rover(args: argparse.Namespace) -> None:
    from icefall_ts.combine import rover_combine

    format = hypothesis_format(args)
    systems: list[Mapping[str, Any]] = []
    for path in args.systems:
        spell = str.lower if args.ignore_case else str
        text = read_text(path)
        if detect_format(text, path) == "ctm":
            timed = parse_ctm(text, path).items()
            systems.append({k: [replace(w, word=spell(w.word)) for w in v] for k, v in timed})
        elif format == "ctm":
            raise InputError(f"{path}: CTM output needs times, so every system must be a CTM file")
        else:
            plain = parse_transcripts(text, path).items()
            systems.append({k: list(map(spell, v)) for k, v in plain})
    voted = rover_combine(systems, args.weights, args.alpha, args.null_confidence, args.confidence)
    words = {name: [word.word for word in winners] for name, winners in voted.items()}
    emit(args, format_ctm(voted) if format == "ctm" else format_transcripts(words, format))
