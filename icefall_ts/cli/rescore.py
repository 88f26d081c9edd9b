"""The commands rescore and log-linear."""

import argparse
from typing import Any

from icefall_ts.cli.options import (
    TOPOLOGIES,
    add_model_options,
    add_reading_options,
    add_search_options,
    check_trees,
    load_trees,
    numbers,
    read_systems,
    search_options,
    word_table,
)
from icefall_ts.errors import InputError
from icefall_ts.progress import progress


def register(commands: Any) -> None:
    rescore = commands.add_parser("rescore", help="give lattices new LM or acoustic scores")
    kinds = rescore.add_subparsers(title="models", metavar="MODEL", required=True)

    lm = kinds.add_parser("lm", help="by another ARPA language model")
    lm.add_argument(
        "lattices", metavar="LATTICES", help="word lattices in any format that can be read"
    )
    lm.add_argument("lm", metavar="ARPA", help="the new language model, in ARPA format")
    old = lm.add_mutually_exclusive_group(required=True)
    old.add_argument("--graph", help="the graph that made the lattices")
    old.add_argument("--old-lm", metavar="ARPA", help="for another decoder's lattices: its LM")
    old.add_argument("--replace", action="store_true", help="discard the old LM scores whole")
    lm.add_argument("--weight", type=float, default=1.0, help="the new LM's share (default: 1)")
    add_reading_options(lm)
    lm.add_argument("-o", "--output", required=True, metavar="LATTICES", help="the file to write")
    lm.set_defaults(run=_rescore_lm)

    acoustic = kinds.add_parser("acoustic", help="by another acoustic model, with any tree")
    _add_acoustic_arguments(acoustic, "the new model's .npz file")
    add_model_options(acoustic)
    acoustic.add_argument(
        "-o", "--output", required=True, metavar="LATTICES", help="the file to write"
    )
    acoustic.set_defaults(run=_rescore_acoustic)

    systems = kinds.add_parser("systems", help="by each of several models, to combine the results")
    _add_acoustic_arguments(systems, ".npz file of each system")
    systems.add_argument(
        "--topology",
        choices=TOPOLOGIES,
        action="append",
        help="once for all systems, or once for each (default: ctc)",
    )
    systems.add_argument(
        "--tree", action="append", help="once a system: its file, or `monophone` (the default)"
    )
    systems.add_argument(
        "-o",
        "--output",
        required=True,
        action="append",
        metavar="LATTICES",
        help="once a system: the file to write",
    )
    systems.set_defaults(run=_rescore_by_systems)

    log_linear = commands.add_parser("log-linear", help="learn and apply phone-dependent weights")
    actions = log_linear.add_subparsers(title="actions", metavar="ACTION", required=True)
    train = actions.add_parser("train", help="learn weights from held-out lattices")
    apply = actions.add_parser("rescore", help="rescore lattices with a model")
    show = actions.add_parser("show", help="print a model's weights")
    for parser in (apply, show):
        parser.add_argument("model", metavar="MODEL", help="what `log-linear train` wrote")
    for parser in (train, apply):
        parser.add_argument("graph", metavar="GRAPH", help="what `icefall-ts graph` wrote")
        parser.add_argument("lattices", metavar="LATTICES", help="from joint decoding with GRAPH")
        parser.add_argument("scores", nargs="+", metavar="SCORES", help=".npz file of each system")
        parser.add_argument(
            "-o", "--output", required=True, metavar="FILE", help="the file to write"
        )
    train.add_argument("--ref", required=True, help="reference transcripts")
    train.add_argument(
        "--criterion",
        choices=("likelihood", "large-margin"),
        default="likelihood",
        help="conditional maximum likelihood, or large margin (default: %(default)s)",
    )
    train.add_argument("--weights", type=numbers, help="prior means, as 0.7,0.3 (default: 1/M)")
    train.add_argument("--lm-weight", type=float, default=1.0, help="prior mean (default: 1)")
    train.add_argument("--variance", type=float, default=1e-3, help="of the prior (default: 0.001)")
    train.add_argument("--margin", type=float, default=1.0, help="a wrong frame's (default: 1)")
    train.add_argument("--max-iterations", type=int, default=1000, help="(default: 1000)")
    train.set_defaults(run=_train)
    apply.set_defaults(run=_apply, words=None, frame_shift=0.01)
    show.set_defaults(run=_show)


def _add_acoustic_arguments(parser: argparse.ArgumentParser, scores_help: str) -> None:
    parser.add_argument(
        "lattices", metavar="LATTICES", help="word lattices in any format that can be read"
    )
    parser.add_argument("scores", nargs="+", metavar="SCORES", help=scores_help)
    parser.add_argument("--lang-dir", required=True, help="the new model's lang directory")
    parser.add_argument("--graph", help="the graph that made the lattices, if it is ours")
    add_search_options(parser)
    parser.add_argument("--words", metavar="FILE", help="words.txt, to spell integer word ids")


