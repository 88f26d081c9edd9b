"""The commands graph, decode, combine-frames and overlap."""

import argparse
from typing import Any

from icefall_ts.cli.hlg import add_hlg_options, check_hlg_options, write_hlg_files
from icefall_ts.cli.options import (
    add_model_options,
    add_search_options,
    check_trees,
    load_trees,
    numbers,
    read_systems,
    search_options,
)
from icefall_ts.errors import InputError, require_k2
from icefall_ts.progress import progress


def register(commands: Any) -> None:
    graph = commands.add_parser("graph", help="compile a decoding graph")
    source = graph.add_mutually_exclusive_group(required=True)
    source.add_argument("--lm", metavar="ARPA", help="word language model; needs --lang-dir")
    source.add_argument("--word-graph", metavar="FILE", help="what --save-word-graph wrote")
    graph.add_argument("--lang-dir", help="lang directory in icefall's layout")
    add_model_options(graph)
    graph.add_argument("--exclude", nargs="+", default=[], metavar="WORD", help="never say these")
    graph.add_argument("--save-word-graph", metavar="FILE", help="keep LG, for other trees")
    graph.add_argument("--k2", metavar="FILE", help="also write an HLG.pt for icefall")
    graph.add_argument("-o", "--output", required=True, metavar="GRAPH", help="the file to write")
    add_hlg_options(graph)
    graph.set_defaults(run=_graph)

    decode = commands.add_parser("decode", help="decode frame scores to words and lattices")
    decode.add_argument("graph", metavar="GRAPH", help="what `icefall-ts graph` wrote")
    decode.add_argument("scores", nargs="+", metavar="SCORES", help=".npz file of each system")
    _add_combination_options(decode)
    decode.add_argument(
        "--log-linear", metavar="MODEL", help="phone weights; its LM weight multiplies --lm-scale"
    )
    decode.add_argument(
        "--retime", action="store_true", help="first warp each system to the first one's timing"
    )
    _add_comparison_options(decode)
    decode.add_argument("--tree", action="append", help="with --lang-dir: as for `graph`")
    add_search_options(decode)
    decode.add_argument(
        "--blank-penalty",
        type=float,
        default=0.0,
        help="taken off each system's log score of the blank, against deletions (default: 0)",
    )
    decode.add_argument("--threads", type=int, help="utterances decoded at once")
    decode.add_argument("--lattices", metavar="FILE", help="write word lattices too")
    decode.add_argument("-o", "--output", metavar="FILE", help="transcripts (default: print)")
    decode.set_defaults(run=_decode)

    frames = commands.add_parser("combine-frames", help="mix the frame scores of one tree's models")
    frames.add_argument("scores", nargs="+", metavar="SCORES", help=".npz file of each system")
    _add_combination_options(frames)
    frames.add_argument("-o", "--output", required=True, metavar="SCORES", help="the file to write")
    frames.set_defaults(run=_combine_frames)

    overlap = commands.add_parser("overlap", help="measure how far models agree on timing")
    overlap.add_argument("scores", nargs="+", metavar="SCORES", help=".npz file of each system")
    _add_comparison_options(overlap)
    add_model_options(overlap)
    overlap.set_defaults(run=_overlap)


def _add_comparison_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--lang-dir",
        help="of training, to compare timing by posteriors of phones, as LF-MMI models need "
        "(default: by the softmax of the outputs, as suits CTC)",
    )


def _comparison(args: argparse.Namespace, topology: str) -> tuple[Any, list[Any] | None]:
    """The compiler and the trees through which systems' timings are compared, or two Nones."""
    from icefall_ts.compile import MmiTrainingGraphCompiler

    if not args.lang_dir:
        if args.tree or topology != "ctc":
            raise InputError("to compare models with trees or without a blank, give --lang-dir")
        return None, None
    trees = load_trees(args.tree)
    compiler = MmiTrainingGraphCompiler(args.lang_dir, topology=topology, tree=trees[0])
    check_trees(args.scores, args.lang_dir, [topology], trees)
    return compiler, trees * len(args.scores) if len(trees) == 1 else trees


def _add_combination_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", type=numbers, help="one a system, as 0.7,0.3 (default: 1/M)")
    parser.add_argument(
        "--method",
        choices=("log-linear", "linear"),
        default="log-linear",
        help="average log scores, or probabilities (default: %(default)s)",
    )


