"""icefall-ts lattice: best paths, n-best lists, MBR, confusion networks and conversion."""

import argparse
import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from icefall_ts.cli.options import LATTICE_HELP, SCALES, add_reading_options, word_table
from icefall_ts.cli.output import (
    add_hypothesis_output,
    add_output,
    add_report_options,
    emit,
    emit_hypotheses,
    hypothesis_format,
    summary,
)
from icefall_ts.errors import InputError
from icefall_ts.formats.nbest import Entry, format_nbest
from icefall_ts.formats.sausages import format_sausages
from icefall_ts.formats.transcripts import format_transcripts, read_reference
from icefall_ts.progress import progress

if TYPE_CHECKING:
    from icefall_ts.decode import Hypothesis, Lattice

_REF_HELP = "reference transcripts: lhotse cuts, Kaldi text, trn or recogs-*.txt"
_FORMATS = ("archive", "kaldi", "kaldi-text", "slf", "k2")


def register(commands: Any) -> None:
    group = commands.add_parser("lattice", help="decode, inspect and convert lattices")
    actions = group.add_subparsers(title="actions", metavar="ACTION", required=True)

    def add(name: str, run: Callable[..., None], help: str, scaled: bool = True) -> Any:
        parser = actions.add_parser(name, help=help, description=help)
        parser.add_argument("lattices", metavar="LATTICE", nargs="+", help=LATTICE_HELP)
        add_reading_options(parser)
        for flag, default, effect in SCALES if scaled else ():
            described = f"{effect} (default: {default:g})"
            parser.add_argument(flag, type=float, default=default, metavar="X", help=described)
        parser.set_defaults(run=run)
        return parser

    add_hypothesis_output(add("best-path", _best_path, "print `id word word ...` of the best path"))
    add_hypothesis_output(add("mbr", _mbr, "print the words with the fewest expected errors"))

    parser = add("nbest", _nbest, "list the best distinct word sequences, with their scores")
    parser.add_argument("-n", type=int, default=10, help="how many (default: %(default)s)")
    add_output(parser)

    parser = add("sample", _sample, "print `id word word ...` of paths drawn by their posteriors")
    parser.add_argument("-n", type=int, default=10, help="how many (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    add_output(parser)

    add_output(add("confusion", _confusion, "print confusion networks as Kaldi's sausages"))

    parser = add("ref-posteriors", _ref_posteriors, "print `id word posterior ...` of a reference")
    parser.add_argument("--ref", required=True, help=_REF_HELP)
    add_output(parser)

    parser = add("oracle", _oracle, "the WER of the paths closest to a reference", scaled=False)
    parser.add_argument("--ref", required=True, help=_REF_HELP)
    add_report_options(parser)

    parser = add("info", _info, "print the size of each lattice", scaled=False)
    add_output(parser)

    prune = add("prune", _write, "keep the paths within a beam of the best")
    prune.add_argument("--beam", type=float, required=True, help="in scaled log score")
    convert = add("convert", _write, "write lattices in another format", scaled=False)
    convert.set_defaults(beam=None)
    for parser in (prune, convert):
        parser.add_argument("output", metavar="OUT", help="a file, or for SLF a folder/")
        parser.add_argument(
            "--to", choices=_FORMATS, help="default: by suffix, .npz .ark .txt .slf .pt in turn"
        )


def _read(args: argparse.Namespace) -> "dict[str, Lattice]":
    from icefall_ts.decode.lattice_io import read_lattices, warn_of_empty

    lattices: dict[str, Lattice] = {}
    words = word_table(args)
    for path in args.lattices:
        more = read_lattices(path, words, args.frame_shift)
        if twice := more.keys() & lattices.keys():
            raise InputError(
                f"{path}: utterance {min(twice)!r} has a lattice already; to join systems, use "
                "`icefall-ts combine`"
            )
        lattices.update(more)
    warn_of_empty(lattices)
    return lattices


def _each(args: argparse.Namespace, function: Callable[..., Any], **more: Any) -> dict[str, Any]:
    """`function` of each lattice, at the scales of the command line."""
    from icefall_ts.scoring.wer import naming

    more.update({k: getattr(args, k) for k in ("lm_scale", "acoustic_scale", "word_penalty")})
    lattices = progress(_read(args).items(), "lattices", unit="utterance")
    results = {}
    for name, lattice in lattices:
        with naming(name):
            results[name] = function(lattice, **more)
    return results


def _best_path(args: argparse.Namespace) -> None:
    from icefall_ts.decode import Lattice, bayes_risk

    needs_confidences = hypothesis_format(args) == "ctm"
    emit_hypotheses(args, _each(args, bayes_risk if needs_confidences else Lattice.best_path))


def _mbr(args: argparse.Namespace) -> None:
    from icefall_ts.decode import mbr_decode

    emit_hypotheses(args, _each(args, mbr_decode))


def _nbest(args: argparse.Namespace) -> None:
    from icefall_ts.decode import nbest_paths

    def entries(paths: "Sequence[Hypothesis]") -> list[Entry]:
        return [Entry(path.words, path.acoustic, path.lm) for path in paths]

    lists = _each(args, nbest_paths, n=args.n)
    emit(args, format_nbest({name: entries(paths) for name, paths in lists.items()}))


def _sample(args: argparse.Namespace) -> None:
    import numpy as np

    from icefall_ts.decode import sample_paths

    drawn = _each(args, sample_paths, n=args.n, seed=np.random.default_rng(abs(args.seed)))
    lines = (format_transcripts({name: p.words}) for name, paths in drawn.items() for p in paths)
    emit(args, "".join(lines))


def _confusion(args: argparse.Namespace) -> None:
    from icefall_ts.decode import mbr_decode

    results = _each(args, mbr_decode)
    emit(args, format_sausages({name: result.network.slots for name, result in results.items()}))


def _ref_posteriors(args: argparse.Namespace) -> None:
    from icefall_ts.decode import ConfusionNetwork, mbr_decode
    from icefall_ts.scoring.wer import with_ids_of, word_errors

    results = _each(args, mbr_decode)
    ref = read_reference(args.ref, results)
    results = with_ids_of(ref, results)
    # Scoring reports the utterances on one side only, and a difference in letter case.
    word_errors(ref, {name: result.words for name, result in results.items()})
    rows = {}
    for name, words in ref.items():
        network = results[name].network if name in results else ConfusionNetwork(())
        pairs = zip(words, network.reference_posteriors(words))
        rows[name] = [field for word, posterior in pairs for field in (word, f"{posterior:.4f}")]
    emit(args, format_transcripts(rows))


def _oracle(args: argparse.Namespace) -> None:
    from icefall_ts.decode import oracle_errors

    lattices = _read(args)
    counts = oracle_errors(
        read_reference(args.ref, lattices), lattices, ignore_case=args.ignore_case
    )
    fields = summary(counts)
    print(json.dumps(fields) if args.json else f"oracle WER {counts}")


def _info(args: argparse.Namespace) -> None:
    lines = ["utterance\tstates\tarcs\tword-arcs\tseconds\n"]
    for name, lattice in _read(args).items():
        seconds = "-" if lattice.times is None else f"{lattice.times.max(initial=0):.2f}"
        sizes = (lattice.num_states, lattice.num_arcs, lattice.has_word.sum())
        lines.append("\t".join([name, *map(str, sizes), seconds]) + "\n")
    emit(args, "".join(lines))


def _write(args: argparse.Namespace) -> None:
    from icefall_ts.decode import Lattice, write_lattices

    lattices = _read(args) if args.beam is None else _each(args, Lattice.prune, beam=args.beam)
    write_lattices(args.output, lattices, args.to, word_table(args))