def _read_lattices(args: argparse.Namespace, systems: list[Any]) -> dict[str, Any]:
    """The lattices, if each system has scores for all of them."""
    from icefall_ts.decode.lattice_io import read_lattices, warn_of_empty

    lattices = read_lattices(args.lattices, word_table(args), args.frame_shift)
    warn_of_empty(lattices)
    for number, system in enumerate(systems):
        for name in lattices:
            if name not in system:
                raise InputError(f"{args.scores[number]}: has no scores for utterance {name}")
    return lattices


def _each_lattice(args: argparse.Namespace, systems: list[Any], change: Any) -> None:
    """Write change(name, lattice, [each system's scores]) for each lattice."""
    from icefall_ts.decode.lattice_io import write_lattices

    lattices, changed = _read_lattices(args, systems), {}
    for name, lattice in progress(lattices.items(), "rescoring", unit="utterance"):
        try:
            changed[name] = change(name, lattice, [system[name] for system in systems])
        except InputError as error:
            if str(error).startswith(f"utterance {name}"):
                raise
            raise InputError(f"utterance {name}: {error}") from error
    write_lattices(args.output, changed, words=word_table(args))


def _rescore_lm(args: argparse.Namespace) -> None:
    from icefall_ts.compile.decoding import DecodingGraph
    from icefall_ts.decode.rescore import rescore_lm
    from icefall_ts.formats.arpa import read_arpa

    model = read_arpa(args.lm)
    old = read_arpa(args.old_lm) if args.old_lm else None
    source = DecodingGraph.load(args.graph) if args.graph else old
    _each_lattice(args, [], lambda _, lattice, __: rescore_lm(lattice, model, source, args.weight))


def _rescore_acoustic(args: argparse.Namespace) -> None:
    from icefall_ts.compile.decoding import DecodingGraph
    from icefall_ts.decode.rescore import AcousticRescorer
    from icefall_ts.formats.frame_scores import read_frame_scores

    systems = [read_frame_scores(path) for path in args.scores]
    graph, trees = DecodingGraph.load(args.graph) if args.graph else None, load_trees(args.tree)
    check_trees(args.scores, args.lang_dir, [args.topology], trees)
    rescorer = AcousticRescorer(args.lang_dir, args.topology, trees, graph, **search_options(args))
    _each_lattice(args, systems, lambda name, old, x: rescorer.rescore(old, x, name).lattice)


def _rescore_by_systems(args: argparse.Namespace) -> None:
    from icefall_ts.compile.decoding import DecodingGraph
    from icefall_ts.decode.lattice_io import write_lattices
    from icefall_ts.decode.rescore import cross_rescore
    from icefall_ts.formats.frame_scores import read_frame_scores

    count, topologies = len(args.scores), args.topology or ["ctc"]
    if len(args.output) != count or len(set(args.output)) != count:
        raise InputError(f"{count} systems need -o {count} times, each with another file")
    if args.tree and len(args.tree) != count:
        raise InputError(f"{count} systems need --tree {count} times, or not at all")
    systems = [read_frame_scores(path) for path in args.scores]
    trees = load_trees(args.tree)
    check_trees(args.scores, args.lang_dir, topologies, trees)
    rescored = cross_rescore(
        _read_lattices(args, systems),
        systems,
        args.lang_dir,
        topologies[0] if len(topologies) == 1 else topologies,
        trees=trees if args.tree else None,
        decoded_with=DecodingGraph.load(args.graph) if args.graph else None,
        **search_options(args),
    )
    for path, lattices in zip(args.output, rescored):
        write_lattices(path, lattices, words=word_table(args))


def _train(args: argparse.Namespace) -> None:
    from icefall_ts.combine.log_linear import LogLinearModel
    from icefall_ts.combine.log_linear_training import train_log_linear
    from icefall_ts.compile.decoding import DecodingGraph
    from icefall_ts.decode.lattice_io import read_lattices
    from icefall_ts.formats.transcripts import read_reference

    graph = DecodingGraph.load(args.graph)
    systems = read_systems(args.scores, graph)
    weights = args.weights or [1 / len(systems)] * len(systems)
    lattices = read_lattices(args.lattices)
    train_log_linear(
        graph,
        lattices,
        systems,
        read_reference(args.ref, lattices),
        LogLinearModel.tied(graph, weights, args.lm_weight),
        criterion=args.criterion,
        variance=args.variance,
        margin=args.margin,
        max_iterations=args.max_iterations,
    ).save(args.output)


def _apply(args: argparse.Namespace) -> None:
    from icefall_ts.combine.log_linear import LogLinearModel
    from icefall_ts.compile.decoding import DecodingGraph

    model, graph = LogLinearModel.load(args.model), DecodingGraph.load(args.graph)
    systems = read_systems(args.scores, graph)
    _each_lattice(args, systems, lambda name, lattice, x: model.rescore(lattice, graph, x, name))


def _show(args: argparse.Namespace) -> None:
    from icefall_ts.combine.log_linear import LogLinearModel

    model = LogLinearModel.load(args.model)
    for token, weights in zip(model.tokens, model.weights.T):
        print(token, *(f"{weight:.4f}" for weight in weights), sep="\t")
    print("(language model)", f"{model.lm_weight:.4f}", sep="\t")
