"""The commands graph, decode and combine-frames."""

import argparse
from collections.abc import Iterable, Iterator
from typing import Any

from icefall_ts.cli.combine import numbers

_TOPOLOGIES = ("ctc", "chain", "three-state")
_SEARCH_OPTIONS: dict[str, tuple[type, float, str]] = {
    "beam": (float, 16.0, "drop states this far behind the best"),
    "max_active": (int, 7000, "the most states kept at a frame"),
    "min_active": (int, 200, "the fewest states kept at a frame"),
    "lattice_beam": (float, 8.0, "keep word sequences this close to the best"),
    "max_density": (int, 500, "the most graph arcs a frame from which a lattice is made"),
    "acoustic_scale": (float, 1.0, "weight of the frame scores"),
    "lm_scale": (float, 1.0, "weight of the language model and lexicon"),
    "word_penalty": (float, 0.0, "cost of each word"),
    "frame_shift": (float, 0.03, "seconds from one frame of scores to the next"),
}


def register(commands: Any) -> None:
    graph = commands.add_parser("graph", help="compile a decoding graph")
    source = graph.add_mutually_exclusive_group(required=True)
    source.add_argument("--lm", metavar="ARPA", help="word language model; needs --lang-dir")
    source.add_argument("--word-graph", metavar="FILE", help="what --save-word-graph wrote")
    graph.add_argument("--lang-dir", help="lang directory in icefall's layout")
    add_model_arguments(graph)
    graph.add_argument("--exclude", nargs="+", default=[], metavar="WORD", help="never say these")
    graph.add_argument("--save-word-graph", metavar="FILE", help="keep LG, for other trees")
    graph.add_argument("--k2", metavar="FILE", help="also write an HLG.pt for icefall")
    graph.add_argument("-o", "--output", required=True, metavar="GRAPH", help="the file to write")
    graph.set_defaults(run=_graph)

    decode = commands.add_parser("decode", help="decode frame scores to words and lattices")
    decode.add_argument("graph", metavar="GRAPH", help="what `icefall-ts graph` wrote")
    decode.add_argument("scores", nargs="+", metavar="SCORES", help=".npz file of each system")
    _add_combination_arguments(decode)
    decode.add_argument(
        "--log-linear", metavar="MODEL", help="phone weights; its LM weight multiplies --lm-scale"
    )
    add_search_arguments(decode)
    decode.add_argument("--threads", type=int, help="utterances decoded at once")
    decode.add_argument("--lattices", metavar="FILE", help="write word lattices too")
    decode.add_argument("-o", "--output", metavar="FILE", help="transcripts (default: print)")
    decode.set_defaults(run=_decode)

    frames = commands.add_parser("combine-frames", help="mix the frame scores of one tree's models")
    frames.add_argument("scores", nargs="+", metavar="SCORES", help=".npz file of each system")
    _add_combination_arguments(frames)
    frames.add_argument("-o", "--output", required=True, metavar="SCORES", help="the file to write")
    frames.set_defaults(run=_combine_frames)


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--topology", choices=_TOPOLOGIES, default="ctc", help="(default: ctc)")
    parser.add_argument(
        "--tree",
        action="append",
        help="a tree file, or `monophone` (the default); once a system for joint decoding",
    )


def load_trees(args: argparse.Namespace) -> list[Any]:
    from icefall_ts.trees import Tree

    return [None if path == "monophone" else Tree.load(path) for path in args.tree or ["monophone"]]


def add_search_arguments(parser: argparse.ArgumentParser) -> None:
    for name, (kind, default, meaning) in _SEARCH_OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(
            flag, type=kind, default=default, help=f"{meaning} (default: {default})"
        )


def search_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _SEARCH_OPTIONS}


def progress(items: Iterable[Any], total: int) -> Iterator[Any]:
    from tqdm import tqdm

    return iter(tqdm(items, total=total, unit="utterance", disable=None, leave=False))


def _add_combination_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", type=numbers, help="one a system, as 0.7,0.3 (default: 1/M)")
    parser.add_argument(
        "--method",
        choices=("log-linear", "linear"),
        default="log-linear",
        help="average log scores, or probabilities (default: %(default)s)",
    )


def _graph(args: argparse.Namespace) -> None:
    import torch

    from icefall_ts.compile.decoding import DecodingGraph, WordGraph
    from icefall_ts.errors import InputError, require_k2
    from icefall_ts.formats.files import atomic_path

    if args.lm and not args.lang_dir:
        raise InputError("--lm needs --lang-dir")
    if args.word_graph and (args.lang_dir or args.exclude):
        raise InputError("--lang-dir and --exclude go with --lm; a word graph has its own words")
    if args.k2:
        require_k2()
    trees = load_trees(args)
    if args.lm:
        words = WordGraph.compile(args.lang_dir, args.lm, args.exclude)
    else:
        words = WordGraph.load(args.word_graph)
    if args.save_word_graph:
        words.save(args.save_word_graph)
    graph = DecodingGraph.build(words, args.topology, trees)
    graph.save(args.output)
    if args.k2:
        with atomic_path(args.k2) as scratch:
            torch.save(graph.to_k2().as_dict(), scratch)
    print(f"{args.output}: {graph}")


def _decode(args: argparse.Namespace) -> None:
    from icefall_ts.combine.log_linear import LogLinearModel
    from icefall_ts.compile.decoding import DecodingGraph
    from icefall_ts.decode.lattice_io import write_lattices
    from icefall_ts.decode.search import BeamSearch
    from icefall_ts.errors import InputError
    from icefall_ts.formats.frame_scores import read_frame_scores
    from icefall_ts.formats.transcripts import write_transcripts

    if args.log_linear and (args.weights or args.method != "log-linear"):
        raise InputError("--log-linear brings its own weights; leave out --weights and --method")
    systems = [read_frame_scores(path) for path in args.scores]
    graph, options, weights = DecodingGraph.load(args.graph), search_options(args), args.weights
    if args.log_linear:
        model = LogLinearModel.load(args.log_linear)
        model.check(graph, len(systems))
        weights = model.label_weights(graph)
        options["lm_scale"] *= model.lm_weight
    if not args.lattices:
        options["lattice_beam"] = 0.0
    search = BeamSearch(graph, threads=args.threads, **options)
    results = dict(progress(search.decode_corpus(systems, weights, args.method), len(systems[0])))
    if args.output:
        write_transcripts(args.output, {name: list(r.words) for name, r in results.items()})
    else:
        for name, result in results.items():
            print(name, *result.words)
    if args.lattices:
        lattices = {name: result.lattice for name, result in results.items()}
        write_lattices(args.lattices, lattices, words=graph.vocabulary.word_ids)


def _combine_frames(args: argparse.Namespace) -> None:
    import torch

    from icefall_ts.decode.frames import check_lengths, check_utterances, combine_frames
    from icefall_ts.engine import Scores
    from icefall_ts.formats.frame_scores import read_frame_scores, write_frame_scores

    systems = [read_frame_scores(path) for path in args.scores]
    check_utterances(systems)

    def combined(name: str) -> Any:
        arrays = [torch.from_numpy(system[name]) for system in systems]
        check_lengths([len(frames) for frames in arrays], f"utterance {name}")
        batches = [Scores(frames[None], [len(frames)]) for frames in arrays]
        return combine_frames(batches, args.weights, args.method).log_probs[0]

    write_frame_scores(args.output, ((name, combined(name)) for name in systems[0]))