def _graph(args: argparse.Namespace) -> None:

    from icefall_ts.compile.decoding import DecodingGraph, WordGraph
    from icefall_ts.formats.tensors import write_tensors

    if args.lm and not args.lang_dir:
        raise InputError("--lm needs --lang-dir")
    if args.word_graph and (args.lang_dir or args.exclude):
        raise InputError("--lang-dir and --exclude go with --lm; a word graph has its own words")
    if args.k2:
        require_k2()
    check_hlg_options(args)
    trees = load_trees(args.tree)
    with progress(None, "lexicon and language model", total=2 + bool(args.k2), unit="step") as bar:
        if args.lm:
            words = WordGraph.compile(args.lang_dir, args.lm, args.exclude)
        else:
            words = WordGraph.load(args.word_graph)
        if args.save_word_graph:
            words.save(args.save_word_graph)
        bar.set_description("context and topology", refresh=False)
        bar.update()
        graph = DecodingGraph.build(words, args.topology, trees)
        graph.save(args.output)
        bar.update()
        if args.k2:
            write_tensors(args.k2, graph.to_k2().as_dict())
        write_hlg_files(args, graph)
    print(f"{args.output}: {graph}")


def _decode(args: argparse.Namespace) -> None:
    from icefall_ts.combine.log_linear import LogLinearModel
    from icefall_ts.compile.decoding import DecodingGraph
    from icefall_ts.decode.blank import penalise_blank
    from icefall_ts.decode.lattice_io import write_lattices
    from icefall_ts.decode.search import BeamSearch
    from icefall_ts.formats.transcripts import write_transcripts

    if args.log_linear and (args.weights or args.method != "log-linear"):
        raise InputError("--log-linear brings its own weights; leave out --weights and --method")
    if (args.lang_dir or args.tree) and not args.retime:
        raise InputError("--lang-dir and --tree go with --retime; the graph has its own")
    graph, options, weights = DecodingGraph.load(args.graph), search_options(args), args.weights
    systems = read_systems(args.scores, graph)
    if args.retime:
        from icefall_ts.teachers import Retiming

        compiler, trees = _comparison(args, graph.topology)
        systems = Retiming("first", compiler, trees).corpus(systems)
    systems = penalise_blank(graph, systems, args.blank_penalty)
    if args.log_linear:
        model = LogLinearModel.load(args.log_linear)
        model.check(graph, len(systems))
        weights = model.label_weights(graph)
        options["lm_scale"] *= model.lm_weight
    if not args.lattices:
        options["lattice_beam"] = 0.0
    search = BeamSearch(graph, threads=args.threads, **options)
    decoded = search.decode_corpus(systems, weights, args.method)
    results = dict(iter(progress(decoded, "decoding", total=len(systems[0]), unit="utterance")))
    if args.output:
        write_transcripts(args.output, {name: list(r.words) for name, r in results.items()})
    else:
        for name, result in results.items():
            print(name, *result.words)
    if args.lattices:
        lattices = {name: result.lattice for name, result in results.items()}
        write_lattices(args.lattices, lattices, words=graph.vocabulary.word_ids)


def _overlap(args: argparse.Namespace) -> None:
    import itertools

    from icefall_ts.formats.frame_scores import read_frame_scores
    from icefall_ts.teachers.timing.overlap import overlap_by_delay

    if len(args.scores) < 2:
        raise InputError("give the scores of two or more systems")
    compiler, trees = _comparison(args, args.topology)
    table = overlap_by_delay([read_frame_scores(path) for path in args.scores], compiler, trees)
    undelayed = table.shape[2] // 2
    for number, path in enumerate(args.scores, start=1):
        print(f"{number}: {path}")
    print("\nfirst  second  overlap  second later by (frames)  overlap without that delay")
    for a, b in itertools.combinations(range(len(table)), 2):
        overlaps = table[a, b]
        delay = int(overlaps.argmax()) - undelayed
        print(
            f"{a + 1:5}  {b + 1:6}  {overlaps[undelayed]:7.2f}  {delay:24}  {overlaps.max():26.2f}"
        )


def _combine_frames(args: argparse.Namespace) -> None:
    import torch

    from icefall_ts.decode.frames import check_lengths, check_utterances, combine_frames
    from icefall_ts.engine import Scores
    from icefall_ts.formats.frame_scores import outputs_id_of, read_frame_scores, write_frame_scores

    systems = [read_frame_scores(path) for path in args.scores]
    check_utterances(systems)
    known = {outputs_id_of(system): path for path, system in zip(args.scores, systems)}
    known.pop(None, None)
    if len(known) > 1:
        raise InputError(
            f"{' and '.join(known.values())} have different trees, so their frames cannot be "
            "mixed; `decode` searches them jointly, in a graph with all their trees"
        )

    def combined(name: str) -> Any:
        arrays = [torch.from_numpy(system[name]) for system in systems]
        check_lengths([len(frames) for frames in arrays], f"utterance {name}")
        batches = [Scores(frames[None], [len(frames)]) for frames in arrays]
        return combine_frames(batches, args.weights, args.method).log_probs[0]

    names = progress(systems[0], "combining", unit="utterance")
    write_frame_scores(args.output, ((name, combined(name)) for name in names), *known)
